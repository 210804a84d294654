"""Structures, correlated residuals and smooths against glmmTMB, mmrm and mgcv. data/r_answers.R has the calls."""

import json
from functools import partial
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hlik
from tests.structured.dense import kenward_roger

pytestmark = pytest.mark.filterwarnings("ignore::hlik.FitWarning")
DATA = Path(__file__).parent / "data"
R = json.loads((DATA / "r_answers.json").read_text())


def assert_same_estimates(fit, expected):
    assert fit.status == "converged"
    assert_allclose((fit.coef - expected["coef"]) / fit.se, 0, atol=0.01)
    assert_allclose(fit.se, expected["se"], rtol=0.01)


def assert_same_covariance(fit, expected):
    (covariance,) = fit.ranef_cov.values()
    assert_allclose(covariance.to_numpy().ravel(), expected["cov"], atol=0.005 * max(expected["cov"]))


def assert_as_glmmtmb(fit, expected):
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-3)
    assert_same_estimates(fit, expected)
    assert_same_covariance(fit, expected)
    assert_allclose(fit.fitted[:5], expected["fitted"], rtol=2e-3)


@pytest.mark.parametrize("name", R["terms"])
def test_a_structure_as_in_glmmtmb(name, seizures):
    fit = hlik.fit(f"y ~ lbase + trt + {name}(0 + visit|subject)", seizures, "poisson", "agh1")
    assert_as_glmmtmb(fit, R["terms"][name])


def test_uneven_times_as_in_glmmtmb(seizures):
    assert_as_glmmtmb(hlik.fit("y ~ lbase + trt + ou(I(period^2)|subject)", seizures, "poisson", "agh1"), R["ou"])


def last_contrasts(fit):
    return fit.means("Diet", by="visit", scale="link").pairs().table[-6:]


def assert_as_mmrm(fit, expected):
    assert_same_estimates(fit, expected)
    assert_allclose(last_contrasts(fit).estimate, expected["contrast"], atol=1e-4)
    assert_allclose(last_contrasts(fit)[["se", "df"]].T, [expected["contrast_se"], expected["contrast_df"]], rtol=2e-3)
    assert fit.dispersion is None


@pytest.mark.parametrize("name", [*R["residuals"], "ou"])
def test_correlated_residuals_as_in_mmrm(name, chicks):
    fit = hlik.fit(f"log(weight) ~ Diet * visit + {name}(0 + visit|Chick)", chicks, "gaussian", dispersion="~0")
    expected, adjusted = R["residuals"].get(name, R["residual_ou"]), fit.with_se("kenward-roger")
    assert_as_mmrm(fit, expected)
    if name != "ou":  # for which mmrm has the covariance at a distance of 1
        assert_same_covariance(fit, expected)
    assert fit.update(method="hl01").loglik == pytest.approx(expected["loglik"], abs=1e-3)
    assert_allclose(last_contrasts(adjusted).se, expected["adjusted_se"], rtol=2e-3)


def test_kenward_and_rogers_joint_test_differs_from_mmrms_only_by_the_expected_information(chicks):
    fit = hlik.fit("log(weight) ~ Diet * visit + us(0 + visit|Chick)", chicks, "gaussian", dispersion="~0")
    visit, same = chicks.visit.cat.codes.to_numpy(), np.equal.outer(*[chicks.Chick.to_numpy()] * 2)
    pairs = [np.outer(a, b) + np.outer(b, a) for a, b in combinations_with_replacement(np.eye(5), 2)]
    V, *slopes = (same * matrix[np.ix_(visit, visit)] for matrix in (fit.ranef_cov["Chick"].to_numpy(), *pairs))
    test = partial(kenward_roger, np.log(chicks.weight), fit.design.fixed_matrix(chicks), V, slopes, np.eye(20)[8:])
    assert_allclose(test(observed=True), [R["residuals"]["us"]["F"], R["residuals"]["us"]["df"]], rtol=2e-3)
    joint = fit.with_se("kenward-roger").term_tests().loc["Diet:visit"]
    assert_allclose(joint[["F", "df_denominator"]], test(observed=False), rtol=1e-6)


def assert_as_gam(fit, rows, expected):
    """Our errors also allow for that of the smoothness, which `smoothing_error` holds."""
    tests, X = fit.smooth_table(), fit.design.fixed_matrix(rows)
    assert list(tests.index) == expected["names"]
    assert_allclose(tests.edf, expected["edf"], atol=0.01)
    assert_allclose(fit.predict(rows, random=False, scale="link"), expected["eta"], atol=0.01 * min(expected["se"]))
    known = fit.cov.to_numpy() - fit.solution.smoothing_error
    assert_allclose(np.sqrt(np.sum(X @ known * X, axis=1)), expected["se"], rtol=0.01)
    assert (
        fit.predict(rows, random=False, scale="link", interval="confidence").se > 0.99 * np.array(expected["se"])
    ).all()


def test_two_smooths_as_in_gam(air):
    fit = hlik.fit("Ozone ~ s(Wind) + s(Temp, k = 6) + (1|Month)", air, "gaussian")
    assert_as_gam(fit, air[::10], R["smooths"]["two"])


def test_a_smooth_for_each_level_as_in_gam(ticks):
    table = ticks.assign(YEAR=ticks.YEAR.astype("category"))
    assert_as_gam(hlik.fit("TICKS ~ YEAR + s(h, by = YEAR, k = 5)", table, "poisson"), table[::30], R["smooths"]["by"])


def test_the_stored_samples_still_load(air, seizures):
    """tests/result/data/save_sample.py made them."""
    mmrm, gamma, smooth = (hlik.load(DATA / f"version-7-{name}.hlik") for name in ("mmrm", "gamma", "smooth"))
    assert_as_mmrm(mmrm, R["residual_ou"])
    assert_as_gam(smooth, air[::10], R["smooths"]["two"])
    negative_binomial = hlik.fit("y ~ lbase + trt", seizures, "nbinom2", "agh1")
    assert_allclose(gamma.predict(seizures, random=False, integrate=True), negative_binomial.fitted, rtol=1e-3)
