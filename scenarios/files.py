"""Scenario files: presets, overrides and grids, in TOML."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from functools import reduce
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

from hlik.errors import InputError, did_you_mean
from scenarios import schema
from scenarios.scenario import Scenario, read_name
from scenarios.schema import BadKeyError, under

Table = Mapping[str, Any]

SCENARIO_KEYS = [entry.name for entry in fields(Scenario)]
PRESET_KINDS = ("outcome", "crossing")
DEFAULT_NAME = "{outcome}-{crossing}-{patients}"
MAX_SCENARIOS = 1_000
MAX_BYTES = 1_000_000


@dataclass(frozen=True)
class ScenarioFile:
    """A file's scenarios, with the defaults and presets that another file may build on."""

    defaults: Table = field(default_factory=lambda: {"name": DEFAULT_NAME})
    presets: Mapping[str, Table] = field(default_factory=lambda: {kind: {} for kind in PRESET_KINDS})
    scenarios: tuple[Scenario, ...] = ()


def read_file(path: Path, base: ScenarioFile) -> ScenarioFile:
    """Read a file that may use the defaults and presets of `base`. A complaint names the file and the key."""
    with _located(str(path)):
        document = _load(path)
        schema.check_format(document.get("format", schema.FORMAT))
        for name, value in document.items():
            if name in SCENARIO_KEYS and not isinstance(value, dict):
                raise BadKeyError(name, "stands outside any scenario. Put the line [[scenario]] above it.")
        schema.refuse_unknown(document, ["format", "defaults", *PRESET_KINDS, "scenario"])
        with under("defaults"):
            defaults = _merge(base.defaults, _settings(document.get("defaults", {})))
        presets = {kind: _presets(kind, document.get(kind, {}), base.presets[kind]) for kind in PRESET_KINDS}
        entries = document.get("scenario")
        if not isinstance(entries, list) or not entries or not all(isinstance(entry, dict) for entry in entries):
            raise InputError("It needs at least one table headed [[scenario]], with double brackets.")

    scenarios: dict[str, Scenario] = {}
    for position, entry in enumerate(entries, 1):
        with _located(f"{path}, [[scenario]] number {position}"):
            for keys in _expand_grid(entry, room=MAX_SCENARIOS - len(scenarios)):
                scenario = _resolve(keys, defaults, presets)
                if scenarios.setdefault(scenario.name.lower(), scenario) is not scenario:
                    raise BadKeyError(
                        "name",
                        f'is {scenario.name!r} twice. Put what differs in it, like name = "mine-{{sd.patient}}".',
                    )
    return ScenarioFile(defaults, presets, tuple(scenarios.values()))


@contextmanager
def _located(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _load(path: Path) -> Table:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError("It is too large to be a scenario file.")
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"It cannot be read: {error.strerror}.") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"It is not valid TOML: {error}.") from None


def _settings(value: Any) -> Table:
    """A part of a scenario. Its values are checked once the scenario is whole."""
    schema.refuse_unknown(schema.table(value), SCENARIO_KEYS)
    return value


def _presets(kind: str, given: Any, known: Table) -> Table:
    """The known presets and the file's own. A preset extends the one that its own `outcome` or `crossing` names."""
    presets = dict(known)
    with under(kind):
        for name, value in schema.table(given).items():
            with under(name):
                settings = dict(_settings(value))
                if kind in settings:
                    settings = _merge(_preset(presets, kind, settings.pop(kind)), settings)
                if presets.setdefault(read_name(name), settings) != settings:
                    raise BadKeyError("", "is built in. Give yours another name, or change its keys in a [[scenario]].")
    return presets


def _preset(presets: Table, kind: str, name: Any) -> Table:
    with under(kind):
        return presets[schema.choice(*presets)(name)]


def _expand_grid(entry: Table, room: int) -> Iterator[Table]:
    """The entry once for each combination of the values in its grid."""
    schema.refuse_unknown(entry, [*SCENARIO_KEYS, "grid"])
    fixed = {name: value for name, value in entry.items() if name != "grid"}
    with under("grid"):
        axes = leaves(_settings(entry.get("grid", {})))
    for dotted, values in axes.items():
        if not isinstance(values, list) or not values:
            raise BadKeyError(f"grid.{dotted}", f"must be a list of at least one value, not {values!r}.")
        if dotted in leaves(fixed):
            raise BadKeyError(dotted, "is set both in the scenario and in its grid.")
    size = prod(map(len, axes.values()))
    if size > room:
        raise BadKeyError("grid", f"adds {size:,} scenario(s), but a file may hold {MAX_SCENARIOS:,} in all.")
    for values in product(*axes.values()):
        yield reduce(_merge, map(_nest, axes, values), fixed)


def _resolve(keys: Table, defaults: Table, presets: Mapping[str, Table]) -> Scenario:
    """Later layers win: the defaults, the outcome's preset, the crossing's preset, the scenario's own keys."""
    layers = [defaults]
    for kind in PRESET_KINDS:
        name = keys.get(kind, defaults.get(kind))
        if name is None:
            raise BadKeyError(kind, f"is missing. Choose from {', '.join(map(repr, presets[kind]))}.")
        layers.append(_preset(presets[kind], kind, name))
    whole = reduce(_merge, [*layers, keys])
    # The other keys are checked first, so that a bad value is not reported as the bad name that it would make.
    unnamed = Scenario.read({"covariates": {}, **whole, "name": "unnamed"})
    return replace(unnamed, name=_fill_name(whole))


def _fill_name(keys: Table) -> Any:
    """The name, with each {dotted.key} in it replaced by that key's value."""
    values = leaves(keys)

    def fill(match: re.Match[str]) -> str:
        if match[1] not in values:
            raise BadKeyError("name", f"holds {match[0]}, which is not a key. {did_you_mean(match[1], values)}")
        value = values[match[1]]
        return "_".join(map(str, value)) if isinstance(value, list) else str(value)

    return re.sub(r"\{([^{}]*)\}", fill, keys["name"]) if isinstance(keys["name"], str) else keys["name"]


def _merge(below: Table, above: Table) -> dict[str, Any]:
    """Tables merge key by key, and `false` in place of a table removes it."""
    merged = dict(below)
    for name, value in above.items():
        if isinstance(merged.get(name), Mapping) and isinstance(value, Mapping):
            merged[name] = _merge(merged[name], value)
        elif isinstance(merged.get(name), Mapping) and value is False:
            del merged[name]
        else:
            merged[name] = value
    return merged


def leaves(table: Table, prefix: str = "") -> dict[str, Any]:
    """Nested tables as one, with dotted keys."""
    found: dict[str, Any] = {}
    for name, value in table.items():
        found |= leaves(value, f"{prefix}{name}.") if isinstance(value, Mapping) else {prefix + name: value}
    return found


def _nest(dotted: str, value: Any) -> Table:
    first, _, rest = dotted.partition(".")
    return {first: _nest(rest, value) if rest else value}
