"""A status must be true: at a family's limit, with extreme values, and where the likelihood is flat."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import hlik
from hlik.core import heuristics
from tests.engine import ratios, sweep


@pytest.mark.parametrize("seed", range(60))
def test_awkward_models_get_the_status_that_the_dense_reference_confirms(seed):
    assert sweep.examine(seed).fault == ""


@pytest.mark.parametrize("seed", [*range(15), 87, 125, 796, 1350])
@pytest.mark.parametrize("case", [ratios.dwarfed, ratios.saturated])
def test_extreme_ratios_of_sds_get_the_status_that_the_reference_confirms(case, seed):
    assert sweep.examine_gaussian(case, seed).fault == ""


@pytest.mark.parametrize("solver", ["dense", "sparse", "iterative"])
@pytest.mark.parametrize("sds", [(150, 0.4), (1e4, 0.4), (0.4, 1e4)])
def test_a_factor_that_dwarfs_the_others_gives_the_analysis_of_variance(sds, solver):
    """In a balanced design the restricted likelihood has its maximum where the mean squares are as expected."""
    rng, (a, b) = np.random.default_rng(0), np.divmod(np.arange(4000), 20)
    y = rng.normal(0, sds[0], (200, 1)) + rng.normal(0, sds[1], 20) + rng.normal(size=(200, 20))
    fit = hlik.estimate(hlik.Model(y.ravel(), np.ones((4000, 1)), {"a": a, "b": b}, "gaussian"), solver=solver)
    of_a, of_b = y.mean(axis=1), y.mean(axis=0)
    residual = np.square(y - of_a[:, None] - of_b + y.mean()).sum() / (199 * 19)
    expected = [of_a.var(ddof=1) - residual / 20, of_b.var(ddof=1) - residual / 200, residual]
    assert fit.status == "converged"
    np.testing.assert_allclose([fit.sd["a"], fit.sd["b"], fit.dispersion], np.sqrt(expected), rtol=1e-4)


@pytest.mark.parametrize("method", ["hl11", "agh1"])
def test_counts_in_the_millions_converge_to_the_fit_of_their_logarithms(method):
    """The logarithm of such a count is normal, with the variance 1/y."""
    rng, (a, b) = np.random.default_rng(0), np.divmod(np.arange(4000), 20)
    y = rng.poisson(1e7 * np.exp(rng.normal(0, 1, (200, 1)) + rng.normal(0, 0.01, 20))).ravel()
    model = hlik.Model(y, np.ones((4000, 1)), {"a": a, "b": b}, "poisson")
    fit = hlik.estimate(model, method)
    normal = hlik.estimate(hlik.Model(np.log(y), model.X, model.groups, "gaussian", weights=y), method)
    assert fit.status == "converged"
    np.testing.assert_allclose([*fit.coef, *fit.sd.values()], [*normal.coef, *normal.sd.values()], rtol=1e-3)


def test_weighted_means_with_no_residual_variance_are_on_the_boundary():
    """The fit is then that of least squares, without the weights."""
    rng = np.random.default_rng(7)
    means = pd.DataFrame({"study": range(40), "n": rng.integers(3, 60, 40), "x": rng.normal(size=40)})
    means["y"] = means.x + rng.normal(0, 0.4, 40) + rng.normal(0, 1 / np.sqrt(means.n))
    with pytest.warns(hlik.FitWarning, match="residual variance is estimated at zero"):
        fit = hlik.fit("y ~ x + (1|study)", means, "gaussian", weights="n")
    coef, (squares,), *_ = np.linalg.lstsq(np.column_stack([np.ones(40), means.x]), means.y)
    assert (fit.status, fit.dispersion) == ("boundary", 0)
    np.testing.assert_allclose([*fit.coef, fit.sd["study"]], [*coef, np.sqrt(squares / 38)], rtol=1e-4)
    lower, upper = fit.confint(names=["dispersion"]).to_numpy()[0]
    assert lower == 0 < upper < 3


@pytest.mark.parametrize("method", ["hl11", "agh1", "agh7"])
@pytest.mark.parametrize("intercept", [-1, 1, 9])
def test_nbinom2_on_poisson_counts_converges_or_is_the_poisson_fit(intercept, method, simulate):
    statuses = set()
    for seed in range(6):
        model = simulate(sizes=(20,), intercept=intercept, sd=1.0, seed=seed)
        fit, poisson = hlik.estimate(replace(model, family="nbinom2"), method), hlik.estimate(model, method)
        statuses.add(fit.status)
        if fit.status == "boundary":
            assert np.isnan(fit.dispersion_se)
            np.testing.assert_allclose([*fit.coef, *fit.se], [*poisson.coef, *poisson.se], rtol=2e-3)
            assert fit.loglik == pytest.approx(poisson.loglik, abs=1e-3)
    assert statuses - {"converged"} == {"boundary"}


@pytest.mark.parametrize("sample_rows", [10, 4000])
@pytest.mark.parametrize("value", [1e3, 1e5, 1e8, 1e12])
@pytest.mark.parametrize(("family", "sign"), [("binomial", 1), ("binomial", -1), ("poisson", -1)])
def test_a_huge_covariate_that_agrees_with_its_outcome_changes_nothing(
    family, sign, value, sample_rows, simulate, monkeypatch
):
    monkeypatch.setattr(heuristics, "SCREENING_ROWS", sample_rows)
    model = simulate(family, trials=1)
    X, y = model.X.copy(), model.y.copy()
    X[7, 1], y[7] = sign * value, sign > 0
    kept = np.arange(200) != 7
    arrays = {name: getattr(model, name)[kept] for name in ("y", "X", "offset", "trials")}
    for method in ("hl11", "agh1"):
        rest = hlik.estimate(replace(model, groups={k: g[kept] for k, g in model.groups.items()}, **arrays), method)
        fit = hlik.estimate(replace(model, X=X, y=y), method)
        assert fit.status == rest.status
        np.testing.assert_allclose([*fit.coef, *fit.se, fit.loglik], [*rest.coef, *rest.se, rest.loglik], atol=1e-3)


@pytest.mark.parametrize("method", ["hl11", "agh1"])
@pytest.mark.parametrize("value", [1e5, 1e8])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_huge_covariate_that_disagrees_holds_its_slope_near_zero(family, value, method, simulate):
    model = simulate(family, trials=1)
    X, y = model.X.copy(), model.y.copy()
    X[7, 1], y[7] = value, 0
    fit, kept = hlik.estimate(replace(model, X=X, y=y), method), np.arange(200) != 7
    groups = {name: codes[kept] for name, codes in model.groups.items()}
    rest = hlik.estimate(hlik.Model(y[kept], X[kept][:, [0, 2]], groups, family, model.offset[kept]), "agh1")
    assert fit.status == "converged"
    assert -40 / value < fit.coef[1] < 0
    assert method == "hl11" or fit.loglik == pytest.approx(rest.loglik, abs=0.01)


@pytest.mark.parametrize("method", ["hl11", "agh1"])
def test_a_flat_direction_among_a_densitys_parameters_is_named(method, simulate):
    def redundant(y, eta, sd, factor):
        return -0.5 * ((y - eta) / (sd * factor)) ** 2 - jnp.log(sd * factor)

    fit = hlik.estimate(replace(simulate("gaussian"), family=redundant), method)
    assert fit.status == "not_converged"
    assert "flat in the dispersion and the parameter factor" in fit.warnings[0]


def test_a_variance_at_zero_beside_a_tiny_residual_adds_nothing_to_the_likelihood():
    rng, a, b = np.random.default_rng(0), np.arange(120) // 6, np.arange(120) % 6
    noise = rng.normal(size=(20, 6))
    y = rng.normal(size=20)[a] + 1e-4 * (noise - noise.mean(axis=0)).ravel()  # b's means are equal
    both, one = (hlik.estimate(hlik.Model(y, np.ones((120, 1)), g, "gaussian")) for g in ({"a": a, "b": b}, {"a": a}))
    assert both.sd["b"] == 0
    assert both.loglik == pytest.approx(one.loglik, abs=1e-4)


@pytest.mark.parametrize("residual", [1e-2, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8])
def test_a_tiny_residual_keeps_its_digits_or_the_fit_says_not(residual):
    """From a millionth of the other SD, the Schur complement has lost twelve digits."""
    rng, g = np.random.default_rng(0), np.arange(120) // 6
    y = rng.normal(size=20)[g] + residual * rng.normal(size=120)
    fit = hlik.estimate(hlik.Model(y, np.ones((120, 1)), {"g": g}, "gaussian"))
    within, between = y.reshape(20, 6).var(axis=1, ddof=1).mean(), y.reshape(20, 6).mean(axis=1).var(ddof=1)
    is_right = [fit.dispersion**2, fit.sd["g"] ** 2] == pytest.approx([within, between - within / 6], rel=1e-3, abs=0)
    assert (fit.status == "converged" and is_right) or (fit.status == "not_converged" and residual < 1e-5)
