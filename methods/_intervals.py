"""Intervals under the labels of `Fit.confint`, as the fields of `Estimates`."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from hlik.terms import sd_name

MISSING = math.nan, math.nan


def interval_fields(
    limits: Mapping[str, tuple[float, float]], names: Iterable[str], effects: Iterable[str]
) -> dict[str, Any]:
    """`coef_interval`, `sd_interval` and `other_interval`, for a model with these coefficients and random effects.

    An aliased column has no interval, and nor has a parameter for which the search for either limit failed.
    """
    left = {label: MISSING if any(map(math.isnan, pair)) else pair for label, pair in limits.items()}
    coef = {name: left.pop(name, MISSING) for name in names}
    sd = {effect: left.pop(sd_name(effect), MISSING) for effect in effects}
    return {"coef_interval": coef, "sd_interval": sd, "other_interval": left}
