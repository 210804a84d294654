"""From a formula and a table to a fit, for `hlik.fit` and `Fit.update`."""

import inspect
import time
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hlik.errors import InputError
from hlik.families import FAMILIES, Family, find_family
from hlik.families.mean_check import mean_discrepancy
from hlik.families.means import GivenMean
from hlik.formula import build
from hlik.interrupts import deferred_signals
from hlik.keywords import keyword_advice, method_advice
from hlik.model import LogDensity
from hlik.result.rebuild import Fitted
from hlik.result.resampling.replicates import generator
from hlik.result.source import Source, snapshot
from hlik.support import check_solver, find_estimator


def fit_as(
    kind: type[Fitted],
    /,
    formula: str,
    data: pd.DataFrame,
    family: str | LogDensity | None,
    method: str,
    *,
    link: str | None = None,
    mean: Callable[..., Any] | None = None,
    weights: str | ArrayLike | None = None,
    contrasts: Any = None,
    zero: str | None = None,
    dispersion: str | None = None,
    cuts: ArrayLike | None = None,
    ranef_family: str | Mapping[str, str] | None = None,
    solver: str | None = None,
    seed: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    check_laplace: bool = True,
    **options: Any,
) -> Fitted:
    """As `hlik.fit`, which also issues the warnings."""
    from hlik.estimators import estimate

    check_settings(method, solver=solver, seed=seed, progress=progress, check_laplace=check_laplace, **options)
    if family is None:
        raise InputError(f"hlik.fit needs a `family`: one of {', '.join(FAMILIES)}, or a log-density.")
    distribution = find_family(family, link)
    if solver is not None:
        options["solver"] = solver
    with deferred_signals():
        given_mean = None if mean is None else GivenMean.of(mean, distribution)
        start = time.perf_counter()
        table = snapshot(data)
        more = {"contrasts": contrasts, "zero": zero, "dispersion": dispersion, "cuts": cuts}
        built = build(formula, table, family=family, link=link, weights=weights, ranef_family=ranef_family, **more)
        design_seconds = time.perf_counter() - start
        solution = estimate(
            built.model, method, seed=seed, threads=threads, progress=progress, check_laplace=check_laplace, **options
        )
        source = Source(options, table, family if callable(family) else None, threads, mean=given_mean)
        result = kind.of(built, solution, design_seconds, source)
        if callable(family) and result.status != "not_converged":
            result = _with_mean_checked(result, built.model.distribution)
    return result


def check_settings(
    method: str,
    /,
    *,
    solver: str | None = None,
    seed: int | None = None,
    progress: bool | None = None,
    check_laplace: bool = True,
    **options: Any,
) -> None:
    """Refuse those of `fit`'s arguments that are wrong whatever the model is."""
    if advice := method_advice(method):
        raise InputError(f"Unknown method {method!r}. {advice}")
    find_estimator(method)
    _check_options(method, options)
    _check_values(seed, progress=progress, check_laplace=check_laplace)
    check_solver(method, solver)


def _check_options(method: str, options: dict[str, Any]) -> None:
    if not options:
        return
    from hlik.estimators.nuts.settings import Settings

    settings, is_sampler = [setting.name for setting in fields(Settings)], find_estimator(method).is_sampler
    for name in options:
        if name not in settings:
            own = [keyword for keyword in inspect.signature(fit_as).parameters if keyword not in ("kind", "options")]
            advice = keyword_advice(name, own + settings if is_sampler else own)
            raise InputError(f"hlik.fit takes no option {name!r}. {advice}")
        if not is_sampler:
            raise InputError(f"The method {method} takes no option {name!r}. It is for method='nuts'.")
    Settings.of(options)


def _check_values(seed: Any, **switches: Any) -> None:
    """Those that a method may never look at, or would take as true."""
    if seed is not None and not (isinstance(seed, int) and seed >= 0):
        generator(seed)
    for name, value in switches.items():
        if value is not None and not isinstance(value, Integral | np.bool_):
            raise InputError(f"{name} must be True or False, not {value!r}.")


def _with_mean_checked(result: Fitted, density: Family) -> Fitted:
    rows, solution, parameters = result.rows, result.solution, result.row_parameters
    means = density.mean(rows.eta, parameters) if rows.means is None else rows.means
    if (evidence := mean_discrepancy(density, rows.y, rows.weights, rows.eta, means, parameters)) is None:
        return result
    used = f"The inverse of the {result.link} link" if rows.means is None else "The function `mean`"
    sentence = (
        f"{used} seems not to be the log-density's mean: {evidence}. This affects fitted values, predictions and "
        "residuals, but no estimate. Give the mean as a function of eta and the density's parameters, with `mean=`."
    )
    return replace(result, solution=replace(solution, warnings=(*solution.warnings, sentence)))
