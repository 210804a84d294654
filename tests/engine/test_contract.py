"""What every family and every covariance structure owes its users. A new one is tested here without an edit.

The toys are known to this file alone. They show that nothing else needs to know a structure or a family by name.
"""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hlik
import methods
import scenarios
from harness.run import rows
from hlik import support
from hlik.covariance import BY_NAME, Structure, VarianceScale
from hlik.families import FAMILIES, find_family
from hlik.families.automatic import Automatic
from hlik.families.links import IDENTITY
from hlik.formula import build
from hlik.parameters import Kind, Parameter
from methods._catalog import Catalog
from methods._registry import REGISTERED
from scenarios.pilot import Pilot

VISITS, COEF = 4, np.array([0.2, 0.3])
LEAST_RHO, MOST_RHO = 0.02, 0.95


class Lagged(Structure):
    """Σᵢⱼ = σ²ρ^|i − j| = LDLᵀ, with only the methods that a structure must have."""

    def __init__(self, scale):
        super().__init__(scale)
        self.lags = np.subtract.outer(*[np.arange(len(scale.noise))] * 2)
        self.lower, self.upper = np.array([scale.bounds[0][0], LEAST_RHO]), np.array([scale.bounds[1][0], MOST_RHO])

    @staticmethod
    def whitening(R):
        return np.eye(len(R)) / np.linalg.norm(R, axis=0).mean()

    @staticmethod
    def components(k):
        lags = abs(np.subtract.outer(range(k), range(k)))
        return np.array([0.5**lags, lags * 0.5**lags])

    def start(self, variances):
        return np.array([self.scale.of(variances)[0], 0.2])

    def factor(self, theta):
        variance, rho = self.scale.noise[0] * np.expm1(theta[0]), theta[1]
        return variance * np.where(self.lags[0] == 0, 1.0, 1 - rho**2), np.tril(rho ** abs(self.lags))

    def adjoint(self, theta, variances, G):
        inverse, lags, rho = np.linalg.inv(self.factor(theta)[1]), abs(self.lags), theta[1]
        by_matrix = inverse.T @ G @ inverse * rho**lags
        return np.array(
            [by_matrix.sum() * (variances[0] + self.scale.noise[0]), (by_matrix * lags).sum() * variances[0] / rho]
        )

    def information(self, theta, variances, G, of_variances):
        return np.full(2, of_variances @ (variances + self.scale.noise) ** 2)

    def rescaled(self, theta, reliability):
        return None

    def matters(self, theta):
        return np.array([True, theta[0] > self.lower[0]])


class Decay(Lagged):
    """The same, reported by the rate −log ρ."""

    @classmethod
    def parameters(cls, effects):
        def rate(covariance):
            gradient = np.zeros_like(covariance)
            gradient[0, 0], gradient[[0, 1], [1, 0]] = 1 / covariance[0, 0], -0.5 / covariance[0, 1]
            return -np.log(covariance[0, 1] / covariance[0, 0]), gradient

        limits = -math.log(MOST_RHO), -math.log(LEAST_RHO)
        own = Parameter(
            label="rate", kind=Kind.STRUCTURE, title="decay", range=limits, effects=effects, of_covariance=rate
        )
        return Parameter.sd(*effects), own


class HeavyTails(Automatic):
    """Student's t, whose second parameter has a range."""

    name = "heavy_tails"
    link = IDENTITY
    parameter_names = ("dispersion", "df")
    ranges = {"df": (2.0, 15.0)}  # noqa: RUF012
    eta_has_units = True

    def log_density(self, y, trials, eta, scale, df):
        import jax.numpy as jnp

        from hlik.families.jax_special import log_gamma

        level = log_gamma((df + 1) / 2) - log_gamma(df / 2) - 0.5 * jnp.log(df * math.pi * scale**2)
        return level - (df + 1) / 2 * jnp.log1p(((y - eta) / scale) ** 2 / df)

    def simulate(self, rng, eta, trials, weights, parameters):
        return eta + parameters[0] * rng.standard_t(parameters[1], len(eta))


TOY_STRUCTURES = {"lagged": Lagged, "decay": Decay}
TOY_FAMILIES = {HeavyTails.name: {"identity": HeavyTails()}}
CASES = [
    *((family, link, "scalar") for family, links in (FAMILIES | TOY_FAMILIES).items() for link in links),
    *(("gaussian", "identity", structure) for structure in BY_NAME | TOY_STRUCTURES if structure != "scalar"),
    ("poisson", "log", "decay"),
    ("heavy_tails", "identity", "decay"),
]


@pytest.fixture(scope="module", autouse=True)
def toys():
    with pytest.MonkeyPatch.context() as patch:
        for table, added in ((BY_NAME, TOY_STRUCTURES), (FAMILIES, TOY_FAMILIES)):
            for name, toy in added.items():
                patch.setitem(table, name, toy)
        yield


def matrix_at(structure, theta):
    variances, axes = structure.factor(theta)
    return np.diag(variances) if axes is None else axes * variances @ axes.T


class Trial:
    """A table drawn from known parameters, without any of the code that reports or simulates a fit."""

    def __init__(self, family, link, structure, groups=40, repeats=6):
        rng, k = np.random.default_rng(0), 1 if structure == "scalar" else VISITS
        self.family = find_family(family, link)
        self.values = np.array(
            [math.sqrt(math.prod(p.range)) if p.range[1] < math.inf else 1.5 for p in self.family.parameters]
        )
        self.structure = BY_NAME[structure](VarianceScale(np.ones(k), 1e4))
        start = self.structure.start(np.full(k, 0.25 if k == 1 else 1.0))
        self.theta = np.where(self.structure.is_variance, start, np.minimum(start + 0.4, self.structure.upper))
        self.matrix = matrix_at(self.structure, self.theta)

        group, visit, _ = np.indices((groups, VISITS, repeats)).reshape(3, -1)
        x, trials = rng.normal(size=len(group)), np.full(len(group), 5.0 if self.family.takes_trials else 1.0)
        effects = rng.multivariate_normal(np.zeros(k), self.matrix, groups, method="cholesky")
        y = self.family.simulate(rng, COEF[0] + COEF[1] * x + effects[group, visit % k], trials, None, self.values)
        self.table = pd.DataFrame({"y": y, "n": trials, "x": x, "visit": pd.Categorical(visit), "g": group})
        function = {"unstructured": "us", "diagonal": "diag"}.get(structure, structure)
        term = "(1|g)" if k == 1 else f"{function}(0 + visit|g)"
        self.formula = f"{'cbind(y, n - y)' if self.family.takes_trials else 'y'} ~ x + {term}"

    def fit(self, method="agh1", **columns):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hlik.FitWarning)
            return hlik.fit(
                self.formula, self.table.assign(**columns), self.family.name, method, link=self.family.link.name
            )

    @property
    def model(self):
        return build(self.formula, self.table, family=self.family.name, link=self.family.link.name).model


def every_estimate(fit):
    table = pd.concat([fit.coef_table(), fit.variance_table()])[["estimate", "se"]]
    return table.set_axis(fit.confint("wald").index)


@pytest.mark.parametrize(("family", "link", "structure"), CASES)
def test_the_contract(family, link, structure, tmp_path):
    trial = Trial(family, link, structure)
    fit = trial.fit()
    assert fit.status == "converged"
    found = every_estimate(fit)

    # It counts the directions in which Σ can move.
    moves = [
        (matrix_at(trial.structure, trial.theta + 1e-6 * axis) - trial.matrix).ravel()
        for axis in np.eye(len(trial.theta))
    ]
    count = len(COEF) + np.linalg.matrix_rank(moves, tol=1e-9) + len(trial.values)
    assert fit.parameters == len(found) == count
    assert fit.aic == pytest.approx(2 * count - 2 * fit.loglik)
    assert fit.solution.joint_cov.labels == tuple(found.index)
    assert_allclose(np.sqrt(fit.solution.joint_cov.matrix.diagonal()), found.se)

    # It finds the truth.
    assert (abs(fit.coef - COEF) < 4 * fit.se).all()
    assert (abs(fit.sd - np.sqrt(trial.matrix.diagonal())) < 4 * fit.sd_se).all()
    correlations = trial.matrix / np.sqrt(np.outer(*[trial.matrix.diagonal()] * 2))
    if len(fit.corr):
        assert (abs(fit.corr - correlations[np.triu_indices(VISITS, 1)]) < 4 * fit.corr_se).all()
    own = found.loc[list(trial.family.parameter_names)]
    assert (abs(own.estimate - trial.values) < 4 * own.se).all()

    # It draws effects with the covariance that it reports, and finds its own estimates in what it draws.
    simulator, rng = fit.simulator(), np.random.default_rng(1)
    drawn = np.hstack([list(simulator.draw_effects(rng).values()) for _ in range(500)])
    assert_allclose(np.cov(drawn), fit.ranef_cov["g"], atol=0.04 * fit.sd.max() ** 2)
    again = every_estimate(trial.fit(y=fit.simulate(2)))
    assert (abs(again.estimate - found.estimate) < 4 * np.maximum(again.se, found.se)).all()

    # With this much data, each profile is about Wald's interval.
    profile, wald = fit.confint(), fit.confint("wald")
    assert ((profile.lower < found.estimate) & (found.estimate < profile.upper)).all()
    assert (abs(profile - wald).max(axis=1) < 0.25 * (wald.upper - wald.lower)).all()

    fit.save(tmp_path / "fit")
    loaded = hlik.load(tmp_path / "fit")
    assert loaded.summary() == fit.summary()
    assert loaded.solution.joint_cov.labels == fit.solution.joint_cov.labels
    assert np.array_equal(loaded.solution.joint_cov.matrix, fit.solution.joint_cov.matrix)
    assert loaded.simulate(2, data=trial.table).equals(fit.simulate(2))

    # Its means, averages and predictions are those of what it draws.
    draws = np.array([simulator.draw(rng) for _ in range(200)]) / trial.table.n.to_numpy()
    assert fit.averages().table.estimate[0] == pytest.approx(draws.mean(), abs=4 * draws.mean(axis=1).std() / 200**0.5)
    limits = fit.predict(trial.table[:3], random=False, interval="prediction", level=0.8)
    assert ((limits.lower.to_numpy() <= draws[:, :3]) & (draws[:, :3] <= limits.upper.to_numpy())).mean() > 0.74
    assert_allclose(loaded.means(at={"x": 1}).table.estimate, fit.predict({"x": 1}, random=False))
    assert (fit.predict(trial.table[:3], interval="confidence").se > 0).all()
    assert_allclose(fit.with_se("cr2").se, fit.se, rtol=0.4)

    # A study stores every parameter.
    row = rows.estimates_row(methods.Estimates.of(fit.solution), trial.model)
    labels = [
        f"sd({name})" if group == "variance" else name
        for group, name in zip(row["group"], row["parameter"], strict=True)
    ]
    assert_allclose(pd.Series(row["estimate"], labels)[found.index], found.estimate)


@pytest.mark.parametrize("method", ["hl11", "hl01", "agh0", "agh1", "agh5"])
def test_a_toy_structure_has_the_likelihood_of_the_covariance_that_it_reports(method):
    trial = Trial("gaussian", "identity", "decay", groups=15, repeats=2)
    fit, table = trial.fit(method), trial.table
    lags = abs(np.subtract.outer(*[table.visit.to_numpy(int)] * 2))
    V = np.equal.outer(*[table.g.to_numpy()] * 2) * fit.sd.iloc[0] ** 2 * np.exp(-fit.extra["rate"] * lags)
    V += fit.dispersion**2 * np.eye(len(V))
    X = np.column_stack([np.ones(len(V)), table.x])
    expected = stats.multivariate_normal.logpdf(table.y, X @ fit.coef, V)
    if method == "hl01":
        expected -= 0.5 * np.linalg.slogdet(X.T @ np.linalg.solve(V, X) / (2 * np.pi))[1]
    assert fit.loglik == pytest.approx(expected, abs=1e-6)


def test_a_toy_structure_carries_its_error_into_a_population_average():
    fit = Trial("poisson", "log", "decay").fit()
    rate, sd = fit.extra["rate"], fit.sd.iloc[0]
    assert_allclose(fit.solution.implied_slopes["cor(visit0|g, visit2|g)"], [0, -2 * np.exp(-2 * rate)], atol=1e-8)
    found = fit.predict({"x": 0, "visit": 3}, integrate=True, interval="confidence").iloc[0]
    slopes = np.array([1, 0, sd, 0]) * np.exp(fit.coef.iloc[0] + sd**2 / 2)
    assert_allclose(found[["estimate", "se"]], [slopes[0], np.sqrt(slopes @ fit.solution.joint_cov.matrix @ slopes)])
    with pytest.raises(hlik.InputError, match="cannot serve this model, which has the covariance structure decay"):
        Trial("gaussian", "identity", "decay", groups=15, repeats=2).fit("hl11").with_se("kenward-roger")


def test_a_structure_that_says_nothing_of_its_parameters_reports_the_first_sd_and_correlation():
    fit = Trial("gaussian", "identity", "lagged").fit()
    assert list(fit.confint("wald").index[2:]) == ["sd(visit0|g)", "cor(visit0|g, visit1|g)", "dispersion"]
    assert "SD of visit0|g and 3 more" in fit.summary()


def test_a_structure_whose_parameters_and_coordinates_differ_in_number_is_not_fitted(monkeypatch):
    class Silent(Lagged):
        @classmethod
        def parameters(cls, effects):
            return (Parameter.sd(*effects),)

    monkeypatch.setitem(BY_NAME, "silent", Silent)
    with pytest.raises(TypeError, match="have 2 coordinates, but report 1"):
        Trial("gaussian", "identity", "silent").fit()


@pytest.mark.parametrize("method", ["hl11", "agh1"])
def test_a_finite_bound_is_a_boundary_and_not_a_runaway(method):
    trial, rng = Trial("gaussian", "identity", "decay"), np.random.default_rng(3)
    intercepts, noise = rng.normal(size=40)[trial.table.g], rng.uniform(-1, 1, len(trial.table))
    fit = trial.fit(method, y=intercepts + noise)  # so ρ = 1
    assert fit.status == "boundary" and "decay(0 + visit0" in fit.warnings[0] and "edge of its range" in fit.warnings[0]
    assert fit.extra["rate"] == pytest.approx(-math.log(MOST_RHO)) and np.isnan(fit.extra_se["rate"])
    assert np.isfinite(fit.sd_se).all()
    lower, upper = fit.confint(names="rate").iloc[0]
    assert lower == pytest.approx(fit.extra["rate"]) and lower < upper < 2 * lower

    fit = Trial("heavy_tails", "identity", "scalar").fit(method, y=intercepts + noise)  # lighter than any t's
    assert (fit.status, fit.warnings) == ("boundary", ("The df is at the edge of its range, 15.",))
    assert np.isnan(fit.extra_se["df"]) and np.isfinite(fit.dispersion_se)
    lower, upper = fit.confint(names="df").iloc[0]
    assert 10 < lower < upper == pytest.approx(15)


def test_effects_that_share_an_sd_go_on_sharing_it_in_a_planned_study():
    fit = Trial("heavy_tails", "identity", "decay").fit()
    pilot = Pilot(fit, None, None, {("sd", "visit2|g"): 3.0}, {})
    simulator, truth = pilot.simulator({}, fit.data)
    assert simulator.sd == truth.sd == dict.fromkeys(fit.effects, 3.0)
    assert truth.other.items() >= {"rate": fit.extra["rate"], "df": fit.extra["df"]}.items()
    with pytest.raises(hlik.InputError, match="share one SD"):
        fit.simulate(sd={"visit0|g": 1.0, "visit1|g": 2.0})


@pytest.mark.parametrize(
    ("family", "link", "structure", "method", "cause"),
    [
        ("gaussian", "identity", "lagged", "nuts", "the covariance structure lagged"),
        ("gaussian", "identity", "lagged", "pagh", "the covariance structure lagged"),
        ("poisson", "log", "lagged", "iglm", "random slopes"),
        ("poisson", "log", "lagged", "agh9", "several effects"),
        ("heavy_tails", "identity", "scalar", "nuts", "and not heavy_tails"),
        ("heavy_tails", "identity", "scalar", "iglm1", "and not heavy_tails"),
    ],
)
def test_a_method_refuses_a_toy_that_it_has_not_declared(family, link, structure, method, cause):
    with pytest.raises(hlik.InputError, match=f"{cause}.* Use hl11 or agh1"):
        Trial(family, link, structure).fit(method)


def test_the_special_paths_and_the_likelihood_ratio_test_decline_the_toys():
    trial = Trial("poisson", "log", "lagged")
    model, heavy = trial.model, Trial("heavy_tails", "identity", "scalar").model
    for path in (support.EXACT_HESSIAN, support.TWO_FACTOR_QUADRATURE, support.POOLED_RATES):
        assert not path.serves(model.distribution, model.features)
    for path in (support.LINEAR, support.POOLED_RATES, support.POOLED_TRIALS):
        assert not path.serves(heavy.distribution, heavy.features)
    with pytest.raises(hlik.InputError, match="structure lagged is nested"):
        trial.fit().lr_test(hlik.fit("y ~ x", trial.table, "poisson", "agh1"))


def test_a_study_gives_a_toy_structure_only_to_the_methods_that_declare_it(monkeypatch):
    trial, built_in = Trial("poisson", "log", "lagged"), Catalog().methods
    stored = rows.features_of(rows.model_row(scenarios.Dataset.of(trial.table, trial.formula, "poisson"), 1))
    for name, keywords in {"older": {"slopes": True}, "newer": {"structures": ["lagged"]}}.items():
        monkeypatch.setitem(REGISTERED, name, None)
        del REGISTERED[name]
        methods.register(name, **keywords)(lambda model, rng: methods.Estimates())
    for features in (trial.model.features, stored):
        given = {name for name, method in (built_in | REGISTERED).items() if not method.objection("poisson", features)}
        assert given >= {"hl11", "agh1", "hl11-profile", "newer"}
        assert given.isdisjoint({"older", "pagh", "nuts", "iglm", "glmer", "glmmTMB", "gpboost"})
    assert "structures=['lagged']" in REGISTERED["older"].objection("poisson", stored)
    assert not built_in["pagh"].fits_any_model
