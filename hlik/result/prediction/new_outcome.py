"""The interval that holds a new outcome: a t interval for a Gaussian one, and otherwise quantiles of draws."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import scipy

from hlik.arrays import Floats
from hlik.errors import InputError
from hlik.parameters import DISPERSION
from hlik.result.effect_rows import residual_variance
from hlik.result.inference.delta import Linearized, variance_errors
from hlik.result.inference.intervals import normal_quantile
from hlik.result.new_rows import sizes_of
from hlik.result.other_effects import OtherEffect
from hlik.result.prediction.part_rows import PartRows, Parts
from hlik.result.prediction.response import response, response_of
from hlik.satterthwaite import t_quantile

DRAWS = 20_000  # the share beyond a 95% limit then has an error of 0.1%


def new_outcome(
    eta: Linearized, others: Sequence[OtherEffect], parts: Parts, frame: pd.DataFrame, level: float
) -> tuple[Floats, Floats, Floats]:
    """Its SD and its limits. The errors of `eta` and of the `parts` include those of a new group's normal effects."""
    fit = eta.fit
    family, values = fit.distribution, fit.family_values
    if family.is_custom:
        raise InputError("A log-density does not say how to draw from it, so it has no interval for a new outcome.")
    needs_sizes = fit.rows.trials is not None or family.weights_are_precisions
    trials, weights = sizes_of(fit, frame) if needs_sizes else (np.ones(len(frame)), None)
    weights = weights if weights is not None and family.weights_are_precisions else np.ones(len(frame))
    if fit.design.residual_term:
        variance, slopes = residual_variance(fit, frame)
        parts = {DISPERSION: PartRows(np.log(variance) / 2, slopes / (2 * variance[:, None]))}
    if family.is_linear and not others and not any(np.any(rows.error) for rows in parts.values()):
        outcome = _with_residual(eta, parts.get(DISPERSION), weights)
        return outcome.se, *outcome.limits(level)

    sd = eta.se * t_quantile(eta.df, level) / normal_quantile(level)
    if family.takes_times:  # η's error is that at the time 1, and the baseline's error undoes much of it
        sd *= response_of(eta, parts=parts).se / np.abs(response(fit, eta.values, parts=parts).by_eta) / eta.se
    of_parts = [column for rows in parts.values() for column in (rows.values, _sd(eta, rows))]
    rows = np.column_stack(
        [eta.estimates, sd, np.rint(trials), weights, *of_parts, *(np.broadcast_to(one.z, len(sd)) for one in others)]
    )
    valid = np.isfinite(rows).all(axis=1) & (trials > 0) & (weights > 0)
    distinct, positions = np.unique(rows[valid], axis=0, return_inverse=True)
    scores, tail = scipy.special.ndtri((np.arange(DRAWS) + 0.5) / DRAWS), (1 - level) / 2
    # Each row has the same random numbers, so its limits do not depend on the other rows.
    shuffled = np.random.default_rng(1).permuted(np.tile(scores, (len(parts) + len(others), 1)), axis=1)
    shifts = np.reshape([one.shifts(own) for one, own in zip(others, shuffled[len(parts) :], strict=True)], (-1, DRAWS))
    found = np.empty((len(distinct), 3))
    for n, (centre, spread, size, weight, *own) in enumerate(distinct):
        drawn = {name: own[2 * k] + own[2 * k + 1] * shuffled[k] for k, name in enumerate(parts)}
        sizes = np.full(DRAWS, size), np.full(DRAWS, weight)
        predictor = centre + spread * scores + own[len(of_parts) :] @ shifts
        y = family.simulate(np.random.default_rng(0), predictor, *sizes, family.by_row(values, drawn))
        found[n] = np.array([y.std(), *np.quantile(y, [tail, 1 - tail], method="inverted_cdf")]) / size
    table = np.full((3, len(rows)), np.nan)
    table[:, valid] = found[positions].T
    return table[0], table[1], table[2]


def _with_residual(eta: Linearized, log_sd: PartRows | None, weights: Floats) -> Linearized:
    if log_sd is None:
        (sd,) = eta.fit.family_values
        slopes = 2 * sd * np.array([parameter.label == DISPERSION for parameter in eta.fit.variance_parameters])
    else:
        sd = np.exp(log_sd.values)
        slopes = 2 * sd[:, None] ** 2 * log_sd.by_variances
    with np.errstate(divide="ignore", invalid="ignore"):
        own_slopes = eta.own_slopes + np.nan_to_num(slopes / weights[:, None], posinf=0.0, neginf=0.0)
        return replace(eta, own_variance=eta.own_variance + sd**2 / weights, own_slopes=own_slopes)


def _sd(eta: Linearized, rows: PartRows) -> Floats:
    """Of the error in a part's predictor."""
    return np.sqrt((rows.by_variances @ variance_errors(eta.fit)[1] * rows.by_variances).sum(axis=1) + rows.error)
