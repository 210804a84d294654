"""The search of `--solve`, against exact power curves."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from harness import Results
from harness.report.parts import Page
from harness.report.solved import with_answers
from harness.solve.question import Line, Question
from harness.solve.search import MOST, search
from harness.store.tables import Series
from harness.store.writer import open_store
from harness.summary import summarize
from harness.summary.study import Study


def run_search(values, grid, power_at, power=0.8, replicates=200, seed=0):
    """With a binomial draw in place of the fits. `power_at` is None where there can be none."""
    rng, steps = np.random.default_rng(seed), search(values, grid, power, replicates)
    trials, rejections, asked = {}, {}, next(steps)
    while True:
        for value, n in asked.items():
            chance = power_at(value)
            more = None if chance is None else rng.binomial(n - trials.get(value, 0), chance)
            rejections[value] = None if more is None else rejections.get(value, 0) + more
            trials[value] = n
        try:
            asked = steps.send(rejections)
        except StopIteration as end:
            return end.value, trials


@pytest.mark.parametrize(("alpha", "power"), [(0.05, 0.8), (0.01, 0.8), (0.05, 0.9)])
def test_it_finds_the_noncentral_ts_answer_and_spends_its_replicates_there(alpha, power):
    clinics = np.arange(6, 101, 2)
    exact = stats.ncf.sf(stats.f.isf(alpha, 1, clinics - 2), 1, clinics - 2, 0.42**2 * clinics / (4 * 0.19))
    curve, truth = dict(zip(clinics.tolist(), exact, strict=True)), clinics[exact >= power][0]
    assert curve[truth] - curve[truth - 2] < 0.025
    found = [run_search(list(curve), [6, 20, 100], curve.get, power, seed=seed) for seed in range(40)]
    assert sum(abs(crossing.value - truth) <= 2 for crossing, _ in found) >= 39
    assert sum(crossing.lower <= truth <= crossing.upper for crossing, _ in found) >= 38
    spent = pd.DataFrame([trials for _, trials in found]).sum()
    assert spent[abs(spent.index - truth) <= 6].sum() > 0.7 * spent.sum()


def test_with_fine_steps_it_stops_at_its_limit_and_the_interval_holds_about_95_percent():
    def power_at(n):
        return stats.norm.cdf(0.15 * math.sqrt(n) - 1.96)

    truth, values = math.ceil(((1.96 + stats.norm.ppf(0.8)) / 0.15) ** 2), list(range(10, 1002))
    found = [run_search(values, [10, 1001], power_at, replicates=40, seed=seed) for seed in range(60)]
    assert sum(crossing.lower <= truth <= crossing.upper for crossing, _ in found) >= 54
    assert np.median([crossing.upper - crossing.lower for crossing, _ in found]) < 0.15 * truth
    assert all(not crossing.is_precise and sum(trials.values()) <= (MOST + 2) * 40 + 1 for crossing, trials in found)


@pytest.mark.parametrize(
    ("powers", "expected"),
    [
        ([0.1, 0.2, 0.3, 0.4, 0.5], (math.inf, False)),
        ([0.95, 0.99, 1, 1, 1], (1, False)),
        ([0.99, 0.97, 0.9, 0.6, 0.2], (3, True)),
        ([0.6, 0.5, 0.3, 0.2, 0.1], (-math.inf, True)),
        ([1, 0.5, 0.05, 0.5, 1], (math.nan, False)),
        ([0.3, None, 0.6, None, 0.95], (5, False)),
    ],
    ids=["never", "at once", "falls", "falls short", "both ways", "gaps"],
)
def test_curves_without_an_ordinary_crossing(powers, expected):
    crossing, _ = run_search([1, 2, 3, 4, 5], [1, 3, 5], lambda value: powers[value - 1])
    assert (crossing.value, crossing.falls) == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize(
    ("grid", "steps"),
    [([40, 10, 25], [10, 15, 20, 25, 30, 35, 40]), ([0, 0.2, 0.5], [0, 0.1, 0.2, 0.3, 0.4, 0.5])],
)
def test_steps_are_the_greatest_common_divisor(grid, steps):
    line = Line("g", {"x": grid[0]}, grid, [])
    assert list(map(repr, Question("x", 0.8, 1, [], [line]).values(line))) == list(map(repr, steps))


def test_a_failed_fit_does_not_reject_and_fits_that_were_not_asked_for_do_not_count(invented, tmp_path):
    def sure(z, n):
        return {("fixed", "b"): {"estimate": 1, "se": 0.01, "truth": 1}}

    def mute(z, n):
        return {("fixed", "b"): {"estimate": 1, "truth": 1}}

    invented.store_generated(tmp_path, {"n": [1, 2]}, {"sure": sure, "frail": sure, "mute": mute}, 300, "g")
    with open_store(tmp_path, None, print) as store:
        for row in Results(tmp_path).series(Series("g-1", "frail"), Series("g", "m").schema.names[1:]).to_pylist()[:50]:
            store.add(Series("g-1", "frail"), row | {"status": "not_converged"})
        store.flush()
    Question("n", 0.8, 100, ["b"], [Line("g", {"n": 1}, [1, 2], ["sure", "frail", "mute"])]).save(Results(tmp_path))
    summarize(tmp_path)
    page = with_answers(Page("", "", ["The grid."], [], []), Study.read(tmp_path), tmp_path)
    assert [figure.name for figure in page.figures] == ["solved"] and page.sentences[-1] == "The grid."
    assert page.sentences[:3] == [
        "frail reaches 80% power for b at n = 2 (95% interval 2 to 2).",
        "No value of n is found to give mute 80% power for b: the method's results do not give this test.",
        "sure reaches 80% power for b at n = 1 (95% interval 1 to 1): the grid ends here, and a smaller value may do.",
    ]
