"""Poisson rows that share their random effects, as one row. See `fixed_coef.PooledRates`."""

from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats
from hlik.core.design.block import Indices
from hlik.jit.compiler import kernel
from hlik.jit.products import linear_predictor
from hlik.jit.rowops import add_scaled
from hlik.jit.simd import exp, inner, log


class Cells(NamedTuple):
    of_row: Indices
    first: np.uint32  # the number of the first of these cells
    counts: Floats


@kernel
def pool(X: Floats, cells: Cells, share: Floats, offset: Floats, coef: Floats, base: Floats) -> float:
    """Write the rows' shares and the cells' offsets, and return Σ count · offset."""
    cell, first, counts = cells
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
def share_out(cells: Cells, share: Floats, by_base: Floats) -> Floats:
    """Split each cell's derivative, less its count, among its rows."""
    cell, first, counts = cells
    of_row = np.empty(len(share))
    for i in range(len(share)):
        of_row[i] = share[i] * (by_base[cell[i] - first] - counts[cell[i] - first])
    return of_row


@kernel
def cell_means(X: Floats, cells: Cells, share: Floats, width: int) -> Floats:
    cell, first, counts = cells
    means = np.zeros((len(counts), width))
    for i in range(len(share)):
        add_scaled(means, cell[i] - first, share[i], X, i)
    return means
