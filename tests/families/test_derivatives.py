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

NAMED = [family for links in FAMILIES.values() for family in links.values()]
EVERY = [family for family in NAMED if not (family.is_ordinal or family.takes_times)]  # see tests/wider for those
NONE = np.empty(0)
OTHERS = {"power": 1.4, "df": 9.0}


class Truncated:
    def __init__(self, whole):
        self.whole, self.counts = whole, np.arange(1, 400)[:, None]

    def logpmf(self, y):
        return self.whole.logpmf(y) - self.whole.logsf(0)

    def stats(self):
        mass = np.exp(self.logpmf(self.counts))
        mean = (self.counts * mass).sum(axis=0)
        return mean, ((self.counts - mean) ** 2 * mass).sum(axis=0)


class Tweedie:
    """A Poisson number of gamma amounts."""

    def __init__(self, mean, phi, p=OTHERS["power"]):
        self.rate, self.shape = mean ** (2 - p) / (phi * (2 - p)), (2 - p) / (p - 1)
        self.scale = phi * (p - 1) * mean ** (p - 1)

    def logpdf(self, y):
        j = np.arange(1, 1000).reshape(-1, *[1] * np.ndim(self.rate))
        amounts = stats.gamma.logpdf(np.where(y > 0, y, 1), j * self.shape, scale=self.scale)
        return np.where(y > 0, special.logsumexp(stats.poisson.logpmf(j, self.rate) + amounts, axis=0), -self.rate)

    def stats(self):
        return self.rate * self.shape * self.scale, self.rate * self.shape * (1 + self.shape) * self.scale**2


def lognormal(mean, sd):
    inflation = 1 + (sd / mean) ** 2
    return stats.lognorm(np.log(inflation) ** 0.5, scale=mean / inflation**0.5)


INVERSE_LINKS = {
    **{"logit": special.expit, "probit": special.ndtr, "cloglog": stats.gumbel_l.cdf},
    **{"log": np.exp, "identity": np.positive, "inverse": np.reciprocal},
}
SCIPY = {
    "poisson": lambda mean, n, phi: stats.poisson(mean),
    "binomial": lambda mean, n, phi: stats.binom(n, mean),
    "gaussian": lambda mean, n, phi: stats.norm(mean, phi),
    "student_t": lambda mean, n, phi: stats.t(OTHERS["df"], mean, phi),
    "gamma": lambda mean, n, phi: stats.gamma(phi**-2, scale=mean * phi**2),
    "lognormal": lambda mean, n, phi: lognormal(mean, phi),
    "tweedie": lambda mean, n, phi: Tweedie(mean, phi),
    "nbinom2": lambda mean, n, phi: stats.nbinom(phi, phi / (phi + mean)),
    "nbinom1": lambda mean, n, phi: stats.nbinom(mean / phi, 1 / (1 + phi)),
    "beta": lambda mean, n, phi: stats.beta(phi * mean, phi * (1 - mean)),
    "betabinomial": lambda mean, n, phi: stats.betabinom(n, phi * mean, phi * (1 - mean)),
    "truncated_poisson": lambda mean, n, phi: Truncated(stats.poisson(mean)),
    "truncated_nbinom2": lambda mean, n, phi: Truncated(stats.nbinom(phi, phi / (phi + mean))),
}


def scipy_distribution(family, trials, eta, phi):
    return SCIPY[family.name](INVERSE_LINKS[family.link.name](eta), np.int64(trials), phi)


def scipy_loglik(family, y, trials, eta, phi):
    distribution = scipy_distribution(family, trials, eta, phi)
    return distribution.logpmf(y) if family.is_discrete else distribution.logpdf(y)


def rows(family, phi, count=60):
    rng = np.random.default_rng(1)
    eta = np.append(0.0, rng.uniform(-2, 1.5, count - 1))
    eta = eta if family.mean_range is None else family.link.function(special.expit(eta))
    trials = rng.integers(2, 9, count) * 1.0 if family.takes_trials else np.ones(count)
    parameters = np.array([OTHERS.get(name, phi) for name in family.parameter_names])
    return family.simulate(rng, eta, trials, None, parameters), trials, eta, parameters


@pytest.mark.parametrize("family", EVERY, ids=repr)
@pytest.mark.parametrize("phi", [0.02, 1.7, 150.0])
def test_the_density_is_scipys_and_each_term_is_the_slope_of_another(family, phi):
    phi = {"gamma": min(phi, 3.0), "beta": max(phi, 1.0)}.get(family.name, phi)
    y, trials, eta, parameters = rows(family, phi)
    weights = np.linspace(0.5, 3, len(y))
    terms = family.derivatives(y, trials, weights, eta, parameters)
    if family.name == "gaussian":
        expected = scipy_loglik(family, y, trials, eta, phi / np.sqrt(weights)).sum()
    else:
        expected = weights @ scipy_loglik(family, y, trials, eta, phi)
    assert terms[LOGLIK].sum() + family.constant(y, trials, weights) == pytest.approx(expected, rel=1e-10)

    def slopes(by_eta, by_phi):
        """By Richardson's extrapolation, since a narrow density bends sharply."""
        at = [
            family.derivatives(y, trials, weights, eta + h * by_eta, parameters * np.exp(h * by_phi))[:3]
            for h in (1e-5, -1e-5, 2e-5, -2e-5)
        ]
        return (8 * (at[0] - at[1]) - (at[2] - at[3])) / 12e-5

    np.testing.assert_allclose(slopes(1, 0) * [[1], [-1], [1]], terms[1:4], rtol=1e-6, atol=1e-7)
    for axis, expected in zip(np.eye(len(parameters)), terms[4:].reshape(-1, 3, len(y)), strict=True):
        np.testing.assert_allclose(slopes(0, axis), expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("family", [family for family in EVERY if family.has_dispersion], ids=repr)
def test_a_row_with_a_dispersion_of_its_own_is_as_if_all_rows_had_it(family):
    y, trials, eta, parameters = rows(family, 1.7)
    logs = np.log([0.6, 1.7, 3.0])[np.arange(len(y)) % 3]
    found = family.derivatives(y, trials, None, eta, family.by_row(parameters, {"dispersion": logs}))
    for row in range(3):
        own = family.derivatives(y, trials, None, eta, np.append(np.exp(logs[row]), parameters[1:]))
        np.testing.assert_allclose(found[:, row::3], own[:, row::3], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("family", EVERY, ids=repr)
def test_moments_draws_and_deviance(family):
    phi = 0.6 if family.name == "gamma" else 0.1 if family.name == "lognormal" else 2.5
    y, trials, eta, parameters = rows(family, phi, count=6)
    mean, variance = scipy_distribution(family, trials, eta, phi).stats()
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
    if family.name == "lognormal":  # it holds the variance of log y
        normal = stats.norm.ppf(scipy_distribution(family, trials, eta, phi).cdf(y))
        return np.testing.assert_allclose(deviance, normal**2)
    if family.name == "gaussian":  # it is measured from μ = y, even where the link cannot reach that
        return np.testing.assert_allclose(deviance, (y - mean) ** 2 / variance)
    for i in range(3):

        def loglik(at, i=i):
            """For every real number, even if the link is not."""
            means = special.expit(at) if family.takes_trials else np.exp(at)
            at = at if family.mean_range is None else family.link.function(means)
            return np.nan_to_num(scipy_loglik(family, y[i], trials[i], at, phi), nan=-np.inf)

        grid = np.linspace(-24, 24, 49)
        near = grid[loglik(grid).argmax()]
        best = optimize.minimize_scalar(lambda at: min(-2 * loglik(at), 1e3), bounds=(near - 1, near + 1))
        assert deviance[i] == pytest.approx(
            -2 * scipy_loglik(family, y[i], trials[i], eta[i], phi) - best.fun, abs=1e-3
        )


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
    shared = np.ones(len(simpler.parameters))
    y = simpler.simulate(np.random.default_rng(3), eta, trials, None, shared)
    lower, upper = family.parameter_limits(y, trials)
    at_limit, expected = (
        one.derivatives(y, trials, None, eta, parameters)[LOGLIK] + one.constant(y, trials, None) / len(y)
        for one, parameters in ((family, np.append(shared, lower[-1] or upper[-1])), (simpler, shared))
    )
    assert np.abs(at_limit - expected).mean() < 1e-6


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


@pytest.mark.parametrize("family", [family for family in EVERY if family.can_separate], ids=repr)
def test_the_derivatives_stay_finite_where_a_row_is_fitted_exactly(family):
    """Or a GLM would stall before it had shown the separation."""
    _, trials, _, parameters = rows(family, 1.7, count=3)
    y = np.full(3, 1.0 * family.name.startswith("truncated"))
    assert np.isfinite(family.derivatives(y, trials, None, np.array([-50.0, -200.0, -300.0]), parameters)).all()
