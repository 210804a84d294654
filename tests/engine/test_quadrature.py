from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import expit, logsumexp

import hlik
from hlik.core import heuristics
from hlik.estimators.search.objectives import marginal_laplace, marginal_quadrature


def log_density(model, eta):
    y, trials = (values.reshape(-1, *[1] * (eta.ndim - 1)) for values in (model.y, model.trials))
    if model.family == "poisson":
        return stats.poisson.logpmf(y, np.exp(eta))
    return stats.binom.logpmf(y, trials, expit(eta))


def brute_force(model, solution):
    """The whole integral on grids: over the two levels of g1, and within that over each level of g0."""
    grid = np.linspace(-6, 6, 49)
    log_mass = stats.norm.logpdf(grid) + np.log(grid[1] - grid[0])
    eta = (model.offset + model.X @ solution.coef)[:, None, None]
    by_row = log_density(model, eta + solution.sd["g1"] * grid[:, None] + solution.sd["g0"] * grid)
    sums = np.zeros((model.levels["g0"], 2, len(grid), len(grid)))
    np.add.at(sums, (model.groups["g0"], model.groups["g1"]), by_row)
    given_both = logsumexp(sums[:, 0, :, None] + sums[:, 1, None, :] + log_mass, axis=-1).sum(axis=0)
    return logsumexp(given_both + log_mass[:, None] + log_mass)


def test_crossed_likelihood_matches_brute_force_where_laplace_does_not(simulate):
    model = simulate("binomial", sizes=(120, 2), rows=360, sd=(2.0, 0.7), intercept=-1, trials=1)
    fine, rough = hlik.estimate(model, "agh25"), hlik.estimate(model, "agh1")
    assert min(fine.sd.values()) > 0.1
    assert fine.loglik == pytest.approx(brute_force(model, fine), abs=0.01)
    assert abs(rough.loglik - brute_force(model, rough)) > 1


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_one_factor_likelihood_matches_adaptive_integration(family, simulate):
    model = simulate(family, sizes=(12,), rows=48, sd=1.5)
    fit = hlik.estimate(model, "agh100")
    eta = model.offset + model.X @ fit.coef

    def integrands(u):
        return np.exp(np.bincount(model.groups["g0"], log_density(model, eta + u))) * stats.norm.pdf(u, 0, fit.sd["g0"])

    integrals = integrate.quad_vec(integrands, -12, 12, epsabs=0, epsrel=1e-13, points=np.arange(-6, 6))[0]
    assert fit.loglik == pytest.approx(np.log(integrals).sum(), abs=1e-6)


def test_crossed_fit_of_the_infections_data(public):
    """The numbers are from a separate NumPy implementation of the same definition."""
    formula = "status ~ treat + sex + age + steroids + offset(log(days)) + (1|id) + (1|center)"
    fit = hlik.fit(formula, public("infections"), "poisson", "agh25")
    assert [fit.coef.iloc[0], *fit.sd, fit.loglik] == pytest.approx([-6.034, 0.743, 0.195, -203.991], abs=0.01)


@pytest.mark.parametrize("family", ["poisson", "binomial", "nbinom2"])
def test_one_node_is_laplace(family, simulate, problem_of, start_of):
    problem = problem_of(simulate(family, sizes=(30, 6, 4)))
    start = problem.coordinates.parameters(problem.start), 1e-13, start_of(problem)
    one_node = marginal_quadrature(problem, 1)(*start)
    for ours, laplace in zip(one_node[:4], marginal_laplace(problem)(*start)[:4], strict=True):
        np.testing.assert_allclose(ours, laplace, atol=1e-5)


@pytest.mark.parametrize("method", ["agh2", "agh9"])
def test_any_rule_is_exact_for_the_gaussian(method, simulate):
    model = simulate("gaussian")
    fit, exact = hlik.estimate(model, method), hlik.estimate(model, "agh1")
    assert fit.loglik == pytest.approx(exact.loglik, abs=1e-7)
    np.testing.assert_allclose(fit.se, exact.se, rtol=1e-3)


@pytest.mark.parametrize("method", ["agh2", "agh3"])
def test_few_nodes_serve_well_informed_nested_groups(method, simulate):
    model = simulate(sizes=(40,), rows=400, sd=1.5, intercept=4)
    model = replace(model, groups={**model.groups, "outer": model.groups["g0"] // 5})
    fit, fine = hlik.estimate(model, method), hlik.estimate(model, "agh25")
    assert fit.status == fine.status
    assert fit.sd == pytest.approx(fine.sd, abs=0.01)


def test_a_group_larger_than_a_block_gives_the_same_answer(simulate, monkeypatch):
    model = simulate("binomial", sizes=(5, 3), rows=300)
    whole = hlik.estimate(model, "agh7")
    monkeypatch.setattr(heuristics, "BLOCK_NODES", 100)
    sliced = hlik.estimate(model, "agh7")
    assert sliced.loglik == pytest.approx(whole.loglik, abs=1e-9)
    np.testing.assert_allclose(sliced.cov, whole.cov, rtol=1e-5)
