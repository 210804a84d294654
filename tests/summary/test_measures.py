"""The measures against their definitions, and their Monte Carlo errors against a bootstrap."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from harness.summary.levels import LevelTotals
from harness.summary.measures import performance, wald_hits
from harness.summary.paired import Errors, accuracy, differences
from harness.summary.text import duration, number, with_error

DEFINITIONS = {
    "bias": lambda e, se: e.mean(axis=0),
    "std_bias": lambda e, se: 100 * abs(e.mean(axis=0)) / e.std(axis=0, ddof=1),
    "mse": lambda e, se: (e**2).mean(axis=0),
    "median_abs_error": lambda e, se: np.median(abs(e), axis=0),
    "emp_se": lambda e, se: e.std(axis=0, ddof=1),
    "model_se": lambda e, se: np.sqrt((se**2).mean(axis=0)),
    "coverage": lambda e, se: (abs(e) <= stats.norm.ppf(0.975) * se).mean(axis=0),
}
RESAMPLES = 2000  # so that a bootstrap SE is itself good to 1/√(2 × 2000) = 1.6%


def measured(error, se):
    return performance(error, se, wald_hits(error, se))


def over_levels(error, se):
    totals = LevelTotals(len(error))
    for block in np.array_split(np.arange(error.shape[1]), 3):
        totals.add(error[:, block], se[:, block], error[:, block])
    return totals.measures()


def bootstrap(statistic, *arrays):
    draws = np.random.default_rng(0).integers(len(arrays[0]), size=(RESAMPLES, len(arrays[0])))
    return np.std([statistic(*(array[rows] for array in arrays)) for rows in draws], axis=0, ddof=1)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.integers(4, 40), st.floats(0, 0.5))
def test_values_and_errors_follow_their_formulas_whatever_is_missing(seed, replicates, missing):
    rng = np.random.default_rng(seed)
    error, se = rng.standard_t(3, (replicates, 3)) + 0.5, rng.gamma(4, 0.3, (replicates, 3))
    for array in (error, se):
        array[4:][rng.random((replicates - 4, 3)) < missing] = np.nan
    found = measured(error, se)
    for column in range(3):
        given_error = np.isfinite(error[:, column])
        both = given_error & np.isfinite(se[:, column])
        for name, definition in DEFINITIONS.items():
            rows = both if name in ("model_se", "coverage") else given_error
            e, s, n = error[rows, column], se[rows, column], rows.sum()
            value = definition(e, s)
            left_out = [DEFINITIONS["std_bias"](np.delete(e, row), None) for row in range(n)]
            mcse = {
                "bias": e.std(ddof=1) / np.sqrt(n),
                "std_bias": np.sqrt((n - 1) * np.var(left_out)),
                "mse": (e**2).std(ddof=1) / np.sqrt(n),
                "emp_se": e.std(ddof=1) / np.sqrt(2 * (n - 1)),
                "model_se": np.sqrt((s**2).var(ddof=1) / (4 * n * (s**2).mean())),
                "coverage": np.sqrt(abs(value * (1 - value)) / n),
            }
            assert found[name].n[column] == n
            assert found[name].value[column] == pytest.approx(value)
            if name in mcse:
                assert found[name].mcse[column] == pytest.approx(mcse[name])


@pytest.mark.parametrize("name", DEFINITIONS)
def test_monte_carlo_errors_match_a_bootstrap(name):
    rng = np.random.default_rng(1)
    error, se = rng.normal(0.5, 1, (400, 8)), rng.gamma(20, 0.05, (400, 8))
    ratio = measured(error, se)[name].mcse / bootstrap(DEFINITIONS[name], error, se)
    assert ratio.mean() == pytest.approx(1, abs=0.06)
    assert ratio == pytest.approx(1, abs=0.2)


def test_errors_of_normal_estimates_match_their_closed_forms():
    n, bias = 200_000, 0.5
    found = measured(np.random.default_rng(2).normal([bias, 0], 1, (n, 2)), np.ones((n, 2)))
    quartile = stats.norm.ppf(0.75)
    assert found["std_bias"].mcse[0] == pytest.approx(100 * np.sqrt((1 + bias**2 / 2) / n), rel=0.02)
    assert found["mse"].mcse[0] == pytest.approx(np.sqrt((2 + 4 * bias**2) / n), rel=0.02)
    assert found["median_abs_error"].value[1] == pytest.approx(quartile, abs=0.01)
    assert found["median_abs_error"].mcse[1] == pytest.approx(1 / (4 * stats.norm.pdf(quartile) * n**0.5), rel=0.15)


def test_what_cannot_be_computed_is_missing_and_never_warns(recwarn):
    error = np.array([[0.3, -0.1, np.nan, 1e200], [np.nan, -0.1, np.nan, 1.0], [np.nan, -0.1, np.nan, 2.0]])
    found = measured(error, np.ones_like(error))
    assert found["bias"].value[0] == 0.3
    assert np.isnan([found["bias"].mcse[0], found["emp_se"].value[0], found["median_abs_error"].mcse[0]]).all()
    assert np.isnan(found["std_bias"].value[1])  # every fit on the boundary: no spread to standardize by
    assert found["emp_se"].value[1] == 0
    assert all(measure.n[2] == 0 for measure in found.values())
    assert found["median_abs_error"].value[3] == 2
    assert not recwarn


@pytest.fixture(scope="module")
def levels():
    """The errors of one fit's levels share a shift, as they do when its intercept is off."""
    rng = np.random.default_rng(3)
    error = 0.6 + 0.5 * rng.normal(size=(300, 1)) + rng.normal(size=(300, 120))
    se = rng.gamma(20, 0.05, (300, 1)) * rng.gamma(50, 0.02, error.shape)
    return error, se, {name: (value, mcse) for name, value, mcse, _ in over_levels(error, se)}


@pytest.mark.parametrize("name", DEFINITIONS)
def test_random_effects_are_measured_level_by_level(levels, name):
    error, se, found = levels
    by_level = DEFINITIONS[name](error, se)
    assert found[name][0] == pytest.approx(by_level.mean())
    for percent in (5, 25, 50, 75, 95):
        assert found[f"{name}_q{percent:02}"][0] == pytest.approx(np.percentile(by_level, percent))
    resampled = bootstrap(lambda e, s: DEFINITIONS[name](e, s).mean(), error, se)
    assert found[name][1] == pytest.approx(resampled, rel=0.12)


def test_levels_that_some_replicates_lack_are_measured_on_the_rest():
    error = np.random.default_rng(4).normal(size=(20, 4))
    error[5:, 2] = error[:, 3] = np.nan
    found = {name: value for name, value, _, _ in over_levels(error, np.full_like(error, np.nan))}
    assert found["mse"] == pytest.approx(np.nanmean(error[:, :3] ** 2, axis=0).mean())
    assert "coverage" not in found


def test_pairs_use_the_shared_replicates_and_match_a_bootstrap():
    rng = np.random.default_rng(5)
    error = rng.normal(size=(500, 1, 1)) + rng.normal([[0.9], [0.5]], 0.4, (500, 2, 2))
    error[:40, 0] = error[460:, 1] = np.nan
    errors = Errors("fixed", pd.Index(["a", "b"]), pd.Index(["x", "y"]), error, error**2, wald_hits(error, 1.0))
    table = differences(errors)
    assert table[["method", "versus", "parameter", "n"]].to_numpy().tolist() == [
        ["a", "b", parameter, 420] for parameter in ("x", "y", "(all)")
    ]
    statistics = {name: DEFINITIONS[name] for name in ("bias", "std_bias", "mse")}
    for name, statistic in (statistics | {"log_mse": lambda e, se: np.log((e**2).mean(axis=0))}).items():

        def difference(e, statistic=statistic):
            first, second = statistic(e, None)
            return np.append(first - second, (first - second).mean())

        assert table[name].to_numpy() == pytest.approx(difference(error[40:460]))
        assert table[f"{name}_mcse"].to_numpy() == pytest.approx(bootstrap(difference, error[40:460]), rel=0.07)
    assert accuracy(errors).median_abs_error[0] == pytest.approx(np.median(abs(error[40:, 0]), axis=0).mean())
    own = (error[40:, 0] ** 2).mean(axis=1)
    assert accuracy(errors).iloc[0][["n", "mse", "mse_mcse"]].tolist() == pytest.approx(
        [460, own.mean(), stats.sem(own)]
    )


def test_numbers_are_shown_to_the_precision_of_their_error():
    assert with_error(0.83217, 0.0412) == "0.832 ± 0.041"
    assert with_error(-1234.5678, 31.0) == "−1,235 ± 31"
    assert with_error(-1e-9, 1e-8) == "0.00 ± 0.00"
    assert with_error(4.31e-5, 1.2e-5) == "0.000043 ± 0.000012"
    assert with_error(3.2e30, 1e30) == "3.2e+30 ± 1e+30"
    assert with_error(0.5, np.nan) == "0.5"
    assert [number(np.nan), number(999.7), number(np.inf), number(123.4, 2)] == ["–", "1,000", "∞", "123"]
    assert [duration(s) for s in (0.0123, 0.25, 14.2, 600, 9000)] == ["12 ms", "250 ms", "14 s", "10 min", "2.5 h"]
