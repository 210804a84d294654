"""Adds the fits of one results folder to another of the same seed."""

from pathlib import Path

from harness.store import manifest as manifests
from harness.store import revisions, tables
from harness.store.results import Results
from harness.store.tables import FAILURES, WHOLE, Series
from harness.store.writer import Say, Store, open_store
from hlik import InputError


def merge(sources: list[Path], target: Path, say: Say) -> None:
    """The target keeps what it has, except for failures that a source has a fit for. The sources stay as they are."""
    studies = [Results(source) for source in sources]
    for study in studies:
        if study.folder.resolve() == target.resolve():
            raise InputError(f"{study.folder} cannot be merged into itself. --results names the folder that grows.")
        if (study.folder / tables.COMPACT_FITS).exists():
            raise InputError(
                f"{study.folder} holds published fits, which have no random effects. Merge into a copy of it instead."
            )
    for position, study in enumerate(studies):
        for earlier in studies[:position]:
            _refuse_unlike(study, earlier)
    with open_store(target, None, say) as store:
        if not store.manifest["scenarios"]:
            store.manifest["seed"] = studies[0].manifest["seed"]
        for study in studies:
            _refuse_unlike(study, Results(target, store.manifest))
        for study in studies:
            if unlike := _unlike_versions(study.manifest, store.manifest):
                say(f"{study.folder} was fitted with other versions: {', '.join(unlike)}. The manifest keeps both.")
            say(f"Added {_add(study, store):,} fits from {study.folder}.")


def _unlike_versions(theirs: manifests.Manifest, ours: manifests.Manifest) -> list[str]:
    known = manifests.versions_used(ours)
    return [
        f"{name} {' and '.join(sorted(versions))} against {' and '.join(sorted(known[name]))}"
        for name, versions in manifests.versions_used(theirs).items()
        if known.get(name, versions) != versions
    ]


def _refuse_unlike(study: Results, other: Results) -> None:
    theirs, ours = study.manifest, other.manifest
    problems = [f"their seeds are {theirs['seed']} and {ours['seed']}"] if theirs["seed"] != ours["seed"] else []
    for name in sorted(theirs["scenarios"].keys() & ours["scenarios"].keys()):
        if theirs["scenarios"][name] != ours["scenarios"][name]:
            problems.append(f"the scenario {name} is defined differently")
    for name in sorted(theirs["methods"].keys() & ours["methods"].keys()):
        first, second = theirs["methods"][name], ours["methods"][name]
        if not (manifests.sources(first) & manifests.sources(second) or revisions.can_mix(name, first, second)):
            problems.append(f"the source of {name} differs")
    for kind, by_name in theirs.get("loaded", {}).items():
        for name, loaded in by_name.items():
            known = ours.get("loaded", {}).get(kind, {}).get(name, {})
            problems += [
                f"{name} loaded another {key}" for key in loaded if known.get(key, loaded[key])[1] != loaded[key][1]
            ]
    if problems:
        raise InputError(f"{study.folder} and {other.folder} cannot be merged: {'; '.join(problems[:3])}.")


def _add(study: Results, store: Store) -> int:
    theirs, ours = study.manifest, store.manifest
    taken = {entry["colour"] for entry in ours["methods"].values()}
    methods = {
        name: entry | {"colour": None if entry["colour"] in taken else entry["colour"]}
        for name, entry in theirs["methods"].items()
        if name not in ours["methods"]
    }
    manifests.enter_generators(ours, theirs.get("generators", {}), replace=False)
    ours["models"] = theirs.get("models", {}) | ours.get("models", {})
    ours["runs"] += [run for run in theirs["runs"] if run not in ours["runs"]]
    ours["packages"] = theirs["packages"] | ours["packages"]
    if not ours["scenarios"]:
        ours |= {key: theirs[key] for key in ("hypothesis", "solve") if key in theirs}
    in_grids = (ours["scenarios"].keys() - set(store.searched)) | (theirs["scenarios"].keys() - set(study.searched))
    store.admit(theirs["scenarios"], methods, (), title=ours.get("title") or theirs.get("title"))
    manifests.set_searched(ours, ours["scenarios"].keys() - in_grids)
    manifests.save(store.folder, ours)
    for kind, by_name in theirs.get("loaded", {}).items():
        for name, loaded in by_name.items():
            store.note_loaded(kind, name, loaded)
    added = 0
    for series in (Series(scenario, method) for scenario in study.scenarios for method in (None, *study.methods)):
        for path in study.block_files(series):
            for row in study.block(path, series).to_pylist():
                status = store.statuses[series].get(row["replicate"])
                if series.method is None:
                    is_better = status != WHOLE and row["ranef"] is not None
                else:
                    is_better = status in FAILURES and row["status"] not in FAILURES
                if status is None or is_better:
                    if series.method is not None:
                        store.note_revisions(series.method, theirs["methods"][series.method])
                    store.add(series, row)
                    added += series.method is not None
            store.flush()
    return added
