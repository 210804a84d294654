"""`hlik.fit`: from a formula and a table to a `Fit`."""

import time
import warnings
from typing import Any

import pandas as pd

from hlik.errors import FitWarning
from hlik.estimators import check_method, estimate
from hlik.formula import build
from hlik.model import LogDensity
from hlik.result.display.text import printable
from hlik.result.fit import Fit


def fit(
    formula: str,
    data: pd.DataFrame,
    family: str | LogDensity,
    method: str = "hl11",
    *,
    link: str | None = None,
    seed: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    check_laplace: bool = True,
    **options: Any,
) -> Fit:
    """Fit a generalized linear mixed model with random intercepts.

    Args:
        formula: In R's notation, such as `"died ~ ns(k, df=3) + offset(log(days)) + (1|patient)"`. It can call
            functions, so it is code: do not take one from somebody you do not trust.
        data: One row per observation. Rows with a missing value in a column that the formula uses are left out.
        family: `"poisson"`, `"binomial"`, `"gaussian"`, `"nbinom2"`, or a JAX log-density `f(y, eta)` or
            `f(y, eta, dispersion)`.
        method: `"hl11"`, `"hl01"`, `"hl11-3"`, `"agh0"`, `"agh1"`, `"aghK"` for K nodes, `"iglm"`, `"iglm1"`,
            `"nuts"` or `"nuts-mode"`.
        link: `"probit"` or `"cloglog"` in place of the binomial's logit. With a log-density, it only tells `predict`
            how to turn η into a mean.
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
    built = build(formula, data, family=family, link=link)
    design_seconds = time.perf_counter() - start
    solution = estimate(
        built.model, method, seed=seed, threads=threads, progress=progress, check_laplace=check_laplace, **options
    )
    result = Fit.of(built, solution, design_seconds)
    for sentence in result.warnings:
        warnings.warn(printable(sentence), FitWarning, stacklevel=2)
    return result
