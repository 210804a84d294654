"""What the harness costs by itself, and how that grows: python benchmarks/overhead.py

Times whole runs of `run_study.py`, from start-up to report: a method that does nothing, the default methods without
NUTS, and the idle method again at ten times the replicates. The idle run still simulates every data set.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

STUDY = Path(__file__).resolve().parents[1] / "run_study.py"
WITHOUT_NUTS = "hl11,hl01,hl11-3,agh0,agh1,agh9,agh25,iglm,iglm1"
IDLE = 'from methods import Estimates, register\n\nregister("idle")(lambda model, rng: Estimates())\n'


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float  # the peak of the run and its workers together


def measure(methods: str, replicates: int, options: list[str]) -> Cost:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "idle.py").write_text(IDLE)
        study = ["--plugin", "idle.py", "--methods", methods, "--replicates", str(replicates), *options]
        began, peak = time.perf_counter(), 0
        with psutil.Popen([sys.executable, STUDY, *study], cwd=folder, stdout=subprocess.DEVNULL) as run:
            while run.poll() is None:
                with suppress(psutil.NoSuchProcess):
                    peak = max(peak, sum(process.memory_info().rss for process in [run, *run.children(True)]))
                time.sleep(0.2)
        if run.returncode:
            raise SystemExit(f"The study ended with exit code {run.returncode}.")
        return Cost(time.perf_counter() - began, peak / 1e6)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other options are passed to run_study.py.")
    parser.add_argument("--scenario", default="all")
    parser.add_argument("--replicates", type=int, default=200)
    arguments, passed_on = parser.parse_known_args()
    options, replicates = ["--scenario", arguments.scenario, *passed_on], arguments.replicates
    measure(WITHOUT_NUTS, 1, [*options, "--no-figures"])  # fills Numba's cache
    costs = []
    for title, methods, count in (
        ("idle", "idle", replicates),
        ("default without NUTS", WITHOUT_NUTS, replicates),
        ("idle", "idle", 10 * replicates),
    ):
        costs.append(measure(methods, count, options))
        print(f"{title:22}{count:7} replicates{costs[-1].seconds:9.1f} s{costs[-1].megabytes:8.0f} MB", flush=True)
    idle, default, tenfold = costs
    print(f"Overhead: {idle.seconds / default.seconds:.1%} of the default run.")
    time_ratio, memory_ratio = tenfold.seconds / idle.seconds, tenfold.megabytes / idle.megabytes
    print(f"Ten times the replicates: {time_ratio:.1f} times the time, {memory_ratio:.2f} times the memory.")


if __name__ == "__main__":
    main()
