"""How the levels of a factor become columns, with the values and names of R's contr.* functions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hlik.arrays import Floats
from hlik.errors import ArgumentError

KINDS = ("treatment", "SAS", "sum", "helmert", "poly")
MAX_POLYNOMIAL_LEVELS = 95  # as in R


@dataclass(frozen=True)
class Contrasts:
    kind: str
    base: int = 1  # the reference level of treatment contrasts, counting from 1
    levels: int | None = None  # how many there must be, if the formula says so
    numbered: bool = False  # R names treatment contrasts by position, unless C() was given just their name as text

    def columns(self, labels: Sequence[str]) -> tuple[Floats, list[str]]:
        """A row for each level and one column fewer, and what each column adds to the factor's name."""
        count = len(labels)
        if self.levels not in (None, count):
            raise ArgumentError(f"the contrasts are for {self.levels} levels, and the rows used have {count}")
        numbers = [str(j) for j in range(1, count + 1)]
        if self.kind == "sum":
            return np.vstack([np.eye(count - 1), -np.ones(count - 1)]), numbers[:-1]
        if self.kind == "helmert":
            return (np.diag(np.arange(count)) - np.triu(np.ones((count, count)), 1))[:, 1:], numbers[:-1]
        if self.kind == "poly":
            return _polynomials(count), [".L", ".Q", ".C", *(f"^{j}" for j in range(4, count))][: count - 1]
        base = count if self.kind == "SAS" else self.base
        if base > count:
            raise ArgumentError(f"`base` is {base}, and there are only {count} levels")
        names = numbers if self.numbered else list(labels)
        return np.delete(np.eye(count), base - 1, axis=1), names[: base - 1] + names[base:]


def _polynomials(count: int) -> Floats:
    """Orthonormal on equally spaced points. Each is x times the last, less its projection on all the earlier ones."""
    if count > MAX_POLYNOMIAL_LEVELS:
        raise ArgumentError(f"the limit for polynomial contrasts is {MAX_POLYNOMIAL_LEVELS} levels")
    x = np.arange(count) - (count - 1) / 2
    basis = np.full((count, count), count**-0.5)
    for j in range(1, count):
        column = x * basis[:, j - 1]
        column -= basis[:, :j] @ (column @ basis[:, :j])
        basis[:, j] = column / np.linalg.norm(column)
    return basis[:, 1:]
