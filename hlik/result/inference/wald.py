"""Joint tests of the fixed effects, from their covariance matrix."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd
import scipy

from hlik.arrays import Floats
from hlik.errors import InputError, did_you_mean
from hlik.formula import Design
from hlik.result.errors import FRule
from hlik.result.estimates import PredictorEstimates
from hlik.result.fitted import FittedModel
from hlik.result.inference.cautions import large_sample_wald
from hlik.result.inference.hypotheses import term_hypotheses
from hlik.result.inference.main_effects import conditions, interaction_note
from hlik.result.inference.significance import ChiSquareTest, FTest

NEGLIGIBLE_DF = 0.05


def wald_test(fit: PredictorEstimates, terms: Sequence[str]) -> ChiSquareTest:
    if not terms or not all(isinstance(term, str) for term in terms):
        raise InputError("Name the terms to test, as in wald_test('age', 'sex'), or call term_tests().")
    columns = sorted({j for term in terms for j in _columns(fit.design, term)})
    test = _test_of_columns(fit, columns, f"Wald test of {', '.join(terms)}")
    cautions = large_sample_wald(fit) if isinstance(fit, FittedModel) else []
    notes = *interaction_note(_conditions_of(fit.design, set(columns))), *cautions
    return replace(test, notes=(*test.notes, *notes))


def term_tests(fit: FittedModel, type: int | None = None) -> pd.DataFrame:
    """Its `attrs` hold the `notes` of each test that has any."""
    if type is None:
        return own_column_tests(fit)
    smooth = fit.design.smooth_columns  # such a term is in no interaction
    return _table(
        fit,
        [
            _test_of_columns(fit, columns, term)
            if smooth.issuperset(columns := fit.design.terms[term])
            else _joint_test(fit, *hypothesis, term)
            for term, hypothesis in term_hypotheses(fit, type).items()
        ],
    )


def smooth_table(fit: FittedModel) -> pd.DataFrame:
    tests = [_test_of_columns(fit, list(smooth.columns), smooth.name) for smooth in fit.design.smooths]
    table = _table(fit, tests)
    table.insert(0, "edf", fit.edf)
    return table


def own_column_tests(fit: PredictorEstimates) -> pd.DataFrame:
    return _table(fit, [_test_of_columns(fit, columns, term) for term, columns in fit.design.terms.items()])


def _table(fit: PredictorEstimates, tests: list[ChiSquareTest]) -> pd.DataFrame:
    headings = ["statistic", "df", "p_value", *["F", "df_denominator"] * fit.errors.has_df]
    records = [[getattr(test, heading) for heading in headings] for test in tests]
    table = pd.DataFrame(
        records, columns=headings, index=pd.Index([test.name for test in tests], name="term", dtype=str)
    )
    table.attrs = {"notes": {test.name: " ".join(test.notes) for test in tests if test.notes}}
    return table


def _test_of_columns(fit: PredictorEstimates, columns: list[int], title: str) -> ChiSquareTest:
    """That their coefficients are all zero."""
    notes = [f"{fit.design.names[j]} is left out of the test: it is aliased." for j in columns if not fit.kept[j]]
    identity, plain, contrasts = np.eye(len(fit.kept)), [j for j in columns if fit.kept[j]], []
    for smooth in (smooth for smooth in fit.design.smooths if set(smooth.columns) <= set(columns)):
        own, plain = [j for j in plain if j in smooth.columns], [j for j in plain if j not in smooth.columns]
        contrasts.append(_unshrunken(fit, own, fit.solution.reference_df[smooth.name]) @ identity[own])
    return _joint_test(fit, np.vstack([identity[plain], *contrasts]), notes, title)


def _tested_cov(fit: PredictorEstimates, columns: list[int]) -> Floats:
    """A test of a whole smooth takes the smoothness as known. It holds its level so, and would otherwise lose power."""
    block, added = np.ix_(columns, columns), fit.solution.smoothing_error
    if added is None or not fit.design.is_penalized[columns].any():
        return fit.errors.cov[block]
    return fit.errors.cov[block] - added[block]


def _unshrunken(fit: PredictorEstimates, columns: list[int], df: float) -> Floats:
    """The directions of a smooth that the penalty has left the most variance. The others only dilute a test.

    Their number is its reference degrees of freedom, rounded up unless that adds nearly one (Wood, 2013).
    """
    cov = _tested_cov(fit, columns)
    if not np.isfinite(cov).all():
        return np.eye(len(columns))
    return np.linalg.eigh(cov).eigenvectors.T[-max(int(df + 1 - NEGLIGIBLE_DF), 1) :]


def _joint_test(fit: PredictorEstimates, contrasts: Floats, notes: list[str], title: str) -> ChiSquareTest:
    """That these independent contrasts are all zero."""
    if separated := list(compress(fit.design.names, np.asarray(contrasts.any(axis=0)) & fit.kept & ~fit.regular)):
        # Leaving them out would hide the term's largest effect.
        notes = [
            *notes,
            f"There is no Wald test, since the separated {', '.join(separated)} has no finite estimate. Use lr_test "
            "against a fit without the term.",
        ]
    if fit.status == "not_converged":
        notes = [*notes, "The fit did not converge, so the test cannot be trusted."]
    statistic, df = np.nan if separated else _chi_square(fit, contrasts), len(contrasts)
    rule = FRule(np.inf)
    if fit.errors.has_df:
        rule = fit.errors.f_rule(contrasts * fit.kept) if df else FRule(np.nan)
    if np.isnan(rule.scale):
        notes = [*notes, f"There are too few clusters for a robust test of {df} contrasts at once."]
    statistic *= rule.scale
    if np.isinf(rule.df):
        p_value = float(scipy.special.chdtrc(df, statistic))
    else:
        p_value = float(scipy.special.fdtrc(df, rule.df, statistic / max(df, 1)))
    if not fit.errors.has_df:
        return ChiSquareTest(name=title, statistic=statistic, df=df, p_value=p_value, notes=tuple(notes))
    return FTest(name=title, statistic=statistic, df=df, p_value=p_value, notes=tuple(notes), df_denominator=rule.df)


def _conditions_of(design: Design, columns: set[int]) -> dict[str, str]:
    """Those of the tested terms. They do not matter for a term whose interactions are tested with it."""
    parts = design.term_predictors
    untested = [parts[term] for term, own in design.terms.items() if not columns.issuperset(own)]
    return {
        term: text
        for term, text in conditions(design).items()
        if columns.intersection(design.terms[term]) and any(parts[term] < other for other in untested)
    }


def _chi_square(fit: PredictorEstimates, contrasts: Floats) -> float:
    """On the scale of z and correlations, where columns of very different sizes cost no accuracy."""
    used = np.asarray(contrasts.any(axis=0)) & fit.regular
    cov = contrasts[:, used] @ _tested_cov(fit, np.flatnonzero(used).tolist()) @ contrasts[:, used].T
    if not len(cov) or not np.isfinite(cov).all() or cov.diagonal().min() <= 0:
        return np.nan
    se = np.sqrt(cov.diagonal())
    z = contrasts[:, used] @ fit.solution.coef[used] / se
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
