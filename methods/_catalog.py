"""Finds the methods in this folder, in installed packages, and in the running program."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from importlib import import_module
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from pkgutil import iter_modules

from hlik import InputError
from hlik.errors import did_you_mean
from hlik.support import find_estimator
from methods._engine import register_estimator
from methods._registry import REGISTERED, Method, register

ENTRY_POINTS = "hlik.methods"
FOLDER = Path(__file__).parent


@dataclass
class Installed:
    """What any process with this installation finds by itself."""

    modules: dict[str, str] = field(default_factory=dict)  # method -> the module whose import registered it
    problems: list[str] = field(default_factory=list)


class Catalog:
    """The methods that are registered now."""

    def __init__(self) -> None:
        self.installed = _import_installed()
        ordered = sorted(REGISTERED.values(), key=lambda method: (method.order, method.base, method.position))
        self.methods = {method.name: method for method in ordered}

    def select(self, name: str) -> list[Method]:
        """A method by name, or all those of a grid."""
        return [method for method in self.methods.values() if method.base == name] or [self.find(name)]

    def find(self, name: str) -> Method:
        """A method by name. Quadrature with any number of nodes is made on demand."""
        if name not in self.methods and (nodes := re.fullmatch(r"agh(\d+)(.*)", name)):
            find_estimator(name)
            description = f"Quadrature with {nodes[1]} nodes over the largest factor."
            register_estimator(name, description, label=name.upper(), order=100 + int(nodes[1]), default=False)
            self.methods[name] = REGISTERED.pop(name)
            self.installed.modules[name] = __name__
        if name not in self.methods:
            if members := [method.name for method in self.methods.values() if method.base == name]:
                raise InputError(f"{name!r} is {len(members)} methods. Name one of them, such as {members[0]}.")
            known = dict.fromkeys(found for method in self.methods.values() for found in (method.base, method.name))
            advice = [did_you_mean(name, known), *self.installed.problems]
            raise InputError(f"Unknown method {name!r}. {' '.join(advice)}")
        return self.methods[name]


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
