"""Checks on what a user asks for, made before any work."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from fnmatch import fnmatchcase
from numbers import Integral, Real
from os import PathLike
from os.path import isfile
from pathlib import Path

from harness.plugins.catalog import Catalog
from harness.plugins.plugin import Plugin
from harness.store import Results, manifest
from harness.summary.hypothesis import ALTERNATIVES, USUAL, Hypothesis
from hlik import InputError
from hlik.errors import did_you_mean
from hlik.files import user_path
from scenarios import Dataset, Scenario
from scenarios.selection import AnyScenario, select_among

Location = str | PathLike[str]
Names = str | Iterable[str]
Item = Location | Scenario | Callable[..., Dataset]
Wanted = Item | Iterable[Item] | None
DEFAULT_RESULTS = "results/local"
DEFAULT_REPLICATES = 200
MOST_REPLICATES = 1_000_000
LARGEST_SEED = 2**63 - 1
LONGEST_TIMEOUT = 10_000_000


def whole(value: object, name: str, lowest: int, highest: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not lowest <= int(value) <= highest:
        raise InputError(f"{name} must be a whole number from {lowest} to {highest:,}, but is {value!r}.")
    return int(value)


def seed(value: object) -> int | None:
    return None if value is None else whole(value, "--seed", 0, LARGEST_SEED)


def timeout(value: object) -> float | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) <= LONGEST_TIMEOUT:
        raise InputError(f"--timeout must be a number of seconds above 0, up to {LONGEST_TIMEOUT:,}, but is {value!r}.")
    return float(value)


def share(value: object, option: str, above: float = 0) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not above < float(value) < 1:
        raise InputError(f"{option} must be a number above {above:g} and below 1, but is {value!r}.")
    return float(value)


def hypothesis(alpha: object, null: object, alternative: object, parameters: Iterable[str]) -> Hypothesis:
    """Any of the three that is None is as in the usual test."""
    if null is not None and (isinstance(null, bool) or not isinstance(null, Real) or not math.isfinite(null)):
        raise InputError(f"--null must be a finite number, but is {null!r}.")
    if alternative not in (None, *ALTERNATIVES):
        raise InputError(f"--alternative must be one of {', '.join(ALTERNATIVES)}, but is {alternative!r}.")
    found = Hypothesis(
        USUAL.alpha if alpha is None else share(alpha, "--alpha"),
        float(null or USUAL.null),
        str(alternative or USUAL.alternative),
    )
    return found if found.is_of_zero else replace(found, parameters=tuple(parameters))


def names(value: Names, option: str) -> list[str]:
    """A list of names, from a list or from text with commas."""
    items = [item.strip() for item in (value.split(",") if isinstance(value, str) else value) if item.strip()]
    if not items:
        raise InputError(f"{option} names no method. --list shows them all.")
    return items


def catalog(plugins: Location | Iterable[Location]) -> Catalog:
    files = [plugins] if isinstance(plugins, str | PathLike) else plugins
    return Catalog(Plugin.read(user_path(file).resolve()) for file in files)


def stored_methods(wanted: Names, bases: Mapping[str, str], option: str) -> list[str]:
    """The methods that these names select. `bases` has the name that each method was registered under."""
    chosen = []
    for name in names(wanted, option):
        if not (found := [method for method, base in bases.items() if name in (method, base)]):
            raise InputError(
                f"{option} names {name!r}, which is not a method of this study. {did_you_mean(name, bases)}"
            )
        chosen += found
    return list(dict.fromkeys(chosen))


def stored_scenarios(wanted: str, results: Results, catalog: Catalog) -> list[str]:
    """The names of the stored scenarios that a list selects. A generator's are found without its plug-in."""
    chosen = []
    for item in [wanted] if isfile(wanted) else names(wanted, "--scenario"):
        own = [name for name in results.scenarios if fnmatchcase(name, item) or item == results.generator(name)]
        selected = own or [scenario.name for scenario in chosen_scenarios(item, catalog)]
        if not (found := [name for name in selected if name in results.scenarios]):
            raise InputError(f"--scenario names {item!r}, but {results.folder} has no such scenario.")
        chosen += found
    return chosen


def chosen_scenarios(wanted: Wanted, catalog: Catalog) -> list[AnyScenario]:
    """None stands for all the generators."""
    chosen: dict[str, AnyScenario] = {}
    items = list(catalog.generators) if wanted is None else wanted
    for item in [items] if isinstance(items, str | PathLike | Scenario) or callable(items) else items:
        for scenario in _scenarios(item, catalog):
            if chosen.setdefault(scenario.name.lower(), scenario) != scenario:
                raise InputError(f"Two different scenarios are named {scenario.name!r}.")
    if not chosen:
        raise InputError("No scenario was named. Try --scenario nested --replicates 5, or see --list.")
    return list(chosen.values())


def _scenarios(item: Item, catalog: Catalog) -> Iterable[AnyScenario]:
    if isinstance(item, Scenario):
        return [item]
    if callable(item):
        if not (found := [generator for generator in catalog.generators.values() if generator.function is item]):
            raise InputError(f'{item!r} is not a generator. Put @generator("name") above it.')
        return [scenario for generator in found for scenario in generator.scenarios]
    return select_among(item, catalog.generators.values())


def reports_folder(results: Path, reports: Location | None) -> Path:
    """By default reports/<name of the results folder>, unless that report belongs to other, published results."""
    if reports is not None:
        return user_path(reports)
    name = results.resolve().name
    namesake = Path("results", name)
    taken = namesake.resolve() != results.resolve() and manifest.is_published(namesake)
    return Path("reports", f"{name}-copy" if taken else name)
