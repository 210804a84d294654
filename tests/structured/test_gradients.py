"""Values and gradients against the dense reference."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import gammaln

import hlik
from hlik.core import tolerances
from hlik.covariance import BY_NAME
from hlik.distributions import DISTRIBUTIONS
from hlik.estimators.search.objectives import at_joint_mode, marginal_laplace, marginal_quadrature
from hlik.estimators.search.optimize import Search, measure
from hlik.estimators.search.surface import Free, Surface
from hlik.formula import build
from hlik.terms import WRITTEN_AS_BARS
from tests.engine.dense import Dense, covariance_of, slope_of
from tests.structured.dense import Structured, pattern, shape_of
from tests.wider import outcomes

PATTERNS = [name for name in BY_NAME if name not in WRITTEN_AS_BARS]
KINDS = ["poisson", "gaussian", "binomial", "nbinom2", "gamma", "ordinal", "weibull"]


def model_of(kind, right, **keywords):
    """Subjects `a` have a visit at most once, and `b` is crossed with them."""
    rng = np.random.default_rng(0)
    a, visit = np.divmod(np.sort(rng.choice(24 * 4, 80, replace=False)), 4)
    b, x, z = rng.integers(0, 5, 80), rng.normal(size=80), rng.uniform(-2, 2, 80)
    eta = 0.3 * x + 0.4 * np.sin(2 * z) + rng.normal(0, 0.5, 24)[a] + rng.normal(0, 0.4, 5)[b]
    table = pd.DataFrame(outcomes.draw(rng, kind, eta, zero=0.2 * ("zero" in keywords)))
    table = table.assign(x=x, z=z, a=a, b=b, visit=pd.Categorical(np.array([0, 1, 3, 7])[visit]), f=x > 0)
    left, own = outcomes.keywords(kind)
    return build(f"{left} ~ x + {right}", table, **own, **keywords).model


def in_model_terms(problem, x):
    at, order = problem.coordinates.parameters(x), [problem.effect_positions[e] for e in problem.model.effects]
    family, basis = problem.data.family, problem.screened.basis
    coef = basis @ at.coef
    values = dict(zip(family.parameter_names, at.family, strict=True))
    values |= {label: one.value for label, one in family.restated(coef[0], at.family).items()}
    coef[0] = values.get("(Intercept)", coef[0])
    values["penalty"] = np.zeros(len(coef))
    for smooth, variance in zip(problem.model.smooths, at.smoothing, strict=True):
        unit = basis[smooth.penalized[0]].max()
        values["penalty"][list(smooth.columns)] = np.array(smooth.penalties) / (variance * unit**2)
    Sigma = problem.Z_basis @ at.covariance._replace(variances=at.variances).matrix @ problem.Z_basis.T
    return Sigma[np.ix_(order, order)], values, coef


def check(problem, criterion, dense, start_of, *, seeks_smoothness=False):
    """Along two random directions, since a wrong entry would show in either."""
    rng, coordinates = np.random.default_rng(1), problem.coordinates
    x = problem.start + rng.uniform(0.1, 0.3, len(problem.start))
    if not seeks_smoothness:
        coordinates, x = coordinates.holding_smoothness(x), np.delete(x, coordinates.smoothing)
        vars(problem)["coordinates"] = coordinates
    found = criterion(at := coordinates.parameters(x), 1e-18, start_of(problem))
    gradient = coordinates.gradient(x, at, found.by_covariance, found.by_log_family, found.by_coef, found.by_smoothing)
    assert found.value == pytest.approx(dense(*in_model_terms(problem, x)), abs=1e-6)
    for direction in rng.uniform(0.5, 1, (2, len(x))) * rng.choice([-1, 1], (2, len(x))):
        expected = slope_of(lambda t, e=direction: dense(*in_model_terms(problem, x + t * e)), 5e-4)
        assert gradient @ direction == pytest.approx(expected, rel=1e-6, abs=2e-6)


def check_laplace(model, problem_of, start_of):
    for kind in ("restricted", "agh0", "marginal"):
        problem, dense, over_coef = problem_of(model), Structured(model), kind == "restricted"
        criterion = marginal_laplace(problem) if kind == "marginal" else at_joint_mode(problem, over_coef=over_coef)
        check(problem, criterion, lambda *at, k=kind, d=dense: d.laplace(k, *at), start_of, seeks_smoothness=over_coef)


@pytest.mark.parametrize(("n", "structure"), list(enumerate(PATTERNS * 2)))
def test_structures(n, structure, problem_of, start_of):
    """On the largest factor, and then on another."""
    random = f"{structure}(0 + visit|a)" if n < len(PATTERNS) else f"(1|a) + {structure}(0 + visit|b)"
    kind = KINDS[n % len(KINDS)]
    is_confounded = kind in ("gaussian", "ordinal") and n < len(PATTERNS) and structure not in ("ar1", "hetar1", "ou")
    check_laplace(model_of("poisson" if is_confounded else kind, random), problem_of, start_of)


@pytest.mark.parametrize("by_rows", [False, True])
@pytest.mark.parametrize("structure", ["us", "diag", *PATTERNS])
def test_correlated_residuals(structure, by_rows, problem_of, start_of, monkeypatch):
    monkeypatch.setattr(tolerances, "CANCELLATION", 1.0 if by_rows else 0.0)
    others = " + (1|b)" if "cs" in structure else " + (1|a) + s(z)" if structure == "ar1" else ""
    check_laplace(model_of("gaussian", f"{structure}(0 + visit|a){others}", dispersion="~0"), problem_of, start_of)


@pytest.mark.parametrize(
    ("right", "dispersion"),
    [
        *((f"{structure}(0 + visit|a)", "~0") for structure in ("us", *PATTERNS)),
        ("ar1(0 + visit|a) + (x|b)", "~0"),
        ("hetar1(0 + visit|a) + toep(0 + visit|b)", None),
    ],
)
def test_the_gaussian_hessian_is_the_slope_of_its_gradient(right, dispersion, problem_of, start_of):
    problem = problem_of(model_of("gaussian", right, dispersion=dispersion))
    x = problem.start + np.random.default_rng(1).uniform(0.1, 0.3, len(problem.start))
    surface = Surface(problem, problem.coordinates, at_joint_mode(problem, over_coef=True), Free.VARIANCES, x)
    point = surface.at_origin(1e-18, start_of(problem))
    axes = np.eye(len(point.x))
    search, _ = measure(Search(surface, point, axes), np.arange(len(axes)))
    assert search.point.hessian is not None
    slopes = [slope_of(lambda t, e=e: surface(point.x + t * e, 1e-18, point.state).gradient) for e in axes]
    assert_allclose(-search.information, slopes, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("structure", PATTERNS)
def test_a_structure_implies_the_covariance_of_its_textbook_formula(structure):
    model = model_of("gaussian", f"{structure}(0 + visit|a)", dispersion="~0")
    fit, (term,) = hlik.estimate(model), model.terms
    own = [one for one in term.parameters if not one.label.startswith("sd(")]
    values = [fit.extra[one.label] if structure == "ou" else fit.corr[one.effects] for one in own]
    sd = np.array(list(fit.sd.values()))
    assert (np.ptp(sd) < 1e-12) == (len(term.parameters) - len(own) == 1)
    assert_allclose(
        covariance_of(model, fit), np.outer(sd, sd) * pattern(structure, 4, values, (0, 1, 3, 7)), atol=1e-9
    )


@pytest.mark.parametrize("name", DISTRIBUTIONS)
@pytest.mark.parametrize(
    ("kind", "right", "factors", "keywords"),
    [
        ("poisson", "(1|a)", "a", {"zero": "~ z"}),
        ("binomial", "(1|a) + (1|b)", "a", {}),
        ("gaussian", "(1|a) + (1|b)", "b", {}),
        ("nbinom2", "(1|a) + (1|b) + s(z)", "ab", {}),
        ("weibull", "(0 + x|a) + (1|a) + (z|b)", "a", {}),
        ("ordinal", "(1|a) + (0 + z|b) + (1|b)", "b", {}),
    ],
)
def test_distributions(name, kind, right, factors, keywords, problem_of, start_of):
    check_laplace(model_of(kind, right, ranef_family=dict.fromkeys(factors, name), **keywords), problem_of, start_of)


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_quadrature_over_a_distribution(name, problem_of, start_of):
    problem = problem_of(model := model_of("binomial", "(1|a)", ranef_family=name))
    dense = Structured(model)
    check(problem, marginal_quadrature(problem, 4), lambda *at: dense.one_factor_quadrature(4, *at), start_of)


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_quadrature_beside_another_factor(name, problem_of, start_of):
    """With one node the value is Laplace's. With more, the gradient must be the slope of the value."""
    problem = problem_of(model := model_of("poisson", "(1|a) + (1|b)", ranef_family=name))
    check(problem, marginal_quadrature(problem, 1), lambda *at: Structured(model).laplace("marginal", *at), start_of)
    surface = Surface(problem, problem.coordinates, marginal_quadrature(problem, 4), Free.ALL, problem.start + 0.1)
    point = surface.at_origin(1e-18, start_of(problem))
    slopes = [slope_of(lambda t, e=e: surface(point.x + t * e, 1e-18, point.state).value) for e in np.eye(len(point.x))]
    assert_allclose(point.gradient, slopes, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_no_digit_is_lost_near_a_variance_of_zero(name, problem_of, start_of):
    """The gradient at the floor, where a gamma's shape is 1e9, is the limit of those above it."""
    problem = problem_of(model_of("poisson", "(1|a)", ranef_family=name))
    surface = Surface(problem, problem.coordinates, marginal_laplace(problem), Free.ALL, problem.start)
    floor, near = (
        surface(np.append(x, problem.start[1:]), 1e-18, start_of(problem)) for x in (problem.coordinates.lower[0], 1e-5)
    )
    assert_allclose(floor.gradient, near.gradient, rtol=1e-3, atol=1e-3)
    assert near.value - floor.value == pytest.approx(1e-5 * floor.gradient[0], rel=0.01)


def test_poisson_counts_with_gamma_effects_have_their_closed_form():
    model = model_of("poisson", "(1|a)", ranef_family="gamma")
    fit = hlik.estimate(model, "agh41")
    a, eta, codes = shape_of("gamma", fit.sd["a"] ** 2), model.X @ fit.coef, model.groups["a"]
    counts, means = np.bincount(codes, model.y), np.bincount(codes, np.exp(eta))
    by_level = gammaln(a + counts) - gammaln(a) + a * np.log(a) - (a + counts) * np.log(a + means)
    assert fit.loglik == pytest.approx(by_level.sum() + model.y @ eta - gammaln(model.y + 1).sum(), abs=1e-8)
    assert_allclose(fit.ranef["a"], np.log((a + counts) / (a + means)), atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "right", "keywords"),
    [
        ("poisson", "s(z) + (1|a) + (1|b)", {}),
        ("binomial", "s(z, k = 5) + s(I(x^2), k = 4) + (1|a)", {}),
        ("gaussian", "f + s(z, by = f) + (x|b)", {}),
        ("gamma", "s(z, by = I(x^2))", {}),
        ("ordinal", "s(z) + (1|a)", {}),
        ("poisson", "s(z) + (1|a)", {"zero": "~ x"}),
    ],
)
def test_smooths(kind, right, keywords, problem_of, start_of):
    check_laplace(model_of(kind, right, **keywords), problem_of, start_of)


def test_quadrature_with_a_smooth(problem_of, start_of):
    problem = problem_of(model := model_of("binomial", "s(z) + (1|a) + (1|b)"))

    def dense(Sigma, values, coef):
        return Dense(model).quadrature(4, Sigma, [], coef) - 0.5 * values["penalty"] @ coef**2

    check(problem, marginal_quadrature(problem, 4), dense, start_of)
