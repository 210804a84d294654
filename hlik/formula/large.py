"""The fixed-effects matrix of a large model, computed a block of rows at a time from the table's own columns."""

from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hlik.arrays import Floats, Integers
from hlik.errors import BadValueError
from hlik.formula.columns.matrix import MatrixPlan
from hlik.formula.columns.rows import Rows
from hlik.formula.columns.values import Basis
from hlik.formula.notation.algebra import columns_of
from hlik.lazy import LazyMatrix, RowIndex

LAZY_FROM = 2**25  # bytes of the matrix
SAFE_MAGNITUDE = 1e200  # leaves room for the values between the extremes, and for products of contrasts


def fixed_matrix(plan: MatrixPlan, rows: Rows) -> Floats | LazyMatrix:
    if 8 * rows.count * plan.width < LAZY_FROM:
        return plan.matrix(rows.count)
    plan.check_memory(rows.count)  # a fit keeps one copy, in its own order
    may_overflow = not all(prod(map(_magnitude, term.bases)) < SAFE_MAGNITUDE for term in plan.terms)
    series = [rows.series(name) for name in columns_of(node for columns in plan.terms for node in columns.term)]
    writer = _Writer(plan if rows.all_used else _on_table(plan, rows), series)
    X = LazyMatrix(rows.count, plan.width, writer)
    for block in X.blocks() if may_overflow else ():
        values = X[block]
        for row, j in np.argwhere(~np.isfinite(values))[:1].tolist():
            raise BadValueError("X", block.start + row, f"{values[row, j]:g} is not a finite number", plan.names[j])
    return X


@dataclass(frozen=True, eq=False)
class _Writer:
    plan: MatrixPlan
    series: list[pd.Series]  # while these live, pandas copies a column before it lets the user change it

    def __call__(self, rows: RowIndex, out: Floats) -> None:
        self.plan.write(rows, out)

    def __reduce__(self) -> tuple[type["_Writer"], tuple[Any, ...]]:
        return _Writer, (self.plan, [])


@dataclass(frozen=True, eq=False)
class _CompleteRows:
    """Stands in for a copy of a column's complete rows."""

    column: NDArray[Any]
    positions: Integers

    def __getitem__(self, rows: RowIndex) -> NDArray[Any]:
        return self.column[self.positions[rows]]


def _on_table(plan: MatrixPlan, rows: Rows) -> MatrixPlan:
    """The same layout, without the copies that leaving rows out has made."""
    positions = np.flatnonzero(rows.used)

    def on_table(values: Any) -> Any:
        column = rows.whole_column(values)
        return values if column is None else _CompleteRows(column, positions)

    terms = (
        columns._replace(bases=tuple(replace(b, inputs=tuple(map(on_table, b.inputs))) for b in columns.bases))
        for columns in plan.terms
    )
    return MatrixPlan(plan.intercept, tuple(terms))


def _magnitude(basis: Basis) -> float:
    """The largest value, and at least 1, at the extremes of the inputs. A basis that overflows does so there."""
    ends = np.array([end for values in basis.inputs for end in (values.argmin(), values.argmax())])
    out = np.empty((len(ends), basis.width), order="F")
    with np.errstate(all="ignore"):
        basis.fill(ends, out)
    return float(np.abs(out).max(initial=1.0))
