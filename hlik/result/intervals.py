"""Wald and profile-likelihood intervals for all the parameters."""

import warnings
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import scipy

from hlik.errors import FitWarning, InputError, did_you_mean
from hlik.result.display.text import printable
from hlik.result.fitted import FittedModel
from hlik.result.parameters import Parameter, parameters, variance_parameters
from hlik.result.rebuild import rebuild
from hlik.satterthwaite import coefficient_intervals

Limits = dict[str, tuple[float, float]]  # by the labels of `parameters`

DEFAULT_LEVEL = 0.95
TABLE_METHODS = ("wald", "profile")


def normal_quantile(level: float) -> float:
    """The z for which estimate ± z·se is a two-sided interval of this level."""
    if not (isinstance(level, Real) and 0 < level < 1):
        raise InputError(f"The level must be between 0 and 1, such as 0.95, but it is {level!r}.")
    return float(scipy.special.ndtri(0.5 + level / 2))


def with_interval(table: pd.DataFrame, level: float) -> pd.DataFrame:
    """A table of `estimate` and `se`, with `lower` and `upper` added."""
    margin = normal_quantile(level) * table["se"]
    return table.assign(lower=table["estimate"] - margin, upper=table["estimate"] + margin)


def wald_limits(fit: FittedModel, level: float) -> Limits:
    z = normal_quantile(level)
    lower, upper = coefficient_intervals(fit.solution, level)
    limits = {name: (lower[j], upper[j]) for j, name in enumerate(fit.design.names) if name not in fit.aliased}
    return limits | {parameter.label: _wald(parameter, z) for parameter in variance_parameters(fit.solution)}


def profile_limits(fit: FittedModel, level: float, labels: list[str], data: Any = None) -> Limits:
    """Each is computed once for a fit."""
    normal_quantile(level)
    known = fit.profiles.get(level, {})
    if (wanted := [label for label in labels if label not in known]) or data is not None:
        check_refittable(fit, "profile")
        model = rebuild(fit, data).model
    if wanted:
        from hlik.estimators.profile import profile_intervals

        known = fit.profiles[level] = known | profile_intervals(model, fit.solution, level, wanted, fit.source.threads)
    if failed := [label for label in labels if np.isnan(known[label]).any()]:
        sentence = f"The search for a profile limit failed for {', '.join(failed)}, so it is NaN. Try the bootstrap."
        warnings.warn(printable(sentence), FitWarning, stacklevel=3)
    return {label: known[label] for label in labels}


def table_limits(fit: FittedModel, level: float) -> Limits:
    """The intervals that the fit's tables and plots show."""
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
    return fit.source.table is not None or fit.profiles.get(level, {}).keys() >= set(chosen_labels(fit))


def check_refittable(fit: FittedModel, purpose: str) -> None:
    """Refuse a fit that gives a profile or a bootstrap nothing to start from."""
    if fit.criterion == "none":
        raise InputError(
            f"A fit by {fit.method} has no {purpose}. Its posterior is in `draws`, and confint('wald') takes that to "
            "be normal."
        )
    if fit.status == "not_converged":
        raise InputError(f"The fit did not converge, so it has no {purpose}.")


def chosen_labels(fit: FittedModel, names: str | Iterable[str] | None = None) -> list[str]:
    known = [parameter.label for parameter in parameters(fit.solution, fit.design.names)]
    chosen = known if names is None else [names] if isinstance(names, str) else list(dict.fromkeys(names))
    for name in chosen:
        if name not in known:
            raise InputError(f"The fit has no parameter {name!r}. {did_you_mean(str(name), known)}")
    return chosen


def limits_table(limits: Limits, labels: Iterable[str]) -> pd.DataFrame:
    index = pd.Index(list(labels), name="parameter", dtype=str)
    return pd.DataFrame([limits[label] for label in index], index, ["lower", "upper"], dtype=float)


def _wald(parameter: Parameter, z: float) -> tuple[float, float]:
    """Symmetric in Fisher's z for a correlation, and in the logarithm for the others, which are positive."""
    estimate, se = parameter.estimate, parameter.se
    if np.isnan(se) or (parameter.kind == "correlation" and abs(estimate) >= 1):
        return np.nan, np.nan
    if parameter.kind == "correlation":
        centre, margin = np.arctanh(estimate), z * se / (1 - estimate**2)
        return np.tanh(centre - margin), np.tanh(centre + margin)
    if se >= estimate:  # the likelihood is then far from quadratic in the logarithm, and its curvature bounds nothing
        return 0.0, np.inf
    spread = np.exp(z * se / estimate)
    return estimate / spread, estimate * spread
