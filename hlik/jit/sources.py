"""Digests of everything that Numba freezes into a function's machine code.

That is its own file, the functions and constants that the file imports from the package, whatever those import in
turn, and the values in its closure.
"""

import hashlib
import re
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

ROOT = Path(__file__).parents[2]
# Parsing the files would take fifty times as long. The tests check that both ways find the same imports.
IMPORT = re.compile(rb"\n([ \t]*)(?:from (hlik[\w.]*) import (\([^)]*\)|.*)|import (hlik[\w.]*))")
LATE_IMPORT = re.compile(rb'import_module\("(hlik[\w.]*)"\)')  # as in a module's `__getattr__`
NEVER_COMPILED = {"hlik.interrupts", "hlik.jit.policy"}  # every kernel's file imports them, but no kernel can use them


class Source(NamedTuple):
    spec: object  # of the module when the file was read; reloading a module gives it a new one
    digest: str
    imports: frozenset[str]


_sources: dict[str, Source] = {}


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


def reachable(module: str) -> dict[str, str]:
    """The digest of a module's file and of each file of the package that it imports, directly or not, by module."""
    found, waiting = {}, [module]
    while waiting:
        if (name := waiting.pop()) not in found:
            source = _source(name)
            found[name] = source.digest
            waiting += source.imports - NEVER_COMPILED
    return dict(sorted(found.items()))


def describe(value: Any) -> object:
    """A function or constant, in a form whose `repr` is the same in every process and changes when the value does.

    Raises `TypeError` if the value has no such form, and `OSError` if a function's source cannot be read.
    """
    value = getattr(value, "py_func", value)
    if isinstance(value, FunctionType):
        frozen = [cell.cell_contents for cell in value.__closure__ or ()], value.__defaults__
        place = value.__module__, value.__code__.co_qualname, value.__code__.co_firstlineno
        return place, reachable(value.__module__), describe(frozen)
    if isinstance(value, type):
        is_ours = value.__module__.startswith("hlik.")
        return repr(value), getattr(value, "_fields", None), is_ours and reachable(value.__module__)
    if isinstance(value, tuple | list):
        return describe(type(value)), [describe(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.str, value.shape, value.tobytes()
    if value is None or isinstance(value, int | float | str):
        return value
    raise TypeError(f"cannot tell whether a {type(value).__name__} has changed")


def imported_modules(code: bytes) -> Iterator[str]:
    """The modules of the package from which this code can take something into a compiled function."""
    yield from (module.decode() for module in LATE_IMPORT.findall(code))
    for indent, origin, names, plain in IMPORT.findall(b"\n" + code):
        # Compiled code cannot import. Only Numba's extensions, such as `overload`, pass it a function's own imports.
        if indent and b"numba.extending" not in code:
            continue
        module = (origin or plain).decode()
        if _path(module) is None:
            continue
        if plain or _path(module) != ROOT.joinpath(*module.split("."), "__init__.py"):
            yield module
            continue
        for name in re.findall(r"(\w+|\*)(?: as \w+)?", re.sub("#.*", "", names.decode())):
            yield f"{module}.{name}" if _path(f"{module}.{name}") else module


def _source(module: str) -> Source:
    """A file is read once for each import, so that a later edit cannot label the old code as new."""
    loaded = sys.modules.get(module)
    spec = getattr(loaded, "__spec__", None)
    if module not in _sources or _sources[module].spec is not spec:
        path = getattr(loaded, "__file__", None) or _path(module)
        if path is None or Path(path).suffix != ".py":
            raise FileNotFoundError(f"{module} has no source file")
        code = Path(path).read_bytes()
        _sources[module] = Source(spec, hashlib.sha256(code).hexdigest(), frozenset(imported_modules(code)))
    return _sources[module]


@cache
def _path(module: str) -> Path | None:
    stem = ROOT.joinpath(*module.split("."))
    return next((path for path in (stem.with_suffix(".py"), stem / "__init__.py") if path.is_file()), None)
