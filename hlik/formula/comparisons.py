"""Stop a comparison that cannot come out as its writer meant: a code against labels, or a misspelt label.

Only the rows to be fitted are checked. New rows may well lack a value.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hlik.errors import ArgumentError, BadValueError
from hlik.formula.columns.contrasts import ORDERED
from hlik.formula.columns.factor import Factor
from hlik.formula.columns.labels import as_levels, is_text, level_texts, listing, match, spelt_number
from hlik.formula.columns.rows import Rows
from hlik.formula.columns.values import Constant, Value, as_factor
from hlik.formula.notation.syntax import Node, Scalar

EQUALITIES = ("==", "!=", "%in%")
ORDERINGS = ("<", "<=", ">", ">=")


def check_comparison(node: Node, sides: Sequence[Value], rows: Rows) -> list[str]:
    """Returns notes on labels that no row has, where that may be no mistake."""
    notes = []
    for own, value, other in zip(node.arguments, sides, reversed(sides), strict=True):
        if isinstance(value, Factor) and node.calls(*ORDERINGS):
            _check_order(own, value)
        elif isinstance(value, Factor) and isinstance(other, tuple) and other:
            # A label still counts if its rows were dropped, or if a Categorical only declares it.
            notes += _check_labels(
                node, own, rows.all_levels(own.name) if own.kind == "column" else value.levels, other
            )
        elif isinstance(value, Factor) and isinstance(other, np.ndarray | Factor):
            _check_columns(own, value, other)
        elif isinstance(value, np.ndarray) and isinstance(other, tuple):
            _check_numbers(own, value, other)
    return notes


def _check_order(own: Node, factor: Factor) -> None:
    words = np.isnan(factor.level_numbers())[factor.codes]
    if words.any():
        row = int(words.argmax())
        dates = "Convert dates and durations to numbers, such as days"
        advice = dates if factor.origin == "time" else "To pick some labels, use %in%"
        problem = f"{factor.label(row)!r} is not a number, so it has no size. {_values(own, factor.levels)}. {advice}"
        raise BadValueError("X", row, problem, factor.column)
    if factor.contrasts is ORDERED and (np.diff(factor.level_numbers()) < 0).any():
        raise ArgumentError(f"its levels are in another order than their numbers. {_values(own, factor.levels)}")


def _check_labels(node: Node, own: Node, levels: pd.Index, wanted: Constant) -> list[str]:
    labels = as_levels(wanted).unique()
    positions = match(labels, levels)
    absent = labels[positions < 0]
    if absent.empty:
        return []
    problem = f"{own.text} is never {' or '.join(listing(absent[[j]]) for j in range(min(len(absent), 8)))}"
    problem += f". {_values(own, levels)}"
    if len(absent) == len(labels):
        # With one label in all, as when nobody died, the rows cannot show how the other is spelt.
        mistaken = len(levels) > 1 or is_text(labels) != is_text(levels)
    else:
        # A list may name more than these rows have, but not a label that they have in another case.
        unlisted = {label.casefold() for label in level_texts(levels.delete(positions[positions >= 0]))}
        mistaken = any(label.casefold() in unlisted for label in level_texts(absent))
    if mistaken:
        raise ArgumentError(problem)
    return [f"In {node.text}, {problem}."]


def _check_columns(own: Node, factor: Factor, other: Value) -> None:
    if isinstance(other, np.ndarray) and not np.isnan(factor.level_numbers()).all():
        return
    theirs = as_factor(other).levels
    if (match(factor.levels, theirs) < 0).all() and (match(theirs, factor.levels) < 0).all():
        raise ArgumentError(
            f"its two sides have no value in common. {_values(own, factor.levels)}, and the other's are "
            f"{listing(theirs)}"
        )


def _check_numbers(own: Node, values: np.ndarray, wanted: Constant) -> None:
    if words := [label for label in wanted if _is_word(label)]:
        levels = pd.Index(np.unique(values).tolist())
        raise ArgumentError(f"{own.text} is never {words[0]!r}, as it is not text. {_values(own, levels)}")


def _is_word(label: Scalar) -> bool:
    return isinstance(label, str) and np.isnan(spelt_number(label)) and label.casefold() not in ("true", "false")


def _values(own: Node, levels: pd.Index) -> str:
    return f"The values of {repr(own.name) if own.kind == 'column' else own.text} are {listing(levels)}"
