"""A real Dask scheduler and two workers, all on the loopback interface."""

import json
import os
import signal
import socket
import subprocess
import sys

import psutil
import pytest

from harness import Results
from harness.run import cluster

pytest.importorskip("distributed")
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def test_a_cluster_gives_the_local_summary_whatever_is_killed(
    lab, unbroken, unbroken_trial, unbroken_search, tmp_path_factory
):
    elsewhere = tmp_path_factory.mktemp("node")
    environment = os.environ | {"PYTHONPATH": str(lab.root), "DASK_TEMPORARY_DIRECTORY": str(elsewhere)}
    # The harder case: Dask gives up on the killed worker's task, and the run has to ask for it again.
    environment["DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES"] = "0"

    def dask(*arguments):
        command = [sys.executable, "-m", "dask", *arguments, *LOOPBACK]
        return lab.spawn(command, cwd=elsewhere, env=environment, stdout=subprocess.DEVNULL)

    def hanging(count):
        lab.wait_until(lambda: len(lab.words("hanging.log")) == 2 * count)
        return lab.words("hanging.log")[-2:]

    card = elsewhere / "scheduler.json"
    scheduler = dask("scheduler", "--port", "0", "--scheduler-file", card)
    lab.wait_until(lambda: card.exists() and card.read_text().endswith("}"))
    address = json.loads(card.read_text())["address"]
    workers = [dask("worker", address, "--nthreads", "1", "--no-nanny") for _ in range(2)]

    trial = type(unbroken_trial)(tmp_path_factory.mktemp("trial"))
    trial.run(scheduler=address)
    assert trial.summary() == unbroken_trial.summary()
    search = type(unbroken_search)(tmp_path_factory.mktemp("search"))
    search.run(scheduler=address)
    assert search.answers() == unbroken_search.answers()
    here, there = (tmp_path_factory.mktemp(name) for name in ("here", "there"))
    for folder, where in ((here, None), (there, address)):
        lab.run(methods="third", against=unbroken.results, results=folder, scheduler=where)
    assert (there / "ranking.csv").read_bytes() == (here / "ranking.csv").read_bytes()
    assert (there / "summary.csv").read_bytes() == (here / "summary.csv").read_bytes()
    assert b"third" in (there / "ranking.csv").read_bytes()

    # The plug-in's file is removed once the run has read it, as if the workers had no access to this disk.
    source = lab.plugin.read_text().replace("Path(__file__).parent", f"Path({str(lab.folder)!r})")
    lab.plugin.write_text(source + f"\nif os.getcwd() == {str(lab.folder.resolve())!r}:\n    os.remove(__file__)\n")
    source = lab.plugin.read_text()

    # A worker is killed in the middle of a fit.
    lab.order(first={"fault": "hang"})
    run = lab.start("--scheduler", address)
    lab.wait_until(lambda: len(lab.words("hanging.log")) == 4)
    lab.order()
    doomed, other = lab.words("hanging.log")[:2], lab.words("hanging.log")[2:]
    victim = psutil.Process(int(doomed[0])).parent()
    assert victim.pid in [worker.pid for worker in workers]
    victim.kill()
    lab.wait_for_end(doomed)
    # On the other worker only the fitting process dies, which costs that fit.
    os.kill(int(other[0]), signal.SIGKILL)
    output, _ = run.communicate(timeout=120)
    assert run.returncode == 0, output
    assert Results(lab.results).fits().status.value_counts().to_dict() == {"converged": 11, "crashed": 1}
    lab.plugin.write_text(source)
    assert lab.start("--scheduler", address, "--retry").wait(timeout=120) == 0
    assert lab.summary() == unbroken.summary()

    # The run is stopped: the cluster ends its fits. Then the scheduler is killed: the run says so.
    lab.order(first={"fault": "hang"})
    lab.plugin.write_text(source)
    run = lab.start("--scheduler", address, "--replicates", 7)
    fit = hanging(3)
    run.terminate()
    output, _ = run.communicate(timeout=120)
    assert run.returncode == 130
    assert "Traceback" not in output
    lab.wait_for_end(fit)
    lab.plugin.write_text(source)
    run = lab.start("--scheduler", address, "--replicates", 7)
    fit = hanging(4)
    scheduler.kill()
    output, _ = run.communicate(timeout=120)
    assert run.returncode == 1
    assert "Lost the Dask scheduler" in output
    lab.wait_for_end(fit)


def test_an_absent_scheduler_is_bad_input(lab, command, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.5)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # held, but not listening
        code, _, error = command(*lab.arguments("--scheduler", f"tcp://127.0.0.1:{ours.getsockname()[1]}"))
    assert code == 2
    assert "Cannot reach a Dask scheduler" in error
    assert not lab.results.exists()
