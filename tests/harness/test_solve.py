"""What a study makes of `--solve`."""

import math
import shutil

import pandas as pd
import pytest

from harness import Results
from harness.run import pool
from hlik import InputError


def test_a_study_writes_its_answer_and_leads_with_it(finished_search, command, monkeypatch):
    solved = pd.read_csv(finished_search.results / "solved.csv")
    assert list(solved) == ["method", "parameter", "effect", "value", "lower", "upper"]
    assert solved.effect.tolist() == [0, 0.45] and solved.value.isna().tolist() == [True, False]
    assert solved.lower[1] <= 48 <= solved.upper[1]
    assert all(name.endswith("-0.45") for name in Results(finished_search.results).searched)
    before = finished_search.snapshot()
    monkeypatch.delattr(pool, "WorkerProcess")
    code, output, _ = command(*finished_search.arguments("--power", 0.8, "--parameters", "(Intercept)"))
    assert code == 0 and finished_search.snapshot() == before
    assert 0 < output.index(f"reaches 80% power for (Intercept) at rows = {solved.value[1]:g} ") < output.index("Bias")
    new = Results(finished_search.results).searched[0]
    assert command("--export", new, 1, "data.csv", "--plugin", "search.py")[0] == 0
    assert len(pd.read_csv("data.csv")) == int(new.split("-")[1])


def test_the_answer_follows_the_folders_test_and_is_published(finished_search, unbroken_search, command, monkeypatch):
    monkeypatch.setattr("harness.run.output.Report.draw", lambda *_, **__: None)
    assert "do not finish the search" in command("--figures", "--alpha", 0.001)[1]
    assert not (finished_search.results / "solved.csv").exists()
    assert "was not run with --power 0.9" in command("--figures", "--solve", "rows", "--power", 0.9)[2]
    assert command("--figures", "--alpha", 0.05, "--solve", "rows", "--replicates", 6)[0] == 0
    assert finished_search.answers() == unbroken_search.answers()

    shutil.move(finished_search.results, "part")
    assert command("--merge", "part", "--no-figures")[0] == command("--publish", "results/final")[0] == 0
    assert Results("results/final").searched == Results("part").searched
    published = finished_search.snapshot(finished_search.folder / "results" / "final")
    assert unbroken_search.answers()[0] in published.values()
    assert "published results" in command("--figures", "--results", "results/final", "--alpha", 0.01)[2]
    assert finished_search.snapshot(finished_search.folder / "results" / "final") == published


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"solve": "row"}, "not a design factor of mean.*rows"),
        ({"scenario": "mean-16-*"}, "rows has only 16"),
        ({"scenario": "lessvar-nested-100"}, "needs a generator"),
        ({"power": 80}, "--power must be a number above 0.05 and below 1"),
        ({"solve": None, "power": 0.8}, "--power is for --solve"),
        ({"alpha": 5}, "--alpha must be"),
        ({"null": math.nan}, "--null must be"),
        ({"alternative": "larger"}, "two-sided, greater, less"),
    ],
)
def test_a_question_without_an_answer_is_refused_before_any_work(search, options, problem):
    with pytest.raises(InputError, match=problem):
        search.run(**options)
    assert not search.results.exists()
