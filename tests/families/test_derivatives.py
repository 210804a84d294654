"""Each family against SciPy's distribution, and its derivatives against JAX and exact arithmetic."""

import pickle
from decimal import Decimal, localcontext

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special as jax_special
from jax.scipy import stats as jax_stats
from scipy import optimize, special, stats

from hlik.families import FAMILIES, find_family
from hlik.families.automatic import Automatic
from hlik.families.derivatives import LOGLIK, LOGLIK_BY_PHI

EVERY = [family for links in FAMILIES.values() for family in links.values()]
NONE = np.empty(0)


class TruncatedPoisson:
    def __init__(self, rate):
        self.rate, self.counts = rate, np.arange(1, 200)[:, None]

    def logpmf(self, y):
        return stats.poisson.logpmf(y, self.rate) - stats.poisson.logsf(0, self.rate)

    def stats(self):
        mass = np.exp(self.logpmf(self.counts))
        mean = (self.counts * mass).sum(axis=0)
        return mean, ((self.counts - mean) ** 2 * mass).sum(axis=0)


RISKS = {"logit": special.expit, "probit": special.ndtr, "cloglog": stats.gumbel_l.cdf}
SCIPY = {
    "poisson": lambda eta, n, phi, link: stats.poisson(np.exp(eta)),
    "binomial": lambda eta, n, phi, link: stats.binom(n, RISKS[link](eta)),
    "gaussian": lambda eta, n, phi, link: stats.norm(eta, phi),
    "gamma": lambda eta, n, phi, link: stats.gamma(phi**-2, scale=np.exp(eta) * phi**2),
    "nbinom2": lambda eta, n, phi, link: stats.nbinom(phi, phi / (phi + np.exp(eta))),
    "nbinom1": lambda eta, n, phi, link: stats.nbinom(np.exp(eta) / phi, 1 / (1 + phi)),
    "beta": lambda eta, n, phi, link: stats.beta(phi * special.expit(eta), phi * special.expit(-eta)),
    "betabinomial": lambda eta, n, phi, link: stats.betabinom(n, phi * special.expit(eta), phi * special.expit(-eta)),
    "truncated_poisson": lambda eta, n, phi, link: TruncatedPoisson(np.exp(eta)),
}


def scipy_loglik(family, y, trials, eta, phi):
    distribution = SCIPY[family.name](eta, np.int64(trials), phi, family.link.name)
    return distribution.logpmf(y) if family.is_discrete else distribution.logpdf(y)


def rows(family, phi, count=60):
    rng = np.random.default_rng(1)
    eta = np.append(0.0, rng.uniform(-2, 1.5, count - 1))
    trials = rng.integers(2, 9, count) * 1.0 if family.takes_trials else np.ones(count)
    parameters = np.full(len(family.parameter_names), phi)
    return family.simulate(rng, eta, trials, None, parameters), trials, eta, parameters


@pytest.mark.parametrize("family", EVERY, ids=repr)
@pytest.mark.parametrize("phi", [0.02, 1.7, 150.0])
def test_the_density_is_scipys_and_each_term_is_the_slope_of_another(family, phi):
    phi = {"gamma": min(phi, 3.0), "beta": max(phi, 1.0)}.get(family.name, phi)
    y, trials, eta, parameters = rows(family, phi)
    weights = np.linspace(0.5, 3, len(y))
    terms = family.derivatives(y, trials, weights, eta, parameters)
    if family.is_linear:
        expected = stats.norm.logpdf(y, eta, phi / np.sqrt(weights)).sum()
    else:
        expected = weights @ scipy_loglik(family, y, trials, eta, phi)
    assert terms[LOGLIK].sum() + family.constant(y, trials, weights) == pytest.approx(expected, rel=1e-10)

    def slopes(by_eta, by_phi):
        above, below = (
            family.derivatives(y, trials, weights, eta + h * by_eta, parameters * np.exp(h * by_phi))
            for h in (1e-5, -1e-5)
        )
        return (above - below)[:3] / 2e-5

    np.testing.assert_allclose(slopes(1, 0) * [[1], [-1], [1]], terms[1:4], rtol=1e-6, atol=1e-7)
    if family.has_dispersion:
        np.testing.assert_allclose(slopes(0, 1), terms[4:], rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("family", EVERY, ids=repr)
def test_moments_draws_and_deviance(family):
    phi = 0.6 if family.name == "gamma" else 2.5
    y, trials, eta, parameters = rows(family, phi, count=6)
    mean, variance = SCIPY[family.name](eta, np.int64(trials), phi, family.link.name).stats()
    np.testing.assert_allclose(trials * family.mean(eta, parameters), mean, rtol=1e-10)
    np.testing.assert_allclose(family.variance(eta, trials, parameters), variance, rtol=1e-10)
    np.testing.assert_allclose(family.link.function(family.link.inverse(eta)), eta, atol=1e-10)

    many = family.simulate(np.random.default_rng(2), np.tile(eta, 20_000), np.tile(trials, 20_000), None, parameters)
    errors = many.reshape(-1, 6) - mean
    for moment in (errors, errors**2 - variance):
        assert np.all(np.abs(moment.mean(axis=0)) < 4.5 * stats.sem(moment))
    if family.is_discrete:
        zeros = np.mean(many.reshape(-1, 6) == 0, axis=0)
        np.testing.assert_allclose(family.zero_probability(eta, trials, parameters), zeros, atol=0.015)

    deviance = family.unit_deviance(y, trials, eta, parameters) / family.scale(parameters)
    for i in range(3):

        def minus_twice(at, i=i):
            return min(-2 * scipy_loglik(family, y[i], trials[i], at, phi), 1e3)

        grid = np.linspace(-24, 24, 49)
        near = grid[np.nan_to_num(scipy_loglik(family, y[i], trials[i], grid, phi), nan=-np.inf).argmax()]
        best = optimize.minimize_scalar(minus_twice, bounds=(near - 1, near + 1))
        assert deviance[i] == pytest.approx(minus_twice(eta[i]) - best.fun, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "link", "phi", "density"),
    [
        ("binomial", "logit", None, lambda y, eta: y * eta - 3 * jnp.logaddexp(0.0, eta)),
        (
            "binomial",
            "probit",
            None,
            lambda y, eta: y * jax_special.log_ndtr(eta, 8) + (3 - y) * jax_special.log_ndtr(-eta, 8),
        ),
        ("binomial", "cloglog", None, lambda y, eta: y * jnp.log(-jnp.expm1(-jnp.exp(eta))) - (3 - y) * jnp.exp(eta)),
        ("gamma", "log", 0.3, lambda y, eta, phi: jax_stats.gamma.logpdf(y, phi**-2, scale=jnp.exp(eta) * phi**2)),
    ],
)
def test_closed_forms_match_jax_far_into_the_tails(name, link, phi, density):
    eta = np.linspace(-30, 30 if link in ("logit", "probit") else 5, 1000)
    y, trials = np.arange(1000.0) % 4 + (name == "gamma"), np.full(1000, 3.0)
    point = y, trials, None, eta, np.array([phi]) if phi else NONE
    closed, automatic = find_family(name, link).derivatives(*point), find_family(density).derivatives(*point)
    np.testing.assert_allclose(closed[1:], automatic[1:], rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(closed[0] - (np.log(y) if phi else 0), automatic[0], rtol=1e-11, atol=1e-11)


def test_the_normal_hazard_is_exact_to_rounding():
    x = np.append(np.linspace(0, 12, 500), np.geomspace(12, 1e6, 100))
    ones = np.ones(len(x))
    hazard = find_family("binomial", "probit").derivatives(ones, ones, None, -x, NONE)[1]
    np.testing.assert_allclose(hazard, np.sqrt(2 / np.pi) / special.erfcx(x / np.sqrt(2)), rtol=2e-14)


def exact_loglik(name, y, n, eta, log_phi):
    def rising(count, k):
        product = Decimal(1)
        for j in range(count):
            product *= k + j
        return product.ln()

    phi, mean = log_phi.exp(), eta.exp()
    if name == "betabinomial":
        return rising(y, phi * mean / (1 + mean)) + rising(n - y, phi / (1 + mean)) - rising(n, phi)
    size = phi if name == "nbinom2" else mean / phi
    return rising(y, size) + y * (mean / (mean + size)).ln() - size * (1 + mean / size).ln()


@pytest.mark.parametrize("name", ["nbinom2", "nbinom1", "betabinomial"])
@pytest.mark.parametrize(("count", "eta"), [(0, -1.0), (1, 0.5), (5, 1.0), (64, 4.0), (65, 4.0), (900, 6.5)])
def test_the_slopes_in_the_dispersion_keep_their_digits_up_to_its_limit(name, count, eta):
    family, y, trials = find_family(name), np.array([count * 1.0]), np.array([count + 7.0])
    (lower,), (upper,) = family.parameter_limits(y, trials)
    limit = lower or upper
    for phi in np.geomspace(0.01 if name != "nbinom1" else 100, limit, 6):
        with localcontext(prec=70):
            h = Decimal("1e-12")

            def by_phi(shift, phi=phi, h=h):
                at = name, count, count + 7, Decimal(eta) + shift
                return (exact_loglik(*at, Decimal(phi).ln() + h) - exact_loglik(*at, Decimal(phi).ln() - h)) / (2 * h)

            below, middle, above = by_phi(-h), by_phi(0), by_phi(h)
            exact = [float(v) for v in (middle, (above - below) / (2 * h), (2 * middle - above - below) / h**2)]
        terms = family.derivatives(y, trials, None, np.array([eta]), np.array([phi]))[:, 0]
        np.testing.assert_allclose(terms[LOGLIK_BY_PHI:], exact, rtol=1e-7, atol=1e-9 * np.abs(exact).max())


@pytest.mark.parametrize("family", [family for family in EVERY if family.limit_family], ids=repr)
@pytest.mark.parametrize("scale", [1, 10_000])
def test_at_its_limit_a_family_is_the_simpler_one(family, scale):
    simpler = find_family(family.limit_family)
    trials = np.full(200, 5.0 * scale)
    eta = np.linspace(-1, 1, 200) + (0 if family.takes_trials else np.log(scale))
    y = simpler.simulate(np.random.default_rng(3), eta, trials, None, NONE)
    lower, upper = family.parameter_limits(y, trials)
    at_limit = family.derivatives(y, trials, None, eta, lower if lower[0] else upper)
    assert np.abs(at_limit[LOGLIK] - simpler.derivatives(y, trials, None, eta, NONE)[LOGLIK]).mean() < 1e-6


def test_a_users_density_may_have_several_parameters():
    def student(y, eta, scale, df, unused=3):
        return jax_stats.t.logpdf(y, df, eta, scale)

    family, y, eta = find_family(student), np.linspace(-4, 4, 9), np.full(9, 0.3)
    assert family.parameter_names == ("dispersion", "df")
    terms = family.derivatives(y, y, None, eta, np.array([1.5, 4.0]))
    above, below = (stats.t.logpdf(y, 4 * np.exp(h), eta, 1.5) for h in (1e-5, -1e-5))
    assert terms.shape == (10, 9)
    np.testing.assert_allclose(terms[LOGLIK_BY_PHI + 3], (above - below) / 2e-5, atol=1e-8)


@pytest.mark.parametrize("family", EVERY, ids=repr)
def test_a_family_that_has_been_used_can_be_pickled(family):
    y, trials, eta, parameters = rows(family, 1.0)
    family.derivatives(y, trials, None, eta, parameters)
    copy = pickle.loads(pickle.dumps(family))
    assert (copy.name, copy.link) == (family.name, family.link)
    assert not isinstance(copy, Automatic) or "derivatives" not in vars(copy)


def test_a_family_written_for_version_0_2_may_define_and_call_terms():
    poisson = find_family("poisson", None)

    class Doubled(type(poisson)):
        def terms(self, *arguments):
            return 2 * super().terms(*arguments)

    arguments = np.array([0.0, 3.0]), np.ones(2), None, np.array([0.1, 0.2]), NONE
    assert np.array_equal(Doubled().derivatives(*arguments), 2 * poisson.terms(*arguments))
