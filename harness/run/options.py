"""Checks on what a user asks for, made before any work."""

from collections.abc import Iterable
from numbers import Integral, Real
from os import PathLike
from pathlib import Path

import scenarios
from harness.store import manifest
from hlik import InputError
from hlik.files import user_path
from methods._catalog import Catalog
from methods._plugins import Plugin
from scenarios import Scenario

Location = str | PathLike[str]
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


def names(value: str | Iterable[str], option: str) -> list[str]:
    """A list of names, from a list or from text with commas."""
    items = [item.strip() for item in (value.split(",") if isinstance(value, str) else value) if item.strip()]
    if not items:
        raise InputError(f"{option} names no method. --list shows them all.")
    return items


def catalog(plugins: Location | Iterable[Location]) -> Catalog:
    files = [plugins] if isinstance(plugins, str | PathLike) else plugins
    return Catalog(Plugin.read(user_path(file).resolve()) for file in files)


def chosen_scenarios(wanted: Location | Iterable[Location | Scenario]) -> list[Scenario]:
    chosen: dict[str, Scenario] = {}
    for item in [wanted] if isinstance(wanted, str | PathLike | Scenario) else wanted:
        for scenario in [item] if isinstance(item, Scenario) else scenarios.select(item):
            if chosen.setdefault(scenario.name.lower(), scenario) != scenario:
                raise InputError(f"Two different scenarios are named {scenario.name!r}.")
    if not chosen:
        raise InputError("No scenario was named. --list shows them all.")
    return list(chosen.values())


def reports_folder(results: Path, reports: Location | None) -> Path:
    """By default reports/<name of the results folder>, unless that report belongs to other, published results."""
    if reports is not None:
        return user_path(reports)
    name = results.resolve().name
    namesake = Path("results", name)
    taken = namesake.resolve() != results.resolve() and manifest.is_published(namesake)
    return Path("reports", f"{name}-copy" if taken else name)
