"""Which columns are linear functions of others. Matrices come by blocks of rows, so that none is held whole."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats, Mask
from hlik.model import Model

BLOCK_ROWS = 32768
LONG_BLOCK = 4 * BLOCK_ROWS  # where each block has a fixed cost of some milliseconds
# The share of a column's length that may be left unexplained: a little above that at which a fit calls it aliased.
SPAN_TOLERANCE = 3e-7
ESTIMABLE_TOLERANCE = 1e-5  # looser, since one row's error is not averaged over many


class Regression(NamedTuple):
    """Of some columns on others, which are linearly independent."""

    coef: Floats  # a column for each of the explained columns
    error: Floats  # the length of each one's residual
    length: Floats  # its own length

    @property
    def exact(self) -> Mask:
        return self.error <= SPAN_TOLERANCE * self.length


def row_blocks(rows: int, size: int = BLOCK_ROWS) -> Iterator[slice]:
    return (slice(first, first + size) for first in range(0, rows, size))


def triangle(blocks: Iterable[Floats], columns: int) -> Floats:
    """The square R of the QR factorization of the stacked blocks."""
    R = np.zeros((columns, columns))
    for block in blocks if columns else ():
        R = np.asarray(np.linalg.qr(np.vstack([R, block]), "r"))
    return R


def regress(R: Floats, leading: int) -> Regression:
    """The later columns on the `leading` ones, from their common `triangle`."""
    scales = np.linalg.norm(R[:, :leading], axis=0)
    coef = np.linalg.lstsq(R[:, :leading] / scales, R[:, leading:], rcond=1e-13)[0] / scales[:, None]
    residuals = R[:, leading:] - R[:, :leading] @ coef
    return Regression(coef, np.linalg.norm(residuals, axis=0), np.linalg.norm(R[:, leading:], axis=0))


class Aliasing(NamedTuple):
    """How the aliased columns of X depend on the others: X @ null_space = 0, with a column for each aliased one."""

    null_space: Floats
    slack: Floats  # how far a row of X @ null_space may be from zero by rounding

    @classmethod
    def of(cls, model: Model, aliased: Iterable[str]) -> "Aliasing":
        dropped = np.isin(model.names, list(aliased))
        order, kept = np.argsort(dropped, kind="stable"), int(np.count_nonzero(~dropped))
        found = regress(triangle((model.fixed[rows][:, order] for rows in row_blocks(len(model.y))), len(order)), kept)
        null_space = np.zeros((len(order), len(order) - kept))
        null_space[order] = np.vstack([-found.coef, np.eye(len(order) - kept)])
        return cls(null_space, 2 * found.error + ESTIMABLE_TOLERANCE * found.length / np.sqrt(len(model.y)))

    def violated(self, X: Floats) -> Mask:
        """By row of X and aliased column, whether the row breaks that column's relation. Then xᵀβ has no estimate."""
        return np.abs(X @ self.null_space) > self.slack + 1e-12 * (np.abs(X) @ np.abs(self.null_space))
