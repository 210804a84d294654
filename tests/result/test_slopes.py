"""Slopes, weights and models without random effects, in everything that follows a fit."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2, norm

import hlik
from hlik import cli

ROWS = [0, 1, 49, 179]
CORRELATION = "cor(Subject, Days|Subject)"


def test_estimates_and_predictions_against_lme4(slope_fit, sleep, r_slopes):
    fit, new = slope_fit, pd.DataFrame(r_slopes["new"])
    assert list(fit.ranef_cov["Subject"]) == ["(Intercept)", "Days"] and fit.levels == {"Subject": 18}
    assert_allclose(fit.ranef_cov["Subject"], r_slopes["cov"], rtol=2e-3)
    assert fit.aic == pytest.approx(r_slopes["aic"], abs=1e-3)
    assert_allclose(fit.fitted[ROWS], r_slopes["fitted"], rtol=1e-4)
    assert_allclose(fit.predict(new), new["mean"], rtol=1e-4)
    assert_allclose(fit.predict(sleep), fit.fitted)
    assert_allclose(fit.predict(random=False), fit.coef["(Intercept)"] + fit.coef["Days"] * sleep.Days)


def test_separate_terms_have_a_covariance_of_zero(sleep, quiet_fit):
    fit = quiet_fit("Reaction ~ Days + (Days||Subject)", sleep, "gaussian")
    assert_allclose(fit.ranef_cov["Subject"], np.diag(fit.sd**2))
    assert fit.corr.empty and fit.parameters == 5


def test_tables_and_summary_have_the_correlation(slope_fit):
    table = slope_fit.variance_table(0.9)
    assert list(table.index) == ["Subject", "Days|Subject", CORRELATION, "(family)"]
    r, se = slope_fit.corr[CORRELATION], slope_fit.corr_se[CORRELATION]
    assert_allclose(
        table.loc[CORRELATION, ["lower", "upper"]].tolist(), np.tanh(norm.interval(0.9, np.arctanh(r), se / (1 - r**2)))
    )
    assert "Correlation of Subject and Days|Subject" in slope_fit.summary()
    assert slope_fit.ranef_table()["factor"].value_counts().to_dict() == {"Subject": 18, "Days|Subject": 18}


def test_weighted_residuals_against_lme4(sleep, quiet_fit, r_slopes):
    fit = quiet_fit("Reaction ~ Days + (1|Subject)", sleep, "gaussian", "hl01", weights="w")
    for kind in ("pearson", "deviance"):
        assert_allclose(fit.residuals(kind)[ROWS], r_slopes["weighted_residuals"], atol=1e-3)
    assert "w, as precisions" in fit.summary()
    with pytest.raises(hlik.InputError, match="different weights"):
        fit.lr_test(quiet_fit("Reaction ~ Days", sleep, "gaussian", "hl01"))


@pytest.mark.parametrize(
    ("small", "large", "method", "key", "mixture"),
    [
        ("+ (1|Subject)", "+ (Days|Subject)", "agh1", "lr_slope", [1, 2]),
        ("+ (Days||Subject)", "+ (Days|Subject)", "agh1", "lr_correlation", [1]),
        ("", "+ (1|Subject)", "agh1", "lr_first_variance", [1e-300, 1]),
        ("", "+ (1|Subject)", "hl01", "lr_first_variance_reml", [1e-300, 1]),
    ],
)
def test_likelihood_ratio_tests_against_lme4(sleep, quiet_fit, r_slopes, small, large, method, key, mixture):
    first, second = (quiet_fit(f"Reaction ~ Days {terms}", sleep, "gaussian", method) for terms in (small, large))
    test = first.lr_test(second)
    assert test.statistic == pytest.approx(r_slopes[key], abs=1e-3)
    assert test.p_value == pytest.approx(chi2.sf(test.statistic, mixture).mean(), rel=1e-9, abs=0)


def test_a_model_without_random_effects_has_every_output(visits, quiet_fit, tmp_path):
    fit = quiet_fit("y ~ sex", visits, "poisson")
    assert_allclose(fit.fitted, visits.groupby("sex").y.transform("mean"), rtol=1e-5)
    assert fit.sd.empty and fit.ranef_table().empty and fit.variance_table().empty and fit.ranef_cov == {}
    fit.write_report(tmp_path / "report.html")
    fit.write_tables(tmp_path)
    fit.save(tmp_path / "fit")
    assert hlik.load(tmp_path / "fit").summary() == fit.summary() and fit.simulate(seed=1).notna().all()


def test_the_curve_of_a_ward_is_the_ratio_of_its_predictions(wards_fit):
    grid = [3.0, 4.0, 5.5]
    typical = wards_fit.risk_curve("k", 4, grid)
    curves = typical.by_level("ward")
    for ward in ("w00", "w07"):
        means = wards_fit.predict(pd.DataFrame({"k": grid, "ward": ward}))
        own = wards_fit.risk_curve("k", 4, grid, at={"ward": ward})
        assert_allclose(own.table["ratio"], means / means[1])
        assert_allclose(curves[ward], means / means[1])
        # The variance of a prediction is a quadratic in k, whose leading coefficient is that of the ward's slope.
        rows = wards_fit.predict(pd.DataFrame({"k": grid, "ward": ward}), scale="link", interval="confidence")
        se = np.sqrt(np.polyfit(grid, rows["se"] ** 2, 2)[0])
        assert se < np.hypot(wards_fit.se["k"], wards_fit.ranef["k|ward"]["se"][ward])
        assert np.log(own.table["upper"] / own.table["ratio"])[2] == pytest.approx(1.5 * norm.ppf(0.975) * se)
    assert typical.varies_by == ("ward",) and "typical ward" in typical.notes[0] and "ward = w07" in own.notes[0]
    assert len(typical.plot().axes[0].lines) - len(own.plot().axes[0].lines) == 15
    with pytest.raises(hlik.InputError, match="no level 'w7'"):
        wards_fit.risk_curve("k", at={"ward": "w7"})


def test_the_command_takes_slopes_and_weights(wards, quiet_fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = wards.assign(w=1 + wards.index % 2)
    table.to_csv("wards.csv", index=False)
    model = ["fit", "wards.csv", "y ~ k + (k|ward)", "--family", "poisson", "--weights", "w", "--solver", "dense"]
    outputs = ["--curve", "k", "--at", "ward=w03", "--json", "--plots", "plots", "--report", "r.html", "--tables", "t"]
    assert cli.main([*model, *outputs]) == 0
    found, fit = json.loads(capsys.readouterr().out), quiet_fit("y ~ k + (k|ward)", table, "poisson", weights="w")
    assert_allclose(pd.DataFrame(found["ranef_cov"]["ward"]), fit.ranef_cov["ward"], rtol=1e-6)
    assert found["corr"] == pytest.approx(fit.corr.to_dict()) and found["curve"]["groups"] == {"ward": "w03"}
    assert (tmp_path / "plots/caterpillar-k-ward.png").exists()
    assert "Random effects of k|ward" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_an_iterative_fit_says_how_approximate_it_is(visits_fit, tmp_path):
    errors = {"k": 0.03 * visits_fit.se["k"], "sd(ward)": 0.05 * visits_fit.sd_se["ward"], "loglik": 0.4}
    fit = replace(visits_fit, solution=replace(visits_fit.solution, solver="iterative", monte_carlo_error=errors))
    fit.save(tmp_path / "fit")
    expected = "iterative, so approximate: Monte Carlo error at most 0.05 SE in an estimate, 0.4 in the log-likelihood"
    assert expected in hlik.load(tmp_path / "fit").summary()


def test_new_groups_have_the_fitted_means_and_covariances(slope_fit):
    groups, days = 20_000, np.array([0, 3, 9])
    new = pd.DataFrame({"Days": np.tile(days, groups), "Subject": np.repeat(np.arange(groups), 3)})
    y = slope_fit.simulate(seed=1, newdata=new).to_numpy().reshape(groups, 3)
    Z = np.c_[np.ones(3), days]
    expected = Z @ slope_fit.ranef_cov["Subject"].to_numpy() @ Z.T + slope_fit.dispersion**2 * np.eye(3)
    sd = np.sqrt(expected.diagonal())
    assert np.abs((y.mean(axis=0) - Z @ slope_fit.coef) / sd).max() < 4 / groups**0.5
    assert np.abs((np.cov(y.T) - expected) / np.outer(sd, sd)).max() < 4 * (2 / groups) ** 0.5


def test_gaussian_weights_are_precisions(sleep, quiet_fit):
    fit = quiet_fit("Reaction ~ Days + (1|Subject)", sleep, "gaussian", weights="w")
    new = pd.DataFrame({"Days": 0, "Subject": 308, "w": np.repeat([1, 9], 5000)})
    spread = fit.simulate(seed=1, newdata=new).groupby(new.w).std()
    assert_allclose(spread, fit.dispersion / np.array([1, 3]), rtol=0.04)


def test_weights_given_as_an_array_are_saved(sleep, quiet_fit, tmp_path):
    fit = quiet_fit("Reaction ~ Days + (1|Subject)", sleep, "gaussian", weights=sleep.w.to_numpy() - 1)
    fit.save(tmp_path / "fit")
    assert fit.n == 108 and hlik.load(tmp_path / "fit").simulate(seed=1, data=sleep).equals(fit.simulate(seed=1))
