"""Functions that make factors or look at labels."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from hlik.errors import BadValueError
from hlik.formula.factor import Factor, as_levels, combinations, joined_labels, level_texts, listing, match
from hlik.formula.values import (
    FALSE,
    TRUE,
    ArgumentError,
    Learn,
    Value,
    as_factor,
    comparison,
    constants,
    elementwise,
    numbers,
    one_number,
    row_numbers,
    whole_number,
)


def factor(learn: Learn, x: Value, levels: Value | None = None, labels: Value | None = None) -> Factor:
    given = as_factor(x)
    if levels is None and labels is None:
        return Factor(given.codes, given.levels, "declared", given.column)
    wanted = as_levels(learn(given.levels.tolist) if levels is None else constants(levels, "levels"))
    if not wanted.is_unique:
        raise ArgumentError("`levels` has a repeat")
    return _labelled(given.known_codes(wanted, "the levels"), wanted, labels)


def relevel(learn: Learn, x: Value, ref: Value) -> Factor:
    given = as_factor(x)

    def reference() -> list[Any]:
        if len(constants(ref, "ref")) == 1 and isinstance(constants(ref, "ref")[0], str):
            position = match(as_levels(constants(ref, "ref")), given.levels)[0]
        elif isinstance(x, Factor):  # as in R, a number is a position
            position = whole_number(ref, "ref", 1, len(given.levels)) - 1
        else:
            raise ArgumentError('it needs a factor and a label in quotes, as in relevel(factor(x), ref = "2")')
        if position < 0:
            raise ArgumentError(f"`ref` is not among the levels: {listing(given.levels)}")
        return given.levels[[position]].tolist()

    first = match(as_levels(learn(reference)), given.levels)[0]
    moved = given.reordered(np.argsort(np.arange(len(given.levels)) != first, kind="stable"))
    return Factor(moved.codes, moved.levels, "declared", given.column)


def interaction(*parts: Value) -> Factor:
    if not parts:
        raise ArgumentError("it needs columns")
    factors = [as_factor(part) for part in parts]
    codes, members = combinations([part.codes for part in reversed(factors)])
    return Factor(codes, joined_labels([part.levels for part in factors], members[::-1], "."))


def cut(
    x: Value, breaks: Value, labels: Value | None = None, include_lowest: Value = FALSE, right: Value = TRUE
) -> Factor:
    values = row_numbers(x)
    edges = np.sort(numbers(constants(breaks, "breaks")))
    if len(edges) < 2 or not (edges[1:] > edges[:-1]).all():
        raise ArgumentError("`breaks` must be two or more different numbers")
    closed_right = bool(one_number(right, "right"))
    codes = np.searchsorted(edges, values, side="left" if closed_right else "right").astype(np.int32) - 1
    spellings = ([f"{edge:.{digits}g}".replace("inf", "Inf") for edge in edges] for digits in range(3, 18))
    texts = ["Inf".rjust(4) if t == "Inf" else t for t in next(s for s in spellings if len(set(s)) == len(s))]
    names = [f"({a},{b}]" if closed_right else f"[{a},{b})" for a, b in pairwise(texts)]
    if one_number(include_lowest, "include.lowest"):
        end = 0 if closed_right else -1
        codes[values == edges[end]] = end % len(names)
        names[end] = f"[{names[end][1:-1]}]"
    outside = (codes < 0) | (codes == len(names))
    if outside.any():
        row = int(outside.argmax())
        raise BadValueError("X", row, f"{values[row]:g} is in none of the intervals from {names[0]} to {names[-1]}")
    return _labelled(codes, as_levels(names), labels)


def _labelled(codes: Any, levels: pd.Index, labels: Value | None) -> Factor:
    if labels is None:
        return Factor(codes, levels).without_unused_levels()
    if len(constants(labels, "labels")) != len(levels):
        raise ArgumentError(f"`labels` must have one label for each of the {len(levels)} levels")
    merged, distinct = as_levels(constants(labels, "labels")).factorize()
    return Factor(merged.astype(np.int32)[codes], distinct).without_unused_levels()


def ifelse(test: Value, yes: Value, no: Value) -> Value:
    if not (_holds_labels(yes) or _holds_labels(no)):
        return elementwise(lambda t, a, b: np.where(np.isnan(t), np.nan, np.where(t != 0, a, b)), (test, yes, no))
    choices = [Factor(c.codes, level_texts(c.levels)) for c in map(_recyclable_factor, (yes, no))]
    levels = choices[0].levels.append(choices[1].levels).unique().sort_values()
    codes = np.where(row_numbers(test) != 0, *(choice.codes_among(levels) for choice in choices))
    return Factor(codes, levels).without_unused_levels()


def equal(left: Value, right: Value) -> Value:
    if isinstance(left, tuple) and not isinstance(right, tuple):
        left, right = right, left
    if isinstance(left, tuple) or not (_holds_labels(left) or _holds_labels(right)):
        return comparison(np.equal, left, right)
    rows = as_factor(left)
    return rows.codes == _recyclable_factor(right).codes_among(rows.levels)


def is_in(x: Value, table: Value) -> Value:
    rows = as_factor(x)
    return np.isin(rows.codes, match(as_levels(constants(table, "%in%")), rows.levels))


def _holds_labels(value: Value) -> bool:
    return isinstance(value, Factor) or (isinstance(value, tuple) and any(isinstance(item, str) for item in value))


def _recyclable_factor(value: Value) -> Factor:
    if not isinstance(value, tuple):
        return as_factor(value)
    if len(value) != 1:
        raise ArgumentError("it needs one value here. To compare with several, use %in%")
    return Factor(np.zeros(1, dtype=np.int32), as_levels(value))
