"""Adds fits to a results folder: one run at a time, and never beside results that mean something else."""

import json
import math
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
from harness.store import revisions, tables
from harness.store.csv_files import to_csv
from harness.store.files import FORMAT, DamagedFileError, locked, write_atomically
from harness.store.results import Results
from harness.store.tables import FAILURES, PARTIAL, WHOLE, Series
from hlik import InputError
from hlik.files import UNFINISHED

DEFAULT_SEED = 1
FLUSH_SECONDS = 2.0
FLUSH_ROWS = 2000
Say = Callable[[str], None]
Entries = Mapping[str, dict[str, Any]]  # of methods or generators, by name


@contextmanager
def open_store(folder: Path, seed: int | None, say: Say) -> Iterator["Store"]:
    manifests.refuse_published(folder)
    with locked(folder):
        yield Store(folder, seed, say)


def write_design(results: Results, folder: Path) -> None:
    """design.csv. A factor of whole numbers stays whole where some scenarios lack it."""
    design = results.design()
    whole = [name for name in design if design[name].hasnans and design[name].dtype == float]
    design[whole] = design[whole].convert_dtypes()
    write_atomically(folder / "design.csv", to_csv(design))


class Store:
    """The writing side of a results folder. `open_store` makes one."""

    def __init__(self, folder: Path, seed: int | None, say: Say) -> None:
        self.folder = folder
        self.say = say
        self.manifest = self._open_manifest(DEFAULT_SEED if seed is None else seed)
        self.statuses: dict[Series, dict[int, str]] = defaultdict(dict)  # of every replicate stored or about to be
        self._waiting: dict[tuple[Series, Path], list[dict[str, Any]]] = defaultdict(list)
        self._flushed = time.monotonic()
        self._manifest_waits = False
        self._sources: dict[str, str] = {}  # of the fits to come, for a method whose stored ones have another revision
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

    @property
    def models(self) -> dict[str, dict[str, Any]]:
        """What kind of model a generator's scenario has, as far as is known."""
        return self.manifest.get("models", {})

    @property
    def searched(self) -> list[str]:
        return Results(self.folder, self.manifest).searched

    def loaded(self, kind: str, name: str) -> dict[str, list[str]]:
        """The path and fingerprint of each file of code that a method or generator has been seen to load."""
        return self.manifest.get("loaded", {}).get(kind, {}).get(name, {})

    def admit(
        self,
        scenarios: Mapping[str, Any],
        methods: Entries,
        refit: Collection[str],
        generators: Entries | None = None,
        title: str | None = None,
    ) -> None:
        """Check that a run's scenarios and methods are the stored ones, enter them, and find what is already done.

        An entry's "edited" lists those of its `loaded` files that have changed.
        """
        scenarios, methods, generators = json.loads(json.dumps([scenarios, methods, generators or {}]))
        self.statuses.clear()
        self._scan()
        changed = self._changed(methods, generators)
        useful = self._useful()
        self._sources = {}
        for name, entry in methods.items():
            if ("method", name) in changed and ("method", name) in useful and name not in refit:
                stored = self.manifest["methods"][name]
                if revisions.can_mix(name, stored, entry):
                    changed.remove(("method", name))
                    self._sources[name] = entry["source"]
        stale = [found for found in changed if found in useful and found[1] not in refit]
        self._refuse_changed(stale, {"method": methods, "generator": generators})
        discarded = {name for name in generators if ("generator", name) in changed or name in refit}
        self._check_scenarios({n: found for n, found in scenarios.items() if found.get("generator") not in discarded})
        for kind, name in changed:
            self.say(f"The source of {name} has changed.")
            self.manifest.get("loaded", {}).get(kind, {}).pop(name, None)
        for name, source in self._sources.items():
            self.say(revisions.on_resuming(name, self.manifest["methods"][name], source))
        searched = [name for name in self.searched if self.manifest["scenarios"][name]["generator"] in generators]
        covered = list(dict.fromkeys([*scenarios, *searched]))  # by a refit
        for name in generators:
            if (is_changed := ("generator", name) in changed) or name in refit:
                self._discard_scenarios([found for found in self._scenarios_of(name) if is_changed or found in covered])
        for name, entry in methods.items():
            if (is_changed := ("method", name) in changed) or name in refit:
                self._discard_method(name, list(self.manifest["scenarios"] if is_changed else covered))
            stored = entry if is_changed else self.manifest["methods"].get(name, entry)
            if name in self._sources:
                entry |= {key: stored[key] for key in ("source", revisions.MIXED_WITH) if key in stored}
            elif stored["source"] != entry["source"]:  # its files are stamped with the older fingerprint
                entry |= {"source": stored["source"], "same_source": entry["source"]}
            for key in ("edited", "first_format_source"):
                entry.pop(key, None)
        manifests.enter(self.manifest, scenarios, methods)
        manifests.set_searched(self.manifest, set(self.searched) - scenarios.keys())
        manifests.enter_generators(self.manifest, generators, replace=True)
        if title is not None:
            self.manifest["title"] = title
        manifests.save(self.folder, self.manifest)
        write_design(Results(self.folder, self.manifest), self.folder)

    def add_searched(self, name: str, definition: Mapping[str, Any]) -> None:
        """Enter a scenario that a search asks for, of a generator that `admit` has checked."""
        scenarios = json.loads(json.dumps({name: definition}))
        self._check_scenarios(scenarios)
        if name not in self.manifest["scenarios"]:
            manifests.set_searched(self.manifest, [*self.searched, name])
        manifests.enter(self.manifest, scenarios, {})
        manifests.save(self.folder, self.manifest)
        write_design(Results(self.folder, self.manifest), self.folder)

    def drop_unused(self, keep: Collection[str]) -> None:
        """Take methods without any fit out of the manifest."""
        used = {series.method for series, found in self.statuses.items() if found}
        if unused := self.manifest["methods"].keys() - used - set(keep):
            self.manifest["methods"] = {name: e for name, e in self.manifest["methods"].items() if name not in unused}
            manifests.save(self.folder, self.manifest)

    def note_model(self, scenario: str, model: dict[str, Any]) -> None:
        self.manifest["models"] = self.models | {scenario: model}
        self._manifest_waits = True

    def note_loaded(self, kind: str, name: str, loaded: Mapping[str, list[str]]) -> None:
        """Remember the code behind a result that is about to be added, and refuse it if earlier ones had other code."""
        known = self.manifest.setdefault("loaded", {}).setdefault(kind, {}).setdefault(name, {})
        for key, (path, digest) in loaded.items():
            # With the new path and the old fingerprint, the next run sees the change before it starts.
            known[key] = [path, known.get(key, [path, digest])[1]]
            if known[key][1] != digest:
                manifests.save(self.folder, self.manifest)
                raise InputError(
                    f"The source of {name} has changed: {path} is not the code that its stored results in "
                    f"{self.folder} came from. Add --refit {name} to discard them and start again."
                )
        self._manifest_waits = True

    def note_revisions(self, method: str, entry: Mapping[str, Any]) -> None:
        """Remember that a fit which is about to be added has the revisions in `entry`."""
        self._manifest_waits |= revisions.mix(method, self.manifest["methods"][method], entry)

    def log_run(self, scenarios: Iterable[str], methods: Iterable[str], replicates: int, jobs: int) -> None:
        manifests.log_run(self.manifest, scenarios, methods, replicates, jobs)
        self.note_versions(manifests.installed_versions())

    def note_versions(self, now: Mapping[str, str]) -> None:
        """Record packages that the latest run uses, and name those that the stored fits had in another version."""
        before = self.manifest["packages"]
        if changes := [f"{name} {old} to {now[name]}" for name, old in before.items() if now.get(name, old) != old]:
            self.say(f"Versions have changed since the last run here: {', '.join(changes)}. The manifest keeps both.")
        for record in (self.manifest, *self.manifest["runs"][-1:]):
            record["packages"] = record.get("packages", {}) | dict(now)
        manifests.save(self.folder, self.manifest)

    def forget(self, wanted: Iterable[Series], replicates: int, statuses: Collection[str]) -> None:
        """Count such fits as missing. Their rows stay until new ones replace them."""
        for series in wanted:
            found = self.statuses[series].items()
            self.statuses[series] = {r: status for r, status in found if r > replicates or status not in statuses}

    def add(self, series: Series, row: dict[str, Any]) -> None:
        if "parameter" in row and "p_value" not in row:
            row = row | {"p_value": [math.nan] * len(row["parameter"])}
        if series.method in self._sources:
            self.note_revisions(series.method, {"source": self._sources[series.method]})
        self._waiting[series, series.block(row["replicate"])].append(row)
        self.statuses[series][row["replicate"]] = _status(row)

    def flush_if_due(self) -> None:
        if time.monotonic() - self._flushed > FLUSH_SECONDS or sum(map(len, self._waiting.values())) > FLUSH_ROWS:
            self.flush()

    def flush(self) -> None:
        """Write what waits. Data sets go first, so that a stored fit always finds its true random effects."""
        if self._manifest_waits:
            manifests.save(self.folder, self.manifest)
            self._manifest_waits = False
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

    def _scenarios_of(self, generator: str) -> list[str]:
        return [name for name, found in self.manifest["scenarios"].items() if found.get("generator") == generator]

    def _changed(self, methods: Entries, generators: Entries) -> list[tuple[str, str]]:
        """The kind and name of each one whose source is not the stored one."""
        changed = []
        for name, entry in generators.items():
            stored = {self.manifest["scenarios"][scenario]["source"] for scenario in self._scenarios_of(name)}
            if entry.get("edited") or stored - {entry["source"]}:
                changed.append(("generator", name))
        for name, entry in methods.items():
            known = self.manifest["methods"].get(name, entry)
            is_mixed = known.get(revisions.MIXED_WITH) != entry.get(revisions.MIXED_WITH)
            if entry.get("edited") or is_mixed or not manifests.sources(known) & manifests.sources(entry):
                changed.append(("method", name))
        return changed

    def _useful(self) -> set[tuple[str, str | None]]:
        """The methods and generators with fits to lose. One that has only ever failed is probably being mended."""
        useful: set[tuple[str, str | None]] = set()
        for series, found in self.statuses.items():
            if series.method is not None and set(found.values()) - set(FAILURES):
                generator = self.manifest["scenarios"].get(series.scenario, {}).get("generator")
                useful |= {("method", series.method), ("generator", generator)}
        return useful

    def _refuse_changed(self, stale: list[tuple[str, str]], entries: Mapping[str, Entries]) -> None:
        if stale:
            names = [name for _, name in stale]
            files = dict.fromkeys(file for kind, name in stale for file in entries[kind][name].get("edited", ()))
            where = f" (in {', '.join(files)})" if files else ""
            raise InputError(
                f"The source of {', '.join(names)} has changed{where} since its fits were stored in {self.folder}. Add "
                f"--refit {','.join(names)} to discard them and fit again, "
                "rename it to keep both, or choose another --results folder."
            )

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

    def _discard_method(self, method: str, scenarios: list[str]) -> None:
        self._filter_published(tables.COMPACT_FITS, (pc.field("method") == method) & _among(scenarios))
        self.say(f"Discarded {self._remove(Series(name, method) for name in scenarios):,} stored fits of {method}.")

    def _discard_scenarios(self, scenarios: list[str]) -> None:
        for file in (tables.COMPACT_FITS, tables.COMPACT_DATASETS):
            self._filter_published(file, _among(scenarios))
        fits = self._remove(Series(name, method) for name in scenarios for method in self.manifest["methods"])
        self._remove(map(Series, scenarios))
        for name in scenarios:
            del self.manifest["scenarios"][name]
            self.models.pop(name, None)
        self.say(f"Discarded the data sets of {len(scenarios):,} scenario(s), with {fits:,} stored fits.")

    def _filter_published(self, file: str, unwanted: pc.Expression) -> None:
        if (self.folder / file).exists():
            table, stamp = tables.read(self.folder / file)
            tables.write(self.folder / file, table.filter(~unwanted), stamp | {"format_version": FORMAT})

    def _remove(self, unwanted: Iterable[Series]) -> int:
        removed = 0
        for series in unwanted:
            removed += len(self.statuses.pop(series, {}))
            with suppress(FileNotFoundError):
                shutil.rmtree(self.folder / series.folder)
        return removed

    def _set_aside(self, damage: DamagedFileError) -> None:
        name = "--".join(damage.path.relative_to(self.folder).parts)
        places = (self.folder / "damaged" / f"{name}.{copy}" for copy in count(1))
        place = next(path for path in places if not path.exists())
        place.parent.mkdir(exist_ok=True)
        damage.path.rename(place)
        self.say(f"{damage.path} is damaged ({damage.reason}). It is set aside as {place}, to be recomputed.")


def _among(scenarios: list[str]) -> pc.Expression:
    return pc.field("scenario").isin(pa.array(scenarios, pa.string()))


def _status(row: Mapping[str, Any]) -> str:
    return sys.intern(row["status"]) if "status" in row else PARTIAL if row.get("ranef") is None else WHOLE
