"""A folder's new methods and another folder's stored ones, read as one study. The other folder is never written to."""

import json
import math
import os
from collections.abc import Iterable, Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from harness.store import manifest as manifests
from harness.store.results import RandomEffects, Results
from harness.store.tables import Series
from hlik import InputError

KEY = "against"  # in the manifest: what the latest run asked to have compared


def request(
    folder: Path, rivals: Path, methods: Iterable[str], scenarios: Iterable[str], replicates: int
) -> dict[str, Any]:
    """The manifest's entry."""
    path = path_from(folder, rivals)
    return {"folder": path, "methods": sorted(methods), "scenarios": sorted(scenarios), "replicates": replicates}


def path_from(folder: Path, rivals: Path) -> str:
    """A relative path, so that the two folders can move together."""
    return Path(os.path.relpath(rivals.resolve(), folder.resolve())).as_posix()


def place(folder: Path, manifest: manifests.Manifest) -> Path | None:
    """The folder that this one is compared with, if there is one."""
    if KEY not in manifest:
        return None
    found = (folder.resolve() / manifest[KEY]["folder"]).resolve()
    found = found.relative_to(Path.cwd()) if found.is_relative_to(Path.cwd()) else found
    if not (found / manifests.FILE).exists():
        raise InputError(
            f"{folder} is compared with {found}, which holds no results now. Run the study again, with --against "
            "and the new place, or without it. No fit is made twice."
        )
    return found


def check_scenarios(rivals: Results, seed: int | None, definitions: Mapping[str, Any]) -> None:
    """Refuse a run whose data sets would not be those that the rivals were given."""
    theirs = rivals.manifest
    if seed != theirs["seed"]:
        raise InputError(
            f"{rivals.folder} holds results for seed {theirs['seed']}, so a run with seed {seed} has other data sets."
        )
    for name, definition in json.loads(json.dumps(definitions)).items():
        if name not in theirs["scenarios"]:
            raise InputError(f"{rivals.folder} has no scenario {name}, so nothing to compare with. Leave it out.")
        if change := next(manifests.differences(theirs["scenarios"][name], definition), None):
            raise InputError(f"The scenario {name} is not the one in {rivals.folder}: {change}.")


class WithRivals(Results):
    """The `newcomers` of one folder, and all other methods of `rivals`, on the data sets that the request names."""

    def __init__(self, own: Results, rivals: Results) -> None:
        asked, manifest = own.manifest[KEY], deepcopy(own.manifest)
        self.own = own
        self.rivals = rivals
        self.newcomers = [name for name in own.methods if name in asked["methods"]]
        self.replicates = asked["replicates"]
        manifest["scenarios"] = {
            name: definition
            for name, definition in manifest["scenarios"].items()
            if name in asked["scenarios"] and any(own.series(Series(name, new), []).num_rows for new in self.newcomers)
        }
        check_scenarios(rivals, manifest["seed"], manifest["scenarios"])
        others = {name: entry for name, entry in rivals.manifest["methods"].items() if name not in self.newcomers}
        taken = {entry["colour"] for entry in others.values()}
        first = {name: manifest["methods"][name] | {"order": -math.inf} for name in self.newcomers}
        for entry in first.values():
            entry["colour"] = None if entry["colour"] in taken else entry["colour"]
        manifest["methods"] = {}
        manifest.pop("solve", None)  # an earlier run's search is no part of the comparison
        manifests.enter(manifest, {}, others | first)
        super().__init__(own.folder, manifest)
        for scenario in self.scenarios:
            self._check_data(scenario)

    def series(self, series: Series, columns: list[str]) -> pa.Table:
        table = self._holder(series.method).series(series, columns)
        return table.filter(pc.less_equal(table["replicate"], self.replicates))

    def random_effects(self, scenario: str, method: str) -> dict[str, RandomEffects] | None:
        return self._holder(method).random_effects(scenario, method)

    def _holder(self, method: str | None) -> Results:
        return self.own if method is None or method in self.newcomers else self.rivals

    def _check_data(self, scenario: str) -> None:
        """Equal definitions give other data if a generator draws from more than its `rng`, or a library changed."""
        ours, theirs = (
            {found["replicate"]: (found["rows"], found.get("events")) for found in results.structure(scenario)}
            for results in (self.own, self.rivals)
        )
        unlike = [replicate for replicate in ours if theirs.get(replicate, ours[replicate]) != ours[replicate]]
        first, second = (results.manifest.get("models", {}).get(scenario) for results in (self.own, self.rivals))
        if first and second and first["replicate"] == second["replicate"]:
            unlike += [] if math.isclose(first["checksum"], second["checksum"]) else [first["replicate"]]
        if unlike:
            raise InputError(
                f"Replicate {min(unlike)} of {scenario} is not the data set that the methods in {self.rivals.folder} "
                "were given, so they cannot be compared. A generator must draw everything from its `rng`."
            )
