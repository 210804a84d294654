"""Models with slopes, weights or no random effect: what must not change a fit, and what a fit must say."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import hlik
from hlik.core import heuristics
from hlik.formula import build
from tests.engine.dense import Dense

CASES = [("gaussian", "hl11"), ("gaussian", "agh1"), ("poisson", "hl11"), ("poisson", "agh1"), ("nbinom2", "agh0")]


def solve(random, table, family, method):
    return hlik.estimate(build(f"y ~ x + {random}", table, family=family).model, method)


def assert_same(fit, other, scale=1.0):
    """`scale` is that of the other fit's x."""
    units = np.array([1.0, scale])
    assert other.status == fit.status
    np.testing.assert_allclose((other.coef * units - fit.coef) / fit.se, 0, atol=1e-3)
    np.testing.assert_allclose(other.se * units, fit.se, rtol=1e-3)
    assert {e: sd * (scale if "x|" in e else 1) for e, sd in other.sd.items()} == pytest.approx(fit.sd, abs=1e-4)
    assert other.corr == pytest.approx(fit.corr, abs=1e-3)


@pytest.mark.parametrize(("family", "method"), CASES)
@pytest.mark.parametrize("random", ["(x|a) + (x + z|b)", "(x||a) + (1|c)", "(1|a) + (x|b)"])
def test_row_order_labels_units_and_blocks_change_nothing(random, family, method, small_table, monkeypatch):
    table, rng = small_table(family, rows=240), np.random.default_rng(2)
    fit = solve(random, table, family, method)
    relabelled = table.assign(a=rng.permutation(12)[table.a], b=rng.permutation(6)[table.b])
    assert_same(fit, solve(random, relabelled.sample(frac=1, random_state=1), family, method))
    for scale in (1e-6, 1e7):
        assert_same(fit, solve(random, table.assign(x=table.x * scale), family, method), scale)
    monkeypatch.setattr(heuristics, "BLOCK_ROWS", 50)
    assert_same(fit, solve(random, table, family, method))


@pytest.mark.parametrize(("family", "method"), CASES)
def test_a_date_as_a_correlated_slope_fits_as_a_centred_one(family, method, small_table):
    table = small_table(family, rows=240)
    fit, other = (solve("(x|a)", rows, family, method) for rows in (table, table.assign(x=table.x + 20_000)))
    assert other.loglik == pytest.approx(fit.loglik, abs=1e-4)
    assert [other.coef[1], other.sd["x|a"]] == pytest.approx([fit.coef[1], fit.sd["x|a"]], abs=1e-4)


@pytest.mark.parametrize("method", ["hl11", "agh1", "agh7"])
@pytest.mark.parametrize("family", ["poisson", "nbinom2"])
def test_whole_weights_are_repeated_rows(family, method, small_table):
    table = small_table(family, rows=120).assign(w=np.arange(120) % 3 + 1)
    weighted = hlik.estimate(build("y ~ x + (1|a) + (x|b)", table, family=family, weights="w").model, method)
    repeated = solve("(1|a) + (x|b)", table.loc[table.index.repeat(table.w)], family, method)
    assert_same(repeated, weighted)
    assert weighted.loglik == pytest.approx(repeated.loglik, abs=1e-4)


@pytest.mark.parametrize("method", ["hl11", "hl01", "hl11-3", "agh0", "agh1", "agh9", "iglm", "iglm1"])
def test_no_random_effect_is_the_glm(method, simulate):
    model = replace(simulate(), groups={})
    fit, glm = (
        hlik.estimate(model, method, check_laplace=True),
        sm.GLM(model.y, model.X, sm.families.Poisson(), model.offset).fit(),
    )
    assert (fit.status, fit.sd, fit.warnings) == ("converged", {}, ())
    np.testing.assert_allclose([*fit.coef, *fit.se], [*glm.params, *glm.bse], rtol=1e-3)


def test_no_random_effect_with_precisions_is_weighted_least_squares(small_model):
    model = small_model("z", "gaussian", weighted=True)
    fit, wls = hlik.estimate(model), sm.WLS(model.y, model.X, model.weights).fit()
    np.testing.assert_allclose([*fit.coef, *fit.se, fit.dispersion], [*wls.params, *wls.bse, wls.scale**0.5], rtol=1e-4)
    assert hlik.estimate(model, "agh1").loglik == pytest.approx(wls.llf)


@pytest.mark.parametrize("method", ["hl11", "agh1"])
def test_a_singular_covariance_is_a_boundary_fit_that_names_the_term(method):
    g, x = np.arange(160) // 4, np.tile([-1.0, -1, 1, 1], 40)
    y = np.random.default_rng(0).normal(size=40)[g] * (1 - 0.5 * x) + np.tile([0.3, -0.3], 80)
    fit = solve("(x|g)", pd.DataFrame({"y": y, "x": x, "g": g}), "gaussian", method)
    assert (fit.status, fit.corr) == ("boundary", {("g", "x|g"): -1.0})
    assert "(1 + x | g) is singular: the correlation is estimated at -1" in fit.warnings[0]
    assert np.isnan(fit.corr_se["g", "x|g"])


@pytest.mark.parametrize(
    ("formula", "family", "reason"),
    [
        ("y ~ factor(b) + (1|b)", "poisson", r"\(1 \| b\): the fixed terms already fit each level of 'b'"),
        ("y ~ factor(b) * x + (1|a) + (0 + x|b)", "gaussian", r"\(0 \+ x \| b\): the fixed terms"),
        ("y ~ treated + (treated|a)", "poisson", "vary too little within the levels of 'a'"),
        ("y ~ x + (x + I(2 * x)|a)", "poisson", r"I\(2 \* x\) is constant or a linear function"),
        ("y ~ time + (time|pair)", "gaussian", "too few rows for so many effects"),
        ("y ~ x + (1|row)", "gaussian", "'row' has one row in each level"),
        ("I(y > 0) ~ x + (1|row) + (1|a)", "binomial", "'row' has one row in each level"),
        ("y ~ (factor(time)|b) + (1|b:time)", "poisson", "cannot tell the variances"),
    ],
)
@pytest.mark.parametrize("sample", [20, 1024])
def test_a_term_that_the_data_cannot_identify_is_refused(formula, family, reason, sample, small_table, monkeypatch):
    monkeypatch.setattr(heuristics, "IDENTIFYING_ROWS", sample)
    rows, table = np.arange(120), small_table("poisson", rows=120)
    table = table.assign(treated=table.a % 2, row=rows, pair=rows // 2, time=rows % 2)
    with pytest.raises(hlik.InputError, match=reason):
        hlik.estimate(build(formula, table, family=family).model)


def test_one_row_to_a_level_serves_counts_and_known_precisions(small_table):
    table = small_table("nbinom2", rows=120).assign(row=np.arange(120))
    assert solve("(1|row)", table, "poisson", "hl11").sd["row"] > 0.3
    weighted = build("y ~ x + (1|row)", table, family="gaussian", weights="w").model
    assert list(hlik.estimate(weighted).sd) == ["row"]


@pytest.mark.parametrize(("method", "random"), [("agh9", "(x|a)"), ("iglm", "(1|a) + (x||b)")])
def test_a_method_that_cannot_serve_names_one_that_can(method, random, small_table):
    with pytest.raises(hlik.InputError, match=f"{method} .* Use hl11"):
        solve(random, small_table("poisson"), "poisson", method)


@pytest.mark.parametrize("seed", range(3))
def test_the_sds_of_a_singular_covariance_have_the_errors_of_the_model_of_that_rank(seed):
    rng, codes = np.random.default_rng(seed), np.arange(80) // 8
    x, noise = np.tile(np.linspace(0, 2, 8), 10), rng.normal(size=80)
    noise -= 0.9 * np.repeat(np.polyfit(x[:8], noise.reshape(10, 8).T, 1)[0], 8) * (x - 1)  # slopes vary too little
    table = pd.DataFrame({"y": rng.normal(size=10)[codes] * (1 + 0.4 * x) + noise, "x": x, "a": codes})
    model = build("y ~ x + (x|a)", table, family="gaussian").model
    fit, dense = hlik.estimate(model, "agh1"), Dense(model)
    assert list(fit.corr.values()) == [1.0]

    def loglik(at):
        return dense.laplace("marginal", np.outer(at[:2], at[:2]), at[2:3], at[3:])

    top, steps = np.array([*fit.sd.values(), fit.dispersion, *fit.coef]), 1e-3 * np.eye(5)
    hessian = [
        [sum(s * t * loglik(top + s * a + t * b) for s in (1, -1) for t in (1, -1)) for a in steps] for b in steps
    ]
    errors = np.sqrt(np.linalg.inv(-np.array(hessian) / 4e-6).diagonal())
    np.testing.assert_allclose(list(fit.sd_se.values()), errors[:2], rtol=1e-3)
