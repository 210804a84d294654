"""What holds for every stored file: it has a format version, and it is whole or absent."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from hlik import InputError
from hlik.files import drafting

FORMAT = 2
CASE_STUDY = "case_study"  # its folder, inside a results folder


class DamagedFileError(InputError):
    """A stored file cannot be read, or is not what its place in the folder says."""

    def __init__(self, path: Path, reason: object) -> None:
        super().__init__(path, reason)
        self.path = path
        self.reason = str(reason).partition("\n")[0].rstrip(". ")

    def __str__(self) -> str:
        return f"{self.path} is damaged ({self.reason}). Run the study again to set it aside and recompute it."


def check_format(version: object, path: Path, newest: int = FORMAT) -> None:
    """Refuse a file from a later hlik. That is not damage: the file must stay where it is."""
    if not isinstance(version, int):
        raise DamagedFileError(path, "it has no format version")
    if version > newest:
        raise InputError(
            f"{path} has format version {version}, which is newer than this hlik reads ({newest}). "
            "Upgrade hlik, or choose another --results folder."
        )


def write_atomically(path: Path, data: bytes | memoryview) -> None:
    """Replace `path` by `data`, so that a kill, a power cut or a full disk leaves the old file or the new one."""
    with drafting(path) as file:
        file.write(data)


def check_writable(folder: Path) -> None:
    """Refuse a folder that cannot be made or written to, without making it."""
    try:
        nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(path))
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"Cannot write to the folder {folder}: {error.strerror}.") from error


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold a folder for writing. The system frees the lock when its holder dies, however that happens."""
    check_writable(folder)
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock")
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(f"Another run is using {folder}. Wait for it, or choose another --results folder.") from None
    try:
        yield
    finally:
        lock.release()
