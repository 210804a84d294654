"""This version of hlik against an older one. Each has a process, and they fit in turn, so that a drift hits both."""

import io
import json
import math
import subprocess
import sys
import tarfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.description import Data
from benchmarks.process import COMPILED, ROOT, with_threads
from benchmarks.session import Measurement, Session

LEAST_TURNS, ENOUGH_SECONDS = 3, 2.0
# It uses only what every version has.
FITTER = """
import json, sys, time, warnings
import pandas
import hlik
warnings.simplefilter("ignore")
for line in sys.stdin:
    path, formula, family, method = json.loads(line)
    table = pandas.read_parquet(path)
    began = time.perf_counter()
    fit = hlik.fit(formula, table, family=family, method=method, threads=1, progress=False)
    print(json.dumps([time.perf_counter() - began, fit.status, fit.loglik]), flush=True)
"""


def names_a_version(version: str) -> bool:
    if Path(version, "hlik").is_dir():
        return True
    command = ["git", "cat-file", "-e", "--end-of-options", f"{version}:hlik"]
    try:
        return subprocess.run(command, cwd=ROOT, capture_output=True).returncode == 0
    except OSError:
        return False


def in_turn(session: Session, version: str, cases: Sequence[tuple[Data, str]]) -> Iterator[float]:
    """For each data set and method, the median over the turns of our time over the older version's."""
    with _fitter(ROOT) as ours, _fitter(folder_of(version, session.library.folder)) as theirs:
        for data, method in cases:
            turns: list[tuple[Any, Any]] = []
            try:
                while len(turns) <= LEAST_TURNS or sum(new[0] + old[0] for new, old in turns[1:]) < ENOUGH_SECONDS:
                    turns.append((ours(data, method), theirs(data, method)))
            except (BrokenPipeError, json.JSONDecodeError):  # a process has ended, and has printed why
                session.save(Measurement(method, data.name, data.rows, 1, "error: see above"))
                yield math.nan
                continue
            del turns[0]  # the warm-up
            for name, runs in zip((method, f"{method}, baseline"), zip(*turns, strict=True), strict=True):
                seconds, (_, status, loglik) = median(run[0] for run in runs), runs[0]
                session.save(
                    Measurement(name, data.name, data.rows, 1, status, seconds, len(runs), 0, {"loglik": loglik})
                )
            yield median(new[0] / old[0] for new, old in turns)


def folder_of(version: str, scratch: Path) -> Path:
    if Path(version, "hlik").is_dir():
        return Path(version).resolve()
    if not (folder := scratch / "baseline").exists():
        archive = subprocess.run(["git", "archive", version], cwd=ROOT, capture_output=True, check=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder)
    return folder


@contextmanager
def _fitter(folder: Path) -> Iterator[Callable[[Data, str], Any]]:
    """A call that gives the seconds, status and log-likelihood of one fit by the hlik in `folder`."""
    environment = with_threads(1) | COMPILED | {"PYTHONPATH": str(folder)}
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    process: Any = subprocess.Popen([sys.executable, "-c", FITTER], cwd=folder, env=environment, **pipes)

    def fit(data: Data, method: str) -> Any:
        process.stdin.write(json.dumps([data.path, data.formula, data.family, method]).encode() + b"\n")
        return json.loads(process.stdout.readline())

    with process:
        try:
            yield fit
        finally:
            process.kill()
