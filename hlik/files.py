"""Paths as users give them, the cache's folders, and writing a file whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

UNFINISHED = ".unfinished"  # ends the name of a file that is still being written


def user_path(path: str | os.PathLike[str]) -> Path:
    """The path with a leading ~ expanded. `Path.expanduser` would raise on a file's name such as ~old.csv."""
    return Path(os.path.expanduser(path))


def cache_folders() -> list[Path]:
    """Compiled code is read from all of these, and kept in the first that can be written to."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "hlik")]
    home = user_path(os.environ.get("XDG_CACHE_HOME") or "~/.cache")
    return [Path(__file__).parent / "jit" / "__pycache__", home / "hlik"]


@contextmanager
def drafting(target: Path) -> Iterator[BinaryIO]:
    """Open a file that replaces `target` once complete: a kill, a power cut or a full disk spares the old one."""
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{os.urandom(16).hex()}{UNFINISHED}")
    try:
        with draft.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    except OSError as error:
        if error.errno is None or error.filename not in (None, str(draft)):
            raise
        raise OSError(error.errno, error.strerror, str(target)) from error  # the draft's name means nothing to a user
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """As `drafting`, for a path that a user chose: it may be a link, a pipe, a device or a private file."""
    target = user_path(path)
    if target.exists() and not target.is_file():
        with target.open("wb") as stream:
            yield stream
        return
    with drafting(target.resolve()) as stream:
        if target.exists():
            os.chmod(stream.name, target.stat().st_mode)
        yield stream
