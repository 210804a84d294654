"""A model matrix, with R's contrasts, column order and column names."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hlik.arrays import Floats, Integers
from hlik.errors import ArgumentError, InputError
from hlik.formula.columns.contrasts import ORDERED
from hlik.formula.columns.factor import Factor
from hlik.formula.columns.labels import level_texts
from hlik.formula.columns.values import Basis
from hlik.formula.notation.algebra import MAX_COLUMNS, FormulaTerm, TermList, term_label
from hlik.formula.notation.syntax import Node
from hlik.lazy import RowIndex
from hlik.memory import available_bytes
from hlik.terms import INTERCEPT

Predictor = NDArray[Any] | Factor | Basis

CHECK_MEMORY_FROM = 2**28  # bytes


class TermColumns(NamedTuple):
    """A term's columns are the products of one column from each of its bases, with the first varying fastest."""

    term: FormulaTerm
    bases: tuple[Basis, ...]
    positions: range


@dataclass(frozen=True, eq=False)
class MatrixPlan:
    """What goes in each column of a matrix."""

    intercept: bool
    terms: tuple[TermColumns, ...]

    @property
    def width(self) -> int:
        return self.terms[-1].positions.stop if self.terms else int(self.intercept)

    @cached_property
    def names(self) -> tuple[str, ...]:
        names = dict.fromkeys([INTERCEPT] * self.intercept)
        for term, bases, _ in self.terms:
            parts = [[node.text + label for label in basis.labels] for node, basis in zip(term, bases, strict=True)]
            for combination in product(*reversed(parts)):
                name = stem = ":".join(reversed(combination))
                repeats = 0
                while name in names:  # level "1" of a factor `x` meets a column `x1`
                    repeats += 1
                    name = f"{stem}.{repeats}"
                names[name] = None
        return tuple(names)

    @property
    def sources(self) -> list[FormulaTerm]:
        """The term of each column."""
        return [()] * self.intercept + [columns.term for columns in self.terms for _ in columns.positions]

    def matrix(self, rows: int) -> Floats:
        """All the rows, in Fortran order."""
        self.check_memory(rows)
        X = np.empty((rows, self.width), order="F")
        self.write(slice(None), X)
        return X

    def write(self, rows: RowIndex, X: Floats) -> None:
        """Fill `X` with some of the rows."""
        X[:, : int(self.intercept)] = 1.0
        with np.errstate(over="ignore", invalid="ignore"):  # the builder reports an overflow by its row
            for _, (first, *others), positions in self.terms:
                out = X[:, positions.start : positions.stop]
                filled = first.width
                first.fill(rows, out[:, :filled])
                for basis in others:
                    columns = np.empty((len(X), basis.width), order="F")
                    basis.fill(rows, columns)
                    for j in reversed(range(basis.width)):  # backwards, so that the inputs are overwritten last
                        np.multiply(out[:, :filled], columns[:, j, None], out=out[:, j * filled : (j + 1) * filled])
                    filled *= basis.width

    def check_memory(self, rows: int) -> None:
        needed = 8 * rows * self.width
        if needed < CHECK_MEMORY_FROM or not self.terms or needed <= 0.8 * (available := available_bytes()):
            return
        widest = max(self.terms, key=lambda columns: len(columns.positions))
        raise InputError(
            f"The model matrix needs {needed / 1e9:.1f} GB for {rows:,} rows by {self.width:,} columns, and "
            f"{available / 1e9:.1f} GB are free. The widest term is {term_label(widest.term)}, with "
            f"{len(widest.positions):,} columns. A factor with many levels belongs in a random intercept."
        )


def plan_matrix(part: TermList, predictors: Mapping[Node, Predictor]) -> MatrixPlan:
    """A factor is coded by contrasts if an earlier term covers the rest of its term, so that no column is redundant."""
    terms: list[TermColumns] = []
    earlier: list[set[Node]] = [set()]
    start = int(part.intercept)
    has_constant = part.intercept
    for term in part.terms:
        bases = []
        for node in term:
            value = predictors[node]
            if isinstance(value, Factor):
                rest = set(term) - {node}
                covered = has_constant and any(rest <= other for other in earlier)
                has_constant = True  # without an intercept, the first factor keeps every level
                bases.append(_coded(node, value, by_contrasts=covered))
            else:
                bases.append(value if isinstance(value, Basis) else Basis(("",), (value,), _copy))
        width = prod(basis.width for basis in bases)
        if start + width > MAX_COLUMNS:
            raise InputError(
                f"The term {term_label(term)} takes the model to {start + width:,} columns, and the limit is "
                f"{MAX_COLUMNS:,}. A factor with many levels belongs in a random intercept."
            )
        terms.append(TermColumns(term, tuple(bases), range(start, start + width)))
        earlier.append(set(term))
        start += width
    return MatrixPlan(part.intercept, tuple(terms))


def unused_contrasts(plan: MatrixPlan, predictors: Mapping[Node, Predictor], where: str) -> list[str]:
    """Notes on the factors in C() that get a column for every level wherever they stand, as they do in R."""
    widths: dict[Node, set[int]] = {}
    for term, bases, _ in plan.terms:
        for node, basis in zip(term, bases, strict=True):
            widths.setdefault(node, set()).add(basis.width)
    return [
        f"In {where}, {node.text} has a column for every level, so its contrasts are not used. They apply only beside "
        "the intercept or, in an interaction, beside the term without that factor."
        for node, found in widths.items()
        if isinstance(factor := predictors[node], Factor)
        and factor.contrasts not in (None, ORDERED)
        and found == {len(factor.levels)}
    ]


def _coded(node: Node, factor: Factor, *, by_contrasts: bool) -> Basis:
    labels = level_texts(factor.levels)
    codes = factor.codes.astype(np.min_scalar_type(len(labels)))
    if not by_contrasts or factor.contrasts is None:
        return Basis.of_levels(codes, np.arange(by_contrasts, len(labels)), labels[by_contrasts:])
    try:
        table, names = factor.contrasts.columns(labels)
    except ArgumentError as error:
        raise InputError(f"Cannot use {node.text}: {error}.") from None
    return Basis(tuple(names), (codes,), partial(_look_up, np.ascontiguousarray(table.T)))


def _copy(out: Floats, values: NDArray[Any]) -> None:
    out[:, 0] = values


def _look_up(table: Floats, out: Floats, codes: Integers) -> None:
    np.take(table, codes, axis=1, out=out.T, mode="clip")  # only this mode writes straight into `out`
