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
) -> Fit:
    """Fit a generalized linear mixed model.

    Args:
        formula: In R's notation, such as `"died ~ ns(k, df=3) + offset(log(days)) + (1|patient)"`. It can call
            functions, so it is code: do not take one from somebody you do not trust.
        data: One row per observation, from pandas, polars or Arrow. Rows with a missing value in a column that the
            formula uses are left out.
        family: It must be given. `"gaussian"`, `"student_t"`, `"gamma"`, `"lognormal"`, `"tweedie"` or `"beta"`;
            `"poisson"`, `"nbinom2"`, `"nbinom1"`, `"truncated_poisson"` or `"truncated_nbinom2"`; `"binomial"` or
            `"betabinomial"`; `"ordinal"`; `"weibull"`, `"exponential"` or `"piecewise"` for `Surv(time, status)`; or
            a JAX log-density `f(y, eta)` or `f(y, eta, dispersion, ...)`.
        method: `"hl11"`, `"hl01"`, `"hl11-3"`, `"agh0"`, `"agh1"`, `"aghK"` for K nodes, `"pagh"`, `"iglm"`,
            `"iglm1"`, `"nuts"` or `"nuts-mode"`.
        link: In place of the family's usual one, such as `"probit"`. With a log-density, it only names the ratios, and
            says how to turn η into a mean if there is no `mean`.
        mean: A log-density's mean, as a function `f(eta)` or `f(eta, dispersion, ...)` of one observation. It gives
            the fitted values, predictions and residuals.
        weights: A column's name, or a number for each row. They are the trials of a binomial proportion, precisions
            in the Gaussian family, and otherwise multiply the log-density.
        contrasts: How factors are coded. One name for all (`"sum"`, `"helmert"`, `"poly"`, `"treatment"` or `"SAS"`),
            or a dict that gives a factor a name, a number for each level, or a matrix with a row for each level.
        zero: A formula such as `"~ age + (1|site)"` for the logit of the probability of an extra zero. With a family
            that has no zeros of its own, the model is a hurdle.
        dispersion: Such a formula for the logarithm of the family's dispersion. With `"~0"`, a term such as
            `us(0 + visit|id)` is the covariance of a Gaussian model's residuals (MMRM).
        cuts: The times at which the hazard of the piecewise family changes.
        ranef_family: The distribution of a factor's intercepts, as in `{"clinic": "gamma"}`: `"gamma"`, `"beta"`,
            `"student_t"` or `"normal"`. One name stands for all factors.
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
        zero=zero,
        dispersion=dispersion,
        cuts=cuts,
        ranef_family=ranef_family,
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
