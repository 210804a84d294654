"""The exact solver for nested or lightly crossed factors: S on the pattern of its sparse Cholesky factor."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hlik.arrays import Floats, Integers
from hlik.core.design.block import Block, Indices
from hlik.core.solvers.base import Coupling, Factorization, Inverse, Solver
from hlik.core.solvers.entries import Positions, add_entries, contract_entries
from hlik.core.solvers.ordering import Numbers
from hlik.core.solvers.supernodal import Columns, Pattern, SparseCholesky, find
from hlik.jit.compiler import kernel


class SparseSolver(Solver):
    name = "sparse"

    def __init__(self, pattern: Pattern) -> None:
        self._pattern, self.size = pattern, pattern.entries
        self._diagonal = pattern.columns.diagonal[pattern.position_of]

    def locate(self, block: Block) -> Positions:
        pattern, position_of = self._pattern.columns, self._pattern.position_of
        return Positions(*locate_pairs(pattern, position_of, block.columns, block.touch_starts, block.touched))

    def add(self, block: Block, positions: Any, W: Floats, C: Floats, D: Floats, sums: Floats) -> None:
        add_entries(block, positions, W, C, D, sums)

    def factorize(self, sums: Floats, prior: Floats, couplings: Sequence[Coupling], tolerance: float) -> Factorization:
        sums[self._diagonal] = diagonal = sums[self._diagonal] + prior
        return SparseFactorization(diagonal, SparseCholesky(self._pattern, sums))


class SparseFactorization(Factorization):
    def __init__(self, diagonal: Floats, cholesky: SparseCholesky) -> None:
        self.diagonal, self._cholesky = diagonal, cholesky

    @property
    def log_determinant(self) -> float:
        return self._cholesky.log_determinant

    def solve(self, b: Floats) -> Floats:
        return self._cholesky.solve(b)

    @cached_property
    def inverse(self) -> "SparseInverse":
        return SparseInverse(self._cholesky.pattern, self._cholesky.selected_inverse())


class SparseInverse(Inverse):
    def __init__(self, pattern: Pattern, values: Floats) -> None:
        self._pattern, self.values = pattern, values

    def contract(self, block: Block, positions: Any, C: Floats) -> tuple[Floats, Floats]:
        return contract_entries(block, positions, C, self.values)

    def entries(self, high: Integers, low: Integers) -> Floats:
        return self.values[self._pattern.locate(high, low)]


@kernel
def locate_pairs(
    pattern: Columns, position_of: Numbers, columns: Indices, touch_starts: Indices, touched: Indices
) -> tuple[Indices, Indices, Indices]:
    """The fields of `Positions`."""
    diagonal, row_start, row_end, rows = pattern
    width, groups = columns.shape[1], len(touch_starts) - 1
    of_rows = np.empty((len(columns), width * (width + 1) // 2), dtype=np.uint32)
    for i in range(len(columns)):
        for f in range(width):
            for g in range(f + 1):
                a, b = position_of[columns[i, f]], position_of[columns[i, g]]
                j = min(a, b)
                of_rows[i, f * (f + 1) // 2 + g] = (
                    diagonal[j] - row_start[j] + find(rows, row_start[j], row_end[j], max(a, b))
                )
    group_starts = np.zeros(groups + 1, dtype=np.uint32)
    for group in range(groups):
        count = np.int64(touch_starts[group + 1] - touch_starts[group])
        group_starts[group + 1] = group_starts[group] + count * (count + 1) // 2
    of_groups, pair = np.empty(group_starts[groups], dtype=np.uint32), 0
    for group in range(groups):
        for s in range(np.int64(touch_starts[group]), touch_starts[group + 1]):
            for t in range(np.int64(touch_starts[group]), s + 1):
                a, b = position_of[touched[s]], position_of[touched[t]]
                j = min(a, b)
                of_groups[pair] = diagonal[j] - row_start[j] + find(rows, row_start[j], row_end[j], max(a, b))
                pair += 1
    return of_rows, of_groups, group_starts
