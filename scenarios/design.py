"""The design of a study: the factors in which its scenarios differ."""

from collections.abc import Mapping
from typing import Any

from scenarios.files import leaves

Definition = Mapping[str, Any]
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
        design[name] = {factor: _cell(value) for factor, value in values.items()}
    return design


def _cell(value: Any) -> Any:
    return "_".join(map(str, value)) if isinstance(value, list | tuple) else value
