"""Intervals and tests from the normal approximation to the estimates."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy

from hlik.errors import InputError, did_you_mean
from hlik.model import Floats
from hlik.result.display.text import p_text
from hlik.result.rows import working_coef
from hlik.solution import Solution

if TYPE_CHECKING:
    from hlik.formula import Design
    from hlik.result.fit import Fit

DISPERSION_NAMES = {"gaussian": "residual SD", "nbinom2": "size"}


@dataclass(frozen=True)
class ChiSquareTest:
    """The outcome of a Wald or likelihood-ratio test. `notes` holds what qualifies it, in whole sentences."""

    name: str
    statistic: float
    df: int
    p_value: float
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        outcome = f"{self.name}: chi-square {self.statistic:.4g} on {self.df} df, p {p_text(self.p_value)}"
        return "\n".join([outcome, *self.notes])


def normal_quantile(level: float) -> float:
    """The z for which estimate ± z·se is a two-sided interval of this level."""
    if not (isinstance(level, Real) and 0 < level < 1):
        raise InputError(f"The level must be between 0 and 1, such as 0.95, but it is {level!r}.")
    return float(scipy.special.ndtri(0.5 + level / 2))


def with_interval(table: pd.DataFrame, level: float) -> pd.DataFrame:
    """A table of `estimate` and `se`, with `lower` and `upper` added."""
    margin = normal_quantile(level) * table["se"]
    return table.assign(lower=table["estimate"] - margin, upper=table["estimate"] + margin)


def coef_table(fit: "Fit", level: float) -> pd.DataFrame:
    table = with_interval(pd.DataFrame({"estimate": fit.coef, "se": fit.se}), level).rename_axis("term")
    table["z"] = (fit.coef / fit.se).where(np.isfinite(fit.se))
    table["p_value"] = 2 * scipy.special.ndtr(-table["z"].abs())
    return table


def ratio_table(fit: "Fit", level: float) -> pd.DataFrame:
    table = coef_table(fit, level)
    # A separated column's coefficient is only a stand-in for ±∞.
    estimate = table["estimate"].mask(np.isinf(table["se"]), np.copysign(np.inf, table["estimate"]))
    with np.errstate(over="ignore"):
        ratios = np.exp(table[["lower", "upper"]].assign(ratio=estimate))
    return ratios[["ratio", "lower", "upper"]].assign(p_value=table["p_value"])


def variance_table(fit: "Fit", level: float) -> pd.DataFrame:
    levels = fit.levels
    records = [(factor, "SD", levels[factor], fit.sd[factor], fit.sd_se[factor]) for factor in levels]
    if fit.dispersion is not None:
        name = DISPERSION_NAMES.get(fit.family, "dispersion")
        se = np.nan if fit.dispersion_se is None else fit.dispersion_se
        records.append(("(family)", name, None, fit.dispersion, se))  # type: ignore[arg-type]
    table = pd.DataFrame(records, columns=["factor", "parameter", "levels", "estimate", "se"]).set_index("factor")
    table["levels"] = table["levels"].astype("Int64")
    # Symmetric in the logarithm, whose standard error is se / estimate, so that the interval stays positive.
    with np.errstate(over="ignore"):
        spread = np.exp(normal_quantile(level) * table["se"] / table["estimate"])
    return table.assign(lower=table["estimate"] / spread, upper=table["estimate"] * spread)


def contrast(solution: Solution, weights: Floats) -> tuple[Floats, Floats]:
    """Lβ and its standard error for each row of L. A row that involves a separated column gives NaN and ∞."""
    variances = np.diagonal(solution.cov)
    separated = np.isinf(variances)
    regular = ~separated & ~np.isnan(solution.coef)
    part = weights[:, regular]
    estimate = weights @ working_coef(solution)
    se = np.sqrt(np.maximum(((part @ solution.cov[np.ix_(regular, regular)]) * part).sum(axis=1), 0))
    unbounded = (weights[:, separated] != 0).any(axis=1)
    return np.where(unbounded, np.nan, estimate), np.where(unbounded, np.inf, se)


def wald_test(fit: "Fit", terms: Sequence[str]) -> ChiSquareTest:
    if not terms or not all(isinstance(term, str) for term in terms):
        raise InputError("Name the terms to test, as in wald_test('age', 'sex'), or call term_tests().")
    columns = sorted({j for term in terms for j in _columns(fit.design, term)})
    names = [fit.design.names[j] for j in columns]
    notes = [f"{name} is left out of the test: it is aliased." for name in names if name in fit.aliased]
    notes += [f"{name} is left out of the test: it is separated." for name in names if name in fit.separated]
    if fit.status == "not_converged":
        notes.append("The fit did not converge, so the test cannot be trusted.")
    return ChiSquareTest(f"Wald test of {', '.join(terms)}", *_chi_square(fit.solution, columns), tuple(notes))


def term_tests(fit: "Fit") -> pd.DataFrame:
    terms = fit.design.terms
    tests = [_chi_square(fit.solution, columns) for columns in terms.values()]
    return pd.DataFrame(tests, columns=["statistic", "df", "p_value"], index=pd.Index(terms, name="term", dtype=str))


def _chi_square(solution: Solution, columns: list[int]) -> tuple[float, int, float]:
    """βᵀ V⁻¹ β over those of the columns that have a finite estimate, with its degrees of freedom and p-value."""
    tested = [j for j in columns if not (np.isnan(solution.coef[j]) or np.isinf(solution.cov[j, j]))]
    # On the scale of z and correlations, where columns of very different sizes cost no accuracy.
    se = solution.se[tested]
    z = solution.coef[tested] / se
    correlation = solution.cov[np.ix_(tested, tested)] / np.outer(se, se)
    if not tested or not np.isfinite(correlation).all():
        return np.nan, len(tested), np.nan
    statistic = float(z @ np.linalg.lstsq(correlation, z)[0])
    return statistic, len(tested), float(scipy.special.chdtrc(len(tested), statistic))


def _columns(design: "Design", name: str) -> list[int]:
    """The columns of a term, else of every term that uses a variable, else one coefficient's. Spaces do not count."""
    by_variable: dict[str, list[int]] = {}
    for term, variables in design.term_variables.items():
        for variable in variables:
            by_variable.setdefault(variable, []).extend(design.terms[term])
    known = {coef: [j] for j, coef in enumerate(design.names)} | by_variable | design.terms
    if name in known:
        return known[name]
    for label, columns in known.items():
        if label.replace(" ", "") == str(name).replace(" ", ""):
            return columns
    raise InputError(f"The model has no term {name!r}. {did_you_mean(str(name), known)}")
