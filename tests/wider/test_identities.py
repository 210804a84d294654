"""A wider model is a plainer one in some special case, and does not depend on units or on the order of the rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import hlik
from hlik.core import heuristics

pytestmark = pytest.mark.filterwarnings("ignore::hlik.FitWarning")
LUNG = "Surv(time, status) ~ age + factor(sex) + (1|inst)"


@pytest.fixture(scope="module")
def frail():
    rng, g = np.random.default_rng(0), np.arange(300) // 10
    x = rng.normal(size=300)
    time = rng.weibull(1.5, 300) * np.exp(-(0.5 * x + rng.normal(0, 0.8, 30)[g]) / 1.5)
    return pd.DataFrame({"x": x, "g": g, "time": time.clip(max=1.5), "status": 1 * (time < 1.5)})


def assert_same(first, second, shift=0.0):
    assert first.loglik == pytest.approx(second.loglik + shift, abs=1e-5)
    assert_allclose([first.coef.iloc[-1], *first.sd], [second.coef.iloc[-1], *second.sd], rtol=1e-3)


@pytest.mark.parametrize("method", ["hl11", "agh1", "agh9"])
def test_special_cases(frail, method):
    def fit(left, family, **keywords):
        return hlik.fit(f"{left} ~ x + (1|g)", frail, family, method, **keywords)

    assert_same(fit("status", "ordinal"), fit("status", "binomial"))
    assert_same(fit("time", "gamma", dispersion="~ 1"), fit("time", "gamma"))
    rates = hlik.fit("status ~ x + offset(log(time)) + (1|g)", frail, "poisson", method)
    assert_same(fit("Surv(time, status)", "exponential"), rates, -frail.status @ np.log(frail.time))


def test_a_hurdle_is_two_fits(ticks):
    both = hlik.fit("TICKS ~ h + (1|BROOD)", ticks, "truncated_poisson", "agh1", zero="~ h + (1|BROOD)")
    counts = hlik.fit("TICKS ~ h + (1|BROOD)", ticks[ticks.TICKS > 0], "truncated_poisson", "agh1")
    zeros = hlik.fit("I(TICKS == 0) ~ h + (1|BROOD)", ticks, "binomial", "agh1")
    assert_same(both, counts, zeros.loglik)
    assert_allclose(both.parts["zero"].coef_table(), zeros.coef_table(), rtol=1e-3)
    assert_allclose(both.parts["zero"].ranef["BROOD"].estimate, zeros.ranef["BROOD"].estimate, atol=1e-3)
    assert_allclose(both.parts["zero"].predict(ticks[:5]), zeros.fitted[:5], rtol=1e-3)


@pytest.mark.parametrize(("family", "cuts"), [("weibull", None), ("piecewise", [0.3, 0.8])])
def test_a_row_may_be_split_at_any_time_and_time_may_have_any_unit(frail, family, cuts):
    whole = hlik.fit("Surv(time, status) ~ x + (1|g)", frail, family, cuts=cuts)
    halves = pd.concat([frail.assign(start=0.0, time=frail.time / 3, status=0), frail.assign(start=frail.time / 3)])
    assert_same(whole.update("Surv(start, time, status) ~ .", halves.sample(frac=1, random_state=0)), whole)
    seconds = whole.update(data=frail.assign(time=frail.time * 1e6), cuts=cuts and np.multiply(cuts, 1e6))
    assert_same(seconds, whole, -frail.status.sum() * np.log(1e6))
    assert_allclose(
        seconds.survival_curve(times=5e5).table.iloc[:, 1:],
        whole.survival_curve(times=0.5).table.iloc[:, 1:],
        rtol=1e-3,
    )


def test_the_populations_survival_is_the_integral_over_the_frailty(frail):
    fit = hlik.fit("Surv(time, status) ~ x + (1|g)", frail, "weibull", "agh1")

    def survival(intercept, slope, sd, shape):
        hazard = np.exp(intercept + slope) * 0.7**shape
        return integrate.quad(lambda z: np.exp(-hazard * np.exp(sd * z)) * stats.norm.pdf(z), -9, 9)[0]

    at = np.array([*fit.coef, *fit.sd, fit.dispersion])
    slopes = np.array([(survival(*at + h) - survival(*at - h)) / 2e-4 for h in 1e-4 * np.eye(4)])
    found = fit.survival_curve(times=0.7, at={"x": 1}, integrate=True).table.iloc[0]
    assert_allclose(
        found[["estimate", "se"]], [survival(*at), (slopes @ fit.solution.joint_cov.matrix @ slopes) ** 0.5], rtol=1e-4
    )
    drawn = fit.survival_curve(at={"x": 1}).plot().axes[0].lines[0].get_ydata()
    assert drawn[0] == 1 and (np.diff(drawn) < 0).all()


def test_standardized_ratios_of_events_and_of_counts_with_extra_zeros(frail, ticks):
    times = hlik.fit("Surv(time, status) ~ x + (1|g)", frail, "exponential", "agh1")
    rates = hlik.fit("status ~ x + offset(log(time)) + (1|g)", frail, "poisson", "agh1")
    pd.testing.assert_frame_equal(times.standardized("g").table, rates.standardized("g").table, rtol=1e-3)
    weibull = times.update(family="weibull")
    hazards = np.exp(weibull.predict(random=False, scale="link")) * frail.time**weibull.dispersion
    assert_allclose(weibull.standardized("g").table.expected, hazards.groupby(frail.g).sum())
    inflated = hlik.fit("TICKS ~ h + (1|LOCATION)", ticks, "poisson", zero="~ h")
    profile = inflated.standardized("LOCATION")
    assert_allclose(profile.table.expected, inflated.predict(random=False).groupby(ticks.LOCATION).sum())
    assert "Expected is for the same rows" in str(profile)


def test_reversed_categories_change_every_sign(ticks):
    up, down = (hlik.fit(f"I({sign} * grade) ~ h + (1|BROOD)", ticks, "ordinal") for sign in (1, -1))
    assert_allclose(
        [*up.coef, *up.thresholds.estimate], -np.array([*down.coef, *down.thresholds.estimate[::-1]]), rtol=1e-3
    )
    assert_allclose(up.predict(ticks[:4]), down.predict(ticks[:4]).iloc[:, ::-1], rtol=1e-3)
    assert_allclose(up.predict(ticks[:4], random=False, integrate=True).sum(axis=1), 1)


def test_likelihood_ratio_tests(ticks, lung):
    large = hlik.fit("TICKS ~ h + (1|BROOD)", ticks, "poisson", "agh1", zero="~ h")
    constant, plain = large.update(zero="~ . - h"), large.update(zero=None)
    assert large.lr_test(constant).p_value == pytest.approx(stats.chi2.sf(2 * (large.loglik - constant.loglik), 1))
    assert constant.lr_test(plain).p_value == pytest.approx(stats.chi2.sf(2 * (constant.loglik - plain.loglik), 1) / 2)
    with pytest.raises(hlik.InputError, match="neither is nested"):
        constant.lr_test(large.update(". ~ . - h", zero="~ h + factor(YEAR)"))
    weibull = hlik.fit(LUNG, lung, "weibull", "agh1")
    assert weibull.lr_test(weibull.update(family="exponential")).df == 1


def test_the_residual_check_offers_extra_zeros_and_then_passes(frail):
    rng = np.random.default_rng(1)
    table = frail.assign(y=rng.poisson(np.exp(1.5 + 0.3 * frail.x)) * (rng.random(300) < 0.7))
    fit = hlik.fit("y ~ x + (1|g)", table, "poisson")
    assert "zero='~1'" in str(fit.check_residuals(39, seed=1, jobs=1))
    assert "zero=" not in str(fit.update(zero="~ 1").check_residuals(39, seed=1, jobs=1))


def test_a_start_from_a_sample_changes_nothing(frail, monkeypatch):
    rng, g = np.random.default_rng(2), np.arange(6000) // 10
    x = rng.normal(size=6000)
    y = rng.negative_binomial(3, 1 / (1 + np.exp(0.3 * x + rng.normal(0, 0.5, 600)[g]))) * (rng.random(6000) < 0.7)
    arguments = "y ~ x + (1|g)", {"y": y, "x": x, "g": g}, "nbinom2"
    plain = [hlik.fit(*arguments, method, zero="~ 1") for method in ("hl11", "agh1")]
    monkeypatch.setattr(heuristics, "BLOCK_ROWS", 1400)
    for one in plain:
        assert_same(hlik.fit(*arguments, one.method, zero="~ 1"), one)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("left", "family", "zero"), [("TICKS", "poisson", "~ h"), ("I(TICKS > 0)", "binomial", None)])
def test_a_missing_covariate_spoils_only_its_own_prediction(ticks, left, family, zero):
    fit, new = hlik.fit(f"{left} ~ h + (1|BROOD) + (1|LOCATION)", ticks, family, zero=zero), ticks[:3]
    gapped, whole = (
        fit.predict(rows, random=False, integrate=True, interval="confidence")
        for rows in (new.assign(h=new.h.mask(new.index == 1)), new)
    )
    assert gapped.loc[1].isna().all()
    assert_allclose(gapped.drop(1), whole.drop(1))
