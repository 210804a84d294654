"""Adds fits to a results folder: one run at a time, and never beside results that mean something else."""

import json
import shutil
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count, islice
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from harness.store import manifest as manifests
from harness.store import tables
from harness.store.files import DamagedFileError, locked
from harness.store.results import Results
from harness.store.tables import FAILURES, PARTIAL, WHOLE, Series
from hlik import InputError
from hlik.files import UNFINISHED

DEFAULT_SEED = 1
FLUSH_SECONDS = 2.0
FLUSH_ROWS = 2000
Say = Callable[[str], None]


@contextmanager
def open_store(folder: Path, seed: int | None, say: Say) -> Iterator["Store"]:
    manifests.refuse_published(folder)
    with locked(folder):
        yield Store(folder, seed, say)


class Store:
    """The writing side of a results folder. `open_store` makes one."""

    def __init__(self, folder: Path, seed: int | None, say: Say) -> None:
        self.folder = folder
        self.say = say
        self.manifest = self._open_manifest(DEFAULT_SEED if seed is None else seed)
        self.statuses: dict[Series, dict[int, str]] = defaultdict(dict)  # of every replicate stored or about to be
        self._waiting: dict[tuple[Series, Path], list[dict[str, Any]]] = defaultdict(list)
        self._flushed = time.monotonic()
        if seed not in (None, self.manifest["seed"]):
            if self._holds_results():
                raise InputError(
                    f"{folder} holds results for seed {self.manifest['seed']}, but this run has seed {seed}. "
                    f"Go on with --seed {self.manifest['seed']}, or choose another --results folder."
                )
            self.manifest = manifests.new(seed or 0)

    @property
    def seed(self) -> int:
        return self.manifest["seed"]

    def admit(
        self, scenarios: Mapping[str, Any], methods: Mapping[str, dict[str, Any]], refit: Collection[str]
    ) -> None:
        """Check that a run's scenarios and methods are the stored ones, enter them, and find what is already done."""
        scenarios = json.loads(json.dumps(scenarios))
        self._scan()
        self._check_scenarios(scenarios)
        stored = self.manifest["methods"]
        changed = [name for name in methods if name in stored and stored[name]["source"] != methods[name]["source"]]
        # A method that has only ever failed has nothing to lose, and its author is probably mending it.
        useful = {series.method for series, found in self.statuses.items() if set(found.values()) - set(FAILURES)}
        if stale := [name for name in changed if name in useful and name not in refit]:
            raise InputError(
                f"The source of {', '.join(stale)} has changed since its fits were stored in {self.folder}. Add "
                f"--refit {','.join(stale)} to discard them and fit again, rename the method to keep both, "
                "or choose another --results folder."
            )
        for name in dict.fromkeys([*changed, *refit]):
            if name in changed:
                self.say(f"The source of {name} has changed.")
            self._discard(name, list(self.manifest["scenarios"] if name in changed else scenarios))
        manifests.enter(self.manifest, scenarios, methods)
        manifests.save(self.folder, self.manifest)

    def log_run(self, scenarios: Iterable[str], methods: Iterable[str], replicates: int, jobs: int) -> None:
        before = self.manifest["packages"]
        manifests.log_run(self.manifest, scenarios, methods, replicates, jobs)
        manifests.save(self.folder, self.manifest)
        now = self.manifest["packages"]
        if changes := [f"{name} {old} to {now[name]}" for name, old in before.items() if now.get(name, old) != old]:
            self.say(f"Versions have changed since the last run here: {', '.join(changes)}. The manifest keeps both.")

    def forget(self, wanted: Iterable[Series], replicates: int, statuses: Collection[str]) -> None:
        """Count such fits as missing. Their rows stay until new ones replace them."""
        for series in wanted:
            found = self.statuses[series].items()
            self.statuses[series] = {r: status for r, status in found if r > replicates or status not in statuses}

    def add(self, series: Series, row: dict[str, Any]) -> None:
        self._waiting[series, series.block(row["replicate"])].append(row)
        self.statuses[series][row["replicate"]] = _status(row)

    def flush_if_due(self) -> None:
        if time.monotonic() - self._flushed > FLUSH_SECONDS or sum(map(len, self._waiting.values())) > FLUSH_ROWS:
            self.flush()

    def flush(self) -> None:
        """Write what waits. Data sets go first, so that a stored fit always finds its true random effects."""
        results = Results(self.folder, self.manifest)
        for series, block in sorted(self._waiting, key=lambda key: key[0].method is not None):
            path, rows = self.folder / block, self._waiting[series, block]
            parts = [pa.Table.from_pylist(rows, schema=series.schema)]
            if path.exists():
                try:
                    parts.insert(0, results.block(path, series))
                except DamagedFileError as damage:
                    self._set_aside(damage)
                    others = {r: status for r, status in self.statuses[series].items() if series.block(r) != block}
                    self.statuses[series] = others | {row["replicate"]: _status(row) for row in rows}
            tables.write(path, tables.latest(parts), manifests.stamp(self.manifest, series))
            del self._waiting[series, block]
        self._flushed = time.monotonic()

    def _open_manifest(self, seed: int) -> manifests.Manifest:
        if (self.folder / manifests.FILE).exists():
            try:
                return manifests.load(self.folder)
            except DamagedFileError as damage:
                self._set_aside(damage)
        stamps = []
        for path in tables.blocks_in(self.folder):
            with suppress(DamagedFileError):
                stamps.append(tables.read(path, ["replicate"])[1])
        if (self.folder / tables.COMPACT_FITS).exists():
            raise InputError(f"The published fits in {self.folder} have lost their {manifests.FILE}. Copy it again.")
        if not stamps:
            return manifests.new(seed)
        self.say(f"Rebuilt {self.folder / manifests.FILE} from the stored fits.")
        return manifests.rebuilt(stamps)

    def _holds_results(self) -> bool:
        return bool(tables.blocks_in(self.folder)) or (self.folder / tables.COMPACT_FITS).exists()

    def _check_scenarios(self, scenarios: Mapping[str, Any]) -> None:
        for name, definition in scenarios.items():
            stored = self.manifest["scenarios"].get(name, definition)
            changes = list(islice(manifests.differences(stored, definition), 4))
            if changes and any(series.scenario == name for series in self.statuses):
                raise InputError(
                    f"The definition of scenario {name} has changed since it was stored in {self.folder}: "
                    f"{'; '.join(changes)}. Change it back, give it a new name, or choose another --results folder."
                )

    def _scan(self) -> None:
        """Verify every stored byte, set aside what is damaged, and note the status of the rest."""
        results = Results(self.folder, self.manifest)
        for draft in self.folder.rglob(f".*{UNFINISHED}"):
            with suppress(FileNotFoundError):  # --figures takes no lock, and may be writing the summary tables
                if draft.parent != self.folder or time.time() - draft.stat().st_mtime > 60:
                    draft.unlink()
        for file in (tables.COMPACT_FITS, tables.COMPACT_DATASETS):
            try:
                compact = results.compact(file)
            except DamagedFileError as damage:
                self._set_aside(damage)
                continue
            if compact is not None:
                wanted = [
                    name for name in ("scenario", "method", "replicate", "status") if name in compact.schema.names
                ]
                for row in compact.select(wanted).to_pylist():
                    series = Series(row["scenario"], row.get("method"))
                    self.statuses[series][row["replicate"]] = _status(row)
        for path in tables.blocks_in(self.folder):
            series = Series(*path.relative_to(self.folder).parts[1:-1])
            try:
                table = results.block(path, series)
            except DamagedFileError as damage:
                self._set_aside(damage)
                continue
            if series.method is None:
                statuses = [WHOLE if valid else PARTIAL for valid in table["ranef"].is_valid().to_pylist()]
            else:
                statuses = list(map(sys.intern, table["status"].to_pylist()))
            self.statuses[series].update(zip(table["replicate"].to_pylist(), statuses, strict=True))

    def _discard(self, method: str, scenarios: list[str]) -> None:
        compact = self.folder / tables.COMPACT_FITS
        if compact.exists():
            table, stamp = tables.read(compact)
            unwanted = (pc.field("method") == method) & pc.field("scenario").isin(scenarios)
            tables.write(compact, table.filter(~unwanted), stamp)
        discarded = 0
        for series in (Series(scenario, method) for scenario in scenarios):
            discarded += len(self.statuses.pop(series, {}))
            with suppress(FileNotFoundError):
                shutil.rmtree(self.folder / series.folder)
        self.say(f"Discarded {discarded:,} stored fits of {method}.")

    def _set_aside(self, damage: DamagedFileError) -> None:
        name = "--".join(damage.path.relative_to(self.folder).parts)
        places = (self.folder / "damaged" / f"{name}.{copy}" for copy in count(1))
        place = next(path for path in places if not path.exists())
        place.parent.mkdir(exist_ok=True)
        damage.path.rename(place)
        self.say(f"{damage.path} is damaged ({damage.reason}). It is set aside as {place}, to be recomputed.")


def _status(row: Mapping[str, Any]) -> str:
    return sys.intern(row["status"]) if "status" in row else WHOLE if row.get("ranef") else PARTIAL
