"""The accelerated iteration against the plain one, on the dense augmented design."""

import numpy as np
import pytest

import hlik
import scenarios
from harness.run.replay import simulate
from hlik.core.parameters import Covariance, Parameters
from hlik.estimators.search.objectives import marginal_laplace


def augmented(model, variances, effects):
    """The design of the augmented GLM, its weights, and its working residuals."""
    Z = np.hstack([np.eye(size)[model.groups[name]] for name, size in model.levels.items()])
    design = np.block([[model.X, Z], [np.zeros((Z.shape[1], 3)), np.eye(Z.shape[1])]])
    mean = np.exp(model.offset + design[: len(Z)] @ effects)
    weights = np.concatenate([mean, np.repeat(1 / variances, list(model.levels.values()))])
    return design, weights, np.concatenate([model.y / mean - 1, -effects[3:]])


def gamma_glm(model, variances, effects):
    design, weights, _ = augmented(model, variances, effects)
    covariance = np.linalg.inv(design.T * weights @ design)
    leverage = (np.einsum("ij,jk,ik->i", design, covariance, design) * weights)[len(model.y) :]
    factor = np.repeat([0, 1], list(model.levels.values()))
    freedom = np.bincount(factor, 1 - leverage)
    return np.bincount(factor, effects[3:] ** 2) / freedom, freedom, covariance


def test_iglm_is_the_limit_of_plain_alternation(simulate):
    model = simulate()
    variances, effects = np.ones(2), np.zeros(39)
    for _ in range(200):
        design, weights, residuals = augmented(model, variances, effects)
        effects = effects + np.clip(np.linalg.solve(design.T * weights @ design, design.T * weights @ residuals), -1, 1)
        variances, freedom, covariance = gamma_glm(model, variances, effects)

    fit = hlik.estimate(model, "iglm")
    np.testing.assert_allclose(np.concatenate([fit.coef, *fit.ranef.values()]), effects, atol=1e-5)
    np.testing.assert_allclose(
        np.concatenate([fit.se, *fit.ranef_se.values()]), np.sqrt(covariance.diagonal()), atol=1e-5
    )
    np.testing.assert_allclose(list(fit.sd.values()), np.sqrt(variances), atol=1e-5)
    np.testing.assert_allclose(list(fit.sd_se.values()), np.sqrt(variances / (2 * freedom)), atol=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_iglm1_solves_both_sets_of_equations(seed, simulate, problem_of, start_of):
    model = simulate(sizes=(80, 10), rows=400, intercept=-1.5, seed=seed)
    fit = hlik.estimate(model, "iglm1")
    variances = np.array(list(fit.sd.values())) ** 2
    assert fit.status == "converged"
    assert gamma_glm(model, variances, np.concatenate([fit.coef, *fit.ranef.values()]))[0] == pytest.approx(
        variances, rel=1e-4
    )
    problem = problem_of(model)
    at = Parameters(Covariance(variances), np.empty(0), np.linalg.solve(problem.screened.basis, fit.coef))
    assert np.abs(marginal_laplace(problem)(at, 1e-13, start_of(problem)).by_coef).max() < 1e-4


@pytest.mark.parametrize(("name", "replicate"), [("lessvar-nested-1000", 191), ("lessvar-partcrossed-1000", 124)])
def test_iglm_settles_where_its_equations_are_almost_flat(name, replicate):
    model = simulate(scenarios.select(name)[0], replicate, 1).dataset.model
    assert hlik.estimate(model, "iglm").status == "boundary"
