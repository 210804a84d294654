"""The command's other actions, and what it refuses."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from rich.console import Console

import scenarios
from harness import Results, case_study
from harness.run.progress import Progress
from harness.run.streams import Streams
from hlik.formula import build


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("--scenario nestd", "'nested'"),
        ("--methods hl111", "'hl11'"),
        ("--methods agh1000", "100"),
        ("--methods ,", "names no method"),
        ("--replicates 0", "--replicates"),
        ("--replicates 2.5", "--replicates"),
        ("--replicates 99999999999", "--replicates"),
        ("--jobs 0", "--jobs"),
        ("--jobs 100000", "--jobs"),
        ("--seed -1", "--seed"),
        ("--timeout 0", "--timeout"),
        ("--timeout nan", "--timeout"),
        ("--refit third", "Add it to --methods"),
        ("--results toys.py/inside", "Cannot write"),
        ("--results toys.py", "Cannot write"),
        ("--plugin absent.py", "absent.py"),
        ("--case-study lots", "lots"),
        ("--figures", "holds no results"),
        ("--publish out", "holds no results"),
        ("--replay nested 1 first", "Name one of them"),
        ("--replay poisson-nested-100 0 first", "replicate"),
        ("--export poisson-nested-100 one data.csv", "replicate"),
        ("--list --figures", "not allowed"),
    ],
)
def test_bad_input_is_one_line_and_no_work(lab, command, arguments, complaint):
    code, output, error = command(*lab.arguments(*arguments.split()))
    assert (code, output, error.count("\n")) == (2, "", 1)
    assert complaint in error
    assert [path.name for path in lab.folder.iterdir()] == ["toys.py"]


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("--figures --seed 2", "seed 1, not 2"),
        ("--figures --replicates 3", "--replicates leaves out 4"),
        ("--figures --scenario morevar", "no such scenario"),
        ("--figures --methods frist", "'first'"),
        ("--figures --retry", "--retry cannot be used"),
        ("--publish out --methods first", "leaves out second"),
        ("--list --case-study 1", "--case-study cannot be used"),
        ("--case-study 1 --methods hl11", "--methods cannot be used"),
        ("--scenario nested --pdb", "--pdb cannot be used"),
        ("--scenario nested --no-figures --show hl11", "--show cannot be used"),
        ("--scenario nested --reference hl12", "'hl11'"),
        ("--replay lessvar-nested-100 1 hl11 --results typo", "seed is not known"),
        ("--export lessvar-nested-100 1 data.csv --results typo", "seed is not known"),
    ],
)
def test_an_option_that_cannot_be_honoured_is_refused(finished, command, arguments, complaint):
    before = finished.snapshot(finished.folder)
    code, _, error = command(*arguments.split())
    assert code == 2
    assert complaint in error
    assert finished.snapshot(finished.folder) == before


def test_exported_estimates_are_the_chosen_ones_and_an_idle_option_gets_a_note(finished, command):
    code, _, error = command("--export-estimates", "e.csv", "--methods", "second", "--replicates", 2, "--jobs", 1)
    assert (code, error) == (0, "Note: --jobs has no effect with --export-estimates.\n")
    assert pd.read_csv("e.csv").groupby("method").replicate.max().to_dict() == {"second": 2}


def test_an_unwritable_reports_folder_is_refused_before_fitting(lab, command):
    code, _, error = command("--scenario", lab.scenario, "--reports", "toys.py/reports")
    assert code == 2
    assert "Cannot write to the folder toys.py/reports" in error
    assert not lab.results.exists()


@pytest.mark.parametrize(
    ("source", "complaint"),
    [
        ("def broken(:", "not valid Python"),
        ("\nimport no_such_module", "line 2"),
        ("raise SystemExit(0)", "SystemExit"),
        ("x = 1", "has no method"),
        ("from methods import register\nregister('hl11')(print)", "'hl11' is taken"),
        ("from methods import register\n@register\ndef f(model, rng): ...", "needs a name"),
    ],
)
def test_a_broken_plugin_is_bad_input(lab, command, source, complaint):
    lab.plugin.write_text(source)
    code, _, error = command(*lab.arguments())
    assert (code, error.count("\n")) == (2, 1)
    assert complaint in error


def test_list_shows_how_to_install_and_a_run_says_the_same(lab, command):
    lab.plugin.write_text(
        "from methods import register\nregister('absent', available=lambda: False, install='pip install x[y]')(print)"
    )
    code, output, _ = command("--list", "--plugin", lab.plugin)
    assert code == 0
    for text in ("morevar-partcrossed-10000", "hl11-3", "nuts-mode", "pip install x[y]"):
        assert text in output
    code, _, error = command(*lab.arguments("--methods", "absent"))
    assert code == 2
    assert "pip install x[y]" in error


def test_replay_gives_the_stored_fit_or_its_traceback(finished, command):
    before = finished.snapshot()
    replay = ["--replay", finished.scenario, 4, "second", "--plugin", finished.plugin]
    code, output, _ = command(*replay)
    assert code == 0
    for value in Results(finished.results).estimates().query("method == 'second' and replicate == 4").estimate:
        assert f"{value:.10g}" in output
    finished.order(second={"fault": "raise"})
    code, _, error = command(*replay)
    assert code == 1
    assert "Traceback" in error
    assert "in obey" in error
    assert finished.snapshot() == before


def test_an_exported_data_set_is_the_one_that_methods_saw(lab, command):
    name = "poisson-partcrossed-100"
    code, output, _ = command("--export", name, 3, "data.csv", "--seed", 5)
    [scenario] = scenarios.select(name)
    assert code == 0
    assert scenario.formula in output
    seen = scenario.simulate(Streams(5, name, 3).data()).model
    rebuilt = build(scenario.formula, pd.read_csv("data.csv"), family="poisson").model
    for part in ("y", "X", "offset"):
        np.testing.assert_allclose(getattr(rebuilt, part), getattr(seen, part), atol=1e-12)


def test_exported_estimates_are_long_and_exact(finished, command):
    assert command("--export-estimates", "estimates.csv")[0] == 0
    table = pd.read_csv("estimates.csv")
    assert len(table) == 2 * 6 * 3
    assert not table.duplicated(["scenario", "replicate", "method", "group", "parameter"]).any()
    pd.testing.assert_frame_equal(table, Results(finished.results).estimates(), check_exact=True)


def test_figures_cover_the_fits_of_a_run_that_never_reached_its_summary(finished, unbroken, command):
    for table in finished.results.glob("*.csv"):
        table.unlink()
    assert command("--figures")[0] == 0
    assert finished.summary() == unbroken.summary()
    assert (finished.folder / "reports/local/index.html").exists()
    assert finished.calls() == []


def test_the_case_study_gets_its_options_and_runs_no_simulation(lab, command, monkeypatch):
    calls = []
    monkeypatch.setattr(case_study, "run", lambda folder, sizes, seed, retry: calls.append((list(sizes), seed, retry)))
    assert command("--case-study", "1,10", "--seed", 4, "--retry", "--no-figures")[0] == 0
    assert calls == [([1, 10], 4, True)]
    assert not lab.results.exists()


def test_a_terminal_gets_a_bar_with_the_time_left():
    console = Console(file=io.StringIO(), force_terminal=True, force_interactive=True, width=100, _environ={})
    with Progress(console, "hl11", {"a": 4}, {"a": 1}) as progress:
        for _ in range(2):
            progress.advance("a", 1, 0)
            progress.show()
    assert "━" in console.file.getvalue()
    assert "2 of 4 fits, about" in console.file.getvalue()


def test_the_terminal_shows_only_what_the_run_asked_for(finished, command):
    output = command(*finished.arguments("--methods", "second", "--replicates", 4))[1]
    assert re.search(r"second +4/4", output) and "first" not in output
    assert f"also of 8 other stored fits: {finished.results / 'summary.csv'}" in output
