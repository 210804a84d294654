"""Coefficients held fixed: Xβ joins the offset, and a derivative by the offset becomes one by β."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hlik.core.compiler import kernel
from hlik.core.layout import Block, Indices, Layout
from hlik.core.products import add_gram, add_weighted_rows, linear_predictor
from hlik.core.rowops import add_scaled
from hlik.core.rows import Rows
from hlik.core.simd import exp, inner, log
from hlik.model import Floats


class HeldCoef:
    """For any family. `rows` is what the random effects are then fitted to. Derivatives are at the last `base`."""

    def __init__(self, rows: Rows, X: Floats, offset: Floats) -> None:
        self.rows, self.columns = rows, X.shape[1]
        self._X, self._offset, self._blocks = X, offset, rows.layout.blocks

    def base(self, coef: Floats) -> tuple[Floats, float]:
        """The offset of each of `self.rows`, and what must be added to their log-likelihood."""
        base = np.empty_like(self._offset)

        def task(block: Block) -> None:
            linear_predictor(self._X[block.rows], coef, self._offset[block.rows], base[block.rows])

        self.rows.workers.sweep(task, self._blocks)
        return base, 0.0

    def gradient(self, by_base: Floats) -> Floats:
        def task(block: Block, gradient: Floats) -> None:
            add_weighted_rows(self._X[block.rows], by_base[block.rows], gradient)

        return self.rows.workers.sweep(task, self._blocks, self.columns)[0]

    def slopes(self, rows: slice, groups: slice, width: int) -> Floats:
        """∂base/∂β for the rows of some groups, and then columns of zeros up to `width`."""
        slopes = np.zeros((rows.stop - rows.start, width))
        slopes[:, : self.columns] = self._X[rows]
        return slopes

    def add_bend(self, rows: slice, groups: slice, slopes: Floats, by_base: Floats, information: Floats) -> None:
        """Add minus the Hessian that comes from the base itself, where that is not linear in β."""


class HeldPoissonCoef(HeldCoef):
    """Poisson rows that share all their random effects act as one row, with count Σ yᵢ and offset log Σ exp(baseᵢ)."""

    def __init__(self, rows: Rows, X: Floats, offset: Floats, cells: Layout, cell_of_row: Indices) -> None:
        super().__init__(rows, X, offset)
        self._Xy, self._offset_y = super().gradient(rows.y), float(offset @ rows.y)
        self._starts, self._cell_of_row, self._share = rows.layout.starts, cell_of_row, np.empty_like(offset)
        counts = np.bincount(cell_of_row, rows.y, minlength=cells.rows)
        self.rows = replace(rows, layout=cells, y=counts, trials=counts)
        self._pieces = [self._piece(block.groups) for block in self._blocks]

    def base(self, coef: Floats) -> tuple[Floats, float]:
        base = np.empty(self.rows.layout.rows)

        def task(piece: _Piece, pooled: Floats) -> None:
            pooled[0] += _pool(*piece.arrays, piece.offset, coef, base[piece.cells])

        pooled = self.rows.workers.sweep(task, self._pieces, 1)[0].item()
        return base, self._offset_y + float(self._Xy.dot(coef)) - pooled

    def gradient(self, by_base: Floats) -> Floats:
        def task(piece: _Piece, gradient: Floats) -> None:
            add_weighted_rows(piece.arrays[0], _share_out(*piece.arrays[1:], by_base[piece.cells]), gradient)

        return self._Xy + self.rows.workers.sweep(task, self._pieces, self.columns)[0]

    def slopes(self, rows: slice, groups: slice, width: int) -> Floats:
        """A cell's slope is the mean of its rows of X, weighted by their rates."""
        return _cell_means(*self._piece(groups).arrays, width)

    def add_bend(self, rows: slice, groups: slice, slopes: Floats, by_base: Floats, information: Floats) -> None:
        """The Hessian of a cell's base is the covariance of its rows of X, with the same weights."""
        X, *arrays = self._piece(groups).arrays
        add_gram(X, -_share_out(*arrays, by_base), information)
        add_gram(slopes, by_base - self.rows.y[rows], information)

    def _piece(self, groups: slice) -> "_Piece":
        rows = slice(self._starts.item(groups.start), self._starts.item(groups.stop))
        cells = slice(self.rows.layout.starts.item(groups.start), self.rows.layout.starts.item(groups.stop))
        arrays = self._X[rows], self._cell_of_row[rows], np.uint32(cells.start), self.rows.y[cells], self._share[rows]
        return _Piece(arrays, self._offset[rows], cells)


class _Piece(NamedTuple):
    # X, each row's cell, the first cell, the cells' counts, and each row's share of its cell's rate
    arrays: tuple[Floats, Indices, np.uint32, Floats, Floats]
    offset: Floats
    cells: slice


@kernel
def _pool(
    X: Floats, cell: Indices, first: int, counts: Floats, share: Floats, offset: Floats, coef: Floats, base: Floats
) -> float:
    """Write the rows' shares and the cells' offsets, and return Σ count · offset."""
    rate = np.zeros(len(base))
    linear_predictor(X, coef, offset, share)
    for i in range(len(share)):
        share[i] = exp(share[i])
    for i in range(len(share)):
        rate[cell[i] - first] += share[i]
    for c in range(len(base)):
        base[c] = log(rate[c])
    for i in range(len(share)):
        share[i] /= rate[cell[i] - first]
    return inner(counts, base)


@kernel
def _share_out(cell: Indices, first: int, counts: Floats, share: Floats, by_base: Floats) -> Floats:
    """Split each cell's derivative, less its count, among its rows."""
    of_row = np.empty(len(share))
    for i in range(len(share)):
        of_row[i] = share[i] * (by_base[cell[i] - first] - counts[cell[i] - first])
    return of_row


@kernel
def _cell_means(X: Floats, cell: Indices, first: int, counts: Floats, share: Floats, width: int) -> Floats:
    means = np.zeros((len(counts), width))
    for i in range(len(share)):
        add_scaled(means, cell[i] - first, share[i], X, i)
    return means
