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
LEAST_FREE_MEMORY = 0.1  # a share of the total; a peer that makes a large matrix dense would take it all
THREAD_VARIABLES = [f"{library}_NUM_THREADS" for library in ("OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON")]
THREAD_VARIABLES.append("POLARS_MAX_THREADS")
COMPILED = {"HLIK_COMPILE": "always"}  # for a warm fit


@dataclass(frozen=True)
class Ended:
    """`code` is None if the command was stopped. The peak is of resident memory, in bytes."""

    code: int | None
    seconds: float
    peak: int
    last_line: str


def with_threads(threads: int) -> dict[str, str]:
    """The environment, with every library's thread count set."""
    return {**os.environ, **dict.fromkeys(THREAD_VARIABLES, str(threads))}


def watch(
    command: Sequence[str], threads: int, overdue: Callable[[], bool], variables: Mapping[str, str], folder: Path = ROOT
) -> Ended:
    """Run `command` to its end, or stop it and its children once `overdue()`. It fails if memory runs short."""
    from hlik.memory import available_bytes, total_bytes  # a peer's process imports this module, and must hold no hlik

    environment = {**with_threads(threads), **variables}
    peak, reserve = 0, LEAST_FREE_MEMORY * total_bytes()
    code, short = None, False
    with TemporaryFile("w+", errors="replace") as output:
        began = perf_counter()
        process = psutil.Popen(
            command, cwd=folder, env=environment, stdin=subprocess.DEVNULL, stdout=output, stderr=output
        )
        try:
            while code is None and not overdue() and not (short := available_bytes() < reserve):
                with suppress(psutil.Error):
                    peak = max(peak, peak_bytes(process))
                with suppress(psutil.TimeoutExpired):
                    code = process.wait(POLL_SECONDS)
            seconds = perf_counter() - began
        finally:
            if code is None:
                for member in [*_children(process), process]:
                    with suppress(psutil.Error):
                        member.kill()
                process.wait()
        if short:
            return Ended(1, seconds, peak, "out of memory")
        output.seek(0)
        return Ended(code, seconds, peak, output.read().strip().rpartition("\n")[2])


def _children(process: psutil.Process) -> list[psutil.Process]:
    with suppress(psutil.Error):
        return process.children(recursive=True)
    return []


def peak_bytes(process: psutil.Process) -> int:
    """Linux keeps a high-water mark, which no short spike escapes. Elsewhere this is a sample."""
    with suppress(OSError, IndexError):
        return 1024 * int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0])
    return process.memory_info().rss


def forget_peak() -> None:
    """Make Linux start this process's high-water mark of memory again."""
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")
