"""One run of the benchmarks: it takes measurements, remembers them and saves them as it goes."""

import json
import math
import sys
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any

from benchmarks.contenders import CONTENDERS, PEERS
from benchmarks.data import Library
from benchmarks.description import Data
from benchmarks.process import COMPILED, ROOT, watch
from benchmarks.worker import REPEATS
from methods._rscript import r_version

FORMAT = 1
OUR_LIMIT = 1800.0  # seconds for one of our fits, and for anyone's loading and compiling
LEAST_LIMIT = 1.0  # seconds that a peer gets however fast the others were
R_WORKER = Path(__file__).with_name("worker.R")


@dataclass(frozen=True)
class Measurement:
    """`seconds` is a median if `runs` > 0. Otherwise it is the time limit that was passed, or NaN."""

    contender: str
    data: str
    rows: int
    threads: int
    status: str
    seconds: float = math.nan
    runs: int = 0
    peak_bytes: int = 0
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def finished_seconds(self) -> float:
        """`seconds`, or NaN if no fit finished."""
        return self.seconds if self.runs else math.nan

    def detail(self, name: str) -> float:
        """One of the numbers that the fit reported, or NaN."""
        return float(self.details.get(name, math.nan))


class Session:
    """`limit` is the seconds that a peer gets for one fit. Measurements are appended to `record`.

    `baseline` is the path or the git revision of an older hlik to compare with.
    """

    def __init__(
        self, library: Library, peers: Collection[str], limit: float, record: Path, baseline: str | None = None
    ) -> None:
        self.library, self.peers, self.limit, self.record, self.baseline = library, peers, limit, record, baseline
        self.shown: list[Measurement] = []  # what the current suite has asked for
        self._taken: dict[tuple[str, str, int, int], Measurement] = {}

    def fit(self, name: str, data: Data, threads: int = 1, limit: float | None = None, turn: int = 0) -> Measurement:
        """Time a contender in a process of its own. `limit` replaces a peer's usual one.

        A measurement is taken once for each `turn`, and then remembered.
        """
        key = name, data.name, threads, turn
        if key in self._taken:
            self.shown.append(self._taken[key])
        elif excuse := self._excuse(name, data):
            self._taken[key] = self.save(Measurement(name, data.name, data.rows, threads, excuse))
        else:
            seconds = (limit or self.limit) if name in PEERS else OUR_LIMIT
            found = self._run(name, data, threads, seconds)
            if found.details.get("compiled"):  # which spoils the time and the memory; the kernels are now on disk
                found = self._run(name, data, threads, seconds)
            self._taken[key] = self.save(found)
        return self._taken[key]

    def compare(self, peers: Sequence[str], data: Data, patience: float = 1, margin: float = 1) -> list[Measurement]:
        """Time the peers in order, and stop each once it has taken `margin` times as long as the fastest so far.

        `patience` multiplies the limit that holds until one has finished.
        """
        found, limit = [], patience * self.limit
        for peer in peers:
            found.append(self.fit(peer, data, limit=limit))
            if found[-1].runs:
                limit = min(limit, max(margin * found[-1].seconds, LEAST_LIMIT))
        return found

    def command(
        self, name: str, work: str, arguments: Sequence[str], threads: int, folder: Path = ROOT, **variables: str
    ) -> Measurement:
        """Time a new Python process from start to end."""
        deadline = perf_counter() + OUR_LIMIT
        end = watch([sys.executable, *arguments], threads, lambda: perf_counter() > deadline, variables, folder)
        if end.code != 0:
            return self.save(Measurement(name, work, 0, threads, f"error: {end.last_line}"))
        return self.save(Measurement(name, work, 0, threads, "done", end.seconds, 1, end.peak))

    def save(self, found: Measurement) -> Measurement:
        """Record a measurement, and show it under the current suite."""
        self.shown.append(found)
        with self.record.open("a", encoding="utf-8") as file:
            print(json.dumps({"format": FORMAT, **asdict(found)}), file=file)
        took = "" if math.isnan(found.seconds) else f", {found.seconds:.3g} s"
        print(f"  {found.contender} on {found.data}: {found.status}{took}", file=sys.stderr)
        return found

    def _excuse(self, name: str, data: Data) -> str | None:
        if name in PEERS and name not in self.peers:
            return "not selected"
        contender = CONTENDERS[name]
        if not (r_version if contender.in_r else find_spec)(contender.package):
            return "not installed"
        return None if contender.serves(data) else "cannot fit this model"

    def _run(self, name: str, data: Data, threads: int, limit: float) -> Measurement:
        log = self.library.folder / "log"
        log.write_text("")
        size, deadline = 0, perf_counter() + OUR_LIMIT

        def overdue() -> bool:
            nonlocal size, deadline
            if log.stat().st_size > size:  # a fit has just begun
                size, deadline = log.stat().st_size, perf_counter() + limit
            return perf_counter() > deadline

        if CONTENDERS[name].in_r:
            path, columns = self.library.for_r(data)
            arguments = [name, data.formula, data.family, path, ",".join(columns), data.rows, log, *REPEATS]
            arguments += [data.parts.get("zero", "~ 0"), data.parts.get("dispersion", "~ 1")]
            command = ["Rscript", *map(str, [R_WORKER, CONTENDERS[name].package, *arguments])]
        else:
            arguments = [name, json.dumps(asdict(data)), threads, log]
            command = [sys.executable, "-m", "benchmarks.worker", *map(str, arguments)]
        ended = watch(command, threads, overdue, COMPILED | {"TMPDIR": str(self.library.folder)})
        answers: list[Mapping[str, Any]] = [json.loads(line) for line in log.read_text().splitlines()[1:]]
        about, peak = (name, data.name, data.rows, threads), ended.peak
        if ended.code:
            return Measurement(*about, f"error: {ended.last_line or f'exit code {ended.code}'}")
        if not answers:
            return Measurement(*about, "stopped", limit, peak_bytes=peak)
        details = {key: value for key, value in answers[0].items() if key not in ("seconds", "status")}
        seconds = median(answer["seconds"] for answer in answers)
        return Measurement(*about, answers[0].get("status", "done"), seconds, len(answers), peak, details)
