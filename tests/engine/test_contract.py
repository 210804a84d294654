"""What every family, covariance structure and distribution owes its users. A new one is tested here without an edit.

The toys are known to this file alone. They show that nothing else needs to know a structure or a family by name.
"""

import math
import warnings
from dataclasses import replace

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
from hlik.distributions import DISTRIBUTIONS
from hlik.families import FAMILIES, find_family
from hlik.families.automatic import Automatic
from hlik.families.links import IDENTITY
from hlik.families.variants import variant
from hlik.formula import build
from hlik.parameters import Kind, Parameter
from hlik.result.resampling.censoring import Censoring
from methods._catalog import Catalog
from methods._registry import REGISTERED
from scenarios.pilot import Pilot

VISITS, COEF = 4, np.array([0.2, 0.3])
LEAST_RHO, MOST_RHO = 0.02, 0.95
PART_SD, RESIDUAL, EFFECT_DF = {"zero": 0.8, "dispersion": 0.3}, {"dispersion": "~0"}, 4.0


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
NAMED = [(name, link, family) for name, links in (FAMILIES | TOY_FAMILIES).items() for link, family in links.items()]
USUAL = [(name, link, family) for name, link, family in NAMED if name in FAMILIES and family is find_family(name)]
CASES = [
    *((name, link, "scalar", {}) for name, link, _ in NAMED),
    *((name, link, "scalar", {"zero": "~ x"}) for name, link, family in USUAL if family.zero_model),
    *((name, link, "scalar", {"dispersion": "~ x"}) for name, link, family in USUAL if family.has_dispersion),
    ("truncated_poisson", "log", "scalar", {"zero": "~ x + (1|g)"}),
    ("gaussian", "identity", "scalar", {"dispersion": "~ x + (1|g)"}),
    ("gamma", "log", "diagonal", {"zero": "~ x", "dispersion": "~ x"}),
    *(("gaussian", "identity", structure, {}) for structure in BY_NAME | TOY_STRUCTURES if structure != "scalar"),
    *(("gaussian", "identity", structure, RESIDUAL) for structure in BY_NAME if structure != "scalar"),
    *(("binomial", "logit", "scalar", {"ranef_family": name}) for name in DISTRIBUTIONS),
    ("gaussian", "identity", "scalar", {"ranef_family": "gamma"}),
    *(
        (name, link, "scalar", {"smooth": "s(z, k = 6)"})
        for name, link in [("gaussian", "identity"), ("poisson", "log")]
    ),
    ("poisson", "log", "decay", {}),
    ("heavy_tails", "identity", "decay", {}),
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

    def __init__(self, family, link, structure, options=(), groups=40, repeats=6):
        rng, k = np.random.default_rng(0), 1 if structure == "scalar" else VISITS
        named, options, is_residual = find_family(family, link), dict(options), options == RESIDUAL
        smooth, distribution = options.pop("smooth", ""), DISTRIBUTIONS.get(options.get("ranef_family"))
        self.parts = {name: options[name] for name in PART_SD if name in options and not is_residual}
        groups, repeats = (6 * groups, 1) if is_residual else (25 * groups, 3) if distribution else (groups, repeats)
        self.cuts = (0.7,) if family == "piecewise" else ()
        self.family = variant(named, self.parts, (1, 2, 3) if named.is_ordinal else (), self.cuts)
        self.values = np.array([typical(parameter, named) for parameter in self.family.parameters])
        # A link that does not keep the mean in its range gets effects that do.
        unit = 1.0 if named.mean_range is None else abs(named.link.function(0.4) - named.link.function(0.3)) / 2
        self.coef = COEF * unit + [0 if unit == 1 else named.link.function(0.4), 0]
        self.coef[0] += 1.5 * (
            named.zero_model == "inflation" and "zero" in self.parts
        )  # so that its own zeros are few
        self.structure = BY_NAME[structure](VarianceScale(np.ones(k), 1e4))
        start = self.structure.start(np.full(k, 0.25 * unit**2 if k == 1 else 1.0))
        self.theta = start + np.where(start + 0.4 < self.structure.upper, 0.4, -0.4) * ~self.structure.is_variance
        self.matrix = matrix_at(self.structure, self.theta)

        group, visit, _ = np.indices((groups, VISITS, repeats)).reshape(3, -1)
        x, trials = rng.normal(size=len(group)), np.full(len(group), 5.0 if named.takes_trials else 1.0)
        effects = rng.multivariate_normal(np.zeros(k), self.matrix, groups, method="cholesky")
        self.truth = dict(zip(self.family.parameter_names, self.values, strict=True))
        if distribution:
            shape = {parameter.label: EFFECT_DF for parameter in distribution.parameters("g")}
            effects = distribution.from_normal(effects / self.matrix**0.5, np.append(self.matrix, [*shape.values()]))
            self.truth |= shape
        predictors = {}
        for name, formula in self.parts.items():
            level, sd = math.log(self.truth.pop(name)), PART_SD[name] * ("|" in formula)
            predictors[name] = level - 0.2 * x + rng.normal(0, sd, groups)[group]
            self.truth |= {f"{name}~(Intercept)": level, f"{name}~x": -0.2} | ({f"sd({name}~g)": sd} if sd else {})
        eta = self.coef[0] * (not named.is_ordinal) + self.coef[1] * x + effects[group, visit % k]
        z = np.arange(len(x)) * 0.618 % 1
        self.curve = 0.5 * np.sin(2 * np.pi * z) * bool(smooth)
        y = self.family.simulate(rng, eta + self.curve, trials, None, self.family.by_row(self.values, predictors))
        if is_residual:
            y, self.truth = eta, {}
        self.table = pd.DataFrame({"y": y, "n": trials, "x": x, "z": z, "visit": pd.Categorical(visit), "g": group})
        left = "cbind(y, n - y)" if named.takes_trials else "y"
        if named.takes_times:
            left, self.table = "Surv(y, status)", self.table.assign(y=y.clip(max=2), status=y <= 2)
        elif named.is_ordinal:
            self.table["y"] = 1 + y.astype(int)
        function = {"unstructured": "us", "diagonal": "diag"}.get(structure, structure)
        self.formula = f"{left} ~ x + {'(1|g)' if k == 1 else f'{function}(0 + visit|g)'}"
        self.formula += smooth and f" + {smooth}"
        self.keywords = {"family": family, "link": link, "cuts": self.cuts, **options}

    def fit(self, method="agh1", **columns):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hlik.FitWarning)
            return hlik.fit(self.formula, self.table.assign(**columns), method=method, **self.keywords)

    @property
    def model(self):
        return build(self.formula, self.table, **self.keywords).model


def typical(parameter, family):
    if parameter.kind is Kind.THRESHOLD:
        return -0.5 if "1|" in parameter.label else 0.8
    if parameter.range[1] < math.inf:
        return math.sqrt(math.prod(parameter.range))
    return {"zero": 0.8, "df": 3.0}.get(parameter.label, 1.5 if family.mean_range is None else 0.3)


def every_estimate(fit):
    """From the tables that a user sees, by the labels of `confint`."""
    of_parts = [part.coef_table().rename(index=lambda term, n=name: f"{n}~{term}") for name, part in fit.parts.items()]
    named = pd.concat([fit.coef_table(), fit.thresholds.rename(index="threshold({})".format), *of_parts])
    labels = fit.confint("wald").index
    return pd.concat([named, fit.variance_table().set_axis(labels.drop(named.index))]).loc[labels, ["estimate", "se"]]


@pytest.mark.parametrize(("family", "link", "structure", "options"), CASES, ids=str)
def test_the_contract(family, link, structure, options, tmp_path):
    trial = Trial(family, link, structure, options, repeats=12 if "zero" in options else 6)  # half the rows are zeros
    fit, is_ordinal = trial.fit(), trial.family.is_ordinal
    assert fit.status == "converged"
    found = every_estimate(fit)

    # It counts the directions in which Σ can move.
    moves = [
        (matrix_at(trial.structure, trial.theta + 1e-6 * axis) - trial.matrix).ravel()
        for axis in np.eye(len(trial.theta))
    ]
    count = len(COEF) - is_ordinal + np.linalg.matrix_rank(moves, tol=1e-9) + len(trial.truth)
    of_smooth = len(fit.design.smooth_columns)
    assert len(found) - of_smooth == count
    count += 2 * len(fit.edf)  # a line and a variance
    assert fit.parameters == count
    assert fit.aic == pytest.approx(2 * count - 2 * fit.loglik)
    assert fit.solution.joint_cov.labels[is_ordinal:] == tuple(found.index)
    assert_allclose(np.sqrt(fit.solution.joint_cov.matrix.diagonal()[is_ordinal:]), found.se)

    # It finds the truth.
    assert (abs(fit.coef[: 2 - is_ordinal] - trial.coef[is_ordinal:]) < 4 * fit.se[: 2 - is_ordinal]).all()
    if of_smooth:
        curve = fit.predict(trial.table.assign(x=0), random=False, scale="link", interval="confidence")
        assert (abs(curve.estimate - trial.coef[0] - trial.curve) < 4 * curve.se).all()
    assert (abs(fit.sd - np.sqrt(trial.matrix.diagonal())) < 4 * fit.sd_se).all()
    correlations = trial.matrix / np.sqrt(np.outer(*[trial.matrix.diagonal()] * 2))
    if len(fit.corr):
        assert (abs(fit.corr - correlations[np.triu_indices(VISITS, 1)]) < 4 * fit.corr_se).all()
    own = found.loc[list(trial.truth)]
    assert (abs(own.estimate - list(trial.truth.values())) < 4 * own.se).all()

    # It draws effects with the covariance that it reports, and finds its own estimates in what it draws.
    simulator, rng = fit.simulator(), np.random.default_rng(1)
    drawn = np.hstack([list(map(simulator.draw_effects(rng).get, fit.effects)) for _ in range(500)])
    assert_allclose(np.cov(drawn), fit.ranef_cov["g"], atol=0.04 * fit.sd.max() ** 2)
    outcome = fit.simulate(2)
    again = every_estimate(trial.fit(**outcome) if trial.family.takes_times else trial.fit(y=outcome))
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
    assert loaded.simulate(2, data=trial.table).equals(outcome)

    # Its means, averages and predictions are those of what it draws.
    draws = np.array([uncensored(simulator, rng) for _ in range(200)]) / trial.table.n.to_numpy()
    averaged = draws == 0 if is_ordinal else draws
    error = averaged.mean(axis=1).std() / 200**0.5
    assert fit.averages().table.estimate[0] == pytest.approx(averaged.mean(), abs=4 * error)
    if not is_ordinal:
        limits = fit.predict(trial.table[:3], random=False, interval="prediction", level=0.8)
        assert ((limits.lower.to_numpy() <= draws[:, :3]) & (draws[:, :3] <= limits.upper.to_numpy())).mean() > 0.74
    at = {"x": 1, "z": 0.3} if of_smooth else {"x": 1}
    assert_allclose(loaded.means(at=at).table.estimate, np.ravel(fit.predict(at, random=False)))
    assert np.all(fit.predict(trial.table[:3], interval="confidence").se > 0)
    if trial.family.is_orthogonal and options in ({}, RESIDUAL):
        assert_allclose(fit.with_se("cr2").se, fit.se, rtol=0.4)

    # A study stores every parameter.
    row = rows.estimates_row(methods.Estimates.of(fit.solution), trial.model)
    labels = [
        f"sd({name})" if group == "variance" else name
        for group, name in zip(row["group"], row["parameter"], strict=True)
    ]
    assert_allclose(pd.Series(row["estimate"], labels)[found.index], found.estimate)


def uncensored(simulator, rng):
    if simulator.censoring is None:
        return simulator.draw(rng)
    never = Censoring.of(np.ones(len(simulator.entries)), np.column_stack([simulator.entries, simulator.entries + 1]))
    return replace(simulator, censoring=never).outcome(rng)["times"][:, 1]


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
    assert (
        fit.status == "boundary" and "decay(0 + visit |" in fit.warnings[0] and "edge of its range" in fit.warnings[0]
    )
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


def test_the_special_paths_decline_the_toys():
    trial = Trial("poisson", "log", "lagged")
    model, heavy = trial.model, Trial("heavy_tails", "identity", "scalar").model
    for path in (support.EXACT_HESSIAN, support.TWO_FACTOR_QUADRATURE, support.POOLED_RATES):
        assert not path.serves(model.distribution, model.features)
    for path in (support.LINEAR, support.POOLED_RATES, support.POOLED_TRIALS):
        assert not path.serves(heavy.distribution, heavy.features)


def test_the_likelihood_ratio_test_places_a_model_among_a_toys():
    trial = Trial("poisson", "log", "lagged")
    fit, free = trial.fit(), hlik.fit("y ~ x + (0 + visit|g)", trial.table, "poisson", "agh1")
    assert fit.lr_test(free).p_value == pytest.approx(stats.chi2.sf(2 * (free.loglik - fit.loglik), 8))
    with pytest.raises(hlik.InputError, match="cannot express"):  # its ρ stops short of 1
        fit.lr_test(hlik.fit("y ~ x + (1|g)", trial.table, "poisson", "agh1"))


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
