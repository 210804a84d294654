"""The fit's own attributes, predictions and tables."""

import gc
import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hlik

SIMPLE = "y ~ k + sex + offset(log(days)) + (1|patient)"


def test_estimates_carry_the_users_labels(visits_fit, visits):
    fit = visits_fit
    names = ["(Intercept)", "k", "I(k^2)", "age", "sexmale"]
    assert list(fit.coef.index) == list(fit.se.index) == list(fit.cov.index) == list(fit.cov.columns) == names
    assert list(fit.sd.index) == list(fit.sd_se.index) == ["patient", "ward"]
    assert list(fit.ranef["ward"].index) == sorted(visits.ward.unique())
    assert list(fit.ranef["patient"].columns) == ["estimate", "se"]
    assert (fit.n, fit.method, fit.status, fit.dispersion, fit.draws) == (1200, "hl11", "converged", None, None)
    assert next(iter(fit.timings)) == "design" and len(fit.timings) > 1


def test_labelled_effects_solve_their_score_equations(visits_fit, visits):
    for factor, effects in visits_fit.ranef.items():
        score = visits_fit.residuals("response").groupby(visits[factor]).sum()
        assert_allclose(score[effects.index], effects["estimate"] / visits_fit.sd[factor] ** 2, atol=1e-3)


def test_prediction_with_some_of_the_effects(visits_fit, visits):
    population = visits_fit.predict(visits.drop(columns=["patient", "ward", "y"]), random=False, scale="link")
    wards = visits_fit.predict(visits.drop(columns="patient"), random="ward", scale="link")
    assert_allclose(wards - population, visits_fit.ranef["ward"].loc[visits.ward, "estimate"], atol=1e-12)
    assert_allclose(visits_fit.predict(visits, random=["ward", "patient"]), visits_fit.predict())
    assert visits_fit.predict(visits[:0]).empty


def test_ratio_variance_and_effect_tables(visits_fit):
    fit, z = visits_fit, stats.norm.ppf(0.9)
    t = stats.t.ppf(0.9, fit.coef_table()["df"])
    assert_allclose(fit.ratio_table(0.8)[["ratio", "upper"]], np.exp(np.c_[fit.coef, fit.coef + t * fit.se]))
    variances = fit.variance_table(0.8)
    assert_allclose(np.log(variances["lower"]), np.log(fit.sd) - z * fit.sd_se / fit.sd)
    assert variances["levels"].to_dict() == {"patient": 150, "ward": 12}
    effects = fit.ranef_table(0.8).set_index(["factor", "level"])
    estimate, se = fit.ranef["ward"].loc[105]
    assert len(effects) == 162
    assert_allclose(effects.loc[("ward", "105")], [estimate, se, estimate - z * se, estimate + z * se])


def test_wald_test_of_one_coefficient_is_its_z_and_of_a_variable_is_all_its_terms(visits_fit):
    row = visits_fit.coef_table().loc["sexmale"]
    test = visits_fit.wald_test("sexmale")
    assert (test.statistic, test.df, test.p_value) == pytest.approx((row.z**2, 1, row.p_value))
    assert visits_fit.wald_test("k").df == 1  # the term of that name comes before the variable
    names = ["k", "I(k^2)"]
    b, V = visits_fit.coef[names], visits_fit.cov.loc[names, names]
    assert visits_fit.wald_test(*names).statistic == pytest.approx(b @ np.linalg.solve(V, b))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.coef_table(95), "between 0 and 1"),
        (lambda fit: fit.residuals("person"), "Did you mean 'pearson'"),
        (lambda fit: fit.wald_test("agee"), "Did you mean 'age'"),
        (lambda fit: fit.wald_test(), "Name the terms"),
        (lambda fit: fit.wald_test(["k", "age"]), "Name the terms"),
        (lambda fit: fit.write_report("unwritten.html", ["k"]), "list of curves"),
        (lambda fit: fit.predict(scale="links"), "Did you mean 'link'"),
        (lambda fit: fit.predict(random="wards"), "Did you mean 'ward'"),
        (lambda fit: fit.predict(random=None), "True, False or"),
        (lambda fit: fit.forest_plot(["sex"]), "Did you mean 'sexmale'"),
        (lambda fit: fit.caterpillar_plot("patients"), "Did you mean 'patient'"),
        (lambda fit: fit.lr_test("other"), "another Fit"),
    ],
)
def test_a_bad_request_names_its_cause(visits_fit, ask, message):
    with pytest.raises(hlik.InputError, match=message):
        ask(visits_fit)


def test_a_doubt_about_the_data_is_a_warning_and_the_event_is_only_a_note(visits):
    table = visits.assign(y=np.where(visits.y > 1, "yes", "no"), sex=visits.sex.mask(visits.index < 30, "MALE"))
    with pytest.warns(hlik.FitWarning, match="differ only in spelling"):
        fit = hlik.fit("y ~ sex + (1|ward)", table, "binomial")
    assert len(fit.warnings) == 1 and fit.summary().count("MALE' and") == 1
    assert "Note: The event is y = 'yes'." in fit.summary()


def test_a_gaussian_fit_has_a_residual_sd_and_no_ratios(visits, quiet_fit):
    fit = quiet_fit("log(y + 1) ~ k + (1|patient)", visits, "gaussian")
    assert fit.variance_table().iloc[-1][["parameter", "estimate"]].tolist() == ["residual SD", fit.dispersion]
    assert "residual SD" in fit.summary() and "ratio" not in fit.summary()
    for ask in (fit.ratio_table, lambda: fit.risk_curve("k")):
        with pytest.raises(hlik.InputError, match="not a ratio"):
            ask()


def test_a_row_of_no_trials_has_no_residual(cbpp, quiet_fit):
    table = pd.concat([cbpp, cbpp[:1].assign(incidence=0, size=0)], ignore_index=True)
    fit = quiet_fit("cbind(incidence, size - incidence) ~ factor(period) + (1|herd)", table, "binomial")
    assert fit.residuals("deviance").iloc[-1] == fit.residuals("pearson").iloc[-1] == 0
    assert np.isnan(fit.residuals("response").iloc[-1])


def test_a_log_density_predicts_through_its_link_and_is_saved_without_its_function(visits, quiet_fit, tmp_path):
    import jax.numpy as jnp
    from jax.scipy.special import gammaln

    def counts(y, eta):
        return y * eta - jnp.exp(eta) - gammaln(y + 1)

    fit = quiet_fit(SIMPLE, visits, counts, link="log")
    fit.save(tmp_path / "fit")
    loaded = hlik.load(tmp_path / "fit")
    assert loaded.family == "custom (counts)"
    assert_allclose(loaded.predict(visits), quiet_fit(SIMPLE, visits, "poisson").fitted, rtol=1e-4)
    assert_allclose(loaded.residuals("response"), visits.y - fit.fitted)
    with pytest.raises(hlik.InputError, match="log-density does not define deviance"):
        loaded.residuals()


def test_a_fit_neither_follows_later_edits_of_the_table_nor_minds_pickling(visits, quiet_fit):
    table = visits.astype({"y": float})
    fit = quiet_fit(SIMPLE, table, "poisson")
    before, summary = fit.residuals(), fit.summary()
    table.loc[:, "y"] = 0.0
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.residuals().equals(before) and copy.summary() == summary


def test_a_fit_does_not_keep_the_design_matrix(visits, quiet_fit):
    table = pd.concat([visits] * 20, ignore_index=True)
    formula = "y ~ ns(k, df=8) + ns(age, df=8) + site + (1|ward)"
    quiet_fit(formula, table, "poisson")
    tracemalloc.start()
    fit = quiet_fit(formula, table, "poisson")
    gc.collect()
    kept, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert len(fit.coef) == 20 and kept < 4 * 8 * len(table)


def test_a_plain_fit_imports_nothing_heavy():
    script = (
        "import sys, hlik\n"
        "hlik.fit('y ~ (1|g)', {'y': [0, 1, 5, 7, 2, 2], 'g': [1, 1, 2, 2, 3, 3]}, 'poisson').summary()\n"
        "print(sorted({'scipy.stats', 'matplotlib', 'jinja2', 'rich', 'jax', 'pymc'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "[]\n"


def test_nuts_draws_carry_the_users_labels(cbpp, quiet_fit, tmp_path):
    table = cbpp.assign(herd="herd " + cbpp.herd.astype(str))
    fit = quiet_fit("cbind(incidence, size - incidence) ~ period + (1|herd)", table, "binomial", "nuts", seed=1)
    posterior = fit.draws.posterior.mean(["chain", "draw"])
    assert posterior["coef"].sel(term="period") == pytest.approx(fit.coef["period"])
    assert posterior["ranef_herd"].sel(herd_level="herd 7") == pytest.approx(
        fit.ranef["herd"].loc["herd 7", "estimate"]
    )
    assert "r_hat" in fit.summary() and np.isnan(fit.aic)
    with pytest.raises(hlik.InputError, match="no log-likelihood"):
        fit.lr_test(fit)
    fit.save(tmp_path / "fit")
    assert hlik.load(tmp_path / "fit").summary() == fit.summary()
