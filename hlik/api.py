"""`hlik.fit`, from a formula and a table to a `Fit`, and `hlik.compare`."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from hlik.errors import InputError
from hlik.model import LogDensity
from hlik.result.comparison.tables import model_table
from hlik.result.fit import Fit
from hlik.result.fitting import fit_as
from hlik.result.text import warn


def fit(
    formula: str,
    data: pd.DataFrame,
    family: str | LogDensity | None = None,
    method: str = "hl11",
    *,
    link: str | None = None,
    mean: Callable[..., Any] | None = None,
    weights: str | ArrayLike | None = None,
    contrasts: str | Mapping[str, Any] | None = None,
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
        data: One row per observation, from pandas, polars or Arrow. Rows with a missing value in a column that the
            formula uses are left out.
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
        contrasts: How factors are coded. One name for all (`"sum"`, `"helmert"`, `"poly"`, `"treatment"` or `"SAS"`),
            or a dict that gives a factor a name, a number for each level, or a matrix with a row for each level.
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
    result = fit_as(
        Fit,
        formula,
        data,
        family,
        method,
        link=link,
        mean=mean,
        weights=weights,
        contrasts=contrasts,
        solver=solver,
        seed=seed,
        threads=threads,
        progress=progress,
        check_laplace=check_laplace,
        **options,
    )
    warn(result.warnings, stacklevel=2)
    return result


def compare(*fits: Fit, **named: Fit) -> pd.DataFrame:
    """A table of several fits to the same rows. Refuses likelihoods that cannot be compared.

    A fit without a name goes by its formula. The columns are `parameters`, `loglik`, `aic`, `bic` and `delta_aic`, and
    the likelihood-ratio test against the fit before, if one contains the other: `statistic`, `df` and `p_value`.
    """
    if wrong := [type(one).__name__ for one in (*fits, *named.values()) if not isinstance(one, Fit)]:
        raise InputError(f"hlik.compare takes fits, as in compare(small=a, large=b), and not a {wrong[0]}.")
    return model_table([*((" ".join(one.formula.split()), one) for one in fits), *named.items()])
