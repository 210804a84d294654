"""The benchmarks' bookkeeping. Nothing here depends on how long a fit takes."""

import json
import math
import sys
from dataclasses import replace

import psutil
import pytest

from benchmarks.__main__ import main
from benchmarks.contenders import CONTENDERS, Contender
from benchmarks.data import Library
from benchmarks.page import TABLES
from benchmarks.process import watch
from benchmarks.session import Measurement, Session
from benchmarks.targets import at_most, faster


def measured(name, status, seconds=math.nan):
    return Measurement(name, "data", 100, 1, status, seconds, runs=int(status.endswith("converged")))


@pytest.mark.parametrize(
    ("peers", "value", "verdict"),
    [
        ([("converged", 30), ("converged", 12)], "6", "met"),
        ([("converged", 8), ("stopped", 60)], "4", "missed"),
        ([("converged", 90), ("stopped", 60)], "> 30", "met"),
        ([("stopped", 6)], "> 3", "undecided"),
        ([("not installed",)], "–", "not measured"),
    ],
)
def test_speed_is_judged_against_the_fastest_peer(peers, value, verdict):
    found = faster(measured("hl11", "converged", 2), [measured("peer", *peer) for peer in peers], 5)
    assert (found.value, found.verdict) == (value, verdict)


def test_stopping_early_wins_nothing():
    assert faster(measured("hl11", "not_converged", 0.1), [measured("peer", "converged", 60)], 5).verdict == "missed"
    assert at_most("anything", math.nan, 1).verdict == "not measured"


def test_an_overdue_command_is_stopped_with_its_children(tmp_path):
    note = tmp_path / "child"
    child = f"import os, time; open({str(note)!r}, 'w').write(str(os.getpid())); time.sleep(600)"
    parent = f"import subprocess, sys; subprocess.run([sys.executable, '-c', {child!r}])"
    ended = watch([sys.executable, "-c", parent], 1, lambda: note.exists() and bool(note.read_text()), {})
    assert ended.code is None
    left = [p for p in psutil.process_iter() if p.pid == int(note.read_text())]
    assert all(p.status() == psutil.STATUS_ZOMBIE for p in psutil.wait_procs(left, timeout=2)[1])


def test_a_command_fails_before_memory_runs_out(monkeypatch):
    monkeypatch.setattr("benchmarks.process.LEAST_FREE_MEMORY", 1.0)
    ended = watch([sys.executable, "-c", "import time; time.sleep(600)"], 1, lambda: False, {})
    assert (ended.code, ended.last_line) == (1, "out of memory")


def test_peers_that_do_not_run_say_why(tmp_path, monkeypatch):
    monkeypatch.setitem(CONTENDERS, "glmer", Contender(print, "no_such_package"))
    monkeypatch.setitem(CONTENDERS, "gpboost-cholesky", replace(CONTENDERS["gpboost-cholesky"], package="json"))
    session = Session(Library(tmp_path, 1), ["glmer", "gpboost-cholesky"], 1, tmp_path / "record")
    data = session.library.simulated("growth", 200, "poisson")
    assert session.fit("glmer", data).status == "not installed"
    assert session.fit("glmmTMB", data).status == "not selected"
    assert session.fit("gpboost-cholesky", data).status == "cannot fit this model"
    assert len((tmp_path / "record").read_text().splitlines()) == 3


def test_a_peer_gets_only_as_long_as_the_fastest_took(tmp_path, monkeypatch):
    needs = {"glmm": 20, "gpboost-cholesky": 30, "glmmTMB": 5, "glmer": 6}

    def run(_, name, data, threads, limit):
        return measured(name, *(("converged", needs[name]) if needs[name] < limit else ("stopped", limit)))

    monkeypatch.setattr(Session, "_run", run)
    monkeypatch.setattr(Session, "_excuse", lambda *_: None)
    session = Session(Library(tmp_path, 1), needs, 60, tmp_path / "record")
    peers = session.compare(list(needs), session.library.simulated("intercepts", 100, "gaussian"))
    assert [(peer.seconds, peer.runs) for peer in peers] == [(20, 1), (20, 0), (5, 1), (5, 0)]
    assert faster(measured("agh1", "converged", 1), peers[::-1], 5).value == "5"


@pytest.mark.parametrize(
    ("theirs", "verdict"),
    [
        ({"loglik": -9.999, "criterion": "agh1"}, "met"),
        ({"loglik": -9.9, "criterion": "agh1"}, "missed: lower likelihood"),
        ({"loglik": -9.9, "criterion": "hl11"}, "met"),
        ({"loglik": -9.9, "criterion": "agh1", "approximate": True}, "met"),
    ],
)
def test_speed_at_a_lower_likelihood_wins_nothing(theirs, verdict):
    ours = replace(measured("agh1", "converged", 1), details={"loglik": -10, "criterion": "agh1"})
    assert faster(ours, [replace(measured("peer", "converged", 9), details=theirs)], 5).verdict == verdict


def test_a_saved_run_fills_the_page_with_wins_and_losses(tmp_path, capsys):
    session = Session(Library(tmp_path, 1), [], 1, tmp_path / "measurements.jsonl")
    for name, status, seconds in (("agh1", "converged", 2), ("glmm", "converged", 1), ("glmer", "stopped", 1)):
        session.save(replace(measured(name, status, seconds), data="subjects, gaussian, 100"))
    for name, status, seconds in (("hl11", "converged", 1), ("agh1", "converged", 2), ("glmm", "stopped", 60)):
        session.save(replace(measured(name, status, seconds), data="cohort, 100, precomputed"))
    for suite in ("report", *TABLES["peers"][0]):
        (tmp_path / f"{suite}.md").touch()
    page, other = tmp_path / "page.txt", "<!-- benchmark scale -->\nkept\n<!-- end -->\n"
    page.write_text(f"Text\n<!-- benchmark peers -->\nold\n<!-- end -->\n{other}")
    for _ in range(2):
        assert main(["--publish", str(tmp_path), "--page", str(page)]) == 0
        assert page.read_text().endswith(
            "| One factor with a slope, Gaussian | 100 | 2 | glmm | 1 | 0.5 |\n"
            "| The hospital cohort, splines precomputed | 100 | 2 | glmm | > 60 | > 30 |\n"
            f"\n<!-- end -->\n{other}"
        )
    assert "lacks a suite for the table 'scale'" in capsys.readouterr().err


def test_a_fit_is_measured_in_its_own_process(tmp_path):
    session = Session(Library(tmp_path, 1), [], 1, tmp_path / "record")
    found = session.fit("hl11", session.library.scenario("poisson-nested-100"))
    assert found.status in ("converged", "boundary")
    assert found.detail("loglik") < 0 < found.peak_bytes
    assert json.loads((tmp_path / "record").read_text())["runs"] == found.runs > 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["cohrot"], "Did you mean 'cohort'"),
        (["--peers", "glmer,lme5"], "Unknown peer"),
        (["--limit", "0"], "--limit"),
        (["--baseline", "no-such"], "--baseline"),
    ],
)
def test_bad_arguments_exit_with_2(arguments, words, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    assert words in capsys.readouterr().err
