"""The folder <results>/case_study: the setting, and a small JSON file for each fit. extras/ is laid out alike."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar
from uuid import uuid4

from harness.paper.case_study.plan import Job
from harness.paper.case_study.records import Record, Setting
from harness.store.files import CASE_STUDY, DamagedFileError, check_format, write_atomically
from harness.store.manifest import differences
from hlik import InputError
from hlik.files import UNFINISHED

FORMAT = 1
Content = TypeVar("Content")


def is_stored(results: str | Path) -> bool:
    """Whether a results folder holds any fit of the case study."""
    return bool(Store(Path(results)).fit_files())


def digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


class Store:
    """With `set_aside`, a damaged file is moved away, reported to it and treated as absent. Otherwise it raises."""

    def __init__(self, results: Path, set_aside: Callable[[str], None] | None = None, *, extras: bool = False) -> None:
        self.folder = results / CASE_STUDY / "extras" if extras else results / CASE_STUDY
        self._setting_file = self.folder / "setting.json"
        self._set_aside = set_aside

    def fit_files(self) -> list[Path]:
        return sorted(self.folder.glob("fits/[0-9]*.json"))

    def setting(self) -> Setting | None:
        if self._set_aside and not self._setting_file.exists():
            return None
        return self._read(self._setting_file, lambda content: Setting(**content))

    def records(self) -> dict[Job, Record]:
        found = (self._read(path, Record.read) for path in self.fit_files())
        return {record.job: record for record in found if record}

    def check_belong(self, records: dict[Job, Record], setting: Setting, stored: Setting | None = None) -> None:
        """Refuse fits of other data than `setting` describes. The `stored` setting helps to say what changed."""
        way_out = f"Choose another --results folder, or delete {self.folder} to start again."
        cohort = digest(setting.definition)
        for record in records.values():
            if record.seed != setting.seed:
                raise InputError(
                    f"{self.folder} holds the fit {record.job.name} for seed {record.seed}, not {setting.seed}. "
                    f"Go on with --seed {record.seed}. Or: {way_out}"
                )
            if record.cohort != cohort:
                changes = list(differences(stored.definition, setting.definition)) if stored else []
                detail = "; ".join(changes[:3]) or f"see {record.job.name}"
                raise InputError(f"{self.folder} holds fits of a cohort with another definition ({detail}). {way_out}")

    def begin(self, setting: Setting) -> None:
        """Make the folder ready for fits. The caller holds the lock."""
        for draft in self.folder.rglob(f"*{UNFINISHED}"):
            draft.unlink()
        _write(self._setting_file, asdict(setting))

    def add(self, record: Record) -> None:
        _write(self.folder / "fits" / f"{record.job.name}.json", asdict(record))

    def _read(self, path: Path, build: Callable[[dict[str, Any]], Content]) -> Content | None:
        try:
            return _read(path, build)
        except DamagedFileError as damage:
            if not self._set_aside:
                raise
            target = self.folder / "damaged" / f"{path.stem}-{uuid4().hex[:8]}.json"
            target.parent.mkdir(exist_ok=True)
            path.replace(target)
            self._set_aside(f"{path} is damaged ({damage.reason}). It is now {target}, and will be made again.")
            return None


def _write(path: Path, content: dict[str, Any]) -> None:
    document = {"format": FORMAT, "digest": digest(content), "content": content}
    write_atomically(path, (json.dumps(document, allow_nan=False, separators=(",", ":")) + "\n").encode())


def _read(path: Path, build: Callable[[dict[str, Any]], Content]) -> Content:
    try:
        document = json.loads(path.read_bytes())
        check_format(document["format"], path, newest=FORMAT)
        if digest(document["content"]) != document["digest"]:
            raise DamagedFileError(path, "its content does not match its digest")
        return build(document["content"])
    except InputError:
        raise
    except (FileNotFoundError, ValueError, KeyError, TypeError) as error:
        raise DamagedFileError(path, error) from error
