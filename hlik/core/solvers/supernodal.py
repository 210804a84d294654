"""The sparse Cholesky factorization, and the entries of the inverse that lie on the factor's pattern.

A matrix is a vector of values on that `Pattern`. A supernode's values are a panel with one row for each of its columns.
Small supernodes go through compiled loops column by column, and large ones through LAPACK.

The inverse P follows from the last column to the first (Takahashi, Fagan and Chen, 1973). For a supernode with the
triangle L₁ over the block L₂, and with Y = L₂L₁⁻¹,

    P₂₁ = −P₂₂Y,    P₁₁ = (L₁L₁ᵀ)⁻¹ − YᵀP₂₁.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats, Integers
from hlik.core.solvers.ordering import Numbers, Offsets, Supernodes
from hlik.jit.blas import one_blas_thread
from hlik.jit.cholesky import NumericalFailure
from hlik.jit.compiler import inline, kernel
from hlik.jit.rowops import add_scaled, scale

LARGE_SUPERNODE = 30_000  # (width − 1) × height², from which the calls to LAPACK repay their overhead
LONGEST_RUN = 1e8  # multiply-adds in one compiled call, so that Ctrl-C is heard


class Columns(NamedTuple):
    """Column j has the rows rows[row_start[j] : row_end[j]], ascending from j itself, and values from diagonal[j]."""

    diagonal: Offsets
    row_start: Offsets
    row_end: Offsets
    rows: Numbers


class Pattern:
    """Where the entries of a Cholesky factor are stored. It is found once, and serves every factorization."""

    def __init__(self, supernodes: Supernodes) -> None:
        self.order, widths, (starts, members), self.cost = supernodes
        self.position_of = np.empty_like(self.order)
        self.position_of[self.order] = np.arange(len(self.order))
        heights = widths + np.diff(starts)
        self.entries = supernodes.entries
        self.columns = Columns(*_lay_out(widths, starts, self.position_of[members]))
        firsts, work = np.append(0, widths.cumsum()), heights.astype(float) ** 2
        large = (widths - 1) * work > LARGE_SUPERNODE
        cuts = large | np.append(True, large[:-1]) | (np.diff((widths * work).cumsum() // LONGEST_RUN, prepend=0) > 0)
        spans = pairwise(firsts[np.append(cuts[: len(widths)], True)].tolist())
        # Spans of columns, each with whether it is one large supernode.
        self.runs = list(zip(spans, large[cuts[: len(widths)]].tolist(), strict=True))

    def locate(self, first: Integers, second: Integers) -> Offsets:
        """Where each pair of variables is stored. Every pair must be on the pattern."""
        return _locate(self.columns, self.position_of[first], self.position_of[second])

    def panel(self, values: Floats, first: int, last: int) -> tuple[Floats, Floats, Numbers]:
        """Views of a supernode's triangle and of the block below it, and that block's rows."""
        diagonal, row_start, row_end, rows = self.columns
        width, height = last - first, row_end[first] - row_start[first]
        panel = values[diagonal[first] : diagonal[first] + width * height].reshape(width, height).T
        return panel[:width], panel[width:], rows[row_start[first] + width : row_end[first]]


class SparseCholesky:
    """S = LLᵀ in the pattern's order. `values` holds S, and is overwritten by L."""

    def __init__(self, pattern: Pattern, values: Floats) -> None:
        self.pattern, self._lower = pattern, values
        for (first, last), large in pattern.runs:
            if not (self._factorize_panel(first, last) if large else _factorize(pattern.columns, values, first, last)):
                raise NumericalFailure("a matrix that must be positive definite is not")
        self.log_determinant = 2.0 * float(np.log(values[pattern.columns.diagonal]).sum())
        if not abs(self.log_determinant) < np.inf:
            raise NumericalFailure("a matrix that must be positive definite is not")

    def solve(self, b: Floats) -> Floats:
        """S⁻¹b, for a vector or for each column of a matrix."""
        x = np.array(b[:, None] if b.ndim == 1 else b, dtype=float, order="C")
        _solve(self.pattern.columns, self.pattern.order, self._lower, x)
        return x.reshape(b.shape)

    def correlate(self, white: Floats) -> Floats:
        """L times each column, which turns the covariance I into S."""
        return _multiply(self.pattern.columns, self.pattern.order, self._lower, white)

    def selected_inverse(self) -> Floats:
        """S⁻¹ on the pattern."""
        inverse = np.zeros(len(self._lower))
        for (first, last), large in reversed(self.pattern.runs):
            if large:
                self._invert_panel(inverse, first, last)
            else:
                _invert(self.pattern.columns, self._lower, inverse, first, last)
        return inverse

    def _factorize_panel(self, first: int, last: int) -> bool:
        from scipy.linalg import blas, lapack

        triangle, block, rows = self.pattern.panel(self._lower, first, last)
        with one_blas_thread():
            triangle[:], failed = lapack.dpotrf(triangle, lower=True, overwrite_a=True)
            if len(rows) and not failed:
                block[:] = blas.dtrsm(1.0, triangle, block, side=1, lower=True, trans_a=True)
                _subtract(self.pattern.columns, self._lower, rows, block @ block.T)
        return not failed

    def _invert_panel(self, inverse: Floats, first: int, last: int) -> None:
        from scipy.linalg import blas, lapack

        triangle, block, rows = self.pattern.panel(self._lower, first, last)
        P11, P21, _ = self.pattern.panel(inverse, first, last)
        with one_blas_thread():
            P11[:] = triangle
            P11[:] = lapack.dpotri(P11, lower=True, overwrite_c=True)[0]
            if len(rows):
                Y = blas.dtrsm(1.0, triangle, block, side=1, lower=True)
                P21[:] = -(_gather(self.pattern.columns, inverse, rows) @ Y)
                P11 -= Y.T @ P21


@inline
def find(rows: Numbers, low: int, end: int, row: int) -> int:
    """The place of `row` in the ascending rows[low:end]. It is mostly the first, or the rows are consecutive."""
    high = min(end - 1, low + row - rows[low])
    if rows[high] == row:
        return high
    while low < high:
        middle = (low + high) >> 1
        if rows[middle] < row:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def _lay_out(widths: Numbers, starts: Offsets, below: Numbers) -> tuple[Offsets, Offsets, Offsets, Numbers]:
    """The fields of `Columns`. Rows are put in order by going through the transpose."""
    size = 0
    for width in widths:
        size += width
    diagonal, row_start, row_end = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size, np.int64)
    rows, free = np.empty(size + len(below), np.int32), np.empty(len(widths), np.int64)
    j = entry = place = 0
    for s in range(len(widths)):
        height = widths[s] + starts[s + 1] - starts[s]
        for k in range(widths[s]):
            diagonal[j], row_start[j], row_end[j], rows[place + k] = entry + k, place + k, place + height, j
            j, entry = j + 1, entry + height
        free[s] = place + widths[s]
        place += height
    ends, owners = np.zeros(size + 1, np.int64), np.empty(len(below), np.int32)
    for row in below:
        ends[row + 1] += 1
    for row in range(size):
        ends[row + 1] += ends[row]
    for s in range(len(widths)):
        for t in range(starts[s], starts[s + 1]):
            owners[ends[below[t]]] = s
            ends[below[t]] += 1
    for row in range(size):
        for t in range(ends[row - 1] if row else 0, ends[row]):
            rows[free[owners[t]]] = row
            free[owners[t]] += 1
    return diagonal, row_start, row_end, rows


@kernel
def _locate(columns: Columns, first: Numbers, second: Numbers) -> Offsets:
    diagonal, row_start, row_end, rows = columns
    places = np.empty(len(first), dtype=np.int64)
    for n in range(len(first)):
        j, row = min(first[n], second[n]), max(first[n], second[n])
        places[n] = diagonal[j] - row_start[j] + find(rows, row_start[j], row_end[j], row)
    return places


@kernel
def _factorize(columns: Columns, L: Floats, first: int, last: int) -> bool:
    """Finish these columns, and subtract each from those after it."""
    diagonal, row_start, row_end, rows = columns
    for j in range(first, last):
        if not L[diagonal[j]] > 0:
            return False
        own, pivot = diagonal[j] - row_start[j], np.sqrt(L[diagonal[j]])
        for a in range(row_start[j], row_end[j]):
            L[own + a] /= pivot
        for a in range(row_start[j] + 1, row_end[j]):
            k, weight = rows[a], L[own + a]
            at, end, other = row_start[k], row_end[k], diagonal[k] - row_start[k]
            for b in range(a, row_end[j]):
                at = find(rows, at, end, rows[b])
                L[other + at] -= weight * L[own + b]
    return True


@kernel
def _invert(columns: Columns, L: Floats, P: Floats, first: int, last: int) -> None:
    diagonal, row_start, row_end, rows = columns
    for j in range(last - 1, first - 1, -1):
        own, reciprocal = diagonal[j] - row_start[j], 1.0 / L[diagonal[j]]
        variance = reciprocal
        for a in range(row_start[j] + 1, row_end[j]):
            k, weight = rows[a], L[own + a]
            at, end, other = row_start[k], row_end[k], diagonal[k] - row_start[k]
            total = P[own + a] + weight * P[diagonal[k]]
            for b in range(a + 1, row_end[j]):
                at = find(rows, at, end, rows[b])
                total += P[other + at] * L[own + b]
                P[own + b] += P[other + at] * weight
            P[own + a] = -total * reciprocal
            variance -= weight * P[own + a]
        P[diagonal[j]] = variance * reciprocal


@kernel
def _subtract(columns: Columns, values: Floats, some: Numbers, block: Floats) -> None:
    """Subtract a symmetric block from the rows and columns `some`."""
    diagonal, row_start, row_end, rows = columns
    for a, k in enumerate(some):
        at, end, other = row_start[k], row_end[k], diagonal[k] - row_start[k]
        for b in range(a, len(some)):
            at = find(rows, at, end, some[b])
            values[other + at] -= block[a, b]


@kernel
def _gather(columns: Columns, values: Floats, some: Numbers) -> Floats:
    """The symmetric block in the rows and columns `some`."""
    diagonal, row_start, row_end, rows = columns
    block = np.empty((len(some), len(some)))
    for a, k in enumerate(some):
        at, end, other = row_start[k], row_end[k], diagonal[k] - row_start[k]
        for b in range(a, len(some)):
            at = find(rows, at, end, some[b])
            block[a, b] = block[b, a] = values[other + at]
    return block


@kernel
def _solve(columns: Columns, order: Numbers, L: Floats, x: Floats) -> None:
    """In place. The rows of x stay in the variables' order."""
    diagonal, row_start, row_end, rows = columns
    for j in range(len(order)):
        own = diagonal[j] - row_start[j]
        scale(x, order[j], 1.0 / L[diagonal[j]], x, order[j])
        for a in range(row_start[j] + 1, row_end[j]):
            add_scaled(x, order[rows[a]], -L[own + a], x, order[j])
    for j in range(len(order) - 1, -1, -1):
        own = diagonal[j] - row_start[j]
        for a in range(row_start[j] + 1, row_end[j]):
            add_scaled(x, order[j], -L[own + a], x, order[rows[a]])
        scale(x, order[j], 1.0 / L[diagonal[j]], x, order[j])


@kernel
def _multiply(columns: Columns, order: Numbers, L: Floats, x: Floats) -> Floats:
    diagonal, row_start, row_end, rows = columns
    product = np.zeros(x.shape)
    for j in range(len(order)):
        for a in range(row_start[j], row_end[j]):
            add_scaled(product, order[rows[a]], L[diagonal[j] - row_start[j] + a], x, order[j])
    return product
