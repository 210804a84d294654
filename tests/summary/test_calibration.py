"""The rule that flags a type I error or a coverage, on counts whose true rates are known."""

from dataclasses import replace
from itertools import product
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from harness.summary.calibration import FALSE_ALARMS, find_flags, flags
from harness.summary.study import Parameter, Study
from harness.summary.tables import ALL_PARAMETERS, TABLE_FILES, Summary

TREAT = Parameter("fixed", "treat")
GRID = pd.DataFrame(product([10, 20, 30, 40, 50], "abcdefghijkl"), columns=["clinics", "shape"]).rename(index=str)


def study_of(errors, n, measure="rejection", truth=0.0, **hypothesis):
    """`errors` has a row for each method, and a column for each of the first scenarios of the grid."""
    errors = np.atleast_2d(errors)
    design, methods = GRID[: errors.shape[1]], [f"m{k}" for k in range(len(errors))]
    cells = pd.DataFrame(product(methods, design.index), columns=["method", "scenario"])
    rates = errors.ravel() / n
    about = {"group": "fixed", "parameter": "treat"}
    tables = replace(
        Summary(**{name: file.join([]) for name, file in TABLE_FILES.items()}),
        summary=cells.assign(**about, measure=measure, value=1 - rates if measure == "coverage" else rates, n=n),
        truth=pd.DataFrame({"scenario": design.index, **about, "truth": truth, "position": 0}),
    )
    source = SimpleNamespace(results=SimpleNamespace(manifest={"hypothesis": hypothesis}))
    return Study(source, tables, design, {name: {"label": name} for name in methods}, "m0")


def share_flagged(rates, n, methods, **options):
    errors = np.random.default_rng(0).binomial(n, rates, (methods, len(rates)))
    return len(flags(study_of(errors, n, **options), TREAT)) / methods


@pytest.mark.parametrize("scenarios, n, alpha", [(1, 200, 0.05), (60, 20, 0.05), (60, 1000, 0.05), (24, 500, 0.01)])
def test_a_correct_method_is_rarely_flagged(scenarios, n, alpha):
    assert share_flagged([alpha] * scenarios, n, methods=400, alpha=alpha) <= 2 * FALSE_ALARMS


@pytest.mark.parametrize(
    "rates", [[0.2] + [0.05] * 59, [0.07] * 60, [0.09] * 12 + [0.05] * 48], ids=["one", "steady", "level"]
)
def test_a_bad_scenario_a_steady_excess_and_a_bad_level_are_caught(rates):
    assert share_flagged(rates, 200, methods=100) >= 0.95


def test_a_certain_excess_that_is_too_small_to_matter_is_not_flagged():
    assert share_flagged([0.056] * 12, 100_000, methods=10) == 0


def test_one_scenario_is_judged_by_the_exact_binomial_test():
    counts = np.arange(40)
    found = find_flags(study_of(counts[:, None], 200), TREAT)
    for is_liberal, side in ((True, "greater"), (False, "less")):
        expected = {f"m{k}" for k in counts if stats.binomtest(k, 200, 0.05, side).pvalue < FALSE_ALARMS}
        assert {flag.method for flag in found if flag.is_liberal == is_liberal} == expected


def test_the_reason_tells_liberal_from_conservative():
    study = study_of([[50, 200], [50, 50], [2, 50]], 1000, "coverage")
    assert flags(study, TREAT) == {"m0": "liberal: coverage down to 80.0%", "m2": "conservative: coverage up to 99.8%"}
    assert flags(study, Parameter("fixed", ALL_PARAMETERS))["m0"] == "liberal: coverage for treat down to 80.0%"
    worst = find_flags(study, TREAT)[0]
    assert (worst.where, worst.scenarios) == ("shape = b", {"1"})
    assert flags(study, Parameter("variance", ALL_PARAMETERS)) == {}


def test_a_bad_scenario_does_not_put_the_blame_on_others():
    (flag,) = find_flags(study_of([14, 10, 80, 8], 200), TREAT)
    assert flag.scenarios == {"2"}


def test_the_hypothesis_sets_what_is_nominal():
    assert flags(study_of([50], 1000, alpha=0.025), TREAT) == {"m0": "liberal: type I error 5.0%"}
    assert flags(study_of([500], 1000, null=-0.2), TREAT) == {}
    assert flags(study_of([0], 1000, truth=-1.0, alternative="greater"), TREAT) == {}
    assert flags(study_of([0], 1000, alternative="greater"), TREAT) == {"m0": "conservative: type I error 0.0%"}
