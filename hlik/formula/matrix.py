"""The fixed-effects matrix, with R's treatment contrasts, column order and column names."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hlik.errors import InputError
from hlik.formula.factor import Factor, level_texts
from hlik.formula.syntax import Node
from hlik.formula.terms import MAX_COLUMNS, Formula, Term, term_label
from hlik.formula.values import Basis
from hlik.model import Floats

Predictor = NDArray[Any] | Factor | Basis

INTERCEPT = "(Intercept)"


@dataclass(frozen=True)
class TermColumns:
    """Where a term goes. Each of its predictors gives the columns in one of `choices`: levels, or basis functions."""

    term: Term
    choices: tuple[range, ...]
    positions: range


def lay_out(formula: Formula, predictors: Mapping[Node, Predictor]) -> list[TermColumns]:
    """A factor loses its first level if an earlier term covers the rest of its term, so that no column is redundant."""
    layout: list[TermColumns] = []
    earlier: list[set[Node]] = [set()]
    start = int(formula.intercept)
    has_constant = formula.intercept
    for term in formula.terms:
        choices = []
        for node in term:
            value = predictors[node]
            if isinstance(value, Factor):
                rest = set(term) - {node}
                covered = has_constant and any(rest <= other for other in earlier)
                has_constant = True  # without an intercept, the first factor keeps every level
                choices.append(range(int(covered), len(value.levels)))
            else:
                choices.append(range(value.width if isinstance(value, Basis) else 1))
        width = prod(map(len, choices))
        if start + width > MAX_COLUMNS:
            raise InputError(
                f"The term {term_label(term)} takes the fixed effects to {start + width:,} columns, and the limit is "
                f"{MAX_COLUMNS:,}. A factor with many levels belongs in a random intercept."
            )
        layout.append(TermColumns(term, tuple(choices), range(start, start + width)))
        earlier.append(set(term))
        start += width
    return layout


def column_names(formula: Formula, layout: list[TermColumns], predictors: Mapping[Node, Predictor]) -> tuple[str, ...]:
    names = dict.fromkeys([INTERCEPT] * formula.intercept)
    for columns in layout:
        parts = [_names(node, predictors[node], c) for node, c in zip(columns.term, columns.choices, strict=True)]
        for combination in product(*reversed(parts)):  # the first predictor varies fastest
            name = stem = ":".join(reversed(combination))
            repeats = 0
            while name in names:  # level "1" of a factor `x` meets a column `x1`
                repeats += 1
                name = f"{stem}.{repeats}"
            names[name] = None
    return tuple(names)


def fill(formula: Formula, layout: list[TermColumns], predictors: dict[Node, Predictor], rows: int) -> Floats:
    """The matrix, in Fortran order. Empties `predictors` on the way, to free each one as the matrix grows."""
    width = layout[-1].positions.stop if layout else int(formula.intercept)
    _check_memory(rows, width, layout)
    X = np.empty((rows, width), order="F")
    X[:, : int(formula.intercept)] = 1.0
    last_use = {node: columns for columns in layout for node in columns.term}
    for columns in layout:
        out = X[:, columns.positions.start : columns.positions.stop]
        filled = len(columns.choices[0])
        _write(predictors[columns.term[0]], columns.choices[0], out[:, :filled])
        for node, choice in zip(columns.term[1:], columns.choices[1:], strict=True):
            _multiply(out, filled, predictors[node], choice)
            filled *= len(choice)
        for node in columns.term:
            if last_use[node] is columns:
                del predictors[node]
    return X


def _names(node: Node, value: Predictor, choice: range) -> list[str]:
    if isinstance(value, Factor):
        return [node.text + level for level in level_texts(value.levels).tolist()[choice.start :]]
    return [node.text] if len(choice) == 1 else [f"{node.text}{j + 1}" for j in choice]


def _write(value: Predictor, choice: range, out: Floats) -> None:
    if isinstance(value, Basis):
        value.fill(out)
    elif isinstance(value, Factor):
        for j, level in enumerate(choice):
            np.equal(value.codes, level, out=out[:, j])
    else:
        out[:, 0] = value


def _multiply(out: Floats, filled: int, value: Predictor, choice: range) -> None:
    """Replace the first `filled` columns by their products with each column of `value`."""
    if isinstance(value, Basis):
        basis = np.empty((len(out), value.width), order="F")
        value.fill(basis)
    for j in reversed(range(len(choice))):  # backwards, so that the inputs are overwritten last
        column: NDArray[Any]
        if isinstance(value, Basis):
            column = basis[:, j]
        else:
            column = value.codes == choice[j] if isinstance(value, Factor) else value
        with np.errstate(over="ignore", invalid="ignore"):
            np.multiply(out[:, :filled], column[:, None], out=out[:, j * filled : (j + 1) * filled])


def _check_memory(rows: int, width: int, layout: list[TermColumns]) -> None:
    needed = 8 * rows * width
    if needed < 2**28 or not layout:
        return
    available = _available_memory()
    if needed > 0.8 * available:
        widest = max(layout, key=lambda columns: len(columns.positions))
        raise InputError(
            f"The fixed effects need {needed / 1e9:.1f} GB for {rows:,} rows by {width:,} columns, and "
            f"{available / 1e9:.1f} GB are free. The widest term is {term_label(widest.term)}, with "
            f"{len(widest.positions):,} columns. A factor with many levels belongs in a random intercept."
        )


def _available_memory() -> int:
    import psutil

    available = psutil.virtual_memory().available
    with suppress(OSError, ValueError):  # a container's limit, which psutil does not see
        limit = int(Path("/sys/fs/cgroup/memory.max").read_text())
        available = min(available, limit - psutil.Process().memory_info().rss)
    return available
