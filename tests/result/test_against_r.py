"""Tables, tests, residuals, predictions and curves against lme4 and glmmTMB."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

HERDS = "cbind(incidence, size - incidence) ~ factor(period) + (1|herd)"
CASES = {
    "poisson": ("status ~ treat + sex + ns(age, df=3) + offset(log(days)) + (1|id)", "cgd", "poisson", None),
    "logit": (HERDS, "cbpp", "binomial", None),
    "cloglog": (HERDS, "cbpp", "binomial", "cloglog"),
    "nbinom2": ("TICKS ~ factor(YEAR) + (1|BROOD)", "ticks", "nbinom2", None),
    "gaussian": ("Reaction ~ Days + (1|Subject)", "sleep", "gaussian", None),
}


@pytest.mark.parametrize("case", CASES)
def test_criteria_fitted_values_and_residuals(case, r, quiet_fit, request):
    formula, data, family, link = CASES[case]
    table, expected = request.getfixturevalue(data), r[case]
    fit = quiet_fit(formula, table, family, "agh1", link=link)
    assert_allclose([fit.aic, fit.bic], [expected["aic"], expected["bic"]], atol=1e-3)
    assert_allclose(fit.fitted[:12], expected["fitted"], rtol=1e-3)
    assert_allclose(fit.predict(table), fit.fitted, rtol=1e-12)
    assert_allclose(fit.predict(table[:12], random=False, scale="link"), expected["population_eta"], atol=1e-3)
    for kind, values in expected["residuals"].items():
        assert_allclose(fit.residuals(kind)[:12], values, atol=1e-3, rtol=1e-3, err_msg=kind)


def test_coefficient_table(spline_fit, r):
    expected = pd.DataFrame(r["coef_table"]).set_index("term")
    table = spline_fit.coef_table(level=0.9)
    assert list(table.index) == list(expected.index)
    assert_allclose(table[expected.columns], expected, rtol=2e-3, atol=1e-3)


def test_joint_wald_test_of_a_spline(spline_fit, r):
    for name in ("ns(age, df = 3)", "ns(age,df=3)", "age"):
        test = spline_fit.wald_test(name)
        assert {key: getattr(test, key) for key in r["wald_age"]} == pytest.approx(r["wald_age"], rel=2e-3)
    assert spline_fit.term_tests().loc["ns(age, df = 3)"].to_dict() == pytest.approx(r["wald_age"], rel=2e-3)


def test_likelihood_ratio_tests_of_fixed_effects(spline_fit, cgd, cbpp, quiet_fit, r):
    no_age = quiet_fit("status ~ treat + sex + offset(log(days)) + (1|id)", cgd, "poisson", "agh1")
    periods = quiet_fit(HERDS, cbpp, "binomial", "agh1")
    no_periods = quiet_fit(HERDS.replace("factor(period) + ", ""), cbpp, "binomial", "agh1")
    for test, expected in [(no_age.lr_test(spline_fit), r["lr_age"]), (periods.lr_test(no_periods), r["lr_period"])]:
        assert {key: getattr(test, key) for key in expected} == pytest.approx(expected, rel=1e-3)
        assert all(note.startswith("With few groups") for note in test.notes)


def test_the_p_value_of_a_variance_is_half_of_lme4s(ticks, quiet_fit, r):
    broods = quiet_fit("TICKS ~ factor(YEAR) + (1|BROOD)", ticks, "poisson", "agh1")
    both = quiet_fit("TICKS ~ factor(YEAR) + (1|BROOD) + (1|LOCATION)", ticks, "poisson", "agh1")
    test = broods.lr_test(both)
    assert test.statistic == pytest.approx(r["lr_variance"]["statistic"], abs=1e-3)
    assert test.p_value == pytest.approx(r["lr_variance"]["p_value"] / 2, rel=1e-3)
    assert "edge of its range" in repr(test)


def test_prediction_keeps_the_knots_and_gives_a_new_group_no_effect(spline_fit, r):
    new = pd.DataFrame(r["new"])
    assert_allclose(spline_fit.predict(new), new["mean"], rtol=2e-3)


def test_risk_curve(spline_fit, r):
    expected = pd.DataFrame(r["curve"])
    table = spline_fit.risk_curve("age", reference=12, grid=expected["value"]).table
    assert list(table) == ["value", "ratio", "lower", "upper"]
    assert_allclose(table, expected, rtol=5e-3)
