"""Products of tall, thin matrices.

BLAS is built for square ones, and here it reaches about two thirds of this speed. These also skip the half of a
symmetric result, read single precision as it is, and can run on a few rows at a time inside a pass, while those are in
the cache.
"""

import numpy as np

from hlik.arrays import Floats
from hlik.jit.compiler import inline, kernel, subroutine
from hlik.jit.rowops import TILE_HEIGHT, WIDEST, add_scaled, add_tile, dot, scale, sum_rows

CHUNK_ROWS = 96  # few enough to stay in the first-level cache
CHAIN_ROWS = 16  # summed in one register, before the processor is given another sum to work on meanwhile


@inline
def padded_width(columns: int) -> int:
    return (columns + WIDEST - 1) // WIDEST * WIDEST


@subroutine
def padded(rows: int, columns: int) -> Floats:
    """Zeros, with spare columns up to a whole number of vectors."""
    return np.zeros((rows, padded_width(columns)))


@subroutine
def add_cross_product(A: Floats, first: int, B: Floats, count: int, out: Floats) -> None:
    """out += A[first : first + count]ᵀ B[:count], in the lower triangle. B and `out` are padded."""
    columns = A.shape[1]
    for b in range(0, columns, WIDEST):
        for a in range(b, columns, TILE_HEIGHT):
            add_tile(out, a, B, 0, A, (b, columns - a, count), (first * columns + a, 1, columns))


@subroutine
def add_triangular_product(A: Floats, first: int, count: int, T: Floats, out: Floats) -> None:
    """out[:count] += A[first : first + count] T, for a lower triangle T. T and `out` are padded."""
    columns = A.shape[1]
    for b in range(0, columns, WIDEST):
        for i in range(0, count, TILE_HEIGHT):
            add_tile(out, i, T, b, A, (b, count - i, columns - b), ((first + i) * columns + b, columns, 1))


@kernel
def add_gram(A: Floats, weights: Floats, out: Floats) -> None:
    """The leading block of `out` grows by Aᵀ diag(weights) A."""
    columns = A.shape[1]
    scaled, total = padded(CHUNK_ROWS, columns), padded(columns, columns)
    for first in range(0, len(A), CHUNK_ROWS):
        count = min(CHUNK_ROWS, len(A) - first)
        for n in range(count):
            scale(scaled, n, weights[first + n], A, first + n)
        add_cross_product(A, first, scaled, count, total)
    add_symmetric(total, out)


@subroutine
def add_symmetric(lower: Floats, out: Floats) -> None:
    """The leading block of `out` grows by the symmetric matrix that has this lower triangle."""
    for a in range(len(lower)):
        for b in range(len(lower)):
            out[a, b] += lower[max(a, b), min(a, b)]


@kernel
def add_weighted_rows(A: Floats, weights: Floats, out: Floats) -> None:
    """The leading entries of `out` grow by Aᵀ weights."""
    sums = np.zeros((2, A.shape[1]))
    for first in range(0, len(A) if A.shape[1] else 0, CHAIN_ROWS):
        sum_rows(sums, 1, 1.0, A, first, min(first + CHAIN_ROWS, len(A)), weights)
        add_scaled(sums, 0, 1.0, sums, 1)
    for a in range(A.shape[1]):
        out[a] += sums[0, a]


@kernel
def linear_predictor(X: Floats, coef: Floats, offset: Floats, out: Floats) -> None:
    """out = offset + X coef. Entries of `coef` beyond the columns of X are ignored."""
    row = coef.reshape(1, len(coef))
    for i in range(len(X)):
        out[i] = offset[i] + dot(X, i, row, 0)
