"""Data that trip other fitters, from the table to the result."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import expit, log_expit

import hlik

BASE = "y ~ k + age + sex + offset(log(days)) + (1|patient) + (1|ward)"
METHODS = ["hl11", "hl01", "agh0", "agh1", "agh5", "iglm"]


def assert_same_estimates(fit, expected, tolerance=1e-3):
    """Every coefficient of `expected` within a small share of its standard error."""
    names = expected.coef.index
    assert_allclose((fit.coef[names] - expected.coef) / expected.se, 0, atol=tolerance)
    assert_allclose(fit.se[names], expected.se, rtol=tolerance)
    assert_allclose(fit.sd, expected.sd, atol=tolerance)


@pytest.mark.parametrize("method", METHODS)
def test_columns_on_wild_scales_give_the_same_fit_rescaled(visits, method):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        plain = hlik.fit(BASE, visits, "poisson", method)
        wild = hlik.fit(BASE, visits.assign(age=visits.age * 365.25e6, k=visits.k * 1e-9), "poisson", method)
    scales = [1, 1e-9, 365.25e6, 1]
    assert wild.status == "converged"
    assert_allclose(wild.coef * scales, plain.coef, rtol=1e-5)
    assert_allclose(wild.se * scales, plain.se, rtol=1e-5)
    assert_allclose(wild.sd, plain.sd, rtol=1e-5)
    assert wild.wald_test("k", "age").statistic == pytest.approx(plain.wald_test("k", "age").statistic, rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_a_linear_function_of_other_columns_is_dropped_and_named(visits, quiet_fit, method):
    table = visits.assign(score=3 + 2 * visits.age - visits.k / 7)
    with pytest.warns(hlik.FitWarning, match="score"):
        fit = hlik.fit(BASE.replace("sex", "score + sex"), table, "poisson", method)
    plain = quiet_fit(BASE, visits, "poisson", method)
    assert fit.aliased == ("score",) and fit.status == "converged" and "score" in fit.summary()
    assert list(fit.coef.index) == list(fit.cov.columns) == list(plain.coef.index)
    assert_same_estimates(fit, plain, 1e-6)
    assert fit.aic == pytest.approx(plain.aic)
    assert_allclose(fit.predict(table), plain.fitted, rtol=1e-6)
    assert_allclose(fit.risk_curve("k").table, plain.risk_curve("k").table, rtol=1e-6)
    assert fit.wald_test("score", "sex").df == 1
    assert "cannot tell k from score" in fit.risk_curve("k").notes[0]
    with pytest.warns(hlik.FitWarning, match="no estimate for 1 of the 2 rows"):
        assert fit.predict(table[:2].assign(score=table.score[:2] + np.arange(2))).isna().tolist() == [False, True]
    with pytest.raises(hlik.InputError, match="linear function"):
        fit.risk_curve("score")


@pytest.mark.parametrize("method", METHODS)
def test_a_dummy_that_is_one_in_a_single_row_is_separated(visits, quiet_fit, method):
    table = visits.assign(rare=(visits.index == visits.y.idxmin()).astype(int))
    with pytest.warns(hlik.FitWarning, match="rare"):
        fit = hlik.fit(f"{BASE} + rare", table, "poisson", method)
    assert (fit.status, fit.separated) == ("separated", ("rare",))
    assert fit.coef["rare"] < -10 and fit.se["rare"] == np.inf
    # In the limit the row is fitted exactly, and tells nothing about the other parameters.
    assert_same_estimates(fit, quiet_fit(BASE, table[table.rare == 0], "poisson", method))


@pytest.mark.parametrize("outcome", [0, 1])
def test_a_binary_level_with_one_outcome_is_separated(visits, quiet_fit, outcome):
    table = visits.assign(y=np.where(visits.site == "south", outcome, visits.y > 1))
    formula = "y ~ k + site + (1|patient) + (1|ward)"
    fit = quiet_fit(formula, table, "binomial")
    assert (fit.status, fit.separated) == ("separated", ("sitesouth",))
    assert_same_estimates(fit, quiet_fit(formula, table[table.site != "south"], "binomial"))
    assert_allclose(fit.fitted[table.site == "south"], outcome, atol=1e-5)
    assert fit.ratio_table().loc["sitesouth"].tolist()[:3] == [np.inf if outcome else 0, 0, np.inf]
    assert np.isfinite(fit.residuals("pearson")).all() and np.isfinite(fit.residuals("deviance")).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("level", ["south", "east"], ids=["a later level", "the reference level"])
def test_a_level_without_events_leaves_everything_usable_for_the_other_terms(visits, quiet_fit, level, tmp_path):
    table = visits.assign(y=visits.y.mask(visits.site == level, 0))
    fit = quiet_fit(f"{BASE} + site", table, "poisson")
    rest = quiet_fit(f"{BASE} + site", table[table.site != level], "poisson")
    assert fit.status == "separated" and "sitesouth" in fit.separated
    others = ["k", "age", "sexmale"]
    assert_allclose(fit.coef_table().loc[others], rest.coef_table().loc[others], rtol=5e-3, atol=1e-5)
    assert_allclose(fit.term_tests()["statistic"][:3], rest.term_tests()["statistic"][:3], rtol=2e-3)
    assert_allclose(fit.risk_curve("k", 4, [3, 5]).table, rest.risk_curve("k", 4, [3, 5]).table, rtol=1e-3)
    assert_allclose(fit.predict(table), rest.fitted.reindex(table.index, fill_value=0), rtol=1e-3, atol=1e-5)
    assert "separated" in fit.wald_test("site").notes[0]
    assert fit.term_tests().loc["site"].dropna().index.tolist() == ["df"]
    fit.write_tables(tmp_path)
    assert "separated" in pd.read_csv(tmp_path / "term_tests.csv")["note"].iloc[-1]
    assert fit.forest_plot().axes[0].get_xlim()[0] > 0.1
    fit.write_report(tmp_path / "report.html", [fit.risk_curve("k")])
    fit.save(tmp_path / "fit")
    assert hlik.load(tmp_path / "fit").summary() == fit.summary()


def test_a_curve_has_no_estimate_where_it_rests_on_a_separated_column(visits, quiet_fit):
    table = visits.assign(y=visits.y.mask(visits.k > 5.5, 0))
    curve = quiet_fit("y ~ k + I(k > 5.5) + (1|ward)", table, "poisson").risk_curve("k", 4)
    assert curve.table["ratio"].isna().equals(curve.table["value"] > 5.5)
    assert "separated" in curve.notes[0] and curve.plot().axes


@pytest.mark.parametrize("method", [*METHODS, "nuts"])
@pytest.mark.parametrize(
    ("family", "y", "reason"),
    [("poisson", 0, "no events"), ("binomial", 0, "no events"), ("binomial", 1, "every|nothing but|all ")],
)
def test_no_events_or_nothing_but_events(visits, method, family, y, reason):
    with pytest.raises(hlik.NotEstimableError, match=f"(?i){reason}"):
        hlik.fit("y ~ k + (1|patient)", visits.assign(y=y), family, method)


@pytest.mark.parametrize("method", METHODS)
def test_a_variance_at_zero_gives_the_glm(quiet_fit, method):
    # Every group has the same rows, so the GLM's closed form holds: two means, 1 and 3, of 20 counts each.
    table = pd.DataFrame({"y": [0, 2, 2, 4] * 10, "x": [0, 0, 1, 1] * 10, "g": np.repeat(np.arange(10), 4)})
    fit = quiet_fit("y ~ x + (1|g)", table, "poisson", method)
    assert fit.status == "boundary" and fit.sd["g"] == 0 and np.isnan(fit.sd_se["g"])
    assert_allclose(fit.coef, [0, np.log(3)], atol=1e-5)
    assert_allclose(fit.se, np.sqrt([1 / 20, 1 / 20 + 1 / 60]), rtol=1e-4)
    glm = 60 * np.log(3) - 80 - 10 * np.log(2 * 2 * 24)
    restriction = np.log(2 * np.pi) - np.log(20 * 60) / 2 if method == "hl01" else 0
    assert fit.loglik == pytest.approx(glm + restriction, abs=1e-5)
    assert "boundary" in fit.summary() and fit.caterpillar_plot("g").axes


@pytest.mark.parametrize("method", ["hl11", "agh1"])
@pytest.mark.parametrize("sd", [4, 10])
def test_the_modes_are_found_for_few_binary_rows_and_a_large_sd(quiet_fit, method, sd):
    rng = np.random.default_rng(sd)
    g = np.repeat(np.arange(300), rng.integers(1, 5, 300))
    x = rng.normal(size=len(g))
    table = pd.DataFrame({"g": g, "x": x, "y": rng.random(len(g)) < expit(-1 + x + rng.normal(0, sd, 300)[g])})
    fit = quiet_fit("y ~ x + (1|g)", table, "binomial", method)
    assert fit.status == "converged"
    variance, modes, laplace = fit.sd["g"] ** 2, [], 0
    for _, rows in table.assign(eta=fit.coef["(Intercept)"] + fit.coef["x"] * x).groupby("g"):
        y, eta = rows.y.to_numpy(), rows.eta.to_numpy()
        u = brentq(lambda u, y=y, eta=eta: (y - expit(eta + u)).sum() - u / variance, -500, 500, xtol=1e-12)
        weight = (expit(eta + u) * expit(-eta - u)).sum()
        laplace += log_expit(np.where(y, 1, -1) * (eta + u)).sum() - (u**2 / variance + np.log1p(variance * weight)) / 2
        modes.append(u)
    assert_allclose(fit.ranef["g"]["estimate"], modes, atol=1e-4)
    assert fit.loglik == pytest.approx(laplace, abs=1e-4)


def test_missing_values_drop_rows_only_for_columns_in_use(visits, quiet_fit):
    table = visits.astype({"y": float}).set_axis([f"visit {i // 2}" for i in range(len(visits))])  # labels repeat
    holes = {"y": [0], "k": [1, 2, 3], "sex": [3, 4], "patient": [900], "site": list(range(10, 500))}
    for column, rows in holes.items():
        table.iloc[rows, table.columns.get_loc(column)] = None
    fit = quiet_fit(BASE, table, "poisson")
    dropped = [0, 1, 2, 3, 4, 900]
    complete = quiet_fit(BASE, visits.drop(index=dropped), "poisson")
    assert fit.missing == {"y": 1, "k": 3, "sex": 2, "patient": 1} and fit.n == 1194
    assert "6 left out" in fit.summary() and "k: 3" in fit.summary()
    assert_same_estimates(fit, complete, 1e-9)
    for found, expected in [(fit.fitted, complete.fitted), (fit.residuals(), complete.residuals())]:
        assert found.index.equals(table.index)
        assert_allclose(found, expected.reindex(visits.index))
    assert np.flatnonzero(fit.predict(table).isna()).tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("formula", "family", "column", "value"),
    [
        (BASE, "poisson", "days", 0),
        (BASE, "poisson", "days", np.inf),
        (BASE, "poisson", "age", -np.inf),
        (BASE, "poisson", "y", np.inf),
        (BASE, "poisson", "y", -1),
        (BASE, "poisson", "y", 1.5),
        ("cbind(y, 100 - y) ~ k + (1|ward)", "binomial", "y", 101),
    ],
)
def test_a_bad_value_is_named_with_its_column_and_first_row(visits, formula, family, column, value):
    table = visits.astype({column: float})
    table.loc[[617, 900], column] = value
    table.loc[5, "k"] = np.nan  # the row's number must count the rows that are dropped
    with pytest.raises(hlik.InputError, match=f"'{column}'.*row 617"):
        hlik.fit(formula, table, family)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.assign(ward=1), "'ward' has only one level"),
        (lambda table: table.rename(columns={"patient": "patients"}), "no column 'patient'.*'patients'"),
        (lambda table: table[:0], "empty"),
        (lambda table: pd.DataFrame(), "empty"),
    ],
)
def test_a_table_that_cannot_be_fitted_says_why(visits, change, message):
    with pytest.raises(hlik.InputError, match=message):
        hlik.fit(BASE, change(visits), "poisson")


def test_predicting_for_many_levels_takes_memory_linear_in_the_rows(quiet_fit):
    rng = np.random.default_rng(2)
    g = np.repeat(np.arange(50_000), 2)
    table = pd.DataFrame({"g": g, "x": rng.normal(size=len(g)), "y": rng.poisson(np.exp(rng.normal(size=50_000)[g]))})
    fit = quiet_fit("y ~ x + (1|g)", table, "poisson")
    tracemalloc.start()
    predicted = fit.predict(table[::-1])
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 200 * len(table)
    assert_allclose(predicted[::-1], fit.fitted)


def test_predicting_for_a_new_group_a_new_level_or_without_the_offset(visits_fit, visits):
    new = visits[:5].assign(patient="newcomer", ward=999)
    with pytest.warns(hlik.FitWarning, match="No label of (patient|ward) in these rows"):
        assert_allclose(visits_fit.predict(new), visits_fit.predict(new, random=False))
    with pytest.raises(hlik.InputError, match=r"'sex'.*'unknown'"):
        visits_fit.predict(new.assign(sex="unknown"))
    with pytest.raises(hlik.InputError, match="no column 'days'"):
        visits_fit.predict(new.drop(columns="days"))


@pytest.mark.parametrize("empty", [("east", "female"), ("west", "female"), ("west", "male")])
def test_an_empty_cell_has_no_prediction(visits, quiet_fit, empty, tmp_path):
    table = visits[(visits.site != empty[0]) | (visits.sex != empty[1])]
    quiet_fit("y ~ site * sex + k + (1|ward)", table, "poisson").save(tmp_path / "fit")
    cells = visits.drop_duplicates(["site", "sex"]).set_index(["site", "sex"], drop=False).assign(k=1e4)
    with pytest.warns(hlik.FitWarning, match="empty cell"):
        predicted = hlik.load(tmp_path / "fit").predict(cells, scale="link")
    assert predicted.index[predicted.isna()].tolist() == [empty]


@pytest.mark.parametrize("constant", ["east", "west"])
def test_a_level_in_which_the_covariate_is_constant_has_no_curve(visits, quiet_fit, constant):
    fit = quiet_fit("y ~ k * site + (1|ward)", visits.assign(k=visits.k.mask(visits.site == constant, 4)), "poisson")
    curve = fit.risk_curve("k", 4, [3, 5], at={"site": constant})
    assert curve.table["ratio"].isna().all() and "aliased" in curve.notes[-1]
    assert fit.risk_curve("k", 4, [3, 5], at={"site": "north"}).table.notna().all(axis=None)
