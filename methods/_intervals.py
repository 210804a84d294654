"""Intervals under the labels of `Fit.confint`, as the fields of `Estimates`."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from hlik import Solution
from hlik.parameters import correlation_name, sd_name

Limits = dict[str, tuple[float, float]]
LEVEL = 0.95
MISSING = math.nan, math.nan


def interval_fields(limits: Limits, names: Iterable[str], effects: Iterable[str]) -> dict[str, Any]:
    """`coef_interval`, `sd_interval` and `other_interval`, for a model with these coefficients and random effects.

    An aliased column has no interval, and nor has a parameter for which the search for either limit failed.
    """
    left = {label: MISSING if any(map(math.isnan, pair)) else pair for label, pair in limits.items()}
    coef = {name: left.pop(name, MISSING) for name in names}
    sd = {effect: left.pop(sd_name(effect), MISSING) for effect in effects}
    return {"coef_interval": coef, "sd_interval": sd, "other_interval": left}


def posterior_limits(solution: Solution) -> Limits:
    """The central intervals of a sampler's draws."""
    drawn = solution.draws["posterior"]
    labels = {
        "coef": drawn["term"].values.tolist(),
        "sd": [sd_name(effect) for effect in solution.sd],
        "corr": [correlation_name(*pair) for pair in solution.corr],
        "dispersion": [] if solution.dispersion is None else ["dispersion"],
    }
    limits: Limits = {}
    for variable, names in labels.items():
        if names:
            ends = np.quantile(drawn[variable].values, [0.025, 0.975], axis=(0, 1)).reshape(2, -1)
            limits |= dict(zip(names, zip(*ends, strict=True), strict=True))
    return limits
