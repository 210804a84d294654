"""What a study's methods and generators have in common: a grid of settings, and files that count as their source."""

import inspect
import math
import re
from collections.abc import Callable, Iterable, Mapping
from itertools import product
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hlik.errors import InputError
from hlik.files import user_path

Settings = dict[str, Any]
Grid = Mapping[str, Iterable[Any]] | Iterable[Mapping[str, Any]]
Files = str | PathLike[str] | Iterable[str | PathLike[str]]
MOST_COMBINATIONS = 10_000


def expand_grid(name: str, grid: Grid | None) -> dict[str, Settings]:
    """The settings of each combination, by its name, such as `trial-10-0.4`.

    `grid` maps each factor to its values, or lists the wanted combinations one by one.
    """
    if grid is None or (isinstance(grid, Mapping) and not grid):
        return {name: {}}
    named: dict[str, Settings] = {}
    taken = set()
    for combination in _product(name, grid) if isinstance(grid, Mapping) else _listed(name, grid):
        settings = {factor: _plain(value, name, factor) for factor, value in combination.items()}
        member = "-".join([name, *map(_label, settings.values())])
        if member.lower() in taken:  # a name is also a folder, and some file systems ignore case
            raise InputError(f"Two combinations in the grid of {name!r} would both be named {member!r}.")
        taken.add(member.lower())
        named[member] = settings
    return named


def check_arguments(name: str, function: Callable[..., Any], positional: int, keywords: Iterable[str]) -> None:
    """Refuse a function that cannot be called with that many arguments and then these keywords."""
    keywords = list(keywords)
    try:
        inspect.signature(function).bind(*[None] * positional, **dict.fromkeys(keywords))
    except TypeError as error:
        given = f" It is called with {positional} argument(s), then {', '.join(keywords)} by name." if keywords else ""
        raise InputError(f"The function of {name!r} has the wrong arguments: {error}.{given}") from None
    except ValueError:  # a compiled function may have no signature
        pass


def source_files(name: str, files: Files) -> tuple[Path, ...]:
    """Absolute paths. A relative one starts from the folder of the user's file that names it, if it is found there."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(("hlik.", "methods._", "scenarios.")):
        frame = frame.f_back
    folder = Path(frame.f_globals.get("__file__", "") if frame else "").parent
    paths = []
    for file in map(user_path, [files] if isinstance(files, str | PathLike) else files):
        path = folder / file if (folder / file).is_file() else file
        if not path.is_file():
            raise InputError(f"{name!r} needs the file {file}, which is not in {folder.absolute()}.")
        paths.append(path.resolve())
    return tuple(paths)


def _product(name: str, grid: Mapping[str, Iterable[Any]]) -> list[Settings]:
    axes = []
    for factor, values in grid.items():
        is_list = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
        axes.append(list(values) if is_list else [])
        if not axes[-1]:
            raise InputError(f"In the grid of {name!r}, {factor!r} needs a list of values, but has {values!r}.")
    if (size := math.prod(map(len, axes))) > MOST_COMBINATIONS:
        raise InputError(f"The grid of {name!r} has {size:,} combinations. The limit is {MOST_COMBINATIONS:,}.")
    return [dict(zip(grid, values, strict=True)) for values in product(*axes)]


def _listed(name: str, grid: Iterable[Mapping[str, Any]]) -> list[Settings]:
    rows = list(grid) if isinstance(grid, Iterable) else []
    if not rows or not all(isinstance(row, Mapping) and row and row.keys() == rows[0].keys() for row in rows):
        raise InputError(
            f'The grid of {name!r} must be a dict of lists, such as {{"n": [10, 20]}}, '
            "or a list of dicts with the same keys."
        )
    return [{factor: row[factor] for factor in rows[0]} for row in rows]


def _plain(value: Any, name: str, factor: str) -> Any:
    """A value that JSON stores and gives back."""
    if not isinstance(factor, str):
        raise InputError(f"The factors in the grid of {name!r} must be named by text, but one is {factor!r}.")
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return tuple(_plain(item, name, factor) for item in value)
    if isinstance(value, float) and not math.isnan(value):
        return float(f"{value:.12g}")  # so that linspace's 0.30000000000000004 is 0.3
    if value is None or isinstance(value, int | str):
        return value
    raise InputError(
        f"In the grid of {name!r}, {factor!r} has the value {value!r:.60}, which cannot be stored. "
        "Use numbers or text, and look other things up by that text inside the function."
    )


def _label(value: Any) -> str:
    if isinstance(value, tuple):
        return "_".join(map(_label, value)) or "none"
    return re.sub(r"[^A-Za-z0-9.-]+", "_", str(value)).strip("_.") or "none"
