"""One run of the benchmarks: it takes measurements, remembers them and saves them as it goes."""

import json
import math
import sys
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any

from benchmarks.contenders import CONTENDERS, PEERS
from benchmarks.data import Data, Library
from benchmarks.process import watch

FORMAT = 1
OUR_LIMIT = 1800.0  # seconds for one of our fits, and for anyone's loading and compiling
R_START_UP = 10.0  # allowed on top of the time limit, since it is off the clock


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
    """`limit` is the seconds that a peer gets for one fit. Measurements are appended to `record`."""

    def __init__(self, library: Library, peers: Collection[str], limit: float, record: Path) -> None:
        self.library, self.peers, self.limit, self.record = library, peers, limit, record
        self.shown: list[Measurement] = []  # what the current suite has asked for
        self._taken: dict[tuple[str, str, int, int], Measurement] = {}

    def fit(self, name: str, data: Data, threads: int = 1, patience: float = 1.0, turn: int = 0) -> Measurement:
        """Time a contender in a process of its own. `patience` multiplies a peer's time limit.

        A measurement is taken once for each `turn`, and then remembered.
        """
        key = name, data.name, threads, turn
        if key not in self._taken:
            excuse = self._excuse(name, data)
            limit = self.limit * patience if name in PEERS else OUR_LIMIT
            self._taken[key] = self._save(
                Measurement(name, data.name, data.rows, threads, excuse)
                if excuse
                else self._run(name, data, threads, limit)
            )
        self.shown.append(self._taken[key])
        return self._taken[key]

    def command(
        self, name: str, arguments: Sequence[str], data: Data, threads: int, repeats: int, **variables: str
    ) -> Measurement:
        """Time new Python processes from start to end."""
        deadline = perf_counter() + OUR_LIMIT
        command = [sys.executable, *arguments]
        ends = [watch(command, threads, lambda: perf_counter() > deadline, variables) for _ in range(repeats)]
        if failed := [end for end in ends if end.code != 0]:
            found = Measurement(name, data.name, data.rows, threads, f"error: {failed[0].last_line}")
        else:
            seconds, peak = median(end.seconds for end in ends), max(end.peak for end in ends)
            found = Measurement(name, data.name, data.rows, threads, "done", seconds, repeats, peak)
        self.shown.append(self._save(found))
        return found

    def _excuse(self, name: str, data: Data) -> str | None:
        if name in PEERS and name not in self.peers:
            return "not selected"
        if not CONTENDERS[name].available():
            return "not installed"
        for earlier in self._taken.values():
            if earlier.contender == name and earlier.status == "stopped" and earlier.rows <= data.rows:
                return f"skipped: stopped at {earlier.rows:,} rows"
        return None

    def _run(self, name: str, data: Data, threads: int, limit: float) -> Measurement:
        in_r = CONTENDERS[name].in_r
        log = self.library.folder / "log"
        log.write_text("")
        size, deadline = 0, perf_counter() + OUR_LIMIT

        def overdue() -> bool:
            nonlocal size, deadline
            if log.stat().st_size > size:  # a fit has just begun
                size, deadline = log.stat().st_size, perf_counter() + limit + R_START_UP * in_r
            return perf_counter() > deadline

        command = [sys.executable, "-m", "benchmarks.worker", name, json.dumps(asdict(data)), str(threads), str(log)]
        ended = watch(command, threads, overdue, {"TMPDIR": str(self.library.folder)})
        answers: list[Mapping[str, Any]] = [json.loads(line) for line in log.read_text().splitlines()[1:]]
        about, peak = (name, data.name, data.rows, threads), ended.child_peak if in_r else ended.peak
        if ended.code:
            return Measurement(*about, f"error: {ended.last_line or f'exit code {ended.code}'}")
        if not answers:
            return Measurement(*about, "stopped", limit, peak_bytes=peak)
        details = {key: value for key, value in answers[-1].items() if key not in ("seconds", "status")}
        seconds = median(answer["seconds"] for answer in answers)
        return Measurement(*about, answers[-1].get("status", "done"), seconds, len(answers), peak, details)

    def _save(self, found: Measurement) -> Measurement:
        with self.record.open("a", encoding="utf-8") as file:
            print(json.dumps({"format": FORMAT, **asdict(found)}), file=file)
        took = f", {found.seconds:.3g} s" if found.runs else ""
        print(f"  {found.contender} on {found.data}: {found.status}{took}", file=sys.stderr)
        return found
