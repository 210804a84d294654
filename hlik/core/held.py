"""Coefficients held fixed: Xβ joins the offset, and a gradient by the offset becomes one by β."""

from dataclasses import replace

import numpy as np

from hlik.core.layout import Block, Indices, Layout
from hlik.core.rows import Rows
from hlik.core.simd import exp, kernel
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
            np.add(self._X[block.rows] @ coef, self._offset[block.rows], out=base[block.rows])

        self.rows.workers.sweep(task, self._blocks)
        return base, 0.0

    def gradient(self, by_base: Floats) -> Floats:
        """The gradient by β, at the β of the last call to `base`."""

        def task(block: Block, total: Floats) -> None:
            total += by_base[block.rows] @ self._X[block.rows]

        return self.rows.workers.sweep(task, self._blocks, self._X.shape[1])[0]


class HeldPoissonCoef(HeldCoef):
    """Poisson rows that share all their random effects act as one row, with count Σ yᵢ and offset log Σ exp(baseᵢ)."""

    def __init__(self, rows: Rows, X: Floats, offset: Floats, cells: Layout, cell_of_row: Indices) -> None:
        super().__init__(rows, X, offset)
        counts = np.bincount(cell_of_row, rows.y, minlength=cells.rows)
        self.rows = replace(rows, layout=cells, y=counts, trials=counts)
        self._cell_of_row = cell_of_row
        self._cells = {
            block.groups.start: slice(*cells.starts[[block.groups.start, block.groups.stop]].tolist())
            for block in self._blocks
        }
        self._Xy, self._offset_y = super().gradient(rows.y), offset @ rows.y
        self._rate, self._cell_rate = np.empty_like(offset), np.empty_like(counts)

    def base(self, coef: Floats) -> tuple[Floats, float]:
        base = np.empty_like(self._cell_rate)

        def task(block: Block, total: Floats) -> None:
            rate, cells = self._rate[block.rows], self._cells[block.groups.start]
            np.add(self._X[block.rows] @ coef, self._offset[block.rows], out=rate)
            self._cell_rate[cells] = 0.0
            _pool_rates(rate, self._cell_of_row[block.rows], self._cell_rate)
            total += self.rows.y[cells] @ np.log(self._cell_rate[cells], out=base[cells])

        ((pooled,),) = self.rows.workers.sweep(task, self._blocks, 1)
        return base, self._offset_y + self._Xy @ coef - pooled

    def gradient(self, by_base: Floats) -> Floats:
        per_rate = np.empty_like(by_base)

        def task(block: Block, total: Floats) -> None:
            cells = self._cells[block.groups.start]
            per_rate[cells] = (by_base[cells] - self.rows.y[cells]) / self._cell_rate[cells]
            total += _spread(per_rate, self._cell_of_row[block.rows], self._rate[block.rows]) @ self._X[block.rows]

        return self._Xy + self.rows.workers.sweep(task, self._blocks, self._X.shape[1])[0]


@kernel
def _pool_rates(rate: Floats, cell_of_row: Indices, cell_rate: Floats) -> None:
    """Exponentiate `rate` in place, and add it up by cell."""
    for i in range(len(rate)):
        rate[i] = exp(rate[i])
    for i in range(len(rate)):
        cell_rate[cell_of_row[i]] += rate[i]


@kernel
def _spread(of_cell: Floats, cell_of_row: Indices, rate: Floats) -> Floats:
    of_row = np.empty(len(rate))
    for i in range(len(rate)):
        of_row[i] = of_cell[cell_of_row[i]] * rate[i]
    return of_row
