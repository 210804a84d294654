"""The built-in scenarios, and choosing scenarios by name, word, pattern or file."""

from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from functools import cache
from os import PathLike
from os.path import isfile
from pathlib import Path

from hlik.errors import InputError, did_you_mean
from hlik.files import user_path
from scenarios.files import ScenarioFile, read_file
from scenarios.generators import GeneratedScenario, Generator
from scenarios.scenario import Scenario

TABLES = Path(__file__).parent / "tables"
# All that a study asks of either kind is `name`, `definition()` and `simulate(rng)`.
AnyScenario = Scenario | GeneratedScenario


def builtin() -> list[Scenario]:
    """The paper's 21 scenarios, then the controls."""
    return [*_paper().scenarios, *_controls().scenarios]


def select(spec: str | PathLike[str]) -> list[Scenario]:
    """The scenarios that a comma-separated list asks for, each once.

    An item is `all` (the paper's 21), `control`, `untruncated`, a name, a word of the paper's names (`nested`,
    `poisson`, `1000`), a pattern (`poisson-*-100`) or the path of a TOML file.
    """
    return [scenario for scenario in select_among(spec, []) if isinstance(scenario, Scenario)]


def select_among(spec: str | PathLike[str], generators: Iterable[Generator]) -> list[AnyScenario]:
    """As `select`, but first among these generators and their scenarios."""
    items = [str(spec)] if isfile(spec) else [item.strip() for item in str(spec).split(",") if item.strip()]
    if not items:
        raise InputError(
            "No scenario was named. Give 'all', a name, a word of a name such as 'nested', or a TOML file."
        )
    own = {generator.name: generator.scenarios for generator in generators}
    generated = [scenario for scenarios in own.values() for scenario in scenarios]
    own |= {scenario.name: [scenario] for scenario in generated}
    # Names become folders, and some file systems ignore case.
    known: dict[str, AnyScenario] = {scenario.name.lower(): scenario for scenario in builtin()}
    chosen: dict[str, AnyScenario] = {}
    for item in items:
        for scenario in own.get(item) or _like(item, generated) or _matches(item, own):
            if known.setdefault(scenario.name.lower(), scenario) != scenario:
                raise InputError(
                    f"{item}: 'name' is {scenario.name!r}, which a different scenario already has. Set another `name`."
                )
            chosen[scenario.name] = scenario
    return list(chosen.values())


def _matches(item: str, others: Iterable[str]) -> Sequence[AnyScenario]:
    if item.lower().endswith(".toml"):
        return read_file(user_path(item), _controls()).scenarios
    selectors = _selectors()
    found = selectors.get(item) or _like(item, builtin()) or _like(item, _untruncated().scenarios)
    if not found:
        advice = did_you_mean(item, [*others, *selectors])
        if isfile(item):
            advice = "A scenario file's name must end in .toml. A Python file of generators is given with --plugin."
        raise InputError(f"Unknown scenario {item!r}. {advice}")
    return found


def _like(pattern: str, scenarios: Sequence[AnyScenario]) -> list[AnyScenario]:
    return [scenario for scenario in scenarios if fnmatchcase(scenario.name, pattern)]


def _selectors() -> dict[str, list[Scenario]]:
    files = {"all": _paper(), "control": _controls(), "untruncated": _untruncated()}
    selectors = {word: list(file.scenarios) for word, file in files.items()}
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


@cache
def _untruncated() -> ScenarioFile:
    """Users' files do not build on this one, so its names stay free for them."""
    return read_file(TABLES / "untruncated.toml", _paper())
