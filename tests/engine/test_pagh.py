"""Penalized quadrature: its likelihood against brute force, its gradient against differences, and its estimates."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import expit, logsumexp

import hlik
import scenarios
from harness.run.streams import Streams
from hlik.core.laplace.mode import zero_effects
from hlik.core.parameters import Covariance, Parameters
from hlik.core.quadrature.two_factor import likelihood as two_factor
from hlik.estimators import optimized
from hlik.estimators.inference.bartlett import bartlett_factors
from hlik.estimators.methods.pagh import penalty
from hlik.estimators.profile import profile_intervals
from hlik.estimators.search.by_level import quadrature_by_level
from hlik.estimators.search.objectives import marginal_quadrature
from hlik.estimators.search.stages import Stages


def visits(seed, patients, facilities, intercept, sd, away=0.0, family="binomial"):
    """Each patient has one to five visits. The share `away` is at any facility, and the rest at the patient's own."""
    rng = np.random.default_rng(seed)
    patient = np.arange(patients).repeat(rng.integers(1, 6, patients))
    facility = np.where(
        rng.random(len(patient)) < away, rng.integers(facilities, size=len(patient)), patient % facilities
    )
    eta = intercept + rng.normal(0, sd[0], patients)[patient] + rng.normal(0, sd[1], facilities)[facility]
    y = rng.random(len(eta)) < expit(eta) if family == "binomial" else rng.poisson(np.exp(eta))
    return hlik.Model(y, np.ones((len(y), 1)), {"patient": patient, "facility": facility}, family)


def normal_grid(count):
    z = np.linspace(-7, 7, count)
    return z, stats.norm.logpdf(z) + np.log(z[1] - z[0])


def by_patient(model, eta, sd, nodes=141):
    """Each patient's log-integral, given the rest of each row's η along the last axis."""
    z, log_weight = normal_grid(nodes)
    eta, y = eta[..., None, :] + sd * z[:, None], model.y
    rows = y * eta - np.logaddexp(0, eta) if model.family == "binomial" else stats.poisson.logpmf(y, np.exp(eta))
    member = np.eye(model.levels["patient"])[model.groups["patient"]]
    return logsumexp(rows @ member + log_weight[:, None], axis=-2)


def nested_loglik(model, intercept, sd, nodes=141):
    z, log_weight = normal_grid(nodes)
    patients = by_patient(model, intercept + sd[1] * z[:, None] + np.zeros(len(model.y)), sd[0], nodes)
    count = model.levels["facility"]
    home = np.zeros(model.levels["patient"], dtype=int)
    home[model.groups["patient"]] = model.groups["facility"]
    member = np.eye(count)[home]
    return logsumexp(patients @ member + log_weight[:, None], axis=0).sum()


def crossed_loglik(model, intercept, sd):
    """On a full grid over the effects of all three facilities."""
    z, log_weight = normal_grid(23)
    at = np.array(list(product(range(len(z)), repeat=3)))
    patients = by_patient(model, intercept + sd[1] * z[at][:, model.groups["facility"]], sd[0], 29)
    return logsumexp(patients.sum(axis=1) + log_weight[at].sum(axis=1))


def evaluate(problem, criterion, intercept, sd):
    at = Parameters(Covariance(np.square(sd)), np.empty(0), np.linalg.solve(problem.screened.basis, [intercept]))
    return criterion(at, 1e-13, zero_effects(problem.data, at.coef)).value


@pytest.mark.parametrize(
    ("family", "intercept", "sd"),
    [("binomial", -4.0, (1.0, 2.0)), ("binomial", -6.0, (3.5, 3.0)), ("poisson", -2.0, (0.7, 1.5))],
)
def test_nested_likelihood_is_exact(problem_of, family, intercept, sd):
    model = visits(1, 36, 12, intercept, sd, family=family)
    problem, exact = problem_of(model), nested_loglik(model, intercept, sd, 201)
    assert evaluate(problem, quadrature_by_level(problem), intercept, sd) == pytest.approx(exact, abs=3e-4)
    assert abs(evaluate(problem, marginal_quadrature(problem, 100), intercept, sd) - exact) > 0.01


@pytest.mark.parametrize(("away", "sd"), [(0.3, (1.0, 2.0)), (1.0, (0.5, 2.0)), (1.0, (1.5, 2.0))])
def test_crossed_likelihood_is_near_brute_force(problem_of, away, sd):
    model = visits(2, 12, 3, -3.0, sd, away)
    model = replace(model, y=np.arange(len(model.y)) == 4)  # one event, so that two facilities have none
    problem, exact = problem_of(model), crossed_loglik(model, -4.0, sd)
    error = evaluate(problem, quadrature_by_level(problem), -4.0, sd) - exact
    laplace_error = evaluate(problem, marginal_quadrature(problem, 100), -4.0, sd) - exact
    assert abs(error) < min(0.005, abs(laplace_error) / 2)


def test_crossed_normal_likelihood_is_exact(simulate, problem_of):
    model = simulate("gaussian", rows=90)
    problem = problem_of(model)
    at = Parameters(Covariance(np.array([0.5, 1.3])), np.array([0.8]), np.array([0.2, -0.1, 0.3]))
    covariance = 0.8**2 * np.eye(90)
    for variance, codes in zip(at.covariance.variances, model.groups.values(), strict=True):
        covariance += variance * (codes[:, None] == codes)
    exact = stats.multivariate_normal.logpdf(
        model.y, model.offset + model.X @ problem.screened.basis @ at.coef, covariance
    )
    found = quadrature_by_level(problem)(at, 1e-13, zero_effects(problem.data, at.coef))
    assert found.value == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize("case", ["nested", "crossed", "poisson", "nbinom2", "weights", "in blocks"])
def test_gradient_matches_differences(simulate, problem_of, monkeypatch, case):
    if case in ("nested", "crossed"):
        model = visits(3, 80, 10, -3.0, (1.5, 1.5), away=0.5 * (case == "crossed"))
    else:
        model = simulate("nbinom2" if case == "nbinom2" else "poisson", rows=100, intercept=-1.0)
    if case == "weights":
        model = replace(model, weights=np.linspace(0.5, 2.0, 100))
    if case == "in blocks":
        monkeypatch.setattr(two_factor, "BLOCK_ENTRIES", 500)
        monkeypatch.setattr(two_factor, "KEPT_ENTRIES", 0)
    problem = problem_of(model)
    criterion, extra = quadrature_by_level(problem), len(problem.screened.glm.family)

    def at(x, start):
        return criterion(Parameters(Covariance(x[:2]), np.exp(x[2 : 2 + extra]), x[2 + extra :]), 1e-15, start)

    x = np.concatenate([[1.7, 2.2], [0.9] * extra, problem.screened.glm.coef - 0.3])
    found = at(x, zero_effects(problem.data, x[2 + extra :]))
    differences = [(at(x + h, found.state).value - at(x - h, found.state).value) / 2e-5 for h in 1e-5 * np.eye(len(x))]
    gradient = np.concatenate([found.by_covariance.diagonal(), found.by_log_family, found.by_coef])
    assert gradient == pytest.approx(differences, abs=1e-6)


def test_penalty_gradient_with_correlated_effects():
    axes, variances = np.array([[1.0, 0.0], [0.7, 1.0]]), np.array([2.0, 0.3])
    change = 1e-6 * np.array([[0.4, -1.0], [-1.0, 0.8]])

    def value(along_axes):
        values, vectors = np.linalg.eigh(axes @ along_axes @ axes.T)
        return penalty(Covariance(values, vectors), 1.5)[0]

    difference = (value(np.diag(variances) + change) - value(np.diag(variances) - change)) / 2
    assert np.vdot(penalty(Covariance(variances, axes), 1.5)[1], change) == pytest.approx(difference, rel=1e-6)


def test_estimate_maximizes_the_penalized_likelihood():
    model = visits(4, 40, 8, -3.0, (1.0, 1.0))

    def loss(x):
        return -nested_loglik(model, x[0], np.exp(x[1:]), 41) - np.sum(0.5 * x[1:] - 1.5 * np.log1p(np.exp(2 * x[1:])))

    best, found = optimize.minimize(loss, [-3.0, 0.0, 0.0]).x, hlik.estimate(model, "pagh")
    assert (found.status, found.criterion) == ("converged", "quadrature by level")
    assert [*found.coef, *found.sd.values()] == pytest.approx([best[0], *np.exp(best[1:])], abs=1e-3)
    assert found.loglik == pytest.approx(nested_loglik(model, found.coef[0], list(found.sd.values())), abs=1e-4)


@pytest.mark.parametrize("method", ["agh25", "pagh"])
def test_random_effects_are_the_modes_of_their_own_likelihood(method):
    model = visits(5, 300, 4, -5.0, (2.5, 1.0), away=0.2)
    found = hlik.estimate(model, method)
    (patient, facility), (u, v), (sd_u, sd_v) = model.groups.values(), found.ranef.values(), found.sd.values()

    def log_posterior(v):
        return by_patient(model, found.coef[0] + v[facility], sd_u).sum() - 0.5 * v @ v / sd_v**2

    slopes = [(log_posterior(v + h) - log_posterior(v - h)) / 2e-4 for h in 1e-4 * np.eye(4)]
    assert slopes == pytest.approx(np.zeros(4), abs=0.01)
    residuals = model.y - expit(found.coef[0] + u[patient] + v[facility])
    assert np.bincount(patient, residuals) == pytest.approx(u / sd_u**2, abs=1e-6)
    assert residuals.sum() > 1  # so the joint mode, at which these are v / σ² by facility, lies well above


@pytest.mark.parametrize("events", [[0], [0, 1], list(range(12))], ids=["one", "one patient", "first patients"])
@pytest.mark.parametrize("away", [0.0, 1.0])
def test_hardly_any_events_give_an_estimate_inside_the_range(events, away):
    model = visits(6, 200, 40, -5.0, (1.0, 1.0), away)
    found = hlik.estimate(replace(model, y=np.isin(np.arange(len(model.y)), events)), "pagh", check_laplace=True)
    assert (found.status, found.warnings) == ("converged", ())
    assert all(0.1 < sd < 20 for sd in found.sd.values())


def test_order_of_rows_and_labels_does_not_matter():
    model, rng = visits(7, 150, 10, -3.0, (1.0, 1.0), away=0.4), np.random.default_rng(0)
    order = rng.permutation(len(model.y))
    groups = {name: rng.permutation(codes.max() + 1)[codes[order]] for name, codes in model.groups.items()}
    first, second = hlik.estimate(model, "pagh"), hlik.estimate(replace(model, y=model.y[order], groups=groups), "pagh")
    assert second.coef == pytest.approx(first.coef, abs=1e-5)
    assert second.sd == pytest.approx(first.sd, abs=1e-5)


def test_units_do_not_matter(simulate):
    model = simulate("gaussian")
    x = model.X[:, 1]

    def fit(scale, slope):
        term = hlik.Term("g1", np.column_stack([np.ones(len(x)), slope]), ["(Intercept)", "x"])
        return hlik.estimate(replace(model, y=scale * model.y, offset=scale * model.offset, terms=[term]), "pagh")

    plain, scaled = fit(1.0, x), fit(1e3, 50 + 7 * x)
    assert plain.status == scaled.status == "converged"
    assert scaled.coef / 1e3 == pytest.approx(plain.coef, abs=1e-4)
    assert scaled.sd["x|g1"] * 7 / 1e3 == pytest.approx(plain.sd["x|g1"], rel=1e-3)


@pytest.mark.parametrize("sizes", [(40,), (40, 8, 5)])
def test_other_models_get_the_nodes_they_need(simulate, sizes):
    models = (simulate("binomial", sizes, rows=160, sd=sd, intercept=-1.0, trials=1) for sd in (0.2, 3.0))
    mild, wide = (hlik.estimate(model, "pagh") for model in models)
    assert mild.status == wide.status == "converged"
    assert 1 < int(mild.criterion.split()[1]) < int(wide.criterion.split()[1])


def test_the_penalty_fades(simulate):
    model = simulate("poisson", (600, 60), rows=4000)
    penalized, plain = hlik.estimate(model, "pagh"), hlik.estimate(model, "agh9")
    assert np.abs((penalized.coef - plain.coef) / plain.se).max() < 0.05
    assert all(abs(penalized.sd[name] - plain.sd[name]) < 0.15 * plain.sd_se[name] for name in plain.sd)


def test_a_slope_on_the_largest_factor_is_refused(simulate):
    model = simulate()
    with pytest.raises(hlik.InputError, match=r"pagh cannot fit.*g0.*Use hl11"):
        hlik.estimate(replace(model, terms=[hlik.Term("g0", model.X[:, :2], ["(Intercept)", "x"])]), "pagh")


def test_a_failure_by_level_falls_back_on_laplace_and_says_so(monkeypatch):
    monkeypatch.setattr(two_factor, "MAX_ENTRIES", 0)
    model = visits(8, 200, 40, -5.0, (1.0, 1.0))
    events = np.isin(model.groups["facility"], [0, 1]) & (np.arange(len(model.y)) % 2 == 0)
    found = hlik.estimate(replace(model, y=events), "pagh", check_laplace=True)
    assert found.status == "converged"
    assert found.criterion != "quadrature by level"
    assert "2 of the 40 levels of facility" in found.warnings[-1]


def test_an_interval_is_the_unpenalized_profile():
    """Against brute force. Bartlett's factor for the SD of eight levels lies between 1 and 1 + 11/48."""
    model = visits(4, 40, 8, -3.0, (1.0, 1.0))
    found = profile_intervals(model, hlik.estimate(model, "pagh"))

    def best(loglik, start):
        return -optimize.minimize(lambda x: -loglik(x), start, tol=1e-3).fun

    top = best(lambda x: nested_loglik(model, x[0], x[1:]), [-3.0, 1.0, 1.0])
    for limit in found["sd(facility)"]:
        there = best(lambda x, sd=limit: nested_loglik(model, x[0], [x[1], sd]), [-3.0, 1.0])
        assert 3.84 < 2 * (top - there) < 3.84 * (1 + 11 / 48)
    assert found["sd(patient)"][0] == 0
    assert 2 * (top - best(lambda x: nested_loglik(model, x[0], [0, x[1]]), [-3.0, 1.0])) < 3.84


def test_intervals_allow_for_few_levels():
    """Five well-measured groups are five normal values, whose mean has the t interval."""
    rng = np.random.default_rng(9)
    group = np.arange(5).repeat(200)
    y = rng.normal(0, 2, 5)[group] + rng.normal(size=1000)
    model, means = hlik.Model(y, np.ones((1000, 1)), {"g": group}, "gaussian"), y.reshape(5, -1).mean(axis=1)
    lower, upper = profile_intervals(model, hlik.estimate(model, "pagh"), names=["x0"])["x0"]
    coverage = 1 - 2 * stats.t.sf((upper - lower) / 2 / stats.sem(means), 4)
    assert coverage == pytest.approx(0.95, abs=0.012)  # the plain profile has 0.90


def paper_data(name, replicate):
    (scenario,) = scenarios.select(name)
    return scenario.simulate(Streams(1, name, replicate).data()).model


def test_a_limit_where_the_profile_is_convex():
    """Four events. Near this limit the best σ facility leaves zero, and the profile bends the other way."""
    model = paper_data("lessvar-nested-100", 49)
    lower, upper = profile_intervals(model, hlik.estimate(model, "pagh"), names=["(Intercept)"])["(Intercept)"]

    def best(loglik, *starts):
        return max(-optimize.minimize(lambda x: -loglik(x), start, tol=1e-3).fun for start in starts)

    top = best(lambda x: nested_loglik(model, x[0], x[1:], 61), [-5.0, 0.3, 0.3])
    there = best(lambda sd: nested_loglik(model, upper, sd, 61), [0.1, 0.1], [0.1, 1.5])
    assert lower < upper
    with optimized(model, "pagh", Stages("pagh", False), 1, None) as (problem, found):
        cut_off = 3.84 * bartlett_factors(problem, found)["(Intercept)"]
    assert 2 * (top - there) == pytest.approx(cut_off, abs=0.1)


def test_one_event_leaves_the_intercept_and_the_sds_unbounded():
    model = paper_data("lessvar-morecrossed-100", 34)
    found = profile_intervals(model, hlik.estimate(model, "pagh"))
    assert model.y.sum() == 1
    assert found["sd(patient)"] == found["sd(facility)"] == (0, np.inf)
    assert found["(Intercept)"][0] == -np.inf
    assert np.log(1 / len(model.y)) < found["(Intercept)"][1] < np.log(10 / len(model.y))


def test_quadrature_that_runs_away_is_not_converged_where_pagh_has_an_estimate():
    model = paper_data("lessvar-morecrossed-100", 97)
    assert hlik.estimate(model, "agh9").status == "not_converged"
    assert hlik.estimate(model, "pagh").status == "converged"
