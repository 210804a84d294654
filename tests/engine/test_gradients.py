"""Values and gradients against dense implementations that JAX differentiates. They share no code with the engine."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from jax.scipy.special import logsumexp

import hlik
from hlik.core import curvature
from hlik.core.rows import Parameters
from hlik.estimators.criteria import at_joint_mode, marginal_laplace, marginal_quadrature

DESIGNS = [("poisson", (9,)), ("poisson", (9, 4)), ("binomial", (4, 9, 3)), ("nbinom2", (9, 4))]


def log_density(model, eta, phi):
    y = model.y.reshape(-1, *[1] * (eta.ndim - 1))
    if model.family == "poisson":
        return stats.poisson.logpmf(y, jnp.exp(eta))
    if model.family == "binomial":
        return stats.binom.logpmf(y, model.trials.reshape(y.shape), jax.nn.sigmoid(eta))
    return stats.nbinom.logpmf(y, phi, phi / (phi + jnp.exp(eta)))


def indicators(model, factors):
    return [np.eye(model.levels[name])[model.groups[name]] for name in factors]


def root(function, size, steps=15):
    """Newton's method, differentiated through its iterations."""

    def step(_, x):
        return x - jnp.clip(jnp.linalg.solve(jax.jacfwd(function)(x), function(x)), -1, 1)

    return jax.lax.fori_loop(0, steps, step, jnp.zeros(size))


def dense_laplace(model, factors, kind, variances, log_phi, coef):
    Z = indicators(model, factors)
    sd = jnp.repeat(jnp.sqrt(variances), np.array([z.shape[1] for z in Z]))
    p = 0 if kind == "marginal" else model.X.shape[1]

    def h(w):
        eta = model.offset + model.X @ (w[:p] if p else coef) + np.hstack(Z) @ w[p:]
        return log_density(model, eta, jnp.exp(log_phi)).sum() + stats.norm.logpdf(w[p:], 0, sd).sum()

    mode = root(jax.grad(h), p + len(sd))
    first = p if kind == "agh0" else 0
    return h(mode) - 0.5 * jnp.linalg.slogdet(-jax.hessian(h)(mode)[first:, first:] / (2 * np.pi))[1]


def dense_quadrature(model, factors, nodes, variances, log_phi, coef, centres, v):
    """One Newton step from the solved `centres` and `v` carries their exact first derivatives."""
    G, *others = indicators(model, factors)
    A = np.hstack([np.empty((len(G), 0)), *others])
    tau, prior = 1 / variances[0], jnp.repeat(1 / variances[1:], np.array([z.shape[1] for z in others], dtype=int))
    x, weights = np.polynomial.hermite_e.hermegauss(nodes)

    def loglik(eta):
        return log_density(model, eta, jnp.exp(log_phi))

    score = jax.grad(lambda eta: loglik(eta).sum())
    weight = jax.grad(lambda eta: -score(eta).sum())

    def integrate(v):
        base = model.offset + model.X @ coef + A @ v
        mu = centres + (G.T @ score(base + G @ centres) - tau * centres) / (tau + G.T @ weight(base + G @ centres))
        D = tau + G.T @ weight(base + G @ mu)
        u = mu[:, None] + x / jnp.sqrt(D)[:, None]
        eta = base[:, None] + G @ u
        log_terms = G.T @ loglik(eta) + stats.norm.logpdf(u, 0, tau**-0.5) + np.log(weights) + x**2 / 2
        pi = G @ jax.nn.softmax(log_terms, axis=1)
        b = weight(base + G @ mu) / (G @ D)
        t = score(eta) - b[:, None] * (G @ (G.T @ score(eta) - tau * u))
        mean = (pi * t).sum(axis=1)
        same = G @ G.T
        follow = np.eye(len(G)) - b[:, None] * same
        covariance = same * ((pi * (t - mean[:, None])) @ (t - mean[:, None]).T)
        M = follow * (pi * weight(eta)).sum(axis=1) @ follow.T + tau * same * jnp.outer(b, b) - covariance
        value = (logsumexp(log_terms, axis=1) - 0.5 * jnp.log(D)).sum()
        value += 0.5 * (jnp.log(prior).sum() - prior @ v**2 - jnp.linalg.slogdet(A.T @ M @ A + jnp.diag(prior))[1])
        return value, A.T @ mean - prior * v, mu

    jacobian = jax.lax.stop_gradient(jax.jacfwd(lambda v: integrate(v)[1])(v))
    v = v - jnp.linalg.solve(jacobian, integrate(v)[1])
    value, _, mu = integrate(v)
    return value, (mu, v)


def check(problem, criterion, at, value, gradients, *, has_coef):
    found = criterion(at, 1e-18)
    assert found.value == pytest.approx(float(value), abs=1e-8)
    np.testing.assert_allclose(found.by_variance, gradients[0], rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(found.by_log_dispersion, gradients[1], rtol=1e-6, atol=1e-7)
    if has_coef:
        np.testing.assert_allclose(found.by_coef, problem.screened.basis.T @ gradients[2], rtol=1e-6, atol=1e-7)


def somewhere(problem):
    variances = np.array([0.9, 0.3, 1.7])[: len(problem.factors)]
    at = Parameters(variances, 2.5 if problem.rows.family.has_dispersion else 1.0, problem.start.coef + 0.1)
    return at, (variances, np.log(at.dispersion), problem.screened.basis @ at.coef)


@pytest.mark.parametrize("kind", ["restricted", "agh0", "marginal"])
@pytest.mark.parametrize(("family", "sizes"), DESIGNS)
def test_laplace(kind, family, sizes, simulate, problem_of):
    model = simulate(family, sizes, rows=45)
    problem = problem_of(model)
    at, point = somewhere(problem)
    with jax.enable_x64(True):
        dense = jax.value_and_grad(lambda *point: dense_laplace(model, problem.factors, kind, *point), (0, 1, 2))
        value, gradients = jax.device_get(jax.jit(dense)(*point))
    marginal = kind == "marginal"
    criterion = marginal_laplace(problem) if marginal else at_joint_mode(problem, over_coef=kind == "restricted")
    check(problem, criterion, at, value, gradients, has_coef=marginal)


@pytest.mark.parametrize(("family", "sizes"), [*DESIGNS, ("poisson", (9, 4, 3))])
def test_hessian_of_laplace(family, sizes, simulate, problem_of):
    model = simulate(family, sizes, rows=45)
    problem = problem_of(model)
    at, _ = somewhere(problem)
    columns = len(at.coef)

    def dense(x):
        coef, variances = problem.screened.basis @ x[:columns], jnp.exp(-x[columns:])
        return dense_laplace(model, problem.factors, "marginal", variances, np.log(at.dispersion), coef)

    with jax.enable_x64(True):
        hessian = jax.device_get(jax.jit(jax.jacfwd(jax.jacfwd(dense)))(np.append(at.coef, -np.log(at.variances))))
    np.testing.assert_allclose(marginal_laplace(problem)(at, 1e-18).information(), -hessian, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("method", ["hl11", "agh1"])
@pytest.mark.parametrize(
    ("family", "sd"), [("poisson", 0.8), ("poisson", (0.0, 0.8)), ("nbinom2", 0.8), ("gaussian", 0.8)]
)
def test_a_dense_block_too_large_for_the_hessian_gets_it_by_differences(method, family, sd, simulate, monkeypatch):
    model = simulate(family, sd=sd)
    exact = hlik.estimate(model, method)
    monkeypatch.setattr(curvature, "LARGEST_SLOPES", 0)
    differenced = hlik.estimate(model, method)
    assert differenced.diagnostics["passes"] > exact.diagnostics["passes"]
    np.testing.assert_allclose(differenced.se, exact.se, rtol=3e-4)
    np.testing.assert_allclose(list(differenced.sd_se.values()), list(exact.sd_se.values()), rtol=1e-3)


@pytest.mark.parametrize(("family", "sizes"), DESIGNS)
def test_quadrature(family, sizes, simulate, problem_of):
    """With only four nodes the rule's error is large, so a gradient that ignored the nodes' movement would fail."""
    model = simulate(family, sizes, rows=45)
    problem = problem_of(model)
    at, point = somewhere(problem)
    solved = np.zeros(max(sizes)), np.zeros(sum(sizes) - max(sizes))
    with jax.enable_x64(True):
        dense = jax.value_and_grad(lambda *p: dense_quadrature(model, problem.factors, 4, *p), (0, 1, 2), has_aux=True)
        dense = jax.jit(dense)
        for _ in range(40):
            (value, solved), gradients = jax.device_get(dense(*point, *solved))
    check(problem, marginal_quadrature(problem, 4), at, value, gradients, has_coef=True)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_gradient_at_zero_variance_is_the_limit(family, simulate, problem_of):
    problem = problem_of(simulate(family))
    for criterion in (
        at_joint_mode(problem, over_coef=True),
        marginal_laplace(problem),
        marginal_quadrature(problem, 9),
    ):
        zero, small = (criterion(problem.start._replace(variances=np.full(2, s)), 1e-13) for s in (1e-9, 1e-6))
        np.testing.assert_allclose(zero.by_variance, small.by_variance, rtol=1e-3)
