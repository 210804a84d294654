"""Coefficients held fixed: Xβ joins the offset, and a derivative by the offset becomes one by β."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hlik.arrays import Floats
from hlik.core.design.block import Indices
from hlik.core.design.layout import Layout
from hlik.core.laplace.data import Data, Response, cut_into_chunks
from hlik.core.laplace.kernels import pooling
from hlik.jit.products import add_gram, add_weighted_rows, linear_predictor


class Base(NamedTuple):
    """The part of η that the coefficients fix."""

    values: Floats  # for each row of `FixedCoef.data`
    loglik: float = 0.0  # what must be added to those rows' log-likelihood
    shares: Any = None  # of each original row in its cell's rate, if rows are pooled


class FixedCoef:
    """For any family. `data` is what the random effects are then fitted to."""

    def __init__(self, data: Data, X: Floats, offset: Floats) -> None:
        self.coef_count, self._X, self._offset, self._chunks = X.shape[1], X, offset, data.chunks
        blocks = [chunk.block._replace(X=np.empty((len(chunk.block.X), 0))) for chunk in data.chunks]
        self.data = replace(data, chunks=[p._replace(block=b) for p, b in zip(data.chunks, blocks, strict=True)])

    def base(self, coef: Floats) -> Base:
        values = np.empty_like(self._offset)

        def task(chunk: Any) -> None:
            linear_predictor(chunk.block.X, coef, self._offset[chunk.rows], values[chunk.rows])

        self.data.workers.sweep(task, self._chunks)
        return Base(values)

    def gradient(self, base: Base, by_base: Floats) -> Floats:
        def task(chunk: Any, gradient: Floats) -> None:
            add_weighted_rows(chunk.block.X, by_base[chunk.rows], gradient)

        return self.data.workers.sweep(task, self._chunks, self.coef_count)[0]

    def slopes(self, base: Base, rows: slice, groups: slice, width: int) -> Floats:
        """∂base/∂β for the rows of some groups, and then columns of zeros up to `width`."""
        slopes = np.zeros((rows.stop - rows.start, width))
        slopes[:, : self.coef_count] = self._X[rows]
        return slopes

    def add_curvature(
        self, base: Base, rows: slice, groups: slice, slopes: Floats, by_base: Floats, information: Floats
    ) -> None:
        """Add minus the Hessian that comes from the base itself, where that is not linear in β."""


class PooledRates(FixedCoef):
    """Poisson rows that share all their random effects act as one row, with count Σ yᵢ and offset log Σ exp(baseᵢ)."""

    def __init__(self, data: Data, X: Floats, offset: Floats, cells: Layout, cell_of_row: Indices) -> None:
        self.coef_count, self._X, self._offset, self._chunks, self.data = X.shape[1], X, offset, data.chunks, data
        y = data.response.y
        self._Xy, self._offset_y = super().gradient(Base(offset), y), float(offset @ y)
        self._starts, self._cell_of_row = data.layout.starts, cell_of_row
        counts = np.bincount(cell_of_row, y, minlength=cells.rows)
        response = Response(counts, counts, None)
        chunks = cut_into_chunks(cells, None, response, data.solver)
        self.data = replace(data, layout=cells, response=response, chunks=chunks)
        self._pools = [self._pool_of(chunk.groups) for chunk in data.chunks]

    def base(self, coef: Floats) -> Base:
        values, shares = np.empty(self.data.layout.rows), np.empty_like(self._offset)

        def task(pool: _Pool, pooled: Floats) -> None:
            pooled[0] += pooling.pool(
                pool.X, pool.cells, shares[pool.rows], self._offset[pool.rows], coef, values[pool.span]
            )

        pooled = self.data.workers.sweep(task, self._pools, 1)[0].item()
        return Base(values, self._offset_y + float(self._Xy.dot(coef)) - pooled, shares)

    def gradient(self, base: Base, by_base: Floats) -> Floats:
        def task(pool: _Pool, gradient: Floats) -> None:
            of_rows = pooling.share_out(pool.cells, base.shares[pool.rows], by_base[pool.span])
            add_weighted_rows(pool.X, of_rows, gradient)

        return self._Xy + self.data.workers.sweep(task, self._pools, self.coef_count)[0]

    def slopes(self, base: Base, rows: slice, groups: slice, width: int) -> Floats:
        """A cell's slope is the mean of its rows of X, weighted by their rates."""
        pool = self._pool_of(groups)
        return pooling.cell_means(pool.X, pool.cells, base.shares[pool.rows], width)

    def add_curvature(
        self, base: Base, rows: slice, groups: slice, slopes: Floats, by_base: Floats, information: Floats
    ) -> None:
        """The Hessian of a cell's base is the covariance of its rows of X, with the same weights."""
        pool = self._pool_of(groups)
        add_gram(pool.X, -pooling.share_out(pool.cells, base.shares[pool.rows], by_base), information)
        add_gram(slopes, by_base - self.data.response.y[rows], information)

    def _pool_of(self, groups: slice) -> "_Pool":
        rows = slice(self._starts.item(groups.start), self._starts.item(groups.stop))
        span = slice(self.data.layout.starts.item(groups.start), self.data.layout.starts.item(groups.stop))
        cells = pooling.Cells(self._cell_of_row[rows], np.uint32(span.start), self.data.response.y[span])
        return _Pool(X=self._X[rows], cells=cells, rows=rows, span=span)


class _Pool(NamedTuple):
    """The rows and cells of some groups."""

    X: Floats
    cells: pooling.Cells
    rows: slice
    span: slice  # of the cells
