"""Whole-number weights in the residual checks and the bootstrap."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import expit

from hlik import FitWarning

pytestmark = pytest.mark.filterwarnings("error::hlik.FitWarning")
SETTINGS = {"replicates": 39, "seed": 1, "jobs": 1}
RIGHT = "~ arm + (1|site)"


@pytest.fixture(scope="module")
def people():
    rng = np.random.default_rng(3)
    table = pd.DataFrame({"site": np.repeat(np.arange(15), 40), "arm": np.tile([0, 1], 300)})
    eta = -1.5 + 0.5 * table.arm + rng.normal(0, 0.7, 15)[table.site]
    return table.assign(
        y=rng.binomial(1, expit(eta)),
        count=rng.poisson(np.exp(eta + 1)),
        of_three=rng.binomial(3, expit(eta)),
        age=rng.normal(size=600),
        survey=rng.integers(1, 6, 600),
    )


def tabulated(people, outcome):
    return people.groupby(["site", "arm", outcome]).size().rename("w").reset_index()


@pytest.mark.parametrize("left", ["y", "y == 1"])
def test_a_binary_frequency_table_is_checked_as_its_totals(people, quiet_fit, left):
    totals = people.groupby(["site", "arm"]).y.agg(k="sum", n="size").reset_index()
    expected = quiet_fit(f"cbind(k, n - k) {RIGHT}", totals, "binomial").check_residuals(**SETTINGS)
    check = quiet_fit(f"{left} {RIGHT}", tabulated(people, "y"), "binomial", weights="w").check_residuals(**SETTINGS)
    assert_frame_equal(check.table, expected.table, atol=1e-4)
    assert_frame_equal(check.envelope, expected.envelope, atol=1e-4)
    assert "checked as one count" in repr(check)


def test_the_bootstrap_of_a_binary_frequency_table_draws_every_person(people, quiet_fit):
    fit = quiet_fit(f"y {RIGHT}", tabulated(people, "y"), "binomial", weights="w")
    spread = fit.bootstrap(100, seed=1, jobs=1).estimates["arm"].std()
    assert spread == pytest.approx(quiet_fit(f"y {RIGHT}", people, "binomial").se["arm"], rel=0.25)


@pytest.mark.parametrize("more", ["", "+ age"])
def test_other_whole_weights_on_a_binary_outcome_are_not_taken_for_trials(people, quiet_fit, more):
    fit = quiet_fit(f"y {RIGHT} {more}", people, "binomial", weights="survey")
    with pytest.warns(FitWarning, match="drawn once"):
        check = fit.check_residuals(**SETTINGS)
    assert check.table.empty and "not checked as numbers of trials" in repr(check)
    envelope = check.envelope
    assert envelope.observed.between(envelope.lower, envelope.upper).mean() > 0.8


def test_proportions_are_trials_although_most_are_0_or_1(people, quiet_fit):
    table = people.assign(k=people.of_three.where(people.site < 3, 3 * people.y), n=3)
    shares = quiet_fit(f"k / n {RIGHT}", table, "binomial", weights="n").check_residuals(**SETTINGS)
    counts = quiet_fit(f"cbind(k, n - k) {RIGHT}", table, "binomial").check_residuals(**SETTINGS)
    assert_allclose(shares.table, counts.table)
    assert shares.table.p_value["overdispersion"] == 1 / 40


@pytest.mark.parametrize(
    ("outcome", "left", "family"),
    [("count", "count", "poisson"), ("of_three", "cbind(of_three, 3 - of_three)", "binomial")],
)
def test_a_frequency_table_of_counts_gets_a_reason_and_no_p_value(people, quiet_fit, outcome, left, family):
    fit = quiet_fit(f"{left} {RIGHT}", tabulated(people, outcome), family, "agh1", weights="w")
    with pytest.warns(FitWarning, match="drawn once"), pytest.warns(FitWarning, match="checks do not apply"):
        check = fit.check_residuals(**SETTINGS)
    assert check.table.p_value.isna().all() and "checks do not apply" in repr(check) and len(check.plot().axes) == 3
    null = quiet_fit(f"{left} ~ (1|site)", tabulated(people, outcome), family, "agh1", weights="w")
    few = SETTINGS | {"replicates": 2}
    for draw in (fit.simulate, lambda: fit.bootstrap(**few), lambda: null.lr_test(fit, method="bootstrap", **few)):
        with pytest.warns(FitWarning, match="repeat the rows"):
            draw()


def test_whole_weights_that_cannot_count_outcomes_keep_their_p_values(people, quiet_fit):
    fit = quiet_fit(f"count {RIGHT}", people.assign(w=1 + people.site % 3), "poisson", weights="w")
    with pytest.warns(FitWarning, match="drawn once"):
        assert (fit.check_residuals(**SETTINGS).table.p_value > 0.05).all()
