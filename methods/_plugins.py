"""A plug-in file, held as text so that every worker runs the code that was fingerprinted, wherever it is."""

import ast
import sys
import traceback
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path
from types import ModuleType
from typing import Self

from hlik import InputError

NOT_NEIGHBOURS = {"hlik", "methods", "scenarios", "harness", *sys.stdlib_module_names}


@dataclass(frozen=True)
class Plugin:
    """`files` holds the plug-in itself first, then the modules and packages beside it that it imports."""

    path: Path
    files: dict[str, bytes]

    @classmethod
    def read(cls, path: Path) -> Self:
        try:
            files: dict[str, bytes] = {}
            waiting = [path]
            while waiting:
                file = waiting.pop(0)
                name = file.relative_to(path.parent).as_posix()
                if name not in files:
                    files[name] = file.read_bytes()
                    waiting += _neighbours(ast.parse(files[name], str(file)), path.parent)
        except OSError as error:
            raise InputError(f"Cannot read the plug-in {error.filename}: {error.strerror}.") from error
        except (SyntaxError, ValueError) as error:
            raise InputError(f"The plug-in {path} is not valid Python: {error}.") from error
        return cls(path.absolute(), files)

    @property
    def fingerprint(self) -> str:
        return fingerprint(self.files.values())

    def run(self, scratch: Path | None = None) -> None:
        """Execute the file. If this machine lacks it, or it has been edited since, run a copy under `scratch`."""
        folder = self.path.parent
        if scratch is not None and not self._is_on_disk():
            folder = scratch / self.fingerprint
            for name, text in self.files.items():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / name).write_bytes(text)
        if str(folder) not in sys.path:
            sys.path.append(str(folder))  # last, so that a user's methods.py cannot hide this package
        module = ModuleType(f"plugin_{self.path.stem}_{self.fingerprint[:6]}")
        module.__file__ = str(folder / self.path.name)
        sys.modules[module.__name__] = module
        try:
            exec(compile(self.files[self.path.name], module.__file__, "exec", dont_inherit=True), vars(module))
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [f", line {frame.lineno}" for frame in frames if frame.filename == module.__file__]
            where = f"{self.path}{lines[-1] if lines else ''}"
            raise InputError(f"The plug-in failed to load ({where}): {type(error).__name__}: {error}") from error

    def _is_on_disk(self) -> bool:
        try:
            return all((self.path.parent / name).read_bytes() == text for name, text in self.files.items())
        except OSError:
            return False


def fingerprint(texts: Iterable[bytes]) -> str:
    """A digest of source code, whatever its line endings."""
    return sha256(b"\0".join(text.replace(b"\r\n", b"\n") for text in texts)).hexdigest()[:16]


def _neighbours(tree: ast.AST, folder: Path) -> Iterator[Path]:
    imported = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            imported |= {alias.name.partition(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and node.module and node.level == 0:
            imported.add(node.module.partition(".")[0])
    for name in sorted(imported - NOT_NEIGHBOURS):
        if (folder / name / "__init__.py").is_file():
            yield from sorted((folder / name).rglob("*.py"))
        elif (folder / f"{name}.py").is_file():
            yield folder / f"{name}.py"
