"""All that one run can use: the installed methods, and what plug-ins and the running program have registered."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import combinations
from pathlib import Path
from typing import Any, Literal, NamedTuple

from harness.own_measures import MEASURES
from harness.plugins.loaded import Found, Watcher
from harness.plugins.plugin import Plugin, unload_plugins
from harness.plugins.sources import definitions, own_part
from harness.plugins.user_files import fingerprint, with_named_scripts
from hlik import InputError
from methods._catalog import FOLDER
from methods._catalog import Catalog as MethodCatalog
from methods._registry import REGISTERED, Method
from scenarios.generators import GENERATORS, Generator


class Entry(NamedTuple):
    """A method or a generator."""

    kind: Literal["method", "generator"]
    name: str


class Catalog(MethodCatalog):
    """Its plug-ins do not stay registered, so the next run starts clean.

    A process that will run their code passes a `scratch` folder, and they are loaded side by side. Otherwise each is
    loaded alone, so that two may have helper modules of the same name.
    """

    def __init__(
        self, plugins: Iterable[Plugin] = (), scratch: Path | None = None, watcher: Watcher | None = None
    ) -> None:
        super().__init__()
        self.plugins: dict[Entry, Plugin] = {}
        self._folders: dict[Path, Path] = {}  # by a plug-in's path: where it ran
        self.loaded: dict[Path, Found] = {}  # and what the watcher saw it load
        unload_plugins()
        with _registries_restored():
            for plugin in {plugin.path: plugin for plugin in plugins}.values():
                if plugin.path.parent.resolve() != FOLDER.resolve():
                    if scratch is None:
                        unload_plugins()
                    self._load(plugin, scratch, watcher)
            super().__init__()
            self.generators, self.measures = dict(GENERATORS), list(MEASURES.values())

    def get(self, entry: Entry) -> Method | Generator:
        return self.find(entry.name) if entry.kind == "method" else self.generators[entry.name]

    def plugins_needed(self, entries: Iterable[Entry]) -> tuple[Plugin, ...]:
        """Those that a worker must load for these entries. A generator that is made of data is sent as it is."""
        coded = [entry for entry in entries if entry in self.plugins and not getattr(self.get(entry), "digest", None)]
        return tuple({self.plugins[entry].path: self.plugins[entry] for entry in coded}.values())

    def check_side_by_side(self, plugins: Sequence[Plugin]) -> None:
        """A generator and a method run in one process, which has room for one module of each name."""
        for first, second in combinations(plugins, 2):
            theirs = second.neighbours
            if both := [name for name, digest in first.neighbours.items() if theirs.get(name, digest) != digest]:
                raise InputError(
                    f"The plug-ins {first.path} and {second.path} have to run side by side, but each imports a "
                    f"different module named {both[0]}. Rename one of the two."
                )

    def is_in_file(self, entry: Entry) -> bool:
        """Whether a worker can load it by itself."""
        return bool(self.plugins_needed([entry])) or (entry.kind == "method" and entry.name in self.installed.modules)

    def folder(self, entry: Entry) -> Path | None:
        """Where its plug-in ran."""
        return self._folders[self.plugins[entry].path] if entry in self.plugins else None

    def fingerprinted(self, entry: Entry) -> set[Path]:
        """The files whose relevant parts `source` covers: the plug-ins with what they import, and the function's."""
        files = {self._folders[plugin.path] / name for plugin in self.plugins.values() for name in plugin.files}
        code = getattr(self.get(entry).function, "__code__", None)
        return {path.resolve() for path in files | ({Path(code.co_filename)} if code else set())}

    def is_watched(self, entry: Entry) -> bool:
        """Whether the code that it loads counts as its source."""
        found = self.get(entry)
        return found.revision is None and not getattr(found, "digest", None) and bool(_functions(found))

    def is_builtin(self, method: Method) -> bool:
        return method.revision is not None and self.installed.modules.get(method.name, "").startswith("methods.")

    def source(self, entry: Entry) -> str:
        """What stands for its code in the store. Results of different sources are never mixed."""
        found = self.get(entry)
        if found.revision is not None:
            return f"revision {found.revision}"
        if isinstance(found, Generator) and found.digest:
            return found.digest
        recipe = found.recipe if isinstance(found, Method) else None
        if not _functions(found):
            texts = []
        elif entry in self.plugins:
            plugin, name = self.plugins[entry], found.base if isinstance(found, Method) else found.name
            texts = plugin.imported_by(own_part(plugin.text, "model" if recipe else entry.kind, name))
        else:
            texts = self._texts(entry, first_format=False)
        if recipe:
            texts.append(recipe.text.encode())
        texts += [path.read_bytes() for path in with_named_scripts(found.files)]
        if isinstance(found, Method) and found.settings:
            texts.append(repr(found.settings).encode())
        return fingerprint(texts)

    def first_format_source(self, name: str) -> str:
        """The source that results of format 1 have for this method, if it is unchanged."""
        entry = Entry("method", name)
        if self.find(name).revision is not None:
            return self.source(entry)
        if entry in self.plugins:
            return self.plugins[entry].fingerprint
        return fingerprint(self._texts(entry, first_format=True))

    def _texts(self, entry: Entry, *, first_format: bool) -> list[bytes]:
        """Of an installed module, or of a function in the running program."""
        found = self.get(entry)
        functions = _functions(found)
        if entry.kind == "generator" or entry.name not in self.installed.modules:
            parts = (
                definitions(function, set(), function.__module__, first_format=first_format) for function in functions
            )
            return [text.encode() for part in parts for text in part]
        modules = sorted({self.installed.modules[entry.name], *(function.__module__ for function in functions)})
        files = [Path(file) for module in modules if (file := getattr(sys.modules[module], "__file__", None))]
        if first_format or not (isinstance(found, Method) and found.settings):
            return [file.read_bytes() for file in files]
        return [own_part(file.read_bytes(), "method", found.base) for file in files]

    def _load(self, plugin: Plugin, scratch: Path | None, watcher: Watcher | None) -> None:
        methods, generators, measures = dict(REGISTERED), dict(GENERATORS), dict(MEASURES)
        self._folders[plugin.path] = folder = plugin.locate(scratch).resolve()
        loaded = self.loaded.setdefault(plugin.path, {})
        watching: AbstractContextManager[None] = watcher.watching(loaded) if watcher else nullcontext()
        with watching:
            plugin.run(folder, scratch)
        new: dict[Entry, Method | Generator] = {}
        new |= {Entry("method", name): found for name, found in REGISTERED.items() if found is not methods.get(name)}
        new |= {Entry("generator", n): found for n, found in GENERATORS.items() if found is not generators.get(n)}
        if not new and measures == MEASURES:
            raise InputError(
                f'The plug-in {plugin.path} has no method, generator or measure. Put @register("name") above a method.'
            )
        if taken := [entry.name for entry in new if entry in self.plugins]:
            raise InputError(f"The name {taken[0]!r} is taken by another plug-in than {plugin.path}. Choose another.")
        self.plugins |= dict.fromkeys(new, plugin.attach(path for found in new.values() for path in found.files))


def _functions(found: Method | Generator) -> list[Callable[..., Any]]:
    """The user's code behind it. A model has none but a log-density: its source is the values that its line gave."""
    if isinstance(found, Method) and found.recipe:
        return found.recipe.functions
    return [function for function in (found.function, getattr(found, "shared", None)) if function is not None]


@contextmanager
def _registries_restored() -> Iterator[None]:
    registries: list[dict[str, Any]] = [REGISTERED, GENERATORS, MEASURES]
    copies = [dict(registry) for registry in registries]
    try:
        yield
    finally:
        for registry, copy in zip(registries, copies, strict=True):
            registry.clear()
            registry.update(copy)
