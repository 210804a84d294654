"""What a wider model cannot estimate is named, and so is bad input."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hlik
from benchmarks.part_optima import simulate
from tests.wider import sweep

pytestmark = pytest.mark.filterwarnings("ignore::hlik.FitWarning")


@pytest.fixture(scope="module")
def table():
    rng, g = np.random.default_rng(0), np.arange(240) // 12
    x, arm = rng.normal(size=240), np.tile(["a", "b"], 120)
    eta = 0.4 * x + rng.normal(0, 0.5, 20)[g]
    time = rng.exponential(np.exp(-eta))
    columns = {"x": x, "arm": arm, "g": g, "time": time.clip(max=2), "status": 1 * (time < 2)}
    columns |= {"even": rng.binomial(6, 1 / (1 + np.exp(-eta))), "count": rng.poisson(np.exp(1.5 + eta))}
    return pd.DataFrame(columns | {"grade": np.digitize(eta + rng.logistic(size=240), [-1, 1])})


@pytest.mark.parametrize("seed", [*range(0, len(sweep.KINDS), 3), 157, 573, 583])
def test_some_awkward_models_have_a_true_status(seed):
    verdict = sweep.examine(seed)
    assert not verdict.fault, verdict.description


@pytest.mark.parametrize("method", ["hl11", "agh1", "agh9"])
@pytest.mark.parametrize("zero", ["~ 1", "~ arm + (1|g)"])
def test_no_excess_zeros_is_a_boundary_with_the_plain_models_estimates(table, method, zero):
    """The counts are binomial, so they have fewer zeros than a Poisson."""
    if method == "agh9":
        zero = zero.replace("(1|g)", "x")
    fit, plain = (hlik.fit("even ~ x + (1|g)", table, "poisson", method, zero=own) for own in (zero, None))
    assert fit.status == "boundary" and "no excess zeros" in fit.warnings[0]
    assert_allclose([fit.loglik, *fit.coef], [plain.loglik, *plain.coef], atol=1e-4)
    assert_allclose(fit.fitted, plain.fitted, rtol=1e-4)
    limits = fit.confint(names=[f"zero~{name}" for name in fit.parts["zero"].coef.index])
    assert np.isneginf(limits.lower).all() and limits.upper.iloc[0] < 0 and np.isinf(limits.upper.iloc[1:]).all()


def test_a_profile_is_unbounded_where_the_data_allow_no_extra_zeros(table):
    few = table.assign(count=table["count"].mask(table.index.isin(table.index[table["count"] == 1][:3]), 0))
    fit = hlik.fit("count ~ x + (1|g)", few, "poisson", "agh1", zero="~ 1")
    assert fit.status == "converged" and fit.loglik - fit.update(zero=None).loglik < 1.92
    lower, upper = fit.confint(names="zero~(Intercept)").iloc[0]
    held = fit.update(zero=f"~ 0 + offset(0 * x + {upper})")
    assert lower == -np.inf and fit.loglik - held.loglik == pytest.approx(1.92, abs=0.01)


def test_a_level_without_zeros_separates_the_hurdle(table):
    counts = table["count"].clip(1).mask((table.arm == "a") & (table.index % 3 == 0), 0)
    fit = hlik.fit("count ~ x + (1|g)", table.assign(count=counts), "truncated_poisson", zero="~ arm")
    assert fit.status == "separated" and "`zero` has no finite estimate for armb" in fit.warnings[0]
    assert fit.parts["zero"].coef["(Intercept)"] == pytest.approx(np.log(1 / 2), abs=1e-4)


def test_a_level_without_overdispersion_is_at_the_limit(table):
    mixed = table.even.where(table.arm == "a", table.even * (table.index % 4) ** 2)
    fit = hlik.fit("y ~ arm + (1|g)", table.assign(y=mixed), "nbinom2", dispersion="~ 0 + arm")
    assert fit.status == "boundary" and any("`dispersion` has no finite estimate for arma" in w for w in fit.warnings)


def test_a_second_start_finds_the_peak_with_more_zeros():
    formula, table, family, zero = simulate("zero", 29)
    fit = hlik.fit(formula, table, family, "agh1", zero=zero)
    assert_allclose([*fit.coef, *fit.parts["zero"].coef], [-0.21, 0.73, 0.32, 0.19], atol=0.01)  # glmmTMB's


def test_a_pole_of_laplaces_approximation_is_named():
    formula, table, family, zero = simulate("zero", 101)
    fit = hlik.fit(formula, table, family, "agh1", zero=zero)
    assert fit.status == "not_converged" and "no clear mode" in fit.warnings[0]


def test_an_empty_category_is_named_and_left_out(table):
    grade = pd.Categorical(table.grade.map({0: "low", 1: "mid", 2: "top"}), ["low", "mid", "high", "top"], ordered=True)
    fit = hlik.fit("grade ~ x + (1|g)", table.assign(grade=grade), "ordinal")
    assert "'high' of grade is empty" in fit.warnings[0] and list(fit.thresholds.index) == ["low|mid", "mid|top"]
    assert_allclose(fit.thresholds, hlik.fit("grade ~ x + (1|g)", table, "ordinal").thresholds)


def test_a_level_in_the_top_category_or_without_events_is_separated(table):
    top = hlik.fit("grade ~ arm + (1|g)", table.assign(grade=table.grade.where(table.arm == "a", 2)), "ordinal")
    none = hlik.fit("Surv(time, status * (arm == 'a')) ~ arm + (1|g)", table, "weibull")
    assert [(fit.status, fit.separated) for fit in (top, none)] == [("separated", ("armb",))] * 2


def test_a_mean_that_leaves_its_range_is_named(table):
    fit = hlik.fit(
        "cbind(even, 6 - even) ~ x + (1|g)", table.assign(even=table.even.where(table.g > 0, 6)), "binomial", link="log"
    )
    assert fit.status == "not_converged" and "leaves its range of 0 to 1" in fit.warnings[0]


@pytest.mark.parametrize(
    ("formula", "family", "keywords", "words"),
    [
        ("Surv(time, status) ~ x", "piecewise", {"cuts": [1, 5]}, "interval after 5 has no events"),
        ("Surv(time, 0 * status) ~ x", "weibull", {}, "no events"),
        ("grade ~ I(grade + x / 100) + (1|g)", "ordinal", {}, "Separation"),
        ("I(x > 0.3) ~ I(x + time / 2) + (1|g)", "binomial", {"link": "log"}, "leaves its range"),
        ("status ~ x", "binomial", {"zero": "~ 1"}, "cannot be told from a failure"),
    ],
)
def test_a_model_without_an_estimate_is_refused(table, formula, family, keywords, words):
    with pytest.raises(hlik.NotEstimableError, match=words):
        hlik.fit(formula, table, family, **keywords)


@pytest.mark.parametrize(
    ("formula", "family", "keywords", "words"),
    [
        ("arm ~ x", "ordinal", {}, "no order.*ordered=True"),
        ("grade ~ 0 + x", "ordinal", {}, "needs its intercept"),
        ("count ~ x", "poisson", {"zero": "x"}, "no left side"),
        ("count ~ x", "poisson", {"zero": "~ y"}, "no column 'y'"),
        ("count ~ x", "poisson", {"dispersion": "~ x"}, "has no dispersion"),
        ("x ~ 1", "gaussian", {"zero": "~ 1"}, "takes no `zero`"),
        ("even ~ x", "gamma", {}, "add zero='~1'"),
        ("even ~ x", "truncated_nbinom2", {}, "add zero='~1'"),
        ("count ~ x", "poisson", {"cuts": [1]}, "for the piecewise family"),
        ("Surv(time, status) ~ x", "piecewise", {}, "needs `cuts`"),
        ("Surv(time, status) ~ x", "piecewise", {"cuts": [2, 1]}, "rising order"),
        ("Surv(time, status) ~ x", "poisson", {}, "needs the family weibull"),
        ("Surv(time, grade) ~ x", "weibull", {}, "not a status"),
        ("Surv(x, status) ~ 1", "weibull", {}, "not positive"),
        ("Surv(time, time, status) ~ x", "weibull", {}, "not after the start"),
        ("time ~ x", "weibull", {}, r"needs Surv\(time, status\)"),
        ("count ~ x + (1|g)", "poisson", {"zero": "~ 1", "method": "nuts"}, "Use hl11 or agh1"),
        ("grade ~ x + (1|g)", "ordinal", {"method": "iglm"}, "Use hl11 or agh1"),
    ],
)
def test_bad_input_is_refused(table, formula, family, keywords, words):
    with pytest.raises(hlik.InputError, match=words):
        hlik.fit(formula, table, family, **keywords)
