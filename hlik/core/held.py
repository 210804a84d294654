"""Coefficients held fixed: Xβ joins the offset, and a gradient by the offset becomes one by β."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hlik.core.dense import widen
from hlik.core.layout import Block, Indices, Layout
from hlik.core.rows import Rows
from hlik.core.simd import exp, inner, kernel, log
from hlik.model import Floats


class HeldCoef:
    """For any family. `rows` is what the random effects are then fitted to."""

    def __init__(self, rows: Rows, X: Floats, offset: Floats) -> None:
        self.rows = rows
        self._X, self._offset, self._blocks = X, offset, rows.layout.blocks

    def base(self, coef: Floats) -> tuple[Floats, float]:
        """The offset of each of `self.rows`, and what must be added to their log-likelihood."""
        base = np.empty_like(self._offset)

        def task(block: Block) -> None:
            np.add(widen(self._X[block.rows]) @ coef, self._offset[block.rows], out=base[block.rows])

        self.rows.workers.sweep(task, self._blocks)
        return base, 0.0

    def gradient(self, by_base: Floats) -> Floats:
        """The gradient by β, at the β of the last call to `base`."""

        def task(block: Block, total: Floats) -> None:
            total += by_base[block.rows] @ widen(self._X[block.rows])

        return self.rows.workers.sweep(task, self._blocks, self._X.shape[1])[0]


class HeldPoissonCoef(HeldCoef):
    """Poisson rows that share all their random effects act as one row, with count Σ yᵢ and offset log Σ exp(baseᵢ)."""

    def __init__(self, rows: Rows, X: Floats, offset: Floats, cells: Layout, cell_of_row: Indices) -> None:
        super().__init__(rows, X, offset)
        counts = np.bincount(cell_of_row, rows.y, minlength=cells.rows)
        self.rows = replace(rows, layout=cells, y=counts, trials=counts)
        self._Xy, self._offset_y = super().gradient(rows.y), offset @ rows.y
        rate, cell_rate = np.empty_like(offset), np.empty_like(counts)
        self._pieces = []
        for some, groups, *_ in self._blocks:
            own = slice(int(cells.starts[groups.start]), int(cells.starts[groups.stop]))
            arrays = cell_of_row[some] - np.uint32(own.start), counts[own], rate[some], cell_rate[own]
            self._pieces.append(_Piece(X[some], arrays, offset[some], own))

    def base(self, coef: Floats) -> tuple[Floats, float]:
        base = np.empty(self.rows.layout.rows)

        def task(piece: _Piece, pooled: Floats) -> None:
            pooled[0] += _pool(widen(piece.X), *piece.arrays, piece.offset, coef, base[piece.cells])

        return base, self._offset_y + self._Xy.dot(coef) - self.rows.workers.sweep(task, self._pieces, 1)[0][0]

    def gradient(self, by_base: Floats) -> Floats:
        def task(piece: _Piece, gradient: Floats) -> None:
            _share_out(widen(piece.X), *piece.arrays, by_base[piece.cells], gradient)

        return self._Xy + self.rows.workers.sweep(task, self._pieces, len(self._Xy))[0]


class _Piece(NamedTuple):
    X: Floats
    arrays: tuple[Floats, ...]  # each row's cell, the cells' counts, the rows' rates and the cells' rates
    offset: Floats
    cells: slice


@kernel
def _pool(
    X: Floats,
    cell: Indices,
    counts: Floats,
    rate: Floats,
    cell_rate: Floats,
    offset: Floats,
    coef: Floats,
    base: Floats,
) -> float:
    """Write the rates and the cells' offsets, and return Σ count · offset."""
    rate[:], cell_rate[:] = 0.0, 0.0
    if len(coef):
        np.dot(X, coef, rate)
    for i in range(len(rate)):
        rate[i] = exp(rate[i] + offset[i])
    for i in range(len(rate)):
        cell_rate[cell[i]] += rate[i]
    for c in range(len(base)):
        base[c] = log(cell_rate[c])
    return inner(counts, base)


@kernel
def _share_out(
    X: Floats, cell: Indices, counts: Floats, rate: Floats, cell_rate: Floats, by_base: Floats, gradient: Floats
) -> None:
    """Split each cell's derivative, less its count, among its rows in proportion to their rates."""
    per_rate, of_row = np.empty(len(counts)), np.empty(len(rate))
    for c in range(len(counts)):
        per_rate[c] = (by_base[c] - counts[c]) / cell_rate[c]
    for i in range(len(rate)):
        of_row[i] = per_rate[cell[i]] * rate[i]
    if len(gradient):
        for a, part in enumerate(np.dot(of_row, X)):
            gradient[a] += part
