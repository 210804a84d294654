"""Writes a compact copy of a results folder, small enough to commit."""

import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path

import pyarrow as pa

from harness.store import manifest as manifests
from harness.store import rivals, tables
from harness.store.files import FORMAT, check_writable
from harness.store.results import Results
from harness.store.tables import Series
from harness.store.writer import write_design
from hlik import InputError

SMALLEST = 19  # zstd level: written once, cloned often


def publish(results: Results, target: Path, extras: Iterable[str]) -> None:
    """Copy the fits without their random effects, and the files or folders named in `extras`.

    Only an empty folder or an earlier published one is replaced, and only when the new copy is whole.
    """
    _check_target(results.folder, target)
    target = target.resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".publishing-") as scratch:
        draft = Path(scratch, "new")
        manifest: manifests.Manifest = {**results.manifest, "format_version": FORMAT}
        manifest["published_as"] = manifests.place(target)
        if other := rivals.place(results.folder, manifest):
            manifest[rivals.KEY] = manifest[rivals.KEY] | {"folder": rivals.path_from(target, other)}
        manifests.save(draft, manifest)
        write_design(results, draft)
        stamp = {"format_version": FORMAT, "seed": results.manifest["seed"]}
        fits = results.gather([name for name in tables.FITS.names[1:] if name not in tables.EFFECTS])
        for file, table, dropped in (
            (tables.COMPACT_FITS, fits, tables.EFFECTS),
            (tables.COMPACT_DATASETS, _datasets(results), ("ranef",)),
        ):
            for name in dropped:
                table = table.append_column(name, pa.nulls(table.num_rows, pa.large_binary()))
            tables.write(draft / file, table.combine_chunks(), stamp, compression_level=SMALLEST)
        for source in (results.folder / name for name in extras):
            if source.is_dir():
                shutil.copytree(source, draft / source.name, ignore=shutil.ignore_patterns(".*", "damaged"))
            elif source.exists():
                shutil.copyfile(source, draft / source.name)
        if target.exists():
            target.rename(Path(scratch, "old"))
        draft.rename(target)


def _datasets(results: Results) -> pa.Table:
    parts = {name: results.series(Series(name), ["structure", "levels"]) for name in results.scenarios}
    return pa.concat_tables(
        part.add_column(0, "scenario", pa.repeat(name, part.num_rows)) for name, part in parts.items()
    )


def _check_target(source: Path, target: Path) -> None:
    check_writable(target)
    if source.resolve().is_relative_to(target.resolve()) or target.resolve().is_relative_to(source.resolve()):
        raise InputError(f"Publish to a folder apart from {source}.")
    if target.exists() and any(target.iterdir()) and not manifests.is_published(target):
        raise InputError(f"{target} is not empty and is not a published folder, so it is not replaced.")
