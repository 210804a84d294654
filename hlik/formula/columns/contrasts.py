"""How the levels of a factor become columns, with the values and names of R's contr.* functions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hlik.arrays import Floats
from hlik.errors import ArgumentError
from hlik.formula.columns.spline import null_space

KINDS = ("treatment", "SAS", "sum", "helmert", "poly")
MAX_POLYNOMIAL_LEVELS = 95  # as in R
LEAST_SINGULAR_VALUE = 1e-7  # of contrasts whose largest entries are 1


@dataclass(frozen=True, eq=False)
class Contrasts:
    kind: str  # one of KINDS, or "matrix"
    base: int = 1  # the reference level of treatment contrasts, counting from 1
    levels: int | None = None  # how many there must be, if the formula says so
    numbered: bool = False  # R 4.2 names treatment contrasts by position, unless C() was given just their name as text
    scores: tuple[float, ...] | None = None  # where polynomial contrasts place the levels, if not evenly
    matrix: Floats | None = None  # a row for each level
    names: tuple[str, ...] = ()  # of the matrix's columns, if they have any
    how_many: int | None = None  # columns are kept, if not one fewer than there are levels

    @classmethod
    def of(cls, matrix: Floats, names: Sequence[str] = ()) -> "Contrasts":
        if not matrix.size or not np.isfinite(matrix).all():
            raise ArgumentError("contrasts must be finite numbers")
        return cls("matrix", levels=len(matrix), matrix=matrix.astype(np.float64), names=tuple(names))

    def as_matrix(self) -> tuple[Floats, Sequence[str]]:
        """The columns and their names as the formula wrote them, apart from any factor."""
        if self.matrix is not None:
            return self.matrix, self.names
        if self.levels is None:
            raise ArgumentError(f"it needs the number of levels, as in contr.{self.kind}(3)")
        matrix, names = self._of_kind(_numbers(self.levels))
        return matrix, () if self.kind in ("sum", "helmert") else names

    def columns(self, labels: Sequence[str]) -> tuple[Floats, list[str]]:
        """A row for each level and fewer columns, and what each column adds to the factor's name."""
        count = len(labels)
        if self.levels not in (None, count):
            raise ArgumentError(f"the contrasts are for {self.levels} levels, and the rows used have {count}")
        if self.how_many is not None and self.how_many >= count:
            raise ArgumentError(f"`how.many` is {self.how_many}, and {count} levels have only {count - 1} contrasts")
        table, names = self._of_kind(labels) if self.matrix is None else self._completed(self.matrix)
        return table[:, : self.how_many], names[: self.how_many]

    def _of_kind(self, labels: Sequence[str]) -> tuple[Floats, list[str]]:
        count = len(labels)
        numbers = _numbers(count)
        if self.kind == "sum":
            return np.vstack([np.eye(count - 1), -np.ones(count - 1)]), numbers[:-1]
        if self.kind == "helmert":
            return (np.diag(np.arange(count)) - np.triu(np.ones((count, count)), 1))[:, 1:], numbers[:-1]
        if self.kind == "poly":
            names = [".L", ".Q", ".C", *(f"^{j}" for j in range(4, count))][: count - 1]
            return _polynomials(count, self.scores), names
        base = count if self.kind == "SAS" else self.base
        if base > count:
            raise ArgumentError(f"`base` is {base}, and there are only {count} levels")
        names = numbers if self.numbered else list(labels)
        return np.delete(np.eye(count), base - 1, axis=1), names[: base - 1] + names[base:]

    def _completed(self, matrix: Floats) -> tuple[Floats, list[str]]:
        """As in R, the missing columns are orthonormal, and orthogonal to a constant and to those that were given."""
        given = matrix[:, : self.how_many]
        count, width = given.shape
        if width >= count:
            raise ArgumentError(f"it gives {width} contrasts, and {count} levels have only {count - 1}")
        if self.how_many is not None and width < self.how_many < count - 1:  # R would add them all
            raise ArgumentError(f"it gives fewer contrasts than `how.many`. Write out all {self.how_many}")
        spanned = np.column_stack([np.ones(count), given])
        spanned = spanned / np.abs(spanned).max(axis=0).clip(np.finfo(float).tiny)
        if np.linalg.matrix_rank(spanned, LEAST_SINGULAR_VALUE) <= width:
            raise ArgumentError("a contrast is constant, or a linear function of the others")
        table = np.column_stack([given, null_space(spanned).T])
        return table, [*self.names[:width], *[""] * (count - 1 - width)] if self.names else _numbers(count - 1)


ORDERED = Contrasts("poly")  # marks a factor as ordered. Any other contrasts come from C()


def _numbers(count: int) -> list[str]:
    return [str(j) for j in range(1, count + 1)]


def _polynomials(count: int, scores: Sequence[float] | None) -> Floats:
    """Orthonormal on the scores. Each is x times the last, less its projection on all the earlier ones."""
    if count > MAX_POLYNOMIAL_LEVELS:
        raise ArgumentError(f"the limit for polynomial contrasts is {MAX_POLYNOMIAL_LEVELS} levels")
    x = np.arange(count, dtype=np.float64) if scores is None else np.divide(scores, np.abs(scores).max())
    if len(x) != count:
        raise ArgumentError(f"it has {len(x)} `scores` for {count} levels")
    x -= x.mean()
    basis = np.full((count, count), count**-0.5)
    for j in range(1, count):
        column = x * basis[:, j - 1]
        column -= basis[:, :j] @ (column @ basis[:, :j])
        basis[:, j] = column / np.linalg.norm(column)
    return basis[:, 1:]
