"""Wald and profile-likelihood intervals for all the parameters."""

import warnings
from collections.abc import Iterable
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import scipy

from hlik.arrays import Floats
from hlik.errors import FitWarning, InputError, NotEstimableError, did_you_mean
from hlik.parameters import Kind, in_part, sd_labels
from hlik.result.estimates import PredictorEstimates
from hlik.result.fitted import FittedModel
from hlik.result.parameters import Estimated
from hlik.result.rebuild import rebuild
from hlik.result.text import warn
from hlik.satterthwaite import t_quantile

Limits = dict[str, tuple[float, float]]  # by the labels of `parameters`

DEFAULT_LEVEL = 0.95
TABLE_METHODS = ("wald", "profile")
DOUBT = 1.5  # times the cut-off: where Wald's statistic for a variance is higher, so is the likelihood ratio at zero
QUICK_PROFILES = 300_000  # rows × parameters × profiles, for about a second


def normal_quantile(level: float) -> float:
    """The z for which estimate ± z·se is a two-sided interval of this level."""
    if not (isinstance(level, Real) and 0 < level < 1):
        raise InputError(f"The level must be between 0 and 1, such as 0.95, but it is {level!r}.")
    return float(scipy.special.ndtri(0.5 + level / 2))


def with_interval(table: pd.DataFrame, level: float) -> pd.DataFrame:
    """A table of `estimate` and `se`, with `lower` and `upper` added."""
    margin = normal_quantile(level) * table["se"]
    return table.assign(lower=table["estimate"] - margin, upper=table["estimate"] + margin)


def coefficient_df(fit: PredictorEstimates) -> Floats:
    return fit.errors.df(np.eye(len(fit.kept))[fit.kept])


def wald_limits(fit: FittedModel, level: float) -> Limits:
    z = normal_quantile(level)
    margin = t_quantile(coefficient_df(fit), level) * fit.se.to_numpy()
    limits = {name: (value - m, value + m) for (name, value), m in zip(fit.coef.items(), margin, strict=True)}
    return limits | {one.parameter.label: _wald(one, z) for one in fit.variance_estimates}


def profile_limits(fit: FittedModel, level: float, labels: list[str], data: Any = None) -> Limits:
    normal_quantile(level)
    known = _known_profiles(fit, level, labels, data)
    if failed := [label for label in labels if np.isnan(known[label]).any()]:
        sentence = f"The search for a profile limit failed for {', '.join(failed)}, so it is NaN. Try the bootstrap."
        warn([sentence], stacklevel=3)
    return {label: known[label] for label in labels}


def _known_profiles(fit: FittedModel, level: float, labels: list[str], data: Any = None) -> Limits:
    """These and any others. Each is computed once for a fit."""
    known = fit.profiles.get(level, {})
    if (wanted := [label for label in labels if label not in known]) or data is not None:
        check_refittable(fit, "profile")
        model = rebuild(fit, data).model
    if wanted:
        from hlik.estimators.profile import profile_intervals

        known = fit.profiles[level] = known | profile_intervals(model, fit.solution, level, wanted, fit.source.threads)
    return known


def table_limits(fit: FittedModel, level: float) -> Limits:
    """The intervals that the fit's tables show."""
    limits = plain_limits(fit, level)
    return limits if shows_profile(fit, level) else limits | _taken_to_edges(fit, level, limits)


def plain_limits(fit: FittedModel, level: float) -> Limits:
    """Of the fit's own kind. For the coefficients, they are the `table_limits`."""
    if shows_profile(fit, level):
        return profile_limits(fit, level, chosen_labels(fit))
    if fit.intervals == "profile" and fit.status != "not_converged":
        warnings.warn(
            "These are Wald intervals, since the saved fit holds no profile at this level. Call "
            "with_intervals('profile', data=...) for one.",
            FitWarning,
            stacklevel=4,
        )
    return wald_limits(fit, level)


def shows_profile(fit: FittedModel, level: float) -> bool:
    if fit.intervals != "profile" or fit.status == "not_converged":
        return False
    return fit.source.table is not None or level in profiled_levels(fit)


def profiled_levels(fit: FittedModel) -> list[float]:
    """Those at which the fit holds the profile interval of every parameter."""
    labels = set(chosen_labels(fit))
    return [level for level, known in fit.profiles.items() if known.keys() >= labels]


def check_refittable(fit: FittedModel, purpose: str) -> None:
    """Refuse a fit that gives a profile or a bootstrap nothing to start from."""
    if fit.solution.likelihood is None:
        raise InputError(
            f"A fit by {fit.method} has no {purpose}. Its posterior is in `draws`, and confint('wald') takes that to "
            "be normal."
        )
    if fit.status == "not_converged":
        raise InputError(f"The fit did not converge, so it has no {purpose}.")


def chosen_labels(fit: FittedModel, names: str | Iterable[str] | None = None) -> list[str]:
    aliased = {in_part(part, name) for part in fit.design.parts for name in fit.predictor(part).aliased}
    known = [*fit.coef.index, *(one.label for one in fit.variance_parameters if one.label not in aliased)]
    chosen = known if names is None else [names] if isinstance(names, str) else list(dict.fromkeys(names))
    for name in chosen:
        if name not in known:
            raise InputError(f"The fit has no parameter {name!r}. {did_you_mean(str(name), known)}")
    return chosen


def limits_table(limits: Limits, labels: Iterable[str]) -> pd.DataFrame:
    index = pd.Index(list(labels), name="parameter", dtype=str)
    return pd.DataFrame([limits[label] for label in index], index, ["lower", "upper"], dtype=float)


def _taken_to_edges(fit: FittedModel, level: float, wald: Limits) -> Limits:
    """A Wald interval on the log scale never reaches zero. Where the profile does, the table's must too.

    If finding that out would be slow, the interval is withheld. A correlation can be anything if an SD may be zero.
    """
    if fit.solution.likelihood is None or fit.status == "not_converged":
        return {}
    doubtful = [one.parameter.label for one in fit.variance_estimates if _is_doubtful(fit, one, level)]
    profiles: Limits = dict.fromkeys(doubtful, (0.0, np.inf))
    if fit.n * fit.parameters * len(doubtful) <= QUICK_PROFILES:
        with suppress(InputError, NotEstimableError):  # as for a loaded fit, which has those that were saved
            _known_profiles(fit, level, doubtful)
        profiles = fit.profiles.get(level, {})
    limits = {}
    for label in (label for label in doubtful if label in profiles):
        (lower, upper), (low, high) = wald[label], profiles[label]
        limits[label] = lower if low > 0 else 0.0, np.inf if high == np.inf else upper
    sd_of = sd_labels(fit.variance_parameters)
    for one in fit.variance_parameters:
        if one.kind in (Kind.CORRELATION, Kind.STRUCTURE) and np.isfinite(wald[one.label]).all():
            sds = [sd_of[effect] for effect in one.effects if effect in sd_of]
            if any((wald | limits)[sd][0] == 0 for sd in sds):
                limits[one.label] = one.range
    return limits


def _is_doubtful(fit: FittedModel, one: Estimated, level: float) -> bool:
    """Whether an SD or an overdispersion has a Wald interval, and yet may be nothing."""
    if not 0 < one.se < one.value:
        return False
    if one.parameter.kind is Kind.SD:
        return (one.value / (2 * one.se)) ** 2 < DOUBT * normal_quantile(level) ** 2
    family = fit.distribution
    is_overdispersion = one.parameter.label == family.limit_parameter and family.limit_family is not None
    return is_overdispersion and (one.value / one.se) ** 2 < DOUBT * normal_quantile(level) ** 2


def _wald(one: Estimated, z: float) -> tuple[float, float]:
    """Symmetric on a scale that has no ends: Fisher's z between two limits, and the log of the distance from one."""
    (lower, upper), value, se = one.parameter.range, one.value, one.se
    if np.isnan(se):
        return np.nan, np.nan
    if np.isinf(lower) and np.isinf(upper):
        return value - z * se, value + z * se
    if np.isfinite(lower) and np.isfinite(upper):
        middle, half = (lower + upper) / 2, (upper - lower) / 2
        if abs(r := (value - middle) / half) >= 1:
            return np.nan, np.nan
        centre, margin = np.arctanh(r), z * se / half / (1 - r**2)
        return middle + half * np.tanh(centre - margin), middle + half * np.tanh(centre + margin)
    limit = lower if np.isfinite(lower) else upper
    distance = value - limit
    if se >= abs(distance):  # the likelihood is then far from quadratic in the log, and its curvature bounds nothing
        return lower, upper
    spread = np.exp(z * se / distance)
    return limit + distance / spread, limit + distance * spread
