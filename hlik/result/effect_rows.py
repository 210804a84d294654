"""The random part of some rows, factor by factor, and the variance that it gives η."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import pandas as pd

from hlik.arrays import Floats, Integers, Mask
from hlik.lazy import RowIndex
from hlik.model import Model
from hlik.parameters import correlation_name, in_part, sd_name
from hlik.result.fitted import FittedModel
from hlik.result.other_effects import OtherEffect, split_off


class EffectRows(NamedTuple):
    """Of one factor."""

    Z: Floats  # a column for each of its effects
    codes: Integers  # −1 for a level that was not fitted

    def of(self, rows: RowIndex) -> "EffectRows":
        return EffectRows(self.Z[rows], self.codes[rows])


RandomPart = dict[str, EffectRows]  # by factor


def of_model(model: Model) -> RandomPart:
    """The mean's."""
    ones, found = np.broadcast_to(1.0, (len(model.y), 1)), {}
    for factor, codes in model.groups.items():
        if columns := [ones if t.Z is None else t.Z for t in model.terms if t.factor == factor and not t.part]:
            found[factor] = EffectRows(columns[0] if len(columns) == 1 else np.hstack(columns), codes)
    return found


def of_table(
    fit: FittedModel, frame: pd.DataFrame, factors: Iterable[str], codes: Mapping[str, Integers], predictor: str = ""
) -> RandomPart:
    """Of those `factors` that the predictor has. In one that has no `codes`, every row is in a new level.

    Correlated residuals are no part of η, so their columns are zero.
    """
    design, found = fit.design.predictors[predictor], {}
    for factor in (factor for factor in factors if factor in design.groupings and factor in fit.random_factors):
        Z = np.column_stack(list(design.random_matrix(frame, [factor]).values()))
        Z[:, is_residual(fit, factor, predictor)] = 0.0
        found[factor] = EffectRows(Z, codes.get(factor, np.full(len(frame), -1)))
    return found


def is_residual(fit: FittedModel, factor: str, predictor: str = "") -> Mask:
    """Which of its effects are correlated residuals."""
    terms = fit.design.predictors[predictor].random_terms
    return np.array([term.is_residual for term in terms if term.factor == factor for _ in term.columns], dtype=bool)


def residual_variance(fit: FittedModel, frame: pd.DataFrame) -> tuple[Floats, Floats]:
    """Of each row's visit, in a model with correlated residuals; as `prior_variance`."""
    term = fit.design.residual_term
    assert term is not None
    Z = np.column_stack(list(fit.design.random_matrix(frame, [term.factor]).values()))
    return prior_variance(fit, {term.factor: Z * is_residual(fit, term.factor)}, len(frame))


def effects_of(fit: FittedModel, factor: str, predictor: str = "") -> list[str]:
    """As the solution names them."""
    return [in_part(predictor, effect) for effect, own in fit.predictor(predictor).effects.items() if own == factor]


def estimated_shift(fit: FittedModel, random: RandomPart, predictor: str = "") -> Floats | float:
    """Zû. A new level's effects are zero."""
    shift: Floats | float = 0.0
    for factor, (Z, codes) in random.items():
        for effect, z in zip(effects_of(fit, factor, predictor), Z.T, strict=True):
            shift = shift + z * np.where(codes < 0, 0.0, fit.solution.ranef[effect][codes])
    return shift


def shift_variance(fit: FittedModel, random: RandomPart, predictor: str = "") -> Floats | float:
    """Of the error in Zû, from the errors that the fit reports. It takes those of two factors to be independent."""
    solution = fit.solution
    total: Floats | float = 0.0
    for factor, (Z, codes) in random.items():
        z = dict(zip(effects_of(fit, factor, predictor), Z.T, strict=True))
        variance = sum((column * solution.ranef_se[effect][codes]) ** 2 for effect, column in z.items())
        for (first, second), covariances in solution.ranef_error_cov.items():
            if first in z and second in z:
                variance += 2 * z[first] * z[second] * covariances[codes]
        total = total + np.where(codes < 0, 0.0, np.maximum(variance, 0.0))
    return total


def new_designs(random: RandomPart) -> dict[str, Floats]:
    """Z of each factor that has rows in new levels, with zeros in the other rows."""
    return {factor: Z * (codes < 0)[:, None] for factor, (Z, codes) in random.items() if (codes < 0).any()}


def prior_variance(
    fit: FittedModel, designs: Mapping[str, Floats], count: int, predictor: str = ""
) -> tuple[Floats, Floats]:
    """Σ zᵀΣz over the factors of these Z, for each of `count` rows; and its slopes by the variance parameters."""
    variance, slopes = np.zeros(count), np.zeros((count, len(fit.variance_parameters)))
    for factor, Z in designs.items():
        matrix = fit.predictor(predictor).ranef_cov[factor].to_numpy()
        by_parameter = ranef_cov_slopes(fit, factor, predictor)
        variance += np.einsum("ia,ia->i", Z @ matrix, Z)
        for n in np.flatnonzero(by_parameter.any(axis=(1, 2))):
            slopes[:, n] += np.einsum("ia,ia->i", Z @ by_parameter[n], Z)
    return np.maximum(variance, 0.0), slopes


class Unknown(NamedTuple):
    """Effects that are to be integrated out of η."""

    variance: Floats | float = 0.0  # of the normal ones, by row
    slopes: Floats | float = 0.0  # of that, as from `prior_variance`
    others: Sequence[OtherEffect] = ()


NONE_UNKNOWN = Unknown()


def unknown_effects(fit: FittedModel, designs: Mapping[str, Floats], count: int) -> Unknown:
    """Those of the mean, for these Z."""
    normal, others = split_off(fit, designs)
    return Unknown(*prior_variance(fit, normal, count), others)


def ranef_cov_slopes(fit: FittedModel, factor: str, predictor: str = "") -> Floats:
    """The derivative of `ranef_cov[factor]` by each variance parameter, along the first axis."""
    solution, effects = fit.solution, effects_of(fit, factor, predictor)
    labels = [parameter.label for parameter in fit.variance_parameters]
    known, none = dict(zip(labels, np.eye(len(labels)), strict=True)) | solution.implied_slopes, np.zeros(len(labels))
    slopes = np.empty((len(labels), len(effects), len(effects)))
    for (a, first), (b, second) in combinations_with_replacement(enumerate(effects), 2):
        r = 1.0 if a == b else np.nan_to_num(solution.corr.get((first, second), 0.0))
        s, t = solution.sd[first], solution.sd[second]
        of_sds = t * known.get(sd_name(first), none) + s * known.get(sd_name(second), none)
        slopes[:, a, b] = slopes[:, b, a] = r * of_sds + s * t * known.get(correlation_name(first, second), none)
    return slopes


def covariance_root(matrix: Floats) -> Floats:
    """Λ with ΛΛᵀ = Σ. Σ may be singular, so Λ comes from the eigenvectors of its correlations."""
    sd = np.sqrt(matrix.diagonal())
    unit = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(matrix / np.outer(unit, unit))
    return sd[:, None] * ((vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T)
