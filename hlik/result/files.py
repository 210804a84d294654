"""Writing a file whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a file that takes the place of `path` once complete, so that an error or Ctrl-C spares the old one."""
    target = Path(path).expanduser()
    if target.exists() and not target.is_file():  # a pipe or a device must be written to, not replaced
        with target.open("wb") as stream:
            yield stream
        return
    target = target.resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".hlik-{os.urandom(6).hex()}.part")
    try:
        with draft.open("xb") as stream:
            if target.exists():  # a file that its owner had made private stays so
                draft.chmod(target.stat().st_mode)
            yield stream
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
