"""Finds every competitor: in this folder, in installed packages, in plug-in files, and in the running program."""

import inspect
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial
from importlib import import_module
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from pkgutil import iter_modules
from types import CodeType, FunctionType
from typing import Any

from hlik import InputError
from hlik.errors import did_you_mean
from methods._engine import register_estimator
from methods._plugins import Plugin, fingerprint
from methods._registry import REGISTERED, Method, register

ENTRY_POINTS = "hlik.methods"
FOLDER = Path(__file__).parent


@dataclass
class Installed:
    """What any process with this installation finds by itself."""

    modules: dict[str, str] = field(default_factory=dict)  # method -> the module whose import registered it
    problems: list[str] = field(default_factory=list)


class Catalog:
    """The competitors of one run. Its plug-ins do not stay registered, so the next run starts clean."""

    def __init__(self, plugins: Iterable[Plugin] = (), scratch: Path | None = None) -> None:
        self.installed = _import_installed()
        self.plugins: dict[str, Plugin] = {}
        before = dict(REGISTERED)
        try:
            for plugin in plugins:
                if plugin.path.parent.resolve() == FOLDER.resolve() or plugin in self.plugins.values():
                    continue
                names = _registered_by(partial(plugin.run, scratch))
                if not names:
                    raise InputError(f'The plug-in {plugin.path} has no method. Put @register("name") above one.')
                self.plugins |= dict.fromkeys(names, plugin)
            self.methods = dict(sorted(REGISTERED.items(), key=lambda item: (item[1].order, item[0])))
        finally:
            REGISTERED.clear()
            REGISTERED.update(before)

    def find(self, name: str) -> Method:
        """A method by name. Quadrature with any number of nodes is made on demand."""
        if name not in self.methods and (nodes := re.fullmatch(r"agh(\d+)(.*)", name)):
            from hlik.estimators import check_method

            check_method(name)
            description = f"Quadrature with {nodes[1]} nodes over the largest factor."
            register_estimator(name, description, label=name.upper(), order=100 + int(nodes[1]), default=False)
            self.methods[name] = REGISTERED.pop(name)
            self.installed.modules[name] = __name__
        if name not in self.methods:
            advice = [did_you_mean(name, self.methods), *self.installed.problems]
            raise InputError(f"Unknown method {name!r}. {' '.join(advice)}")
        return self.methods[name]

    def source(self, name: str) -> str:
        """What stands for a method's code in the store. Fits with different sources are never mixed."""
        method = self.find(name)
        if method.revision is not None:
            return f"revision {method.revision}"
        if name in self.plugins:
            return self.plugins[name].fingerprint
        functions = [function for function in (method.function, method.shared) if function is not None]
        if name not in self.installed.modules:
            return fingerprint(text.encode() for function in functions for text in _definitions(function, set()))
        modules = sorted({self.installed.modules[name], *(function.__module__ for function in functions)})
        files = [getattr(sys.modules[module], "__file__", None) for module in modules]
        return fingerprint(Path(file).read_bytes() for file in files if file)


@cache
def _import_installed() -> Installed:
    """One broken file or package must not stop a study of the other methods."""
    loaders: dict[str, Callable[[], object]] = {}
    for found in iter_modules([str(FOLDER)]):
        if not found.name.startswith("_"):
            loaders[f"methods.{found.name}"] = partial(import_module, f"methods.{found.name}")
    for entry in sorted(entry_points(group=ENTRY_POINTS), key=lambda entry: entry.value):
        loaders[entry.value] = partial(_load_entry_point, entry)
    installed = Installed()
    for place, load in loaders.items():
        try:
            installed.modules |= dict.fromkeys(_registered_by(load), place.partition(":")[0].strip())
        except Exception as error:
            installed.problems.append(f"Skipped {place}, which failed to load: {type(error).__name__}: {error}")
    # Methods whose module the program had imported already.
    places = {place.partition(":")[0].strip() for place in loaders} | {register_estimator.__module__}
    for name, method in REGISTERED.items():
        if method.function.__module__ in places:
            installed.modules.setdefault(name, method.function.__module__)
    return installed


def _load_entry_point(entry: EntryPoint) -> None:
    """An entry point names a module that registers methods, or a function, which takes the entry point's name."""
    target = entry.load()
    if callable(target) and all(method.function is not target for method in REGISTERED.values()):
        register(entry.name)(target)


def _registered_by(load: Callable[[], object]) -> list[str]:
    before = set(REGISTERED)
    load()
    return [name for name in REGISTERED if name not in before]


def _definitions(value: Any, seen: set[int]) -> Iterator[str]:
    """The code of a function from a script or notebook, with the constants and the module's functions that it uses.

    The script's text would not do: it also holds the call that runs the study, which changes from run to run.
    """
    if id(value) in seen:
        return
    if isinstance(value, FunctionType):
        seen.add(id(value))
        codes = list(_codes(value.__code__))
        try:
            yield inspect.getsource(value)
        except OSError:
            for code in codes:
                constants = [item for item in code.co_consts if not isinstance(item, CodeType | frozenset)]
                yield repr((code.co_code, code.co_names, constants))
        used = [value.__globals__.get(name) for code in codes for name in code.co_names]
        for cell in value.__closure__ or ():
            with suppress(ValueError):
                used.append(cell.cell_contents)
        for item in [*used, value.__defaults__, value.__kwdefaults__]:
            if not isinstance(item, FunctionType) or item.__module__ == value.__module__:
                yield from _definitions(item, seen)
    elif isinstance(value, partial):
        yield from _definitions((value.func, value.args, value.keywords), seen)
    elif isinstance(value, tuple | list | dict):
        seen.add(id(value))
        for item in [*value, *value.values()] if isinstance(value, dict) else value:
            yield from _definitions(item, seen)
    elif isinstance(value, int | float | str):
        yield repr(value)


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)
