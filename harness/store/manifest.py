"""manifest.json: what a folder's results mean, and the checks that keep other results out of it."""

import json
import platform
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from importlib import metadata
from itertools import chain, cycle
from pathlib import Path
from typing import Any

from joblib import cpu_count

from harness.store.files import FORMAT, DamagedFileError, check_format, write_atomically
from harness.store.tables import Series, Stamp
from hlik import InputError
from scenarios.design import joined_levels

Manifest = dict[str, Any]
FILE = "manifest.json"
PACKAGES = (
    *("hlik", "numpy", "scipy", "numba", "pandas", "pyarrow", "joblib"),
    *("jax", "nutpie", "statsmodels", "gpboost", "glmm"),
)
# From Paul Tol's colour-blind-safe schemes, leaving out those of the default methods.
SPARE_COLOURS = (
    *("#999933", "#aa4499", "#661100", "#ddcc77", "#6699cc", "#cc3311", "#225555"),
    *("#bbcc33", "#ee99aa", "#997700", "#004488", "#99ddff", "#994455", "#666633", "#bbbbbb"),
)


def new(seed: int) -> Manifest:
    return {"format_version": FORMAT, "seed": seed, "scenarios": {}, "methods": {}, "packages": {}, "runs": []}


def load(folder: Path) -> Manifest:
    path = folder / FILE
    try:
        manifest = json.loads(path.read_bytes())
        version = manifest["format_version"]
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{folder} holds no results: it has no {FILE}. Run a study first, with --scenario.") from None
    except (ValueError, KeyError, TypeError) as error:
        raise DamagedFileError(path, error) from error
    check_format(version, path)
    for key, example in new(0).items():
        if not isinstance(manifest.get(key), type(example)):
            raise DamagedFileError(path, f"{key!r} is missing")
    return manifest


def save(folder: Path, manifest: Manifest) -> None:
    write_atomically(folder / FILE, (json.dumps(manifest, indent=1, ensure_ascii=False) + "\n").encode())


def record(folder: Path, manifest: Manifest, key: str, value: object) -> None:
    """Set an entry and save, unless that changes nothing. None removes the entry."""
    value = json.loads(json.dumps(value))
    if manifest.get(key) != value:
        refuse_published(folder)
        manifest[key] = value
        if value is None:
            del manifest[key]
        save(folder, manifest)


def set_searched(manifest: Manifest, scenarios: Iterable[str]) -> None:
    manifest.pop("searched", None)
    if names := sorted(scenarios):
        manifest["searched"] = names


def stamp(manifest: Manifest, series: Series) -> Stamp:
    """All that decides the numbers in a series. Each file carries it, so a stray file is never taken for ours."""
    return {
        "format_version": FORMAT,
        "seed": manifest["seed"],
        "scenario": series.scenario,
        "definition": manifest["scenarios"].get(series.scenario),
        "method": series.method,
        "source": manifest["methods"].get(series.method, {}).get("source"),
    }


def rebuilt(stamps: list[Stamp]) -> Manifest:
    """A lost manifest, from the stamps of the files."""
    manifest = new(stamps[0]["seed"])
    for found in stamps:
        entry = {"label": found["method"], "colour": None, "order": 1000, "description": "", "source": found["source"]}
        enter(manifest, {found["scenario"]: found["definition"]}, {found["method"]: entry} if found["method"] else {})
    return manifest


def enter(manifest: Manifest, scenarios: Mapping[str, Any], methods: Mapping[str, dict[str, Any]]) -> None:
    """Add scenarios and methods, in an order that does not depend on how they were asked for."""
    manifest["format_version"] = FORMAT
    manifest["scenarios"] = dict(sorted((manifest["scenarios"] | dict(scenarios)).items()))
    known = manifest["methods"]
    for name, entry in methods.items():
        known[name] = entry | {"colour": entry["colour"] or known.get(name, {}).get("colour")}
    manifest["methods"] = dict(sorted(known.items(), key=lambda item: _rank(*item)))
    taken = {entry["colour"] for entry in known.values()}
    free = chain((colour for colour in SPARE_COLOURS if colour not in taken), cycle(SPARE_COLOURS))
    for entry in manifest["methods"].values():
        entry["colour"] = entry["colour"] or next(free)


def enter_generators(manifest: Manifest, generators: Mapping[str, Mapping[str, Any]], *, replace: bool) -> None:
    """Add their descriptions and the order of their grids' levels. With `replace`, these overrule the stored ones."""
    for name, entry in generators.items():
        stored = manifest.setdefault("generators", {}).setdefault(name, {})
        if replace or not stored:
            stored["description"] = entry["description"]
        if levels := joined_levels(stored.get("levels", {}), entry.get("levels", {}), reorder=replace):
            stored["levels"] = levels


def _rank(name: str, entry: Mapping[str, Any]) -> tuple[float, str, int]:
    return entry["order"], entry.get("base", name), entry.get("position", 0)


def bases(manifest: Manifest) -> dict[str, str]:
    """The name that each stored method was registered under, which is that of its grid if it has one."""
    return {name: entry.get("base", name) for name, entry in manifest["methods"].items()}


def sources(entry: Mapping[str, Any]) -> set[str]:
    """The fingerprints of a method's source. One from format 1 keeps that fingerprint, and gains today's."""
    return {entry[key] for key in ("source", "same_source", "first_format_source") if key in entry}


def installed_versions() -> dict[str, str]:
    installed = {}
    for name in PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            installed[name] = metadata.version(name)
    return installed


def versions_used(manifest: Manifest) -> dict[str, set[str]]:
    """Each package's versions in all of a folder's runs."""
    used: dict[str, set[str]] = {}
    for record in (manifest, *manifest["runs"]):
        for name, version in record.get("packages", {}).items():
            used.setdefault(name, set()).add(version)
    return used


def log_run(manifest: Manifest, scenarios: Iterable[str], methods: Iterable[str], replicates: int, jobs: int) -> None:
    """Record a run that has something to compute, and what it runs on. Its packages are added as they are known."""
    manifest["runs"].append(
        {
            "started": datetime.now(UTC).isoformat(timespec="seconds"),
            "scenarios": sorted(scenarios),
            "methods": sorted(methods),
            "replicates": replicates,
            "jobs": jobs,
            "python": platform.python_version(),
            "machine": describe_machine(),
            "packages": {},
        }
    )


def describe_machine() -> str:
    """Counts the cores that this process may use: a container or a cluster's job has fewer than its host."""
    cores = cpu_count()
    return f"{platform.system()} {platform.machine()}, {cores} core{'s' if cores > 1 else ''}"


def differences(stored: Any, wanted: Any, where: str = "") -> Iterator[str]:
    """Phrases that say how two definitions differ, such as "sd.patient was 1.0, now 2.0"."""
    if isinstance(stored, dict) and isinstance(wanted, dict):
        for key in stored | wanted:
            yield from differences(stored.get(key), wanted.get(key), f"{where}.{key}" if where else key)
    elif stored != wanted:
        yield f"{where} was {json.dumps(stored)}, now {json.dumps(wanted)}"


def is_published(folder: Path) -> bool:
    """Whether this is a published folder itself. A copy under another name is the user's to add to."""
    try:
        return (folder / FILE).is_file() and load(folder).get("published_as") == place(folder)
    except DamagedFileError:
        return False


def refuse_published(folder: Path) -> None:
    if is_published(folder):
        raise InputError(
            f"{folder} holds published results, which a run never changes. "
            f"Work on a copy: cp -r {folder} results/mine, then --results results/mine."
        )


def place(folder: Path) -> str:
    """A folder's last two names, such as results/paper: the same in every clone."""
    return "/".join(folder.resolve().parts[-2:])
