"""From the linear predictor to the mean of the outcome, row by row or summed, and back to the scale of the link."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from hlik.arrays import Floats, Integers
from hlik.families.links import IDENTITY, Link
from hlik.result.fitted import FittedModel
from hlik.result.inference.delta import Linearized
from hlik.result.prediction.normal import normal_average

STEP = 1e-6  # relative, of a difference in a family's parameter
NEGLIGIBLE = 1e-10  # of a total's largest slope


class Response(NamedTuple):
    """By row."""

    mean: Floats
    by_eta: Floats
    by_variances: Floats


def mean_function(fit: FittedModel) -> Callable[[Floats], Floats]:
    return partial(_mean, fit, fit.family_values)


def has_linear_mean(fit: FittedModel) -> bool:
    return fit.distribution.link is IDENTITY and fit.source.mean is None and fit.rows.means is None


def response(fit: FittedModel, eta: Floats, variance: Floats | float = 0.0, slopes: Floats | float = 0.0) -> Response:
    """With effects of this variance integrated out. `slopes` are the variance's, as from `prior_variance`."""
    by_variances = np.zeros((len(eta), len(fit.variance_parameters)))
    if has_linear_mean(fit):
        return Response(eta, np.ones(len(eta)), by_variances)
    values, function = fit.family_values, mean_function(fit)
    mean, by_eta, curvature = normal_average(function, eta, variance)
    by_variances += 0.5 * curvature[:, None] * slopes
    for place, change in zip(fit.family_positions, STEP * np.diag(values), strict=True):
        moved, sample = partial(_mean, fit, values + change), eta[:: 1 + len(eta) // 16]
        if not np.array_equal(moved(sample), function(sample), equal_nan=True):
            by_variances[:, place] = (normal_average(moved, eta, variance)[0] - mean) / change.sum()
    return Response(mean, by_eta, by_variances)


def response_of(eta: Linearized, variance: Floats | float = 0.0, slopes: Floats | float = 0.0) -> Linearized:
    found = response(eta.fit, eta.values, variance, slopes)
    mapped = eta.mapped(found.mean, found.by_eta)
    rows = eta.rows if has_linear_mean(eta.fit) else None
    return replace(mapped, by_variances=mapped.by_variances + found.by_variances, rows=rows)


def linked(means: Linearized, link: Link) -> Linearized:
    """NaN for a mean that is outside the link's range."""
    if link is IDENTITY:
        return means
    with np.errstate(divide="ignore", invalid="ignore"):
        values = link.function(means.values)
        values = np.where(np.isfinite(values), values, np.nan)
        return means.mapped(values, 1 / normal_average(link.inverse, values)[1])


def interval_link(means: Linearized) -> Link:
    """On whose scale an interval of these means is symmetric: the family's, unless some lies outside its range."""
    link = means.fit.distribution.link
    return link if np.array_equal(linked(means, link).is_known, means.is_known) else IDENTITY


class Totals:
    """Weighted sums of the rows' means, in `count` sets of rows. The rows come a block at a time."""

    def __init__(self, fit: FittedModel, count: int) -> None:
        self._fit = fit
        self._sums = np.zeros((count, 1 + len(fit.variance_parameters) + len(fit.aliased)))
        self._by_coef = np.zeros((count, len(fit.kept)))

    def add(self, codes: Integers, weights: Floats, X: Floats, found: Response) -> None:
        positions, present = pd.factorize(codes)

        def summed(factors: Floats, columns: Floats) -> Floats:
            if len(present) == 1:
                return factors @ columns
            shape = len(present), len(codes)
            return scipy.sparse.csc_array((factors, positions, np.arange(len(codes) + 1)), shape) @ columns

        self._by_coef[present] += summed(weights * found.by_eta, X)
        self._sums[present] += summed(weights, np.column_stack([found.mean, found.by_variances, self._fit.violated(X)]))

    def linearized(self) -> Linearized:
        """Rows that a separated column fits exactly add nothing, and so do not keep the others from an estimate."""
        fit, by_coef = self._fit, self._by_coef
        by_coef[~fit.regular & (np.abs(by_coef) < NEGLIGIBLE * np.abs(by_coef).max(axis=1, initial=0.0)[:, None])] = 0.0
        values, by_variances, aliased = np.hsplit(self._sums, [1, 1 + len(fit.variance_parameters)])
        return Linearized(fit=fit, values=values[:, 0], by_coef=by_coef, by_variances=by_variances, aliased=aliased > 0)


def _mean(fit: FittedModel, parameters: Floats, eta: Floats) -> Floats:
    return fit.distribution.mean(eta, parameters)
