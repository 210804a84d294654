"""A plug-in file, held as text so that every worker runs the code that was fingerprinted, wherever it is."""

import ast
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Self

from harness.plugins.user_files import PROJECT, fingerprint, is_users, scripts_named_in, with_named_scripts
from hlik import InputError

NOT_NEIGHBOURS = {*PROJECT, *sys.stdlib_module_names}
# What the plug-ins that are loaded now have added to this process.
_added_to_path: list[str] = []
_added_modules: set[str] = set()


@dataclass(frozen=True)
class Plugin:
    """`files` holds the plug-in itself first, then the modules and packages beside it that it imports.

    `attachments` are other files in its folder that it needs. Both are keyed by their paths from that folder.
    """

    path: Path
    files: dict[str, bytes] = field(hash=False)
    attachments: dict[str, bytes] = field(default_factory=dict, hash=False)

    @classmethod
    def read(cls, path: Path) -> Self:
        folder = path.parent

        def modules(name: str) -> list[str]:
            is_package = (folder / name / "__init__.py").is_file()
            found = sorted((folder / name).rglob("*.py")) if is_package else [folder / f"{name}.py"]
            return [file.relative_to(folder).as_posix() for file in found if file.is_file()]

        try:
            files = _imported(path.name, lambda name: (folder / name).read_bytes(), modules)
            # A folder without __init__.py can be imported too.
            names = {name for text in files.values() for name in _imported_names(text)}
            unpackaged = [file for name in sorted(names) for file in sorted((folder / name).glob("*.py"))]
            scripts = [script for name in files for script in scripts_named_in(folder / name)]
            return cls(path.absolute(), files).attach([*unpackaged, *scripts])
        except OSError as error:
            raise InputError(f"Cannot read the plug-in {error.filename}: {error.strerror}.") from error
        except (SyntaxError, ValueError) as error:
            raise InputError(f"The plug-in {path} is not valid Python: {error}.") from error

    @property
    def text(self) -> bytes:
        return self.files[self.path.name]

    @property
    def fingerprint(self) -> str:
        return fingerprint(self.files.values())

    @property
    def neighbours(self) -> dict[str, str]:
        """The fingerprint of each module or package beside it that it imports."""
        texts: dict[str, list[bytes]] = {}
        for name, text in (self.files | self.attachments).items():
            if name != self.path.name and name.endswith(".py"):
                texts.setdefault(_top_name(name), []).append(text)
        imported = {name for text in self.files.values() for name in _imported_names(text)}
        return {name: fingerprint(found) for name, found in texts.items() if name in imported}

    def attach(self, paths: Iterable[Path]) -> Self:
        """With those of these files that are in its folder, and the scripts that they name."""
        inside = [path for path in with_named_scripts(paths) if path.is_relative_to(self.path.parent)]
        named = {path.relative_to(self.path.parent).as_posix(): path for path in inside}
        more = {name: path.read_bytes() for name, path in named.items() if name not in self.files}
        return replace(self, attachments=self.attachments | more)

    def imported_by(self, text: bytes) -> list[bytes]:
        """`text`, which is part of the plug-in, and the files beside it which that part imports."""
        files = self.files | {self.path.name: text}

        def modules(name: str) -> list[str]:
            return [file for file in files if _top_name(file) == name]

        return list(_imported(self.path.name, files.__getitem__, modules).values())

    def locate(self, scratch: Path | None) -> Path:
        """The folder to run in: its own, or a copy under `scratch` if this machine lacks it or it has been edited."""
        files = self.files | self.attachments
        with suppress(OSError):
            if scratch is None or all((self.path.parent / name).read_bytes() == files[name] for name in files):
                return self.path.parent
        assert scratch is not None
        for name, text in files.items():
            (scratch / self.fingerprint / name).parent.mkdir(parents=True, exist_ok=True)
            (scratch / self.fingerprint / name).write_bytes(text)
        return scratch / self.fingerprint

    def run(self, folder: Path, scratch: Path | None) -> None:
        """Execute the file as a module in `folder`. With `scratch`, processes that it starts can import it too."""
        module = ModuleType(f"plugin_{self.path.stem.replace('.', '_')}_{self.fingerprint[:6]}")
        module.__file__ = file = str(folder / self.path.name)
        before, modules = list(sys.path), set(sys.modules)
        neighbours = self.neighbours
        # Last, so that a user's methods.py cannot hide this project's package.
        sys.path += [str(place) for place in (folder, scratch) if place and str(place) not in sys.path]
        if scratch is not None:
            stand_in = f"__file__ = {file!r}\nexec(compile({self.text!r}, __file__, 'exec'))\n"
            (scratch / f"{module.__name__}.py").write_text(stand_in, encoding="utf-8")
        sys.modules[module.__name__] = module
        try:
            exec(compile(self.text, file, "exec", dont_inherit=True), vars(module))
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [f", line {frame.lineno}" for frame in frames if frame.filename == file]
            where = f"{self.path}{lines[-1] if lines else ''}"
            raise InputError(f"The plug-in failed to load ({where}): {type(error).__name__}: {error}") from error
        finally:
            _added_to_path.extend(entry for entry in sys.path if entry not in before)
            _added_modules.update(n for n in sys.modules.keys() - modules if n.partition(".")[0] in neighbours)
        self._refuse_hidden_neighbours(folder)

    def _refuse_hidden_neighbours(self, folder: Path) -> None:
        for name in self.neighbours:
            spec = getattr(sys.modules[name], "__spec__", None) if name in sys.modules else find_spec(name)
            found = Path(spec.origin).resolve() if spec and spec.origin else folder.resolve()
            if not found.is_relative_to(folder.resolve()) and is_users(found):
                raise InputError(
                    f"The plug-in {self.path} imports {name} from beside it, but Python finds {found} first. "
                    "Rename one of the two."
                )


def path_without_plugins() -> list[str]:
    return [entry for entry in sys.path if entry not in _added_to_path]


def unload_plugins() -> None:
    """Forget the plug-ins' folders and the modules imported from them, so that the next may have the same names."""
    folders = [Path(entry).resolve() for entry in _added_to_path]
    for name, module in list(sys.modules.items()) if folders or _added_modules else ():
        attributes = getattr(module, "__dict__", {})
        place = attributes.get("__file__") or next(iter(attributes.get("__path__") or ()), None)
        if not isinstance(place, str) or name == "__main__" or name.startswith("plugin_"):
            continue
        path = Path(place)
        if is_users(path) and (name in _added_modules or any(map(path.resolve().is_relative_to, folders))):
            del sys.modules[name]
    sys.path[:] = path_without_plugins()
    _added_to_path.clear()
    _added_modules.clear()


def _imported(first: str, read: Callable[[str], bytes], modules: Callable[[str], list[str]]) -> dict[str, bytes]:
    """A file and all that it imports. `modules` lists the files of a top-level name."""
    files: dict[str, bytes] = {}
    waiting = [first]
    while waiting:
        name = waiting.pop(0)
        if name not in files:
            files[name] = read(name)
            waiting += [file for imported in _imported_names(files[name], name) for file in modules(imported)]
    return files


def _imported_names(text: bytes, file: str = "<plug-in>") -> Iterator[str]:
    imported = set()
    for node in ast.walk(ast.parse(text, file)):
        if isinstance(node, ast.Import):
            imported |= {alias.name.partition(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and node.module and node.level == 0:
            imported.add(node.module.partition(".")[0])
    yield from sorted(imported - NOT_NEIGHBOURS)


def _top_name(file: str) -> str:
    return file.partition("/")[0].removesuffix(".py")
