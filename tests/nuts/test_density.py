"""The compiled density against the posterior as the manual writes it, with a numerical Jacobian."""

import ctypes
from itertools import combinations

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from hlik import Model, Term
from hlik.estimators.nuts.anchor import find_anchor
from hlik.estimators.nuts.coordinates import coordinates_around, scattered_start
from hlik.estimators.nuts.kernels.density import parameters
from hlik.estimators.nuts.packing import Packed, callbacks_for
from hlik.estimators.nuts.target import Target

DESIGNS = {
    "intercept": lambda x: np.ones((len(x), 1)),
    "covariates": lambda x: np.column_stack([np.ones(len(x)), 2000 + x[:, 0], x[:, 1] > 0, x[:, 2], x[:, 2] ** 2]),
    "constant last": lambda x: np.column_stack([x[:, 0], np.full(len(x), -3.0)]),
    "no intercept": lambda x: x + 1,
    "no columns": lambda x: x[:, :0],
}
NAMES = ["(Intercept)", "a", "b", "c"]
# Each term as (factor, its columns, structure).
SLOPES = {
    "correlated": [("g0", [0, 1], "unstructured")],
    "four correlated": [("g0", [1, 0, 2, 3], "unstructured")],
    "independent": [("g0", [0, 1, 2], "diagonal")],
    "slope alone": [("g1", [1], "scalar")],
    "several terms": [("g0", [3], "scalar"), ("g0", [0, 1], "unstructured"), ("g1", [1, 2], "unstructured")],
}


def random_model(rng, family, design, factors, terms=(), weighted=False):
    rows = int(rng.integers(60, 600))
    # Doubling the codes leaves levels without rows.
    groups = {f"g{k}": rng.integers(rng.integers(4, 7), size=rows) * (1 + (k == 1)) for k in range(factors)}
    trials = rng.integers(0, 5, rows) if family == "binomial" else None
    y = rng.poisson(1.0, rows) if trials is None else rng.binomial(trials, 0.4)
    y = rng.gamma(2, 30, rows) if family in ("gaussian", "gamma") else y
    Z = np.column_stack([np.ones(rows), rng.normal([3, 0, 0], [2, 0.1, 1], (rows, 3))])
    terms = [Term(factor, Z[:, some], [NAMES[j] for j in some], structure) for factor, some, structure in terms]
    X, offset = DESIGNS[design](rng.normal(size=(rows, 3))), rng.normal(0, 0.3, rows)
    weights = rng.uniform(0.5, 4, rows) if weighted else None
    return Model(y, X, groups, family, offset, trials, terms=terms, weights=weights)


def plain_log_likelihood(model, eta, spread):
    y, weights = model.y, np.ones(len(eta)) if model.weights is None else model.weights
    if model.family == "gaussian":
        return stats.norm.logpdf(y, eta, spread / np.sqrt(weights)).sum()
    if model.family == "gamma":
        return weights @ stats.gamma.logpdf(y, spread**-2, scale=np.exp(eta) * spread**2)
    if model.family == "nbinom2":
        return weights @ stats.nbinom.logpmf(y, spread**-2, 1 / (1 + np.exp(eta) * spread**2))
    if model.family == "binomial":
        return weights @ stats.binom.logpmf(y, model.trials, expit(eta))
    return weights @ stats.poisson.logpmf(y, np.exp(eta))


def plain_log_posterior(target, priors, sd, corr, spread, beta, u):
    """A density over the SDs, correlations, spread, coefficients and effects, all on the model's scale."""
    model, rate = target.model, float(priors != "flat")
    sd, corr, u = (
        dict(zip(model.effects, sd, strict=True)),
        dict(zip(target.pairs, corr, strict=True)),
        target.by_effect(u),
    )
    unit = np.std(model.y - model.offset, ddof=1) if model.family == "gaussian" else 1.0
    eta, total = model.offset + model.X @ beta, 0.0
    for term in model.terms:
        Z = np.ones((len(eta), 1)) if term.Z is None else term.Z
        effects, cov = np.array([u[e] for e in term.effects]).T, np.diag([sd[e] ** 2 for e in term.effects])
        for (a, first), (c, second) in combinations(enumerate(term.effects), 2):
            cov[a, c] = cov[c, a] = corr.get((first, second), 0.0) * sd[first] * sd[second]
        eta = eta + np.sum(Z * effects[model.groups[term.factor]], axis=1)
        total += stats.multivariate_normal.logpdf(effects, cov=cov).sum()
        to_standard = np.diag(np.sqrt(np.mean(Z**2, axis=0)))
        if term.structure == "unstructured" and NAMES[0] in term.columns:
            to_standard = np.diag(Z.std(axis=0, ddof=1))
            to_standard[term.columns.index(NAMES[0])] = Z.mean(axis=0)
        standard_sd = np.sqrt(np.diag(to_standard @ cov @ to_standard.T)) / unit
        total -= rate * standard_sd.sum()
        if term.structure == "unstructured":  # Σ has the Jacobian Π σₐᵏ in its SDs and correlations
            total += len(cov) * np.log(np.sqrt(np.diag(cov)) / standard_sd).sum()

    total += plain_log_likelihood(model, eta, spread.sum())
    precise = model.family == "gaussian" and model.weights is not None
    total -= rate * spread.sum() / (unit * np.sqrt(model.weights.mean() if precise else 1.0))
    varies = np.ptp(model.X, axis=0) > 0
    if priors == "weak":
        total += stats.norm.logpdf(beta[varies], 0, 2.5 * unit / model.X[:, varies].std(axis=0, ddof=1)).sum()
    if priors != "flat" and not varies.all():
        level = {
            "gaussian": np.mean(model.y - model.offset),
            "gamma": np.log(model.y.sum() / np.exp(model.offset).sum()),
        }
        total += stats.norm.logpdf(model.X.mean(axis=0) @ beta, level.get(model.family, 0.0), 2.5 * unit)
    return total


def check_density(model, priors, rng):
    target = Target.of(model, priors)
    at = coordinates_around(find_anchor(target), target)
    packed = Packed.of(target, at)
    signature = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_size_t, *[ctypes.c_void_p] * 4)
    log_posterior = signature(callbacks_for(target.family, model.weights is not None)[0])
    steps = 1e-5 * np.eye(target.dimension)

    def density(position):
        arrays = _, gradient, value, _ = position, np.full(len(position), np.nan), np.empty(1), packed.addresses
        assert log_posterior(len(position), *(array.ctypes.data for array in arrays)) == 0
        return value[0], gradient

    def natural(positions):
        return target.on_model_scale(*parameters(positions, at))

    constants = []
    for _ in range(3):
        position = scattered_start(at, rng)
        value, gradient = density(position)
        differences = [(density(position + step)[0] - density(position - step)[0]) / 2e-5 for step in steps]
        np.testing.assert_allclose(gradient, differences, rtol=1e-6, atol=1e-6)
        jacobian = (np.hstack(natural(position + steps)) - np.hstack(natural(position - steps))) / 2e-5
        plain = plain_log_posterior(target, priors, *(part[0] for part in natural(position[None])))
        constants.append(value - plain - np.linalg.slogdet(jacobian)[1])
    assert np.ptp(constants) < 1e-5


@pytest.mark.parametrize("priors", ["weak", "flat-slopes", "flat"])
@pytest.mark.parametrize("factors", [1, 2, 3])
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_the_coordinates_leave_the_posterior_unchanged(family, design, factors, priors):
    rng = np.random.default_rng([len(family), len(design), factors])
    check_density(random_model(rng, family, design, factors), priors, rng)


@pytest.mark.parametrize("design", ["covariates", "no columns"])
@pytest.mark.parametrize("terms", SLOPES)
@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_with_slopes(family, terms, design):
    rng = np.random.default_rng([len(family), len(terms)])
    check_density(random_model(rng, family, design, 2, SLOPES[terms], weighted=family == "gaussian"), "weak", rng)


@pytest.mark.parametrize("factors", [0, 2])
@pytest.mark.parametrize(
    ("family", "weighted"),
    [("gaussian", True), ("gamma", False), ("nbinom2", True)],
)
def test_with_other_families_and_weights(family, weighted, factors):
    rng = np.random.default_rng([len(family), factors])
    terms = SLOPES["correlated"] if factors else ()
    check_density(random_model(rng, family, "covariates", factors, terms, weighted), "weak", rng)
