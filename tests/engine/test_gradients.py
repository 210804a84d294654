"""Values and gradients against the dense reference, for each covariance structure and each criterion."""

import numpy as np
import pytest

import hlik
from hlik.core import heuristics, tolerances
from hlik.core.laplace.linear_hessian import linear_hessian
from hlik.core.parameters import Covariance
from hlik.estimators.search.objectives import at_joint_mode, marginal_laplace, marginal_quadrature
from hlik.estimators.search.optimize import Search, measure
from hlik.estimators.search.surface import Free, Surface
from tests.engine.dense import Dense, covariance_of, slope_of

INTERCEPTS = ["(1|a)", "(1|a) + (1|b)", "(1|c) + (1|a) + (1|b)"]
ONE_EFFECT_FIRST = [*INTERCEPTS, "(0 + x|a) + (1|b)", "(1|a) + (x|b)", "(1|a) + (x||b) + (0 + z|c)"]
SEVERAL_FIRST = ["(x|a)", "(x||a) + (1|b)", "(x + z|a) + (x|b)", "(1|a) + (0 + x + z|a) + (z||b)", "offset(0 * x)"]
FAMILIES = ["poisson", "binomial", "nbinom2", "gaussian", "gamma"]


def designs(random_parts):
    """Each with two families in turn, and the second with weights."""
    return [
        (part, FAMILIES[(n + 2 * rotation) % 5], bool(rotation))
        for n, part in enumerate(random_parts)
        for rotation in (0, 1)
    ]


def somewhere(problem):
    """Coordinates away from the optimum, and from independent effects."""
    return problem.start + np.random.default_rng(1).uniform(0.1, 0.5, len(problem.start))


def in_model_terms(problem, x):
    at, order = problem.coordinates.parameters(x), [problem.effect_positions[e] for e in problem.model.effects]
    Sigma = problem.Z_basis @ at.covariance.matrix @ problem.Z_basis.T
    return Sigma[np.ix_(order, order)], at.family, problem.screened.basis @ at.coef


def check(problem, criterion, dense, start_of):
    x = somewhere(problem)
    at = problem.coordinates.parameters(x)
    found = criterion(at, 1e-18, start_of(problem))
    gradient = problem.coordinates.gradient(x, at, found.by_covariance, found.by_log_family, found.by_coef)
    expected = [slope_of(lambda t, e=e: dense(*in_model_terms(problem, x + t * e))) for e in np.eye(len(x))]
    assert found.value == pytest.approx(dense(*in_model_terms(problem, x)), abs=1e-8)
    np.testing.assert_allclose(gradient, expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("kind", ["restricted", "agh0", "marginal"])
@pytest.mark.parametrize(("random", "family", "weighted"), designs(ONE_EFFECT_FIRST + SEVERAL_FIRST))
def test_laplace(kind, random, family, weighted, small_model, problem_of, start_of):
    model = small_model(random, family, weighted=weighted)
    problem, dense = problem_of(model), Dense(model)
    over_coef = kind == "restricted"
    criterion = marginal_laplace(problem) if kind == "marginal" else at_joint_mode(problem, over_coef=over_coef)
    check(problem, criterion, lambda *point: dense.laplace(kind, *point), start_of)


@pytest.mark.parametrize("by_rows", [False, True])
@pytest.mark.parametrize("random", ONE_EFFECT_FIRST + SEVERAL_FIRST)
def test_gaussian_from_cross_products_or_rows(random, by_rows, small_model, problem_of, start_of, monkeypatch):
    monkeypatch.setattr(tolerances, "CANCELLATION", 1.0 if by_rows else 0.0)
    model = small_model(random, "gaussian", weighted=True)
    problem, dense = problem_of(model), Dense(model)
    check(problem, at_joint_mode(problem, over_coef=True), lambda *point: dense.laplace("restricted", *point), start_of)


@pytest.mark.parametrize(("random", "family", "weighted"), designs(ONE_EFFECT_FIRST))
def test_quadrature(random, family, weighted, small_model, problem_of, start_of):
    """With only four nodes the rule's error is large, so a gradient that ignored the nodes' movement would fail."""
    model = small_model(random, family, weighted=weighted)
    problem, dense = problem_of(model), Dense(model)
    check(problem, marginal_quadrature(problem, 4), lambda *point: dense.quadrature(4, *point), start_of)


@pytest.mark.parametrize("family", ["poisson", "binomial", "nbinom2"])
@pytest.mark.parametrize("random", INTERCEPTS)
def test_hessian_of_laplace_is_the_slope_of_its_gradient(random, family, small_model, problem_of, start_of):
    problem = problem_of(small_model(random, family))
    at = problem.coordinates.parameters(somewhere(problem))

    def evaluate(change):
        variances = at.covariance.variances * np.exp(-change[len(at.coef) :])
        point = at._replace(covariance=Covariance(variances), coef=at.coef + change[: len(at.coef)])
        found = marginal_laplace(problem)(point, 1e-18, start_of(problem))
        return found, np.append(found.by_coef, -variances * found.by_covariance.diagonal())

    axes = np.eye(len(at.coef) + len(at.covariance.variances))
    hessian = np.array([slope_of(lambda t, axis=axis: evaluate(t * axis)[1]) for axis in axes])
    np.testing.assert_allclose(evaluate(0 * axes[0])[0].information(), -hessian, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("over_coef", [False, True])
@pytest.mark.parametrize("random", [*ONE_EFFECT_FIRST, *SEVERAL_FIRST[:-1], "(x|a:b) + (1|c)", "(1|a:b) + (x|c)"])
def test_the_gaussian_hessian_is_the_slope_of_its_gradient(random, over_coef, small_model, problem_of, start_of):
    """The last two have more groups than the formula keeps rows for, and the first of them a residual that may be 0."""
    problem = problem_of(small_model(random, "gaussian", weighted=True, rows=100))
    x = somewhere(problem)
    surface = Surface(problem, problem.coordinates, at_joint_mode(problem, over_coef=over_coef), Free.VARIANCES, x)
    point = surface.at_origin(1e-18, start_of(problem))
    axes = np.arange(len(point.x))
    search, measured = measure(Search(surface, point, np.eye(len(axes))), axes)
    assert search.point.hessian is not None

    def slopes(of):
        return [slope_of(lambda t, e=e: of(surface(point.x + t * e, 1e-18, point.state))) for e in np.eye(len(axes))]

    np.testing.assert_allclose(-search.information, slopes(lambda found: found.gradient), rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(measured.coef_slopes.T, slopes(lambda found: found.parameters.coef), atol=1e-8)
    of_covariance = slopes(lambda found: found.evaluation.coef_covariance)
    np.testing.assert_allclose(measured.covariance_slopes, of_covariance, atol=1e-8)


@pytest.mark.parametrize("random", ["(1|a)", "(1|a) + (x|b)", "(x + z|a) + (x||b)"])
def test_the_expected_gaussian_information_is_half_the_trace(random, small_model, problem_of, start_of):
    problem = problem_of(model := small_model(random, "gaussian"))
    x, coordinates = somewhere(problem), problem.coordinates
    fit = at_joint_mode(problem, over_coef=False)(at := coordinates.parameters(x), 1e-18, start_of(problem)).linear
    directions = coordinates.derivatives(x, at.covariance.variances, fit.found.by_covariance)[0]
    Z = np.hstack([np.ones((len(model.y), 1)) if term.Z is None else term.Z for term in model.terms])
    factors = np.array(list(model.effects.values()))

    def covariance(x):
        Sigma, (sd,), _ = in_model_terms(problem, x)
        return sd**2 * np.eye(len(Z)) + sum(
            (codes[:, None] == codes) * ((own := Z * (factors == name)) @ Sigma @ own.T)
            for name, codes in model.groups.items()
        )

    changes = [slope_of(lambda t, e=e: covariance(x + t * e)) for e in np.eye(len(x))[: len(directions)]]
    turned = np.linalg.solve(covariance(x), [*changes, at.family**2 * np.eye(len(Z))])
    information = linear_hessian(fit, directions, expected=True).information
    np.testing.assert_allclose(information, np.einsum("mij,nji->mn", turned, turned) / 2, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("method", ["hl11", "agh1"])
@pytest.mark.parametrize(
    ("family", "sd"), [("poisson", 0.8), ("poisson", (0.0, 0.8)), ("nbinom2", 0.8), ("gaussian", (0.0, 0.8))]
)
def test_too_many_levels_for_the_hessian_get_it_by_differences(method, family, sd, simulate, monkeypatch):
    model = simulate(family, sd=sd)
    exact = hlik.estimate(model, method)
    monkeypatch.setattr(heuristics, "LARGEST_HESSIAN", 0)
    differenced = hlik.estimate(model, method)
    assert differenced.diagnostics["passes"] != exact.diagnostics["passes"]
    np.testing.assert_allclose(differenced.se, exact.se, rtol=3e-4)
    np.testing.assert_allclose(list(differenced.sd_se.values()), list(exact.sd_se.values()), rtol=1e-3)


@pytest.mark.parametrize("family", ["poisson", "binomial", "gaussian"])
@pytest.mark.parametrize("random", ["(1|a) + (1|b)", "(1|a) + (x|b)"])
def test_gradient_at_zero_variance_is_the_limit(random, family, small_model, problem_of, start_of):
    problem = problem_of(small_model(random, family, rows=200))
    at = problem.coordinates.parameters(somewhere(problem))
    for criterion in at_joint_mode(problem, over_coef=True), marginal_laplace(problem), marginal_quadrature(problem, 9):
        zero, small = (
            criterion(at._replace(covariance=at.covariance._replace(variances=v)), 1e-13, start_of(problem))
            for v in np.outer([1e-9, 1e-6], np.ones(problem.coordinates.effects))
        )
        np.testing.assert_allclose(zero.by_covariance.diagonal(), small.by_covariance.diagonal(), rtol=1e-3)


@pytest.mark.parametrize("family", ["poisson", "gaussian"])
@pytest.mark.parametrize("random", ["(1|a) + (1|b)", "(x|a) + (x + z|b)", "(x||b) + (1|a)"])
def test_random_effects_and_their_errors(random, family, small_model):
    model = small_model(random, family, rows=150)
    fit = hlik.estimate(model)
    family_parameters = [fit.dispersion] if fit.dispersion else []
    modes, covariance = Dense(model).effects(covariance_of(model, fit), family_parameters, fit.coef)
    names = [e for g in model.groups for _ in range(model.levels[g]) for e, own in model.effects.items() if own == g]
    rows = {effect: np.flatnonzero(np.array(names) == effect) for effect in model.effects}
    for effect, own in rows.items():
        np.testing.assert_allclose(fit.ranef[effect], modes[own], atol=1e-6)
        np.testing.assert_allclose(fit.ranef_se[effect], np.sqrt(covariance[own, own]), atol=1e-6)
    for (first, second), values in fit.ranef_error_cov.items():
        np.testing.assert_allclose(values, covariance[rows[first], rows[second]], atol=1e-6)


@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_standard_errors_are_those_of_the_dense_hessian_in_sds_and_correlations(family, small_model):
    model = small_model("(x|a)", family, rows=600)
    fit, dense = hlik.estimate(model, "agh1"), Dense(model)
    assert fit.status == "converged"  # a boundary fit has no such errors
    extra = [(fit.dispersion, fit.dispersion_se)] if fit.dispersion else []
    tables = (fit.sd, fit.sd_se), (fit.corr, fit.corr_se)
    pairs = [(values[key], errors[key]) for values, errors in tables for key in values]
    estimate, se = np.array([*pairs, *extra, *zip(fit.coef, fit.se, strict=True)]).T

    def loglik(change):
        (first, second, r), family_parameters, coef = np.split(estimate + change * se, [3, 3 + len(extra)])
        Sigma = np.array([[first**2, r * first * second], [r * first * second, second**2]])
        return dense.laplace("marginal", Sigma, family_parameters, coef)

    steps = 0.01 * np.eye(len(se))
    hessian = [[loglik(a + b) - loglik(a - b) - loglik(b - a) + loglik(-a - b) for a in steps] for b in steps]
    np.testing.assert_allclose(np.linalg.inv(-np.array(hessian) / 0.02**2).diagonal(), 1.0, rtol=3e-3)
