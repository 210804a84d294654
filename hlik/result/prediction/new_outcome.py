"""The interval that holds a new outcome: a t interval for a Gaussian one, and otherwise quantiles of draws."""

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy

from hlik.arrays import Floats
from hlik.errors import InputError
from hlik.parameters import DISPERSION
from hlik.result.inference.delta import Linearized
from hlik.result.inference.intervals import normal_quantile
from hlik.result.new_rows import sizes_of
from hlik.satterthwaite import t_quantile

DRAWS = 20_000  # the share beyond a 95% limit then has an error of 0.1%


def new_outcome(eta: Linearized, frame: pd.DataFrame, level: float) -> tuple[Floats, Floats, Floats]:
    """Its SD and its limits. The error of `eta` includes that of a new group's effects."""
    fit = eta.fit
    family, values = fit.distribution, fit.family_values
    if family.is_custom:
        raise InputError("A log-density does not say how to draw from it, so it has no interval for a new outcome.")
    needs_sizes = fit.rows.trials is not None or family.weights_are_precisions
    trials, weights = sizes_of(fit, frame) if needs_sizes else (np.ones(len(frame)), None)
    if family.is_linear:
        with np.errstate(divide="ignore"):
            unit = np.ones(len(frame)) if weights is None else 1 / weights
        of_sd = np.array([parameter.label == DISPERSION for parameter in fit.variance_parameters]) * 2 * values[0]
        outcome = replace(
            eta,
            own_variance=eta.own_variance + unit * values[0] ** 2,
            own_slopes=eta.own_slopes + np.nan_to_num(np.outer(unit, of_sd), posinf=0.0),
        )
        return outcome.se, *outcome.limits(level)

    sd = eta.se * t_quantile(eta.df, level) / normal_quantile(level)
    rows = np.column_stack([eta.estimates, sd, np.rint(trials)])
    valid = np.isfinite(rows).all(axis=1) & (trials > 0)
    distinct, positions = np.unique(rows[valid], axis=0, return_inverse=True)
    scores, tail = scipy.special.ndtri((np.arange(DRAWS) + 0.5) / DRAWS), (1 - level) / 2
    found = np.empty((len(distinct), 3))
    for n, (centre, spread, size) in enumerate(distinct):
        # Each row has the same random numbers, so its limits do not depend on the other rows.
        y = family.simulate(np.random.default_rng(0), centre + spread * scores, np.full(DRAWS, size), None, values)
        found[n] = np.array([y.std(), *np.quantile(y, [tail, 1 - tail], method="inverted_cdf")]) / size
    table = np.full((3, len(rows)), np.nan)
    table[:, valid] = found[positions].T
    return table[0], table[1], table[2]
