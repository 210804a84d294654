"""The passes of the exact solvers, which store S and its inverse as flat arrays of entries.

The dense solver finds an entry by its two columns. The sparse one looks it up in tables that are made once.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload

from hlik.arrays import Floats
from hlik.core.design.block import INLINE, Block, Indices, entry, width
from hlik.jit.compiler import kernel
from hlik.jit.simd import unsigned


class Positions(NamedTuple):
    """The tables of one block. The pair (a, b), with b ≤ a, is number a(a + 1)/2 + b of its row or group."""

    of_rows: Indices  # rows × pairs of the row's columns
    of_groups: Indices  # the pairs of touched columns, group after group
    group_starts: Indices  # where each group begins in that


def row_position(positions: Positions | int, columns: Indices, i: int, f: int, g: int) -> Any:
    """Where the entry for row i's columns f and g ≤ f is. A number in place of the tables is the width of a dense S."""
    return (_in_dense_row if isinstance(positions, int) else _in_sparse_row)(positions, columns, i, f, g)


def group_position(positions: Positions | int, touched: Indices, j: int, first: Any, s: Any, t: Any) -> Any:
    """The same for the touches s and t ≤ s of group j, whose touches begin at `first`."""
    return (_in_dense_group if isinstance(positions, int) else _in_sparse_group)(positions, touched, j, first, s, t)


def _in_dense_row(positions: Any, columns: Any, i: Any, f: Any, g: Any) -> Any:
    return unsigned(columns[i, f] * positions + columns[i, g])


def _in_sparse_row(positions: Any, columns: Any, i: Any, f: Any, g: Any) -> Any:
    return positions.of_rows[i, (f * (f + 1) >> 1) + g]


def _in_dense_group(positions: Any, touched: Any, j: Any, first: Any, s: Any, t: Any) -> Any:
    return unsigned(touched[unsigned(s)] * positions + touched[unsigned(t)])


def _in_sparse_group(positions: Any, touched: Any, j: Any, first: Any, s: Any, t: Any) -> Any:
    return positions.of_groups[unsigned(positions.group_starts[j] + ((s - first) * (s - first + 1) >> 1) + t - first)]


@overload(row_position, jit_options=INLINE)
def _row_position(positions: Any, columns: Any, i: Any, f: Any, g: Any) -> Any:
    return _in_dense_row if isinstance(positions, types.Integer) else _in_sparse_row


@overload(group_position, jit_options=INLINE)
def _group_position(positions: Any, touched: Any, j: Any, first: Any, s: Any, t: Any) -> Any:
    return _in_dense_group if isinstance(positions, types.Integer) else _in_sparse_group


@kernel
def add_entries(block: Block, positions: Any, W: Floats, C: Floats, D: Floats, S: Floats) -> None:
    """Add the block's share of S's lower triangle."""
    _, touch_starts, touched, columns, _, Z_group, Z_other, _ = block
    k = width(Z_group)
    for f in range(columns.shape[1]):
        for g in range(f + 1):
            for i in range(len(W)):
                S[row_position(positions, columns, i, f, g)] += W[i] * entry(Z_other, i, f) * entry(Z_other, i, g)
    for j in range(len(touch_starts) - 1):
        first = np.int64(touch_starts[j])
        for c in range(k):
            reciprocal = 1.0 / D[j * k + c]
            for s in range(first, touch_starts[j + 1]):
                share = C[unsigned(s * k + c)] * reciprocal
                for t in range(first, s + 1):
                    S[group_position(positions, touched, j, first, s, t)] -= share * C[unsigned(t * k + c)]


@kernel
def contract_entries(block: Block, positions: Any, C: Floats, P: Floats) -> tuple[Floats, Floats]:
    """aᵢᵀPaᵢ for each row, and PC by touch."""
    _, touch_starts, touched, columns, _, Z_group, Z_other, _ = block
    k, of_rows, PC = width(Z_group), np.zeros(len(columns)), np.zeros(len(C))
    for f in range(columns.shape[1]):
        for g in range(f + 1):
            times = 1.0 if f == g else 2.0
            for i in range(len(columns)):
                product = times * entry(Z_other, i, f) * entry(Z_other, i, g)
                of_rows[i] += product * P[row_position(positions, columns, i, f, g)]
    for j in range(len(touch_starts) - 1):
        first = np.int64(touch_starts[j])
        for c in range(k):
            for s in range(first, touch_starts[j + 1]):
                own = C[unsigned(s * k + c)]
                total = own * P[group_position(positions, touched, j, first, s, s)]
                for t in range(first, s):
                    value = P[group_position(positions, touched, j, first, s, t)]
                    total += value * C[unsigned(t * k + c)]
                    PC[unsigned(t * k + c)] += value * own
                PC[unsigned(s * k + c)] = total
    return of_rows, PC
