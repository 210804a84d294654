"""How the variance of the outcome divides: R², the intraclass correlation, and the median odds or rate ratio.

All are on the scale of the link (Nakagawa, Johnson and Schielzeth, 2017). A factor's variance is the mean over the rows
of zᵀΣz, which is σ² for an intercept alone.
"""

from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd
import scipy

from hlik.arrays import Floats, Mask
from hlik.errors import InputError
from hlik.parameters import sd_labels
from hlik.result.describe import moments_of
from hlik.result.effect_rows import effects_of, is_residual, ranef_cov_slopes
from hlik.result.fitted import FittedModel
from hlik.result.inference.delta import Linearized
from hlik.result.inference.intervals import normal_quantile, table_limits
from hlik.result.other_effects import OtherEffect, other_effects
from hlik.result.text import warn

QUANTILES = 1000  # that stand for a distribution which is not normal


def r2(fit: FittedModel) -> pd.Series:
    residual, random = _residual_variance(fit)[0], _factor_variances(fit)[0].sum()
    fixed = moments_of(fit).fixed_variance
    if fit.separated:
        warn(["With a separated column the linear predictor has no finite variance."], stacklevel=3)
        fixed = np.nan
    total = fixed + random + residual
    return pd.Series({"marginal": fixed / total, "conditional": (fixed + random) / total}, name="r2")


def icc(fit: FittedModel) -> pd.Series:
    return pd.Series(_shares(fit).values, pd.Index(fit.random_factors, name="factor", dtype=str), name="icc")


def heterogeneity_table(fit: FittedModel, level: float) -> pd.DataFrame:
    """The ICC's interval is Wald's on the logit scale. It goes to the edge where the intervals of the SDs do."""
    shares, limits, label_of = _shares(fit), table_limits(fit, level), sd_labels(fit.variance_parameters)
    with np.errstate(divide="ignore", invalid="ignore"):
        logits = shares.mapped(scipy.special.logit(shares.values), 1 / (shares.values * (1 - shares.values)))
        lower, upper = scipy.special.expit(logits.within(np.array(normal_quantile(level))))
    records, others = [], other_effects(fit)
    for n, factor in enumerate(fit.random_factors):
        effects = list(compress(effects_of(fit, factor), ~is_residual(fit, factor)))
        ends = np.array([limits[label_of[effect]] for effect in effects if effect in label_of])
        low, high = 0.0 if not ends[:, 0].any() else lower[n], 1.0 if np.isinf(ends[:, 1]).any() else upper[n]
        # The median of the ratio between two levels, the higher over the lower. With a slope it differs by row.
        sds = np.array([fit.sd[factor], *ends[0]]) if effects == [factor] else np.full(3, np.nan)
        with np.errstate(over="ignore"):
            records.append([shares.values[n], low, high, *np.exp(_median_differences(others.get(factor), sds))])
    columns = [name + end for name in ("icc", "median_ratio") for end in ("", "_lower", "_upper")]
    table = pd.DataFrame(records, pd.Index(fit.random_factors, name="factor", dtype=str), columns)
    return table if fit.distribution.ratio_name else table[columns[:3]]


def median_ratio_name(fit: FittedModel) -> str:
    return f"median {str(fit.distribution.ratio_name).removeprefix('mean ')}"


def _median_differences(effect: OtherEffect | None, sds: Floats) -> Floats:
    """Between the effects of two levels, for each SD."""
    found = np.sqrt(2) * scipy.special.ndtri(0.75) * sds
    if effect is None:
        return found
    scores = scipy.special.ndtri((np.arange(QUANTILES) + 0.5) / QUANTILES)
    for n in np.flatnonzero((sds > 0) & (sds < np.inf)):
        u = effect._replace(values=np.append(sds[n] ** 2, effect.values[1:])).shifts(scores)
        found[n] = np.median(np.abs(np.subtract.outer(u, u)))
    return found


def _shares(fit: FittedModel) -> Linearized:
    """Each factor's, of the variance that the fixed effects leave."""
    if not fit.random_factors:
        others = " The correlations of its residuals are in `corr`." * bool(fit.levels)
        raise InputError(f"The model has no random effects, so it has no intraclass correlation.{others}")
    (residual, of_residual), (variances, slopes) = _residual_variance(fit), _factor_variances(fit)
    total, of_total = variances.sum() + residual, slopes.sum(axis=0) + of_residual
    none = Linearized.of(fit, np.zeros((len(variances), len(fit.kept))))
    return replace(
        none, values=variances / total, by_variances=(slopes - np.outer(variances / total, of_total)) / total
    )


def _factor_variances(fit: FittedModel) -> tuple[Floats, Floats]:
    """With their slopes by the variance parameters."""
    found = [_mean_variance(fit, factor, ~is_residual(fit, factor)) for factor in fit.random_factors]
    shape = len(found), len(fit.variance_parameters)
    return np.array([variance for variance, _ in found]), np.reshape([slopes for _, slopes in found], shape)


def _mean_variance(fit: FittedModel, factor: str, effects: Mask) -> tuple[float, Floats]:
    """Over the rows, of these of a factor's effects; and its slopes."""
    has_slopes = fit.effects.keys() != fit.levels.keys()
    squares = np.outer(effects, effects) * (moments_of(fit).of_designs[factor] if has_slopes else 1.0)
    return np.sum(fit.ranef_cov[factor].to_numpy() * squares), (ranef_cov_slopes(fit, factor) * squares).sum(
        axis=(1, 2)
    )


def _residual_variance(fit: FittedModel) -> tuple[float, Floats]:
    """With its slopes."""
    family, (y, trials, weights) = fit.distribution, fit.rows.outcomes
    if term := fit.design.residual_term:
        return _mean_variance(fit, term.factor, is_residual(fit, term.factor))
    if family.is_custom:
        raise InputError("A log-density does not define a residual variance, so it has no R² or ICC.")
    if fit.design.parts:
        raise InputError(
            f"With `{next(iter(fit.design.parts))}`, the residual variance differs by row, so there is no R² or ICC."
        )
    mean, scale = float(weights @ y / (weights @ trials)), np.mean(1 / weights) if family.weights_are_precisions else 1
    variance, slopes = family.latent_variance(mean, fit.family_values), np.zeros(len(fit.variance_parameters))
    for place, step, moved in fit.family_steps():
        slopes[place] = (family.latent_variance(mean, moved) - variance) / step
    return variance * float(scale), slopes * scale
