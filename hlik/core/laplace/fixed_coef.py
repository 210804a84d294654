"""Coefficients held fixed: Xβ joins the offset, and a derivative by the offset becomes one by β."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hlik.arrays import Floats
from hlik.core.design.block import Indices
from hlik.core.design.layout import Layout
from hlik.core.laplace.data import Data, Response, cut_into_parts
from hlik.jit.compiler import kernel
from hlik.jit.products import add_gram, add_weighted_rows, linear_predictor
from hlik.jit.rowops import add_scaled
from hlik.jit.simd import exp, inner, log


class Base(NamedTuple):
    """The part of η that the coefficients fix."""

    values: Floats  # for each row of `FixedCoef.data`
    loglik: float = 0.0  # what must be added to those rows' log-likelihood
    shares: Any = None  # of each original row in its cell's rate, if rows are pooled


class FixedCoef:
    """For any family. `data` is what the random effects are then fitted to."""

    def __init__(self, data: Data, X: Floats, offset: Floats) -> None:
        self.columns, self._X, self._offset, self._parts = X.shape[1], X, offset, data.parts
        blocks = [part.block._replace(X=np.empty((len(part.block.X), 0))) for part in data.parts]
        self.data = replace(data, parts=[p._replace(block=b) for p, b in zip(data.parts, blocks, strict=True)])

    def base(self, coef: Floats) -> Base:
        values = np.empty_like(self._offset)

        def task(part: Any) -> None:
            linear_predictor(part.block.X, coef, self._offset[part.rows], values[part.rows])

        self.data.workers.sweep(task, self._parts)
        return Base(values)

    def gradient(self, base: Base, by_base: Floats) -> Floats:
        def task(part: Any, gradient: Floats) -> None:
            add_weighted_rows(part.block.X, by_base[part.rows], gradient)

        return self.data.workers.sweep(task, self._parts, self.columns)[0]

    def slopes(self, base: Base, rows: slice, groups: slice, width: int) -> Floats:
        """∂base/∂β for the rows of some groups, and then columns of zeros up to `width`."""
        slopes = np.zeros((rows.stop - rows.start, width))
        slopes[:, : self.columns] = self._X[rows]
        return slopes

    def add_curvature(
        self, base: Base, rows: slice, groups: slice, slopes: Floats, by_base: Floats, information: Floats
    ) -> None:
        """Add minus the Hessian that comes from the base itself, where that is not linear in β."""


class PooledRates(FixedCoef):
    """Poisson rows that share all their random effects act as one row, with count Σ yᵢ and offset log Σ exp(baseᵢ)."""

    def __init__(self, data: Data, X: Floats, offset: Floats, cells: Layout, cell_of_row: Indices) -> None:
        self.columns, self._X, self._offset, self._parts, self.data = X.shape[1], X, offset, data.parts, data
        y = data.response.y
        self._Xy, self._offset_y = super().gradient(Base(offset), y), float(offset @ y)
        self._starts, self._cell_of_row = data.layout.starts, cell_of_row
        counts = np.bincount(cell_of_row, y, minlength=cells.rows)
        response = Response(counts, counts, None)
        parts = cut_into_parts(cells, None, response, data.solver)
        self.data = replace(data, layout=cells, response=response, parts=parts)
        self._pools = [self._pool_of(part.groups) for part in data.parts]

    def base(self, coef: Floats) -> Base:
        values, shares = np.empty(self.data.layout.rows), np.empty_like(self._offset)

        def task(pool: _Pool, pooled: Floats) -> None:
            pooled[0] += _pool(*pool.arrays, shares[pool.rows], self._offset[pool.rows], coef, values[pool.cells])

        pooled = self.data.workers.sweep(task, self._pools, 1)[0].item()
        return Base(values, self._offset_y + float(self._Xy.dot(coef)) - pooled, shares)

    def gradient(self, base: Base, by_base: Floats) -> Floats:
        def task(pool: _Pool, gradient: Floats) -> None:
            X, *cells = pool.arrays
            add_weighted_rows(X, _share_out(*cells, base.shares[pool.rows], by_base[pool.cells]), gradient)

        return self._Xy + self.data.workers.sweep(task, self._pools, self.columns)[0]

    def slopes(self, base: Base, rows: slice, groups: slice, width: int) -> Floats:
        """A cell's slope is the mean of its rows of X, weighted by their rates."""
        pool = self._pool_of(groups)
        return _cell_means(*pool.arrays, base.shares[pool.rows], width)

    def add_curvature(
        self, base: Base, rows: slice, groups: slice, slopes: Floats, by_base: Floats, information: Floats
    ) -> None:
        """The Hessian of a cell's base is the covariance of its rows of X, with the same weights."""
        pool = self._pool_of(groups)
        X, *cells = pool.arrays
        add_gram(X, -_share_out(*cells, base.shares[pool.rows], by_base), information)
        add_gram(slopes, by_base - self.data.response.y[rows], information)

    def _pool_of(self, groups: slice) -> "_Pool":
        rows = slice(self._starts.item(groups.start), self._starts.item(groups.stop))
        cells = slice(self.data.layout.starts.item(groups.start), self.data.layout.starts.item(groups.stop))
        arrays = self._X[rows], self._cell_of_row[rows], np.uint32(cells.start), self.data.response.y[cells]
        return _Pool(arrays, rows, cells)


class _Pool(NamedTuple):
    arrays: tuple[Floats, Indices, np.uint32, Floats]  # X, each row's cell, the first cell, and the cells' counts
    rows: slice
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
