"""Contrasts and joint tests of the fixed effects, from their covariance matrix."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import scipy

from hlik.arrays import Floats
from hlik.errors import InputError, did_you_mean
from hlik.formula import Design
from hlik.formula.notation.algebra import parse, term_label
from hlik.result.fitted import FittedModel
from hlik.result.inference.cautions import large_sample_wald
from hlik.result.inference.main_effects import conditions, interaction_note
from hlik.result.inference.significance import ChiSquareTest, FTest
from hlik.result.rows import working_coef
from hlik.satterthwaite import denominator_df
from hlik.solution import Solution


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


def wald_test(fit: FittedModel, terms: Sequence[str]) -> ChiSquareTest:
    if not terms or not all(isinstance(term, str) for term in terms):
        raise InputError("Name the terms to test, as in wald_test('age', 'sex'), or call term_tests().")
    columns = sorted({j for term in terms for j in _columns(fit.design, term)})
    test = joint_test(fit, columns, f"Wald test of {', '.join(terms)}")
    notes = *interaction_note(_conditions_of(fit.design, set(columns))), *large_sample_wald(fit)
    return replace(test, notes=(*test.notes, *notes))


def term_tests(fit: FittedModel) -> pd.DataFrame:
    terms = fit.design.terms
    headings = ["statistic", "df", "p_value"]
    if fit.solution.covariance_slopes is not None:
        headings += ["F", "df_denominator"]
    tests = [joint_test(fit, columns, term) for term, columns in terms.items()]
    records = [[getattr(test, heading) for heading in headings] for test in tests]
    return pd.DataFrame(records, columns=headings, index=pd.Index(terms, name="term", dtype=str))


def joint_test(fit: FittedModel, columns: list[int], title: str) -> ChiSquareTest:
    """That the coefficients of these columns are all zero."""
    names = [fit.design.names[j] for j in columns]
    tested = [j for j in columns if fit.kept[j]]
    notes = [f"{name} is left out of the test: it is aliased." for name in names if name in fit.aliased]
    if separated := [name for name in names if name in fit.separated]:
        # Leaving them out would hide the term's largest effect.
        notes.append(
            f"There is no Wald test, since the separated {', '.join(separated)} has no finite estimate. Use lr_test "
            "against a fit without the term."
        )
    if fit.status == "not_converged":
        notes.append("The fit did not converge, so the test cannot be trusted.")
    statistic, df = _chi_square(fit.solution, tested), len(tested)
    if fit.solution.covariance_slopes is None:
        return ChiSquareTest(
            name=title,
            statistic=statistic,
            df=df,
            p_value=float(scipy.special.chdtrc(df, statistic)),
            notes=tuple(notes),
        )
    denominator = denominator_df(fit.solution, tested)
    if np.isinf(denominator):
        p_value = scipy.special.chdtrc(df, statistic)
    else:
        p_value = scipy.special.fdtrc(df, denominator, statistic / max(df, 1))
    return FTest(
        name=title, statistic=statistic, df=df, p_value=float(p_value), notes=tuple(notes), df_denominator=denominator
    )


def _conditions_of(design: Design, columns: set[int]) -> dict[str, str]:
    """Those of the tested terms. They do not matter for a term whose interactions are tested with it."""
    parts = {term_label(term): set(term) for term in parse(design.formula).fixed.terms}
    untested = [parts[term] for term, own in design.terms.items() if not columns.issuperset(own)]
    return {
        term: text
        for term, text in conditions(design).items()
        if columns.intersection(design.terms[term]) and any(parts[term] < other for other in untested)
    }


def _chi_square(solution: Solution, columns: list[int]) -> float:
    """βᵀ V⁻¹ β, on the scale of z and correlations, where columns of very different sizes cost no accuracy."""
    cov, se = solution.cov[np.ix_(columns, columns)], solution.se[columns]
    if not columns or not np.isfinite(cov).all() or not se.all():
        return np.nan
    z = solution.coef[columns] / se
    return float(z @ np.linalg.lstsq(cov / np.outer(se, se), z)[0])


def _columns(design: Design, name: str) -> list[int]:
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
