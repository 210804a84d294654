"""How the variance of the outcome divides: R², the intraclass correlation, and the median odds or rate ratio.

All are on the scale of the link (Nakagawa, Johnson and Schielzeth, 2017). A factor's variance is the mean over the rows
of zᵀΣz, which is σ² for an intercept alone.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy

from hlik.arrays import Floats
from hlik.errors import InputError
from hlik.parameters import sd_labels
from hlik.result.describe import moments_of
from hlik.result.effect_rows import effects_of, ranef_cov_slopes
from hlik.result.fitted import FittedModel
from hlik.result.inference.delta import Linearized
from hlik.result.inference.intervals import normal_quantile, table_limits
from hlik.result.text import warn


def r2(fit: FittedModel) -> pd.Series:
    random, residual = _factor_variances(fit)[0].sum(), _residual_variance(fit, fit.family_values)
    fixed = moments_of(fit).fixed_variance
    if fit.separated:
        warn(["With a separated column the linear predictor has no finite variance."], stacklevel=3)
        fixed = np.nan
    total = fixed + random + residual
    return pd.Series({"marginal": fixed / total, "conditional": (fixed + random) / total}, name="r2")


def icc(fit: FittedModel) -> pd.Series:
    return pd.Series(_shares(fit).values, pd.Index(fit.levels, name="factor", dtype=str), name="icc")


def heterogeneity_table(fit: FittedModel, level: float) -> pd.DataFrame:
    """The ICC's interval is Wald's on the logit scale. It goes to the edge where the intervals of the SDs do."""
    shares, limits, label_of = _shares(fit), table_limits(fit, level), sd_labels(fit.variance_parameters)
    with np.errstate(divide="ignore", invalid="ignore"):
        logits = shares.mapped(scipy.special.logit(shares.values), 1 / (shares.values * (1 - shares.values)))
        lower, upper = scipy.special.expit(logits.within(np.array(normal_quantile(level))))
    records = []
    for n, factor in enumerate(fit.levels):
        effects = effects_of(fit, factor)
        ends = np.array([limits[label_of[effect]] for effect in effects if effect in label_of])
        low, high = 0.0 if not ends[:, 0].any() else lower[n], 1.0 if np.isinf(ends[:, 1]).any() else upper[n]
        # The median of the ratio between two levels, the higher over the lower. With a slope it differs by row.
        sds = np.array([fit.sd[factor], *ends[0]]) if effects == [factor] else np.full(3, np.nan)
        with np.errstate(over="ignore"):
            records.append([shares.values[n], low, high, *np.exp(np.sqrt(2) * scipy.special.ndtri(0.75) * sds)])
    columns = [name + end for name in ("icc", "median_ratio") for end in ("", "_lower", "_upper")]
    table = pd.DataFrame(records, pd.Index(fit.levels, name="factor", dtype=str), columns)
    return table if fit.distribution.ratio_name else table[columns[:3]]


def median_ratio_name(fit: FittedModel) -> str:
    return f"median {str(fit.distribution.ratio_name).removeprefix('mean ')}"


def _shares(fit: FittedModel) -> Linearized:
    """Each factor's, of the variance that the fixed effects leave."""
    if not fit.levels:
        raise InputError("The model has no random effects, so it has no intraclass correlation.")
    (variances, slopes), values = _factor_variances(fit), fit.family_values
    residual, of_total = _residual_variance(fit, values), slopes.sum(axis=0)
    for place, step, moved in fit.family_steps():
        of_total[place] = (_residual_variance(fit, moved) - residual) / step
    total = variances.sum() + residual
    none = Linearized.of(fit, np.zeros((len(variances), len(fit.kept))))
    return replace(
        none, values=variances / total, by_variances=(slopes - np.outer(variances / total, of_total)) / total
    )


def _factor_variances(fit: FittedModel) -> tuple[Floats, Floats]:
    """With their slopes by the variance parameters."""
    has_slopes = fit.effects.keys() != fit.levels.keys()
    squares = moments_of(fit).of_designs if has_slopes else dict.fromkeys(fit.levels, [[1.0]])  # noqa: RUF024
    variances = [np.sum(fit.ranef_cov[factor].to_numpy() * squares[factor]) for factor in fit.levels]
    slopes = [(ranef_cov_slopes(fit, factor) * squares[factor]).sum(axis=(1, 2)) for factor in fit.levels]
    return np.array(variances), np.reshape(slopes, (len(slopes), len(fit.variance_parameters)))


def _residual_variance(fit: FittedModel, parameters: Floats) -> float:
    family, (y, trials, weights) = fit.distribution, fit.rows.outcomes
    if family.is_custom:
        raise InputError("A log-density does not define a residual variance, so it has no R² or ICC.")
    if fit.design.parts:
        raise InputError(
            f"With `{next(iter(fit.design.parts))}`, the residual variance differs by row, so there is no R² or ICC."
        )
    variance = family.latent_variance(float(weights @ y / (weights @ trials)), parameters)
    return variance * float(np.mean(1 / weights)) if family.weights_are_precisions else variance
