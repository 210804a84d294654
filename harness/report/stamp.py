"""Records what a report was drawn from and which files it has, so that it is not drawn twice and leaves none stale."""

import hashlib
import json
from collections.abc import Iterable
from pathlib import Path

from harness.store import manifest, rivals, summary_index, write_atomically
from harness.store.files import CASE_STUDY

FILE = ".figures.json"
FORMAT = 2


def inputs(results: Path, options: object) -> str:
    """A digest of the summary, the case study, the rivals of --against, the options and the code that draws."""
    code = Path(__file__).parents[1]
    files = [results / manifest.FILE, results / summary_index.FILE, *sorted((results / CASE_STUDY).rglob("*.json"))]
    if files[0].exists() and (other := rivals.place(results, manifest.load(results))):
        files += [other / manifest.FILE, other / summary_index.FILE]
    files += sorted(path for path in code.rglob("*") if path.suffix in (".py", ".html", ".css"))
    return hashlib.sha256(json.dumps([options, *map(_digest, files)]).encode()).hexdigest()


def is_current(reports: Path, drawn_from: str) -> bool:
    stamped, files = _read(reports)
    return stamped == drawn_from and all(_digest(reports / name) == digest for name, digest in files.items())


def renew(reports: Path, drawn_from: str, written: Iterable[Path]) -> None:
    """Record the files just written, and delete those that only the last report had, unless they were edited."""
    files = {path.relative_to(reports).as_posix(): _digest(path) for path in written}
    for name, digest in _read(reports)[1].items():
        path = reports / name
        if name not in files and path.resolve().is_relative_to(reports.resolve()) and _digest(path) == digest:
            path.unlink(missing_ok=True)
    stamp = {"format_version": FORMAT, "inputs": drawn_from, "files": files}
    write_atomically(reports / FILE, json.dumps(stamp).encode())


def _read(reports: Path) -> tuple[str, dict[str, str]]:
    try:
        stamp = json.loads((reports / FILE).read_bytes())
        return stamp["inputs"], dict(stamp["files"])
    except (OSError, ValueError, KeyError, TypeError):
        return "", {}  # the report is drawn again


def _digest(path: Path) -> str | None:
    return hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else None
