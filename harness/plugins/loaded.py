"""The user's code that a method or generator really loads: modules from anywhere, scripts, programs and libraries.

No reading of a plug-in can find all of it, so workers listen to Python's audit events, and the store remembers what
they saw. Later runs compare those files with what is on the disk.
"""

import os
import shlex
import sys
import time
from collections.abc import Container, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from harness.plugins.user_files import CODE_SUFFIXES, fingerprint, is_users, with_named_scripts

# A module's name or a script's path -> [path, fingerprint]. Paths start from the plug-in's folder, if there is one.
Loaded = dict[str, list[str]]
Found = dict[str | Path, tuple[Path, str]]  # the same, as a worker has it
FILE_EVENTS = ("open", "ctypes.dlopen")
COMMAND_EVENTS = {"subprocess.Popen": 1, "os.system": 0, "os.posix_spawn": 1, "os.exec": 1}  # the command's position


class Watcher:
    """Collects the code that this process loads inside `watching` blocks. Its audit hook cannot be removed."""

    def __init__(self) -> None:
        self._events: list[tuple[str, tuple[Any, ...]]] | None = None
        self._modules = set(sys.modules)
        self._generated: set[Path] = set()
        self._is_listening = False

    @contextmanager
    def watching(self, found: Found) -> Iterator[None]:
        """Add to `found` the path and fingerprint of each new module, by name, and of each script, by path."""
        if not self._is_listening:
            sys.addaudithook(self._listen)
            self._is_listening = True
        began, self._events = time.time(), []
        try:
            yield
        finally:
            events, self._events = self._events, None
            modules = self._new_modules()
            scripts = {path for event in events for path in _code_files(*event)} - set(modules.values())
            files: list[tuple[str | Path, Path]] = [(path, path) for path in with_named_scripts(sorted(scripts))]
            files += modules.items()
            for key, path in files:
                with suppress(OSError):  # a temporary file is gone by now
                    status = path.stat()
                    if began - 0.02 <= status.st_mtime <= time.time():  # a file's time is a coarser clock's
                        self._generated.add(path)
                    if path not in self._generated:
                        found[key] = path, _file_fingerprint(path, status.st_mtime_ns, status.st_size)

    def _listen(self, event: str, arguments: tuple[Any, ...]) -> None:
        if (event in FILE_EVENTS or event in COMMAND_EVENTS) and self._events is not None:
            self._events.append((event, arguments))

    def _new_modules(self) -> dict[str, Path]:
        if len(sys.modules) == len(self._modules):
            return {}
        modules = dict(sys.modules)
        files = {
            name: getattr(modules[name], "__dict__", {}).get("__file__") for name in modules.keys() - self._modules
        }
        self._modules = set(modules)
        paths = {name: Path(file).absolute() for name, file in files.items() if isinstance(file, str)}
        return {name: path.resolve() for name, path in paths.items() if is_users(path)}


def to_store(found: Found, folder: Path | None, known: Container[Path]) -> Loaded:
    """What a watcher found, apart from the `known` files, which count as source already."""
    loaded = {}
    for key, (path, digest) in found.items():
        place = str(path) if folder is None else os.path.relpath(path, folder)
        if path not in known:
            loaded[f"module {key}" if isinstance(key, str) else place] = [place, digest]
    return loaded


def edited(loaded: Loaded, folder: Path | None) -> list[str]:
    """The files that are no longer as they were. One that has moved is compared when a worker loads it."""
    changed = []
    for place, digest in loaded.values():
        with suppress(OSError):
            if fingerprint([Path(folder or "", place).read_bytes()]) != digest:
                changed.append(place)
    return changed


def _code_files(event: str, arguments: tuple[Any, ...]) -> Iterator[Path]:
    folder, words = "", [arguments[0]]
    if event in COMMAND_EVENTS:
        command = arguments[COMMAND_EVENTS[event]]
        folder = (event == "subprocess.Popen" and arguments[2]) or ""
        words = [os.fsdecode(word) for word in (command if isinstance(command, list | tuple) else [command])]
        with suppress(ValueError):  # a word may be a whole command for a shell, or a line of R
            words += [part for word in words for part in (*shlex.split(word), *word.replace("'", '"').split('"'))]
    for word in (os.fsdecode(word) for word in words if isinstance(word, str | bytes | os.PathLike)):
        path = os.path.abspath(os.path.join(os.fsdecode(folder), word))
        is_program = event in COMMAND_EVENTS and os.sep in word and not os.path.splitext(word)[1]
        is_code = word.lower().endswith(CODE_SUFFIXES) or (
            is_program and os.path.isfile(path) and os.access(path, os.X_OK)
        )
        if is_code and is_users(Path(path)) and is_users(Path(path).resolve()):
            yield Path(path).resolve()


@cache
def _file_fingerprint(path: Path, *version: int) -> str:
    return fingerprint([path.read_bytes()])
