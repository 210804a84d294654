"""The likelihood-ratio test, and the reasons why two fits may not have one."""

from typing import TYPE_CHECKING

import numpy as np
import scipy

from hlik.errors import InputError
from hlik.result.wald import ChiSquareTest

if TYPE_CHECKING:
    from hlik.result.fit import Fit

# These report the marginal likelihood at estimates that were chosen by another criterion.
NOT_MAXIMIZED = ("hl11", "hl11-3", "agh0", "iglm", "iglm1")
# The larger model may fall this far below the smaller one by the optimizer's tolerance alone.
LOGLIK_SLACK = 1e-3


def lr_test(first: "Fit", second: "Fit") -> ChiSquareTest:
    """Twice the gain in log-likelihood from the fit with fewer parameters to the one with more."""
    small, large = sorted((first, second), key=lambda fit: fit.parameters)
    _check_rows(small, large)
    _check_criteria(small, large)
    _check_nesting(small, large)
    df = large.parameters - small.parameters
    gain = large.loglik - small.loglik
    statistic = 2 * max(gain, 0.0)
    p_value = float(scipy.special.chdtrc(df, statistic))
    notes = []
    if variances := df - (len(large.coef) - len(small.coef)):
        # A variance of zero is on the edge of its range. For one variance the null distribution is an equal mixture of
        # χ²(df − 1) and χ²(df) (Self and Liang, 1987); for several, that mixture bounds the p-value from above.
        fewer = float(scipy.special.chdtrc(df - 1, statistic)) if df > 1 else float(gain < LOGLIK_SLACK**2)
        p_value = 1.0 if fewer == 1 else (p_value + fewer) / 2
        notes.append(
            f"A variance is tested at the edge of its range, so p is from an equal mixture of chi-squares on {df - 1} "
            f"and {df} df." + (" With several variances this is an upper bound." if variances > 1 else "")
        )
    notes += _caveats(small, large)
    return ChiSquareTest("Likelihood-ratio test", statistic, df, p_value, tuple(notes))


def _check_rows(small: "Fit", large: "Fit") -> None:
    a, b = small.rows, large.rows
    if small.n != large.n or not a.index[a.used].equals(b.index[b.used]):
        sizes = f"{small.n:,} and {large.n:,} rows" if small.n != large.n else "as many, but with different labels"
        raise InputError(
            f"The fits are on different rows ({sizes}). Drop the rows with a missing value in a column of either "
            "model, and fit both to that one table."
        )
    if not (np.array_equal(a.y, b.y) and np.array_equal(a.trials, b.trials)):  # type: ignore[arg-type]
        raise InputError("The fits have different outcomes in their rows, so their likelihoods cannot be compared.")


def _check_criteria(small: "Fit", large: "Fit") -> None:
    for fit in (small, large):
        if fit.criterion == "none":
            raise InputError(f"The method {fit.method} has no log-likelihood to compare. Refit with method='agh1'.")
        if fit.status == "not_converged":
            raise InputError(f"The fit of {fit.formula} did not converge, so its likelihood cannot be compared.")
    if small.method != large.method or small.criterion != large.criterion:
        raise InputError(
            f"The criteria of {small.method} ({small.criterion}) and {large.method} ({large.criterion}) cannot be "
            "compared. Fit both models with one method."
        )
    if small.criterion.startswith("restricted") and _fixed_part(small) != _fixed_part(large):
        raise InputError(
            f"The criterion of {small.method} is a restricted likelihood, which cannot be compared between models "
            "with different fixed effects. Refit both with method='agh1', or use wald_test."
        )


def _check_nesting(small: "Fit", large: "Fit") -> None:
    # The Poisson is the negative binomial with an extra variance of zero.
    same_family = small.family == large.family or (small.family, large.family) == ("poisson", "nbinom2")
    if not same_family or small.link != large.link:
        raise InputError(
            f"A {small.family} model with the {small.link} link is not a special case of a {large.family} model with "
            f"the {large.link} link. Compare their AIC."
        )
    if small.parameters == large.parameters:
        raise InputError(f"Both models have {small.parameters} parameters, so neither is nested. Compare their AIC.")
    if len(small.coef) > len(large.coef) or len(small.sd) > len(large.sd):
        raise InputError(
            "One model has more coefficients and the other more variances, so neither is nested. Compare their AIC."
        )


def _fixed_part(fit: "Fit") -> tuple[set[str], dict[str, object]]:
    """What stands for X, which a fit does not keep: its columns' names, and the extent of the variables behind them."""
    design = fit.design
    variables = {variable for used in design.term_variables.values() for variable in used}
    return set(fit.coef.index), {name: (design.typical.get(name), *design.ranges.get(name, ())) for name in variables}


def _caveats(small: "Fit", large: "Fit") -> list[str]:
    notes = []
    unmatched = [term for term in small.design.terms if term not in large.design.terms]
    unmatched += [f"(1|{factor})" for factor in small.levels if factor not in large.levels]
    if unmatched:
        notes.append(
            f"The larger model does not name {', '.join(unmatched)}. The test holds only if it contains the smaller "
            "model in another form, as a spline contains a straight line."
        )
    if small.method in NOT_MAXIMIZED:
        notes.append(
            f"{small.method} reports the marginal likelihood at estimates that do not maximize it, so the test is "
            "approximate. With method='agh1' they do."
        )
    if large.loglik < small.loglik - LOGLIK_SLACK:
        notes.append("The larger model has the lower log-likelihood, so the statistic is set to 0.")
    return notes
