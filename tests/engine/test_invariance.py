"""Changes to a model that must leave the fit alone, or change it in a known way."""

from dataclasses import replace

import numpy as np
import pytest

import hlik
from hlik.core import heuristics

METHODS = ["hl11", "hl01", "agh0", "agh1", "agh7", "iglm", "iglm1"]
pytestmark = pytest.mark.parametrize("method", METHODS)


def take(model, rows):
    arrays = {name: getattr(model, name)[rows] for name in ("y", "X", "offset", "trials")}
    return replace(model, groups={name: codes[rows] for name, codes in model.groups.items()}, **arrays)


def assert_same(fit, other, tolerance=1e-5, *, loglik_shift=0.0):
    assert fit.status == other.status == "converged"
    np.testing.assert_allclose(other.coef, fit.coef, atol=tolerance)
    np.testing.assert_allclose(other.se, fit.se, rtol=100 * tolerance)
    assert other.sd == pytest.approx(fit.sd, abs=tolerance)
    assert other.sd_se == pytest.approx(fit.sd_se, rel=100 * tolerance)
    assert other.loglik == pytest.approx(fit.loglik + loglik_shift, abs=10 * tolerance)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_row_order_labels_and_factor_order(method, family, simulate):
    model, rng = simulate(family, sizes=(8, 30, 6), rows=400), np.random.default_rng(1)
    labels = {name: rng.permutation(size) for name, size in model.levels.items()}
    relabelled = replace(model, groups={name: labels[name][model.groups[name]] for name in reversed(labels)})
    fit, other = hlik.estimate(model, method), hlik.estimate(take(relabelled, rng.permutation(400)), method)
    assert_same(fit, other)
    for name, new_code in labels.items():
        np.testing.assert_allclose(other.ranef[name][new_code], fit.ranef[name], atol=1e-5)
        np.testing.assert_allclose(other.ranef_se[name][new_code], fit.ranef_se[name], atol=1e-5)


def test_rescaled_and_shifted_columns(method, simulate):
    model = simulate()
    change = np.array([[1.0, 2e7, 0.0], [0.0, 3e4, 0.0], [0.0, 0.0, 1e-9]])
    fit, other = hlik.estimate(model, method), hlik.estimate(replace(model, X=model.X @ change), method)
    back = replace(other, coef=change @ other.coef, cov=change @ other.cov @ change.T)
    assert_same(fit, back, loglik_shift=-np.log(np.linalg.det(change)) * (method == "hl01"))


def test_blocks_threads_and_sampled_start(method, simulate, monkeypatch):
    model = simulate(sizes=(150, 9), rows=900)
    fit = hlik.estimate(model, method, threads=1)
    monkeypatch.setattr(heuristics, "BLOCK_ROWS", 100)
    monkeypatch.setattr(heuristics, "BLOCK_NODES", 800)
    assert_same(fit, hlik.estimate(model, method, threads=2), 1e-8)
    monkeypatch.setattr(heuristics, "SCREENING_ROWS", 40)
    monkeypatch.setattr(heuristics, "SAMPLE_BLOCKS", 2)
    assert_same(fit, hlik.estimate(model, method, threads=2))


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_single_precision_storage_of_a_badly_scaled_design(method, family, simulate, monkeypatch):
    model = simulate(family, rows=400)
    model = replace(model, X=model.X + np.array([0, 1e3, 0]))
    fit = hlik.estimate(model, method)
    monkeypatch.setattr(heuristics, "LARGEST_DOUBLE", 0)
    other = hlik.estimate(model, method)
    assert other.loglik != fit.loglik
    np.testing.assert_allclose((other.coef - fit.coef) / fit.se, 0, atol=1e-5)
    assert other.sd == pytest.approx(fit.sd, abs=1e-6)


def test_levels_without_rows_change_nothing(method, simulate):
    model = simulate()
    fit = hlik.estimate(model, method)
    other = hlik.estimate(replace(model, groups={name: 2 * codes for name, codes in model.groups.items()}), method)
    assert_same(fit, other)
    for name in model.groups:
        assert other.ranef[name][1] == 0
        assert other.ranef_se[name][1] == pytest.approx(other.sd[name])


def test_binomial_counts_equal_their_single_trials(method, simulate):
    model = simulate("binomial", rows=300)
    trials = model.trials.astype(int)
    rows = np.repeat(np.arange(300), trials)
    success = np.arange(len(rows)) - (np.cumsum(trials) - trials)[rows] < model.y[rows]
    fit = hlik.estimate(model, method)
    other = hlik.estimate(replace(take(model, rows), y=success, trials=None), method)
    assert_same(
        fit,
        other,
        loglik_shift=-np.log(3) * np.sum((trials == 3) & (model.y % 3 > 0))
        - np.log(2) * np.sum((trials == 2) & (model.y == 1)),
    )


def test_swapping_success_and_failure_flips_the_signs(method, simulate):
    model = simulate("binomial", rows=300)
    other = hlik.estimate(replace(model, y=model.trials - model.y, offset=-model.offset), method)
    assert_same(hlik.estimate(model, method), replace(other, coef=-other.coef))


@pytest.mark.parametrize("family", ["poisson", "gaussian"])
@pytest.mark.parametrize("fault", ["a column of zeros", "no events in a category", "no events", "one level"])
def test_a_warm_start_on_an_awkward_sample_changes_nothing(method, fault, family, simulate, monkeypatch):
    model = simulate(
        "binomial" if family == "gaussian" and method.startswith("iglm") else family, sizes=(200, 9), rows=1200
    )
    y, X, groups = model.y.copy(), model.X.copy(), {name: codes.copy() for name, codes in model.groups.items()}
    sampled = (groups["g0"] // 20) % 5 == 0  # blocks of 20 groups, of which the sample takes every fifth
    if fault == "a column of zeros":
        X[sampled, 2] = 0
    elif fault == "one level":
        groups["g1"][sampled] = 0
    else:
        y[sampled & ((X[:, 2] == 1) | (fault == "no events"))] = 0
    model = replace(model, y=y, X=X, groups=groups)
    fit = hlik.estimate(model, method)
    monkeypatch.setattr(heuristics, "BLOCK_ROWS", 120)
    monkeypatch.setattr(heuristics, "SAMPLE_BLOCKS", 2)
    assert_same(fit, hlik.estimate(model, method))
