"""`hlik.fit`: from a formula and a table to a `Fit`."""

import time
import warnings
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from hlik.errors import FitWarning
from hlik.estimators import check_method, estimate
from hlik.formula import build
from hlik.model import LogDensity
from hlik.result.display.text import printable
from hlik.result.fit import Fit
from hlik.result.source import Source, snapshot


def fit(
    formula: str,
    data: pd.DataFrame,
    family: str | LogDensity,
    method: str = "hl11",
    *,
    link: str | None = None,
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
            `"beta"`, `"betabinomial"`, or a JAX log-density `f(y, eta)` or `f(y, eta, dispersion, ...)`.
        method: `"hl11"`, `"hl01"`, `"hl11-3"`, `"agh0"`, `"agh1"`, `"aghK"` for K nodes, `"pagh"`, `"iglm"`,
            `"iglm1"`, `"nuts"` or `"nuts-mode"`.
        link: `"probit"` or `"cloglog"` in place of the binomial's logit. With a log-density, it only tells `predict`
            how to turn η into a mean.
        weights: A column's name, or a number for each row. They are the trials of a binomial proportion, precisions
            in the Gaussian family, and otherwise multiply the log-density.
        solver: `"dense"`, `"sparse"` or `"iterative"`. By default the fit chooses from the factors' structure.
        seed: For NUTS. The other methods draw nothing.
        threads: By default, all cores for a large fit.
        progress: Whether to show the stages. By default, only for a long fit on a terminal.
        check_laplace: Whether to check a Laplace fit against quadrature, and warn if that would move the answer.
        **options: Passed to the method.

    Raises:
        InputError: The formula, the data or an option is wrong.
        NotEstimableError: The data hold no estimate, as when there are no events.

    Whatever a reader of the result should know is kept in `Fit.warnings`, and issued as a `FitWarning`.
    """
    check_method(method)
    start = time.perf_counter()
    table = snapshot(data)
    built = build(formula, table, family=family, link=link, weights=weights)
    design_seconds = time.perf_counter() - start
    if solver is not None:
        options["solver"] = solver
    solution = estimate(
        built.model, method, seed=seed, threads=threads, progress=progress, check_laplace=check_laplace, **options
    )
    result = Fit.of(
        built, solution, design_seconds, Source(options, table, family if callable(family) else None, threads)
    )
    for sentence in result.warnings:
        warnings.warn(printable(sentence), FitWarning, stacklevel=2)
    return result
