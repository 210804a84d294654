"""Runs and workers are killed, hang and run out of disk, as real processes."""

import os
import resource
import signal
from dataclasses import replace

import psutil
import pytest

import scenarios
from harness import Results


def stored(lab):
    return len(Results(lab.results).fits()) if (lab.results / "manifest.json").exists() else 0


@pytest.mark.parametrize(
    ("number", "send", "code"),
    [(signal.SIGINT, os.killpg, 130), (signal.SIGTERM, os.kill, 130), (signal.SIGKILL, os.kill, -9)],
    ids=["Ctrl-C", "SIGTERM", "SIGKILL"],
)
def test_a_killed_run_keeps_its_fits_leaves_no_process_and_resumes(lab, unbroken, number, send, code):
    lab.order(first={"fault": "hang", "calls": [4]})
    run = lab.start()
    lab.wait_until(lambda: lab.words("hanging.log") and stored(lab) == 6)
    family = [child.pid for child in psutil.Process(run.pid).children(recursive=True)]
    send(run.pid, number)
    output, _ = run.communicate(timeout=60)
    assert run.returncode == code
    assert "Traceback" not in output
    assert "\x1b" not in output
    lab.wait_for_end(family)
    lab.run()
    assert lab.summary() == unbroken.summary()
    assert len(lab.calls()) == 12 + 1


def test_a_full_disk_stops_the_run_and_harms_nothing(lab, unbroken):
    """A limit on file size makes writes fail half way, as a full disk does."""
    lab.run(replicates=3)
    limit = max(path.stat().st_size for path in lab.results.glob("fits/*/*/*")) + 100
    run = lab.start(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)))
    output, _ = run.communicate(timeout=120)
    assert run.returncode == 1
    assert "Traceback" not in output
    assert "File too large" in output
    assert "the same command resumes" in output
    assert stored(lab) == 6
    assert not list(lab.results.rglob("*.unfinished"))
    lab.run()
    assert lab.summary() == unbroken.summary()


@pytest.mark.parametrize(
    ("fault", "status", "message"),
    [
        ("raise", "error", "ZeroDivisionError: division by zero (toys.py, line"),
        ("exit", "error", "SystemExit: 3"),
        ("segfault", "crashed", "Segmentation fault"),
        ("kill", "crashed", "out of memory"),
        ("hang", "timeout", "in hang"),
    ],
)
def test_a_fault_costs_one_fit_and_retry_mends_it(lab, unbroken, command, fault, status, message):
    lab.order(first={"fault": fault, "calls": [2]})
    code, output, _ = command(*lab.arguments("--timeout", 3))
    assert code == 0
    assert f"--replay {lab.scenario} 2 first" in output
    fits = Results(lab.results).fits()
    [failed] = fits.query("status != 'converged'").itertuples()
    assert (len(fits), failed.method, failed.replicate, failed.status) == (12, "first", 2, status)
    assert message in failed.message
    lab.wait_for_end(lab.words("calls.log")[1::2] + lab.words("hanging.log"))
    lab.run()
    assert len(lab.calls()) == 12
    lab.run(retry=True)
    assert len(lab.calls()) == 13
    assert lab.summary() == unbroken.summary()


def test_a_method_whose_first_fits_all_fail_is_stopped_early(lab, command):
    lab.order(first={"fault": "raise"}, second={"fault": "raise", "calls": list(range(1, 10))})
    code, output, _ = command(*lab.arguments("--replicates", 60))
    assert code == 0
    assert "first: 10 error. The first: ZeroDivisionError" in output
    assert output.count("stopped early") == 1
    assert (lab.calls().count("first"), lab.calls().count("second")) == (10, 60)
    assert len(lab.run(replicates=60, keep_going=True).fits()) == 120


def test_a_crash_among_quick_fits_costs_that_fit_alone(lab):
    lab.order(second={"fault": "segfault", "calls": [40]})
    fits = lab.run(replicates=60).fits()
    assert fits.groupby(["method", "status"]).size().tolist() == [60, 59, 1]
    assert len(lab.calls()) == 120


def test_a_slow_fit_does_not_keep_finished_ones_from_the_disk(lab):
    lab.plugin.write_text(lab.plugin.read_text().replace("time.sleep(0.3)", "time.sleep(1.1)"))
    lab.order(first={"fault": "dawdle"}, second={"fault": "hang"})
    lab.start("--replicates", 1)
    lab.wait_until(lambda: lab.words("hanging.log") and stored(lab) == 1)
    assert Results(lab.results).fits().method.tolist() == ["first"]


def test_imports_warm_up_and_compilation_are_off_the_clock(lab):
    (lab.folder / "heavy.py").write_text("import time\ntime.sleep(1.2)\n")
    lab.plugin.write_text("""
import time
from methods import Estimates, register

@register("compiled", warm_up=lambda model: time.sleep(1.2))
def compiled(model, rng):
    import heavy, jax, numba.extending

    def one(): ...

    @numba.extending.overload(one)
    def slow_to_compile():
        time.sleep(1.2)
        return lambda: 1.0

    def slow_to_trace(x):
        time.sleep(1.2)
        return x

    return Estimates(sd={"patient": numba.njit(lambda: one())(), "facility": jax.jit(slow_to_trace)(2.0)})
""")
    assert lab.run(methods="compiled", replicates=1, timeout=1).fits().status.tolist() == ["converged"]


def test_a_second_run_on_a_folder_is_refused(lab, command):
    lab.order(first={"fault": "hang"})
    lab.start()
    lab.wait_until(lambda: lab.words("hanging.log"))
    code, _, error = command(*lab.arguments())
    assert code == 2
    assert "Another run is using" in error


def test_a_worker_that_cannot_start_stops_the_run_and_blames_no_fit(lab, command):
    lab.plugin.write_text(lab.plugin.read_text() + f"\nif os.getpid() != {os.getpid()}:\n    os._exit(7)\n")
    code, _, error = command(*lab.arguments())
    assert code == 1
    assert "could not start. The worker exited with code 7" in error
    assert stored(lab) == 0


def test_a_data_set_that_cannot_be_drawn_is_an_error_of_its_fits(lab):
    [usual] = scenarios.select(lab.scenario)
    huge = replace(usual, name="huge", family="poisson", intercept=20.0, sd=replace(usual.sd, patient=10.0))
    fits = lab.run([huge], replicates=2).fits()
    assert fits.status.tolist() == ["error"] * 4
    assert fits.message.str.contains("could not be simulated").all()
