"""The stored form of a `Design`: plain lists, text and numbers."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from hlik.errors import InputError
from hlik.formula.codings import coding_from_json, coding_json
from hlik.formula.columns.labels import as_levels
from hlik.formula.evaluate import Learnt
from hlik.formula.grouping import Grouping, GroupValues
from hlik.formula.notation.migration import migrated
from hlik.formula.notation.syntax import Scalar
from hlik.terms import Smooth, Term

FORMAT_VERSION = 6
TERM_FIELDS = "factor", "structure", "levels_of", "is_residual", "distribution"


def to_stored(fields: Mapping[str, Any]) -> dict[str, Any]:
    """From those of a `Design`."""
    return {
        "format_version": FORMAT_VERSION,
        "formula": fields["formula"],
        "names": list(fields["names"]),
        "terms": fields["terms"],
        "event": fields["event"],
        "typical": fields["typical"],
        "ranges": {name: list(ends) for name, ends in fields["ranges"].items()},
        "factor_levels": {name: levels.tolist() for name, levels in fields["factor_levels"].items()},
        "groupings": {name: _grouping_json(grouping) for name, grouping in fields["groupings"].items()},
        "learnt": {call: found for call, found in fields["learnt"].items() if not isinstance(found, GroupValues)},
        "group_values": {
            call: _grouping_json(found.grouping) | {"values": found.values.tolist()}
            for call, found in fields["learnt"].items()
            if isinstance(found, GroupValues)
        },
        "random_terms": list(map(_term_json, fields["random_terms"])),
        "effect_variables": {effect: list(names) for effect, names in fields["effect_variables"].items()},
        "weights": fields["weights"],
        "notation": fields["notation"],
        "codings": {text: coding_json(coding) for text, coding in fields["codings"].items()},
        "parts": {name: part.to_json() for name, part in fields["parts"].items()},
        "categories": list(fields["categories"]),
        "cuts": list(fields["cuts"]),
        "smooths": [[one.name, list(one.columns), list(one.penalties)] for one in fields["smooths"]],
    }


def stored_fields(stored: Any, read_part: Callable[[Any], Any]) -> dict[str, Any]:
    """Those of a `Design`, from this format or an earlier one."""
    try:
        version = stored["format_version"]
        if version > FORMAT_VERSION:
            raise InputError(
                f"The saved design has format version {version}, and this hlik reads up to {FORMAT_VERSION}. "
                "Upgrade hlik."
            )
        stored = migrated(stored)
        learnt: Learnt = {call: _items(values, Scalar) for call, values in stored["learnt"].items()}
        learnt |= {call: _group_values(found) for call, found in stored["group_values"].items()}
        return {
            "formula": stored["formula"],
            "names": tuple(_items(stored["names"], str)),
            "terms": {label: _items(positions, int) for label, positions in stored["terms"].items()},
            "event": _items([stored["event"]], Scalar | None)[0],
            "typical": {name: _items([value], Scalar)[0] for name, value in stored["typical"].items()},
            "ranges": {name: (float(low), float(high)) for name, (low, high) in stored["ranges"].items()},
            "factor_levels": {name: _levels(levels) for name, levels in stored["factor_levels"].items()},
            "groupings": {name: _grouping(grouping) for name, grouping in stored["groupings"].items()},
            "learnt": learnt,
            "random_terms": tuple(map(_term, stored["random_terms"])),
            "effect_variables": {
                effect: tuple(_items(names, str)) for effect, names in stored["effect_variables"].items()
            },
            "weights": _items([stored["weights"]], str | None)[0],
            "notation": _items([stored["notation"]], int)[0],
            "codings": {text: coding_from_json(coding) for text, coding in stored["codings"].items()},
            "parts": {name: read_part(part) for name, part in stored["parts"].items()},
            "categories": tuple(_items(stored["categories"], Scalar)),
            "cuts": tuple(_items(stored["cuts"], float)),
            "smooths": tuple(
                Smooth(str(name), tuple(_items(columns, int)), tuple(_items(penalties, float)))
                for name, columns, penalties in stored["smooths"]
            ),
        }
    except InputError:
        raise
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError) as error:
        raise damaged(f"{type(error).__name__}: {error}") from error


def _items(values: Any, kind: Any) -> list[Any]:
    if not isinstance(values, list) or not all(issubclass(found, kind) for found in set(map(type, values))):
        raise TypeError("a list holds the wrong kind of value")
    return values


def _levels(labels: Any) -> pd.Index:
    levels = as_levels(_items(labels, Scalar))
    if levels.empty or not levels.is_unique:
        raise ValueError("levels are absent or repeated")
    return levels


def _term_json(term: Term) -> dict[str, Any]:
    plain = {name: getattr(term, name) for name in TERM_FIELDS}
    return plain | {"columns": list(term.columns), "times": list(term.times)}


def _term(stored: Any) -> Term:
    columns, times = _items(stored["columns"], str), _items(stored["times"], float)
    plain = {name: stored[name] for name in TERM_FIELDS}
    return Term(Z=np.empty((0, len(columns))), columns=columns, times=times, **plain)


def _grouping_json(grouping: Grouping) -> dict[str, Any]:
    return {"parts": [p.tolist() for p in grouping.parts], "members": [m.tolist() for m in grouping.members]}


def _group_values(stored: Any) -> GroupValues:
    grouping = _grouping(stored)
    values = np.array(_items(stored["values"], float))
    if not grouping.parts or len(values) != len((grouping.members or grouping.parts)[0]):
        raise ValueError("the groups and their values differ in number")
    return GroupValues(grouping, values)


def _grouping(stored: Any) -> Grouping:
    parts = tuple(map(_levels, stored["parts"]))
    members = tuple(np.array(_items(codes, int), dtype=np.int32) for codes in stored["members"])
    if len(parts) > 1 or members:
        for levels, codes in zip(parts, members, strict=True):
            if len(codes) != len(members[0]) or codes.min() < 0 or codes.max() >= len(levels):
                raise ValueError("a combination of levels does not exist")
    return Grouping(parts, members)


def damaged(reason: str) -> InputError:
    return InputError(f"The saved design is damaged: {reason}.")
