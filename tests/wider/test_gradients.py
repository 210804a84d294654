"""Values and gradients against the dense reference, for each kind of outcome and each criterion."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import hlik
from hlik.estimators.search.objectives import at_joint_mode, marginal_laplace, marginal_quadrature
from hlik.formula import build
from tests.engine.dense import covariance_of, slope_of
from tests.wider import outcomes
from tests.wider.dense import Wider

RANDOM = ["(1|a) + (1|b)", "(1|a)", "(1|a) + (x|b)"]
ZERO, DISPERSION = "~ z + offset(x / 4)", "~ z + offset(x / 8)"
# The kind of outcome, and the keywords for its parts.
FIXED_PARTS = [
    *((kind, {}) for kind in (*outcomes.PLAIN, *outcomes.TIMES)),
    *((kind, {"zero": ZERO}) for kind in (*outcomes.COUNTS, *outcomes.HURDLES)),
    *((kind, {"dispersion": DISPERSION}) for kind in outcomes.DISPERSED),
    ("nbinom2", {"zero": ZERO, "dispersion": DISPERSION}),
    ("gamma", {"zero": ZERO, "dispersion": DISPERSION}),
]
RANDOM_PARTS = [
    ("poisson", "(1|a)", {"zero": "~ z + (1|a)"}),
    ("nbinom2", "(1|a)", {"zero": "~ (1|b)"}),
    ("binomial", "(x|b)", {"zero": "~ (z||a)"}),
    ("truncated_poisson", "(1|a) + (1|b)", {"zero": "~ z + (1|b)"}),
    ("gaussian", "(1|a)", {"dispersion": "~ z + (1|a)"}),
    ("gamma", "(1|b)", {"dispersion": "~ (z|a)"}),
    ("weibull", "(1|a)", {"dispersion": "~ (1|b)"}),
    ("nbinom2", "(1|a)", {"zero": "~ (1|a)", "dispersion": "~ (1|b)"}),
]


def model_of(kind, random, parts, *, weighted=False, rows=120):
    rng = np.random.default_rng(0)
    a, b = (rng.permutation(np.arange(rows) % size) for size in (12, 5))
    x, z, (u, v) = rng.normal(size=rows), rng.uniform(-1, 1, rows), rng.normal(0, 0.5, (2, 12))
    spread, zero = np.exp(0.3 * z * ("dispersion" in parts)), expit(z - 1) * ("zero" in parts)
    table = pd.DataFrame(outcomes.draw(rng, kind, 0.2 + 0.3 * x + u[a] + v[b], spread, zero))
    table = table.assign(x=x, z=z, a=a, b=b, w=rng.uniform(0.5, 2, rows))
    left, keywords = outcomes.keywords(kind)
    return build(f"{left} ~ x + {random}", table, weights="w" if weighted else None, **keywords, **parts).model


def in_model_terms(problem, x):
    """Σ, the other parameters by label, and β."""
    at, order = problem.coordinates.parameters(x), [problem.effect_positions[e] for e in problem.model.effects]
    family, coef = problem.data.family, problem.screened.basis @ at.coef
    values = dict(zip(family.parameter_names, at.family, strict=True))
    values |= {label: one.value for label, one in family.restated(coef[0], at.family).items()}
    coef[0] = values.get("(Intercept)", coef[0])
    return (problem.Z_basis @ at.covariance.matrix @ problem.Z_basis.T)[np.ix_(order, order)], values, coef


def check(problem, criterion, dense, start_of):
    """Along two random directions, since a wrong entry would show in either."""
    rng, is_narrow = np.random.default_rng(1), problem.model.distribution.mean_range is not None
    x = problem.start + rng.uniform(0.1, 0.3, len(problem.start)) * (0.05 if is_narrow else 1.0)
    at = problem.coordinates.parameters(x)
    found = criterion(at, 1e-18, start_of(problem))
    gradient = problem.coordinates.gradient(x, at, found.by_covariance, found.by_log_family, found.by_coef)
    assert found.value == pytest.approx(dense(*in_model_terms(problem, x)), abs=1e-6)
    for direction in rng.uniform(0.5, 1, (2, len(x))) * rng.choice([-1, 1], (2, len(x))):
        expected = slope_of(lambda t, e=direction: dense(*in_model_terms(problem, x + t * e)), 5e-4)
        assert gradient @ direction == pytest.approx(expected, rel=1e-6, abs=2e-6)


def check_laplace(model, problem_of, start_of):
    problem, dense = problem_of(model), Wider(model)
    for kind in ("restricted", "agh0", "marginal"):
        over_coef = kind == "restricted"
        criterion = marginal_laplace(problem) if kind == "marginal" else at_joint_mode(problem, over_coef=over_coef)
        check(problem, criterion, lambda *point, kind=kind: dense.laplace(kind, *point), start_of)
    return problem, dense


@pytest.mark.parametrize(("n", "kind", "parts"), [(n, *case) for n, case in enumerate(FIXED_PARTS)], ids=str)
def test_laplace_and_quadrature(n, kind, parts, problem_of, start_of):
    model = model_of(kind, RANDOM[n % 3], parts, weighted=n % 2 and "binomial" not in kind)
    problem, dense = check_laplace(model, problem_of, start_of)
    check(problem, marginal_quadrature(problem, 4), lambda *point: dense.quadrature(4, *point), start_of)


@pytest.mark.parametrize(("kind", "random", "parts"), RANDOM_PARTS, ids=str)
def test_laplace_with_effects_in_several_predictors(kind, random, parts, problem_of, start_of):
    check_laplace(model_of(kind, random, parts, weighted=kind in ("gaussian", "poisson")), problem_of, start_of)


@pytest.mark.parametrize(("kind", "part"), [("poisson", "zero"), ("gaussian", "dispersion")])
def test_quadrature_over_a_parts_effect(kind, part, problem_of, start_of):
    problem = problem_of(model := model_of(kind, "z", {part: "~ z + (1|a)"}))
    check(problem, marginal_quadrature(problem, 4), lambda *at: Wider(model).one_effect_quadrature(4, *at), start_of)


def test_the_gradient_of_quadrature_beside_a_parts_factor_is_the_slope_of_its_value(problem_of, start_of):
    """With one node the value is Laplace's, which the reference has."""
    problem = problem_of(model := model_of("poisson", "(1|a)", {"zero": "~ z + (1|b)"}))
    check(problem, marginal_quadrature(problem, 1), lambda *point: Wider(model).laplace("marginal", *point), start_of)
    criterion, coordinates, x = marginal_quadrature(problem, 4), problem.coordinates, problem.start + 0.2
    found = criterion(at := coordinates.parameters(x), 1e-18, start_of(problem))
    slopes = [
        slope_of(lambda t, e=e: criterion(coordinates.parameters(x + t * e), 1e-18, found.state).value)
        for e in np.eye(len(x))
    ]
    gradient = coordinates.gradient(x, at, found.by_covariance, found.by_log_family, found.by_coef)
    np.testing.assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "parts"),
    [("poisson", {"zero": "~ z"}), ("gaussian", {"dispersion": "~ z"}), ("ordinal", {}), ("weibull", {})],
)
def test_the_joint_covariance_inverts_the_dense_hessian_in_the_reported_parameters(kind, parts):
    model = model_of(kind, "(1|a)", parts, rows=256)
    fit, dense = hlik.estimate(model, "agh1"), Wider(model)
    assert fit.status == "converged"
    labels, covariance = fit.joint_cov
    others = fit.extra | {"dispersion": fit.dispersion or 1.0}

    def loglik(change):
        moved = dict(zip(labels, change, strict=True))
        Sigma = (np.sqrt(covariance_of(model, fit)) + moved["sd(a)"]) ** 2
        values = {label: value + moved.get(label, 0.0) for label, value in others.items()}
        return dense.laplace("marginal", Sigma, values, fit.coef + change[: len(fit.coef)])

    # Along Ce for a covariance C, the curvature of the log-likelihood is eᵀCe.
    for e in np.random.default_rng(0).normal(size=(4, len(labels))):
        step = 0.02 * covariance @ e / np.sqrt(e @ covariance @ e)
        assert (2 * loglik(0 * step) - loglik(step) - loglik(-step)) / 0.02**2 == pytest.approx(1.0, rel=3e-3)
