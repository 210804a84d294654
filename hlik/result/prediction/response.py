"""From the linear predictor to the mean of the outcome, row by row or summed, and back to the scale of the link."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from hlik.arrays import Floats, Integers
from hlik.families.builtin.ordinal import Ordinal
from hlik.families.links import IDENTITY, Link
from hlik.parameters import DISPERSION, ZERO
from hlik.result.effect_rows import NONE_UNKNOWN, Unknown
from hlik.result.fitted import FittedModel
from hlik.result.inference.delta import Linearized
from hlik.result.other_effects import OtherEffect, averaged
from hlik.result.prediction.normal import Normal, joint_average, normal_average
from hlik.result.prediction.part_rows import Parts

NEGLIGIBLE = 1e-10  # of a total's largest slope
NO_PARTS: Parts = MappingProxyType({})

Function = Callable[[Floats, Floats], Floats]  # of η and the family's parameters, as `Family.mean` is


class Response(NamedTuple):
    """By row."""

    mean: Floats
    by_eta: Floats
    by_variances: Floats
    error: Floats | float = 0.0  # the variance that it has from the errors in the parts' random effects


def mean_function(fit: FittedModel) -> Callable[[Floats], Floats]:
    """For a fit whose mean `follows_eta`."""
    family, parameters = fit.distribution, fit.family_values
    return lambda eta: family.mean(eta, parameters)


def follows_eta(fit: FittedModel) -> bool:
    """Whether the mean is as good as a known function of η, so that η's limits give its own."""
    parts = fit.design.parts
    return ZERO not in parts and fit.distribution.is_orthogonal and not (DISPERSION in parts and _has_given_mean(fit))


def has_linear_mean(fit: FittedModel) -> bool:
    return fit.distribution.link is IDENTITY and follows_eta(fit) and not _has_given_mean(fit)


def _has_given_mean(fit: FittedModel) -> bool:
    return fit.source.mean is not None or fit.rows.means is not None


def predicted_functions(fit: FittedModel) -> list[Function | None]:
    """The probability of each category of an ordinal outcome. For any other, None stands for its mean."""
    family = fit.distribution
    if not isinstance(family, Ordinal):
        return [None]
    return [partial(_probability, family, k) for k in range(len(family.categories))]


def response(
    fit: FittedModel,
    eta: Floats,
    unknown: Unknown = NONE_UNKNOWN,
    parts: Parts = NO_PARTS,
    function: Function | None = None,
) -> Response:
    """With the `unknown` effects integrated out."""
    variance, slopes, others = unknown
    by_variances = np.zeros((len(eta), len(fit.variance_parameters)))
    if function is None and has_linear_mean(fit) and not others:
        return Response(eta, np.ones(len(eta)), by_variances)
    family, sample = fit.distribution, eta[:: 1 + len(eta) // 16]
    of, values = function or family.mean, np.nan_to_num(fit.family_values, nan=1.0)

    def matters(moved: Floats) -> bool:
        return not np.array_equal(of(sample, moved), of(sample, values), equal_nan=True)

    names = np.array(family.parameter_names)
    parts = {name: rows for name, rows in parts.items() if matters(values + (names == name))}
    arguments = [Normal(eta, variance), *(Normal(rows.values, rows.variance) for rows in parts.values())]

    def at(parameters: Floats, effects: Sequence[OtherEffect] = others) -> Callable[..., Floats]:
        """As a function of the predictors."""
        inner = averaged(of, effects)
        return lambda eta, *logs: inner(eta, family.by_row(parameters, dict(zip(parts, logs, strict=True))))

    average = partial(joint_average, arguments=arguments, differs_by_row=any(np.ndim(one.z) for one in others))
    mean, by_eta, curvature = average(at(values), along=0)
    by_variances += 0.5 * curvature[:, None] * slopes
    error: Floats | float = 0.0
    for n, rows in enumerate(parts.values(), 1):
        _, by_predictor, curvature = average(at(values), along=n)
        by_variances += by_predictor[:, None] * rows.by_variances + 0.5 * curvature[:, None] * rows.slopes
        error = error + by_predictor**2 * rows.error
    for place, step, moved in fit.family_steps():
        if matters(moved := np.nan_to_num(moved, nan=1.0)):
            by_variances[:, place] = (average(at(moved), along=0)[0] - mean) / step
    for n, effect in enumerate(others):
        for place, step, changed in effect.steps():
            by_variances[:, place] = (
                average(at(values, [*others[:n], changed, *others[n + 1 :]]), along=0)[0] - mean
            ) / step
    return Response(mean, by_eta, by_variances, error)


def response_of(
    eta: Linearized,
    unknown: Unknown = NONE_UNKNOWN,
    parts: Parts = NO_PARTS,
    function: Function | None = None,
) -> Linearized:
    found = response(eta.fit, eta.values, unknown, parts, function)
    mapped = eta.mapped(found.mean, found.by_eta)
    return replace(
        mapped,
        by_variances=mapped.by_variances + found.by_variances,
        own_variance=mapped.own_variance + found.error,
        rows=eta.rows if has_linear_mean(eta.fit) else None,
    )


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


def _probability(family: Ordinal, category: int, eta: Floats, thresholds: Floats) -> Floats:
    return family.probabilities(eta, thresholds)[category]
