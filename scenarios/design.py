"""The design of a study: the factors in which its scenarios differ."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from scenarios.files import leaves

Definition = Mapping[str, Any]
Levels = Mapping[str, Sequence[Any]]  # by factor, in order
MAIN_FACTORS = ("outcome", "crossing", "patients")


def design_factors(definitions: Mapping[str, Definition]) -> dict[str, dict[str, Any]]:
    """Each scenario's value of each of its factors, from the definitions by name.

    A generator's factors are those of its grid. Scenarios of patients and facilities have an outcome, a crossing and
    a number of patients, and any other key that differs between two which agree in those three.
    """
    keys = {name: leaves(found) for name, found in definitions.items() if "generator" not in found}
    firsts: dict[tuple[Any, ...], dict[str, Any]] = {}
    varied = set()
    for values in keys.values():
        first = firsts.setdefault(tuple(values[factor] for factor in MAIN_FACTORS), values)
        varied |= {key for key in first.keys() | values.keys() if first.get(key) != values.get(key)}
    factors = [*MAIN_FACTORS, *sorted(varied - {"name"})]
    several = len({found.get("generator") for found in definitions.values()}) > 1
    design = {}
    for name, found in definitions.items():
        if name in keys:
            values = {factor: keys[name].get(factor) for factor in factors}
        else:
            values = ({"generator": found["generator"]} if several else {}) | found["design"]
        design[name] = {factor: cell(value) for factor, value in values.items()}
    return design


def grid_levels(grid: Iterable[Mapping[str, Any]]) -> dict[str, list[Any]]:
    """The levels of each factor that is not all numbers, as they first appear, but with any numbers in their order."""
    found: dict[str, dict[Any, None]] = {}
    for settings in grid:
        for factor, value in settings.items():
            found.setdefault(factor, {})[cell(value)] = None
    return {
        factor: _rearranged(list(levels), sorted(filter(is_number, levels)))
        for factor, levels in found.items()
        if not all(map(is_number, levels))
    }


def joined_levels(stored: Levels, added: Levels, *, reorder: bool) -> dict[str, list[Any]]:
    """A new level goes before the one that follows it in `added`. With `reorder`, `added` decides where they differ."""
    joined = {factor: list(levels) for factor, levels in stored.items()}
    for factor, levels in added.items():
        known = joined.setdefault(factor, [])
        place = len(known)
        for level in reversed(levels):
            if level not in known:
                known.insert(place, level)
            place = known.index(level)
        if reorder:
            joined[factor] = _rearranged(known, levels)
    return joined


def level_key(value: Any, levels: Sequence[Any]) -> tuple[int, Any]:
    """Sorts `levels` in their order, then other numbers in theirs, then all else as text."""
    if value in levels:
        return 0, levels.index(value)
    return (1, value) if isinstance(value, int | float) else (2, str(value))


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _rearranged(levels: Sequence[Any], some: Sequence[Any]) -> list[Any]:
    """With the places of `some` filled in that order."""
    following = iter(some)
    return [next(following) if level in some else level for level in levels]


def cell(value: Any) -> Any:
    """A level as a table holds it."""
    return "_".join(map(str, value)) if isinstance(value, list | tuple) else value
