"""cut(), with the breaks and labels that R gives."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from hlik.arrays import Floats
from hlik.errors import ArgumentError, BadValueError
from hlik.formula.columns.contrasts import ORDERED
from hlik.formula.columns.factor import Factor
from hlik.formula.columns.labels import as_levels
from hlik.formula.columns.values import (
    FALSE,
    TRUE,
    Learn,
    Value,
    constants,
    numbers,
    one_number,
    row_numbers,
    whole_number,
)
from hlik.formula.functions.categories import labelled

MAX_INTERVALS = 1_000


def cut(
    learn: Learn,
    x: Value,
    breaks: Value,
    labels: Value | None = None,
    include_lowest: Value = FALSE,
    right: Value = TRUE,
    dig_lab: Value = (3,),
    ordered_result: Value = FALSE,
) -> Value:
    values = row_numbers(x)
    edges = np.sort(numbers(constants(breaks, "breaks")))
    if len(edges) == 1:
        count = whole_number(breaks, "breaks", 2, MAX_INTERVALS)
        edges = numbers(tuple(learn(lambda: _equal_intervals(values, count))))
    if len(edges) < 2 or not (edges[1:] > edges[:-1]).all():
        raise ArgumentError("`breaks` must be two or more different numbers, or how many intervals there are")
    closed_right = bool(one_number(right, "right"))
    codes = np.searchsorted(edges, values, side="left" if closed_right else "right").astype(np.int32) - 1
    texts = _edge_texts(edges, whole_number(dig_lab, "dig.lab", 1, 17))
    names = [f"({a},{b}]" if closed_right else f"[{a},{b})" for a, b in pairwise(texts)]
    if one_number(include_lowest, "include.lowest"):
        end = 0 if closed_right else -1
        codes[values == edges[end]] = end % len(names)
        names[end] = f"[{names[end][1:-1]}]"
    outside = (codes < 0) | (codes == len(names))
    if outside.any():
        row = int(outside.argmax())
        problem = f"{values[row]:g} is in none of the intervals from {names[0]} to {names[-1]}"
        on_edge = values[row] in (edges[0], edges[-1])
        raise BadValueError("X", row, problem + ". Add include.lowest = TRUE" * on_edge)
    if isinstance(labels, tuple) and len(labels) == 1 and labels[0] is False:
        return codes + 1
    factor = labelled(Factor(codes, as_levels(names)), labels)
    return replace(factor, contrasts=ORDERED) if one_number(ordered_result, "ordered_result") else factor


def _equal_intervals(values: Floats, count: int) -> Floats:
    """The outer two are widened by a thousandth of the range, to hold the extremes."""
    low, high = values.min(), values.max()
    if low == high:
        raise ArgumentError("the values do not vary")
    edges = np.linspace(low, high, count + 1)
    edges[[0, -1]] = low - (high - low) / 1000, high + (high - low) / 1000
    return edges


def _edge_texts(edges: Floats, fewest_digits: int) -> list[str]:
    """With the fewest digits that keep the edges apart. R pads Inf to the width of -Inf, if there is one."""
    for digits in range(fewest_digits, 18):
        texts = [f"{edge + 0.0:.{digits}g}".replace("inf", "Inf") for edge in edges]
        if len(set(texts)) == len(texts):
            break
    return [" Inf" if text == "Inf" and texts[0] == "-Inf" else text for text in texts]
