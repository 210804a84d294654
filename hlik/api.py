"""`hlik.fit`: from a formula and a table to a `Fit`."""

import inspect
import time
import warnings
from collections.abc import Callable
from dataclasses import fields, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hlik.errors import FitWarning, InputError
from hlik.estimators import estimate
from hlik.families import FAMILIES, Family, find_family
from hlik.families.mean_check import mean_discrepancy
from hlik.families.means import GivenMean
from hlik.formula import build
from hlik.interrupts import deferred_signals
from hlik.keywords import keyword_advice, method_advice
from hlik.model import LogDensity
from hlik.result.fit import Fit
from hlik.result.parameters import family_values
from hlik.result.resampling.replicates import generator
from hlik.result.source import Source, snapshot
from hlik.result.text import printable
from hlik.support import check_solver, find_estimator


def fit(
    formula: str,
    data: pd.DataFrame,
    family: str | LogDensity | None = None,
    method: str = "hl11",
    *,
    link: str | None = None,
    mean: Callable[..., Any] | None = None,
    weights: str | ArrayLike | None = None,
    solver: str | None = None,
    seed: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    check_laplace: bool = True,
    **options: Any,
) -> Fit:
    """Fit a generalized linear mixed model.

    Args:
        formula: In R's notation, such as `"died ~ ns(k, df=3) + offset(log(days)) + (1|patient)"`. It can call
            functions, so it is code: do not take one from somebody you do not trust.
        data: One row per observation. Rows with a missing value in a column that the formula uses are left out.
        family: `"gaussian"`, `"binomial"`, `"poisson"`, `"nbinom2"`, `"nbinom1"`, `"truncated_poisson"`, `"gamma"`,
            `"beta"`, `"betabinomial"`, or a JAX log-density `f(y, eta)` or `f(y, eta, dispersion, ...)`. It must
            be given.
        method: `"hl11"`, `"hl01"`, `"hl11-3"`, `"agh0"`, `"agh1"`, `"aghK"` for K nodes, `"pagh"`, `"iglm"`,
            `"iglm1"`, `"nuts"` or `"nuts-mode"`.
        link: `"probit"` or `"cloglog"` in place of the binomial's logit. With a log-density, it only names the
            ratios, and says how to turn η into a mean if there is no `mean`.
        mean: A log-density's mean, as a function `f(eta)` or `f(eta, dispersion, ...)` of one observation. It gives
            the fitted values, predictions and residuals.
        weights: A column's name, or a number for each row. They are the trials of a binomial proportion, precisions
            in the Gaussian family, and otherwise multiply the log-density.
        solver: `"dense"`, `"sparse"` or `"iterative"`. By default the fit chooses from the factors' structure.
        seed: For NUTS. The other methods give the same answer whatever it is.
        threads: By default, all cores for a large fit.
        progress: Whether to show the stages. By default, only for a long fit on a terminal.
        check_laplace: Whether to check a Laplace fit against quadrature, and warn if that would move the answer.
        **options: The settings of NUTS. Any other keyword is refused.

    Raises:
        InputError: The formula, the data or an option is wrong.
        NotEstimableError: The data hold no estimate, as when there are no events.

    Whatever a reader of the result should know is kept in `Fit.warnings`, and issued as a `FitWarning`.
    """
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
        built = build(formula, table, family=family, link=link, weights=weights)
        design_seconds = time.perf_counter() - start
        solution = estimate(
            built.model, method, seed=seed, threads=threads, progress=progress, check_laplace=check_laplace, **options
        )
        source = Source(options, table, family if callable(family) else None, threads, mean=given_mean)
        result = Fit.of(built, solution, design_seconds, source)
        if callable(family) and result.status != "not_converged":
            result = _with_mean_checked(result, built.model.distribution)
    for sentence in result.warnings:
        warnings.warn(printable(sentence), FitWarning, stacklevel=2)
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
            own = [keyword for keyword in inspect.signature(fit).parameters if keyword != "options"]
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


def _with_mean_checked(result: Fit, density: Family) -> Fit:
    rows, solution = result.rows, result.solution
    parameters = family_values(solution, density)
    means = density.mean(rows.eta, parameters) if rows.means is None else rows.means
    if (evidence := mean_discrepancy(density, rows.y, rows.weights, rows.eta, means, parameters)) is None:
        return result
    used = f"The inverse of the {result.link} link" if rows.means is None else "The function `mean`"
    sentence = (
        f"{used} seems not to be the log-density's mean: {evidence}. This affects fitted values, predictions and "
        "residuals, but no estimate. Give the mean as a function of eta and the density's parameters, with `mean=`."
    )
    return replace(result, solution=replace(solution, warnings=(*solution.warnings, sentence)))
