"""Running a command with a set number of threads, while watching its memory and the time."""

import os
import subprocess
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryFile
from time import perf_counter

import psutil

ROOT = Path(__file__).resolve().parent.parent
POLL_SECONDS = 0.1
THREAD_VARIABLES = [f"{library}_NUM_THREADS" for library in ("OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON")]


@dataclass(frozen=True)
class Ended:
    """`code` is None if the command was stopped. Peaks are of resident memory, in bytes."""

    code: int | None
    seconds: float
    peak: int
    child_peak: int  # of the largest process that it started
    last_line: str


def watch(command: Sequence[str], threads: int, overdue: Callable[[], bool], variables: Mapping[str, str]) -> Ended:
    """Run `command` to its end, or stop it and its children once `overdue()`."""
    environment = {**os.environ, **dict.fromkeys(THREAD_VARIABLES, str(threads)), **variables}
    peak = child_peak = 0
    code = None
    with TemporaryFile("w+", errors="replace") as output:
        began = perf_counter()
        process = psutil.Popen(
            command, cwd=ROOT, env=environment, stdin=subprocess.DEVNULL, stdout=output, stderr=output
        )
        try:
            while code is None and not overdue():
                with suppress(psutil.Error):
                    peak = max(peak, _peak(process))
                    child_peak = max([child_peak, *map(_peak, _children(process))])
                with suppress(psutil.TimeoutExpired):
                    code = process.wait(POLL_SECONDS)
            seconds = perf_counter() - began
        finally:
            if code is None:
                for member in [*_children(process), process]:
                    with suppress(psutil.Error):
                        member.kill()
                process.wait()
        output.seek(0)
        return Ended(code, seconds, peak, child_peak, output.read().strip().rpartition("\n")[2])


def _children(process: psutil.Process) -> list[psutil.Process]:
    with suppress(psutil.Error):
        return process.children(recursive=True)
    return []


def _peak(process: psutil.Process) -> int:
    """Linux keeps a high-water mark, which no short spike escapes. Elsewhere this is a sample."""
    with suppress(OSError, IndexError):
        return 1024 * int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0])
    return process.memory_info().rss
