"""The covariance of all the estimates, against differences of a dense Gaussian likelihood."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hlik


@pytest.fixture
def model():
    """Unequal numbers of rows and skewed effects, so that β's estimate depends on the variances."""
    rng = np.random.default_rng(0)
    a = np.repeat(np.arange(30), np.arange(30) % 8 + 2)
    x, effects = rng.normal(0.5, 1, len(a)), rng.exponential(size=(30, 2))
    table = pd.DataFrame({"y": rng.normal(effects[a, 0] + x * effects[a, 1], 0.7), "x": x, "a": a})
    return hlik.formula.build("y ~ x + (x|a)", table, family="gaussian").model


def gls(model, variation):
    """V, and β's estimate and information given it, from two SDs, their correlation and the residual SD."""
    first, second, r, residual = variation
    Z, codes = model.terms[0].Z, model.groups["a"]
    Sigma = np.array([[first**2, r * first * second], [r * first * second, second**2]])
    V = np.equal.outer(codes, codes) * (Z @ Sigma @ Z.T) + residual**2 * np.eye(len(Z))
    weighted = np.linalg.solve(V, model.X).T
    return V, np.linalg.solve(weighted @ model.X, weighted @ model.y), weighted @ model.X


def loglik(model, values, restricted=False):
    V, coef, information = gls(model, values[-4:])
    error = model.y - model.X @ (coef if restricted else values[:2])
    squares = error @ np.linalg.solve(V, error)
    return -0.5 * (np.linalg.slogdet(V)[1] + squares + restricted * np.linalg.slogdet(information)[1])


def jacobian(function, x, step=1e-4):
    return np.transpose([(function(x + step * e) - function(x - step * e)) / (2 * step) for e in np.eye(len(x))])


def inverse_hessian(function, x):
    return np.linalg.inv(-jacobian(lambda y: jacobian(function, y), x))


def variation_of(solution):
    return np.array([*solution.sd.values(), *solution.corr.values(), solution.dispersion])


def assert_close(found, expected):
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert_allclose(found / scale, expected / scale, atol=1e-3)


def test_maximum_likelihood_has_the_inverse_hessian(model):
    solution = hlik.estimate(model, "agh1")
    assert solution.joint_cov.labels == ("(Intercept)", "x", "sd(a)", "sd(x|a)", "cor(a, x|a)", "dispersion")
    expected = inverse_hessian(lambda values: loglik(model, values), np.append(solution.coef, variation_of(solution)))
    assert abs(expected[:2, 2:] / np.sqrt(np.outer(expected.diagonal()[:2], expected.diagonal()[2:]))).max() > 0.01
    assert_close(solution.joint_cov.matrix, expected)


@pytest.mark.parametrize(("method", "follows"), [("hl01", True), ("hl11", False)])
def test_after_the_restricted_likelihood_the_coefficients_follow_the_variances_or_take_them_as_known(
    model, method, follows
):
    solution = hlik.estimate(model, method)
    at = variation_of(solution)
    slopes = np.vstack([follows * jacobian(lambda values: gls(model, values)[1], at), np.eye(4)])
    expected = slopes @ inverse_hessian(lambda values: loglik(model, values, restricted=True), at) @ slopes.T
    expected[:2, :2] += np.linalg.inv(gls(model, at)[2])
    assert_close(solution.joint_cov.matrix, expected)


def test_what_has_no_standard_error_has_no_covariance(small_table):
    table = small_table("poisson", rows=120)
    table = table.assign(twice=2 * table.x, none=(table.y == 0) & (table.index < 30), even=table.index % 2)
    table = table.loc[table.index.repeat(2)].assign(copy=np.arange(240) % 2)
    with pytest.warns(hlik.FitWarning):
        fit = hlik.fit("y ~ x + twice + none + (1|a) + (1|copy)", table, "poisson", "agh1")
    labels, matrix = fit.solution.joint_cov
    missing = np.isin(labels, ["twice", "sd(copy)"])
    assert np.array_equal(np.isnan(matrix), missing | missing[:, None])
    assert matrix[3, ~missing].tolist() == [0, 0, np.inf, 0]
    assert_allclose(matrix[:4, :4], fit.solution.cov)
