"""Population averages, predictions with intervals and facility profiles, against integration and simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import hlik
from hlik.families.links import LINKS
from hlik.formula import build
from hlik.result.inference import working
from hlik.result.prediction.normal import normal_average


@pytest.fixture(scope="module")
def clinics():
    """Binary outcomes of patients in 25 clinics, the last of which is unlike the others."""
    rng = np.random.default_rng(0)
    patient = np.repeat(np.arange(1000), 3)
    clinic, x, arm = patient % 25, rng.normal(size=3000), patient // 25 % 2
    effects = np.append(rng.normal(0, 0.15, 24), 1.8)
    eta = -1 + 0.8 * x + 0.5 * arm + rng.normal(0, 1, 1000)[patient] + effects[clinic]
    columns = {"y": rng.binomial(1, special.expit(eta)), "x": x, "arm": arm, "patient": patient}
    return pd.DataFrame(columns).assign(clinic=[f"c{j:02}" for j in clinic], region=clinic % 5)


@pytest.fixture(scope="module")
def clinics_fit(clinics, quiet_fit):
    return quiet_fit("y ~ x + arm + (1|patient) + (1|clinic)", clinics, "binomial", "agh1")


def jacobian(function, x, step=1e-5):
    return np.transpose([(function(x + step * e) - function(x - step * e)) / (2 * step) for e in np.eye(len(x))])


def smoothed(function, eta, sd):
    z, weights = special.roots_hermitenorm(80)
    return function(np.asarray(eta)[:, None] + np.multiply.outer(sd, z)) @ weights / weights.sum()


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "log"])
@pytest.mark.parametrize("sd", [0.0, 1e-5, 0.3, 3.0, 12.0])
def test_the_normal_average_and_its_derivatives(link, sd):
    function, sd = LINKS[link].inverse, min(sd, 3.0) if link == "log" else sd

    def exact(eta):
        return integrate.quad(lambda z: function(eta + sd * z) * np.exp(-z * z / 2), -14, 14, epsabs=0, points=[0])[0]

    below, middle, above = (exact(-2 + step) / np.sqrt(2 * np.pi) for step in (-1e-2, 0, 1e-2))
    wanted = middle, (above - below) / 2e-2, (above - 2 * middle + below) / 1e-4
    assert_allclose(normal_average(function, np.array([-2.0]), sd**2)[:, 0], wanted, rtol=1e-3, atol=1e-5)
    assert normal_average(function, np.array([-2.0]), sd**2)[0, 0] == pytest.approx(middle, rel=1e-5)
    many = np.linspace(-9, 4, 20_001)  # which are read from a table
    assert_allclose(
        normal_average(function, many, sd**2)[0, ::100], normal_average(function, many[::100], sd**2)[0], rtol=2e-4
    )


def test_an_average_over_a_random_slope_has_the_error_of_every_parameter(wards_fit, wards):
    def average(values):
        (intercept, slope, s, t, r), k = values, np.array([3.0, 5.0])
        return np.exp(intercept + slope * k + (s**2 + 2 * r * s * t * k + (t * k) ** 2) / 2)

    estimates = np.r_[wards_fit.coef, wards_fit.sd, wards_fit.corr]
    slopes, found = jacobian(average, estimates), wards_fit.averages("k", at={"k": [3, 5]})
    cov = slopes @ wards_fit.solution.joint_cov.matrix @ slopes.T
    assert_allclose(found.table[["estimate", "se"]].T, [average(estimates), np.sqrt(cov.diagonal())], rtol=1e-6)
    assert found.pairs().table.se[0] == pytest.approx(np.sqrt(cov[0, 0] + cov[1, 1] - 2 * cov[0, 1]))
    by_row = wards_fit.predict(pd.DataFrame({"k": [3, 5]}), integrate=True, interval="confidence")
    assert_allclose(by_row, found.table[list(by_row)])


def test_averages_within_subgroups_and_their_ratios(clinics_fit, clinics):
    fit, found = clinics_fit, clinics_fit.averages("arm", by="region")
    for row in found.table.itertuples():
        rows = clinics[clinics.region == row.region].assign(arm=row.arm)
        eta = fit.predict(rows, random=False, scale="link")
        assert row.estimate == pytest.approx(smoothed(special.expit, eta, np.hypot(*fit.sd)).mean())
    risks = found.table.estimate.to_numpy().reshape(5, 2)
    assert_allclose(found.against(0, measure="ratio").table.estimate, risks[:, 1] / risks[:, 0])
    assert_allclose(np.log(found.pairs(measure="odds ratio").table.estimate), -np.diff(special.logit(risks))[:, 0])
    assert fit.averages(effects="estimated").table.estimate[0] == pytest.approx(fit.fitted.mean())


def test_hl11_lets_its_coefficients_follow_the_variances(clinics_fit):
    """Without that, the variances' error would count twice."""
    two_stage = clinics_fit.update(method="hl11", check_laplace=False)
    matrix = clinics_fit.solution.joint_cov.matrix
    assert_allclose(two_stage.solution.coef_slopes, matrix[:3, 3:] @ np.linalg.inv(matrix[3:, 3:]), atol=0.02)
    assert_allclose(two_stage.averages("arm").pairs().table.se, clinics_fit.averages("arm").pairs().table.se, rtol=0.01)


def test_trials_count_as_their_rows_would(cbpp, quiet_fit):
    rows = cbpp.loc[cbpp.index.repeat(cbpp["size"])]
    rows = rows.assign(y=rows.groupby(level=0).cumcount() < rows.incidence)
    counts = quiet_fit("cbind(incidence, size - incidence) ~ period + (1|herd)", cbpp, "binomial")
    binary = quiet_fit("y ~ period + (1|herd)", rows, "binomial")
    assert_allclose(counts.averages().table, binary.averages().table, rtol=1e-3)
    assert_allclose(*(fit.standardized("herd").table.iloc[:, 1:-1] for fit in (counts, binary)), rtol=1e-3)


@pytest.mark.parametrize("solver", ["dense", "iterative", "by row"])
def test_a_prediction_for_known_groups_has_hendersons_error(visits, quiet_fit, solver, monkeypatch):
    monkeypatch.setattr(working, "MOST_INVERTED", 0 if solver == "by row" else 4000)
    formula = "k ~ age + (1|patient) + (1|ward)"
    table = visits.assign(k=visits.k + np.sin(visits.ward) + np.cos(visits.patient.str[1:].astype(int)))
    fit, model = quiet_fit(formula, table, "gaussian"), build(formula, table, family="gaussian").model
    object.__setattr__(fit.solution, "solver", solver)
    A = np.hstack([model.X, *(np.eye(codes.max() + 1)[codes] for codes in model.groups.values())])

    def information(values):
        return A.T @ A + np.diag(np.repeat([0, *(values[2] / values[:2]) ** 2], [2, 150, 12]))

    values = np.r_[fit.sd, fit.dispersion]
    scores = A[:, 2:].T @ (model.y - model.X @ fit.coef)
    moves = jacobian(lambda x: A[:5, 2:] @ np.linalg.solve(information(x)[2:, 2:], scores), values)
    variance = values[2] ** 2 * A[:5] @ np.linalg.solve(information(values), A[:5].T)
    variance += moves @ fit.solution.joint_cov.matrix[2:, 2:] @ moves.T
    assert_allclose(fit.predict(table[:5], interval="confidence").se, np.sqrt(variance.diagonal()), rtol=1e-5)


def test_a_new_gaussian_outcome_without_groups_has_the_textbook_interval(sleep, quiet_fit):
    import statsmodels.formula.api as smf

    theirs = smf.wls("Reaction ~ Days", sleep, weights=sleep.w).fit().get_prediction(sleep[:3], weights=sleep.w[:3])
    fit = quiet_fit("Reaction ~ Days", sleep, "gaussian", weights="w")
    found = fit.predict(sleep[:3], interval="prediction", level=0.9)
    assert_allclose(found[["lower", "upper"]], theirs.conf_int(obs=True, alpha=0.1), rtol=1e-6)


def test_new_groups_add_their_variance(slope_fit, tmp_path):
    new = pd.DataFrame({"Days": [2, 2, np.nan], "Subject": [1, 308, 308]}, index=list("abc"))
    typical = slope_fit.predict(new, random=False, interval="confidence").se["a"]
    between, within = [1, 2] @ slope_fit.ranef_cov["Subject"] @ [1, 2], slope_fit.dispersion**2
    mean, outcome = (slope_fit.predict(new, interval=kind) for kind in ("confidence", "prediction"))
    assert mean.se["a"] ** 2 == pytest.approx(typical**2 + between)
    assert_allclose(outcome.se**2, mean.se**2 + within)
    assert outcome.loc["c"].isna().all() and outcome.estimate.equals(slope_fit.predict(new).rename("estimate"))
    assert_allclose(slope_fit.predict(new, random=False, interval="prediction").loc["b"], outcome.loc["a"])
    slope_fit.save(tmp_path / "fit")
    with pytest.warns(hlik.FitWarning, match="too wide"):
        assert hlik.load(tmp_path / "fit").predict(new, interval="confidence").se["b"] > mean.se["b"]


def test_a_new_count_lies_between_the_quantiles_of_its_mixture(wards_fit):
    new = pd.DataFrame({"k": [3.0, 5.0, 3.0], "ward": ["w01", "new", "w01"]})
    eta, found = (
        wards_fit.predict(new, scale="link", interval="confidence"),
        wards_fit.predict(new, interval="prediction"),
    )

    def cdf(counts):
        return smoothed(
            lambda x: stats.poisson.cdf(counts.to_numpy()[:, None], np.exp(x)), eta.estimate, eta.se.to_numpy()
        )

    assert (cdf(found.upper) > 0.972).all() and (cdf(found.upper - 1) < 0.978).all()
    assert (cdf(found.lower) > 0.022).all() and (cdf(found.lower - 1) < 0.028).all()
    assert found.iloc[0].equals(found.iloc[2])


def test_what_cannot_be_predicted_is_named(wards_fit, wards):
    with pytest.raises(hlik.InputError, match="scale of the response"):
        wards_fit.predict(wards, interval="prediction", scale="link")
    with pytest.raises(hlik.InputError, match="Did you mean 'confidence'"):
        wards_fit.predict(wards, interval="confident")
    with pytest.warns(hlik.FitWarning, match="random=False"):
        wards_fit.predict(wards, integrate=True)


def test_a_profile_counts_integrates_and_finds_the_outlier(clinics_fit, clinics):
    fit, profile = clinics_fit, clinics_fit.standardized("clinic")
    table, eta = profile.table, fit.predict(random=False, scale="link")
    expected = pd.Series(smoothed(special.expit, eta, fit.sd["patient"])).groupby(clinics.clinic).sum()
    assert table.observed.tolist() == clinics.groupby("clinic").y.sum().tolist()
    assert_allclose(table[["expected", "ratio"]].T, [expected, table.observed / expected])
    assert (np.log(table.shrunken) / np.log(table.ratio)).between(0.5, 1).all()
    assert profile.outliers.index.tolist() == ["c24"] and table.outlier["c24"] == "high"
    assert [text.get_text() for text in profile.funnel_plot().axes[0].texts] == ["c24"]
    assert "median odds ratio" in str(profile) and "patient are averaged over" in str(profile)


def test_the_variance_of_a_total_is_that_of_its_simulations(clinics_fit, clinics):
    from hlik.result.facilities.expected import expectations

    fit, rng = clinics_fit, np.random.default_rng(1)
    model, simulator = build(fit.formula, clinics, family="binomial").model, fit.simulator(keep="clinic")
    totals = np.array([np.bincount(model.groups["clinic"], simulator.draw(rng)) for _ in range(1000)])
    found = expectations(fit, model, "clinic").predicted
    assert_allclose(totals.mean(axis=0), found.mean, rtol=0.03)
    assert (totals.var(axis=0) / found.variance).mean() == pytest.approx(1, abs=0.03)


def test_the_shrunken_rate_ratio_of_a_lone_factor_is_its_effect(visits, quiet_fit):
    fit = quiet_fit("y ~ age + offset(log(days)) + (1|patient)", visits, "poisson", "agh1")
    table, effects = fit.standardized("patient").table, fit.ranef["patient"]
    assert_allclose(np.log(table.shrunken), effects.estimate, atol=1e-6)
    assert_allclose(np.log(table.shrunken_upper / table.shrunken), 1.96 * effects.se, rtol=0.05)


def test_a_coarser_factor_is_held_at_its_estimates(visits_fit, visits):
    profile = visits_fit.standardized("patient")
    assert_allclose(profile.table.expected, visits_fit.predict(random="ward").groupby(visits.patient).sum())
    plain = stats.gamma.ppf([[0.025], [0.975]], profile.table.observed + 0.5) / profile.table.expected.to_numpy()
    assert (profile.table.lower < plain[0]).all() and (plain[1] < profile.table.upper).all()
    assert_allclose(profile.table.upper, plain[1], rtol=0.05)


def test_the_icc_and_the_median_odds_ratio(clinics_fit):
    fit, table = clinics_fit, clinics_fit.heterogeneity_table()

    def logits(sd):
        return special.logit(sd**2 / (sd @ sd + np.pi**2 / 3))

    slopes = jacobian(logits, fit.sd.to_numpy())
    margin = 1.959964 * np.sqrt((slopes @ fit.solution.joint_cov.matrix[3:, 3:] @ slopes.T).diagonal())
    assert_allclose(
        table.iloc[:, :3].T, special.expit(logits(fit.sd.to_numpy()) + np.outer([0, -1, 1], margin)), rtol=1e-6
    )
    assert_allclose(table.icc, fit.icc())
    pairs = np.random.default_rng(0).normal(0, fit.sd["clinic"], (2, 100_000))
    assert table.median_ratio["clinic"] == pytest.approx(np.median(np.exp(np.ptp(pairs, axis=0))), rel=0.01)


def test_r2_with_a_slope_is_johnsons(slope_fit):
    assert_allclose(slope_fit.r2(), [0.27865, 0.79922], atol=1e-4)  # from lmer's variances
