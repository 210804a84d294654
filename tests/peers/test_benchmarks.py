"""The benchmarks' bookkeeping. Nothing here depends on how long a fit takes."""

import json
import math
import sys

import psutil
import pytest

from benchmarks.__main__ import main
from benchmarks.contenders import CONTENDERS, Contender
from benchmarks.data import Library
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


def test_peers_that_do_not_run_say_why(tmp_path, monkeypatch):
    monkeypatch.setitem(CONTENDERS, "glmer", Contender(print, available=lambda: False))
    monkeypatch.setitem(CONTENDERS, "glmm", Contender(print))
    monkeypatch.setattr(
        Session, "_run", lambda _, name, data, *rest: Measurement(name, data.name, data.rows, 1, "stopped")
    )
    session = Session(Library(tmp_path, 1), ["glmer", "glmm"], 1, tmp_path / "record")
    small, large = (session.library.scenario(f"poisson-nested-{patients}") for patients in (100, 1000))
    assert session.fit("glmer", small).status == "not installed"
    assert session.fit("glmmTMB", small).status == "not selected"
    assert session.fit("glmm", small).status == "stopped"
    assert session.fit("glmm", large).status.startswith("skipped")
    assert len((tmp_path / "record").read_text().splitlines()) == 4


def test_a_fit_is_measured_in_its_own_process(tmp_path):
    session = Session(Library(tmp_path, 1), [], 1, tmp_path / "record")
    found = session.fit("hl11", session.library.scenario("poisson-nested-100"))
    assert found.status in ("converged", "boundary")
    assert found.detail("loglik") < 0 < found.peak_bytes
    assert json.loads((tmp_path / "record").read_text())["runs"] == found.runs > 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [(["cohrot"], "Did you mean 'cohort'"), (["--peers", "glmer,lme5"], "Unknown peer"), (["--limit", "0"], "--limit")],
)
def test_bad_arguments_exit_with_2(arguments, words, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    assert words in capsys.readouterr().err
