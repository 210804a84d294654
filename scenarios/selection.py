"""The built-in scenarios, and choosing scenarios by name, word, pattern or file."""

from fnmatch import fnmatchcase
from functools import cache
from os import PathLike
from os.path import isfile
from pathlib import Path

from hlik.errors import InputError, did_you_mean
from hlik.files import user_path
from scenarios.files import ScenarioFile, read_file
from scenarios.scenario import Scenario

TABLES = Path(__file__).parent / "tables"


def builtin() -> list[Scenario]:
    """The paper's 21 scenarios, then the controls."""
    return [*_paper().scenarios, *_controls().scenarios]


def select(spec: str | PathLike[str]) -> list[Scenario]:
    """The scenarios that a comma-separated list asks for, each once.

    An item is `all` (the paper's 21), `control`, a name, a word of the paper's names (`nested`, `poisson`, `1000`),
    a pattern (`poisson-*-100`) or the path of a TOML file.
    """
    items = [str(spec)] if isfile(spec) else [item.strip() for item in str(spec).split(",") if item.strip()]
    if not items:
        raise InputError(
            "No scenario was named. Give 'all', a name, a word of a name such as 'nested', or a TOML file."
        )
    # Names become folders, and some file systems ignore case.
    known = {scenario.name.lower(): scenario for scenario in builtin()}
    chosen: dict[str, Scenario] = {}
    for item in items:
        for scenario in _matches(item):
            if known.setdefault(scenario.name.lower(), scenario) != scenario:
                raise InputError(
                    f"{item}: 'name' is {scenario.name!r}, which a different scenario already has. Set another `name`."
                )
            chosen[scenario.name] = scenario
    return list(chosen.values())


def _matches(item: str) -> list[Scenario]:
    if item.lower().endswith(".toml"):
        return list(read_file(user_path(item), _controls()).scenarios)
    selectors = _selectors()
    found = selectors.get(item) or [scenario for scenario in builtin() if fnmatchcase(scenario.name, item)]
    if not found:
        advice = "A scenario file's name must end in .toml." if isfile(item) else did_you_mean(item, selectors)
        raise InputError(f"Unknown scenario {item!r}. {advice}")
    return found


def _selectors() -> dict[str, list[Scenario]]:
    selectors = {"all": list(_paper().scenarios), "control": list(_controls().scenarios)}
    for scenario in _paper().scenarios:
        for word in scenario.name.split("-"):
            selectors.setdefault(word, []).append(scenario)
    return selectors | {scenario.name: [scenario] for scenario in builtin()}


@cache
def _paper() -> ScenarioFile:
    return read_file(TABLES / "paper.toml", ScenarioFile())


@cache
def _controls() -> ScenarioFile:
    return read_file(TABLES / "controls.toml", _paper())
