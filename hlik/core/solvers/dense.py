"""The solver for few columns: S as a full matrix."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hlik.arrays import Floats, Integers
from hlik.core.design.block import Block
from hlik.core.solvers.base import Coupling, Factorization, Inverse, Solver
from hlik.core.solvers.entries import add_entries, contract_entries
from hlik.jit.cholesky import Cholesky


class DenseSolver(Solver):
    name = "dense"

    def __init__(self, columns: int) -> None:
        self._columns, self.size = columns, columns**2

    def locate(self, block: Block) -> int:
        return self._columns

    def add(self, block: Block, positions: Any, W: Floats, C: Floats, D: Floats, sums: Floats) -> None:
        if self._columns:
            add_entries(block, positions, W, C, D, sums)

    def factorize(self, sums: Floats, prior: Floats, couplings: Sequence[Coupling], tolerance: float) -> Factorization:
        diagonal = sums[:: self._columns + 1]
        diagonal += prior
        return DenseFactorization(diagonal.copy(), Cholesky(sums.reshape(self._columns, self._columns)))


class DenseFactorization(Factorization):
    def __init__(self, diagonal: Floats, cholesky: Cholesky) -> None:
        self.diagonal, self._cholesky = diagonal, cholesky

    @property
    def log_determinant(self) -> float:
        return self._cholesky.log_determinant

    def solve(self, b: Floats) -> Floats:
        return self._cholesky.solve(b)

    @property
    def inverse(self) -> "DenseInverse":
        return DenseInverse(self._cholesky.inverse)


class DenseInverse(Inverse):
    def __init__(self, matrix: Floats) -> None:
        self.matrix, self.values = matrix, matrix.ravel()

    def contract(self, block: Block, positions: Any, C: Floats) -> tuple[Floats, Floats]:
        return contract_entries(block, positions, C, self.values) if positions else (np.zeros(len(block.columns)), C)

    def entries(self, high: Integers, low: Integers) -> Floats:
        return self.matrix.diagonal()[high] if high is low else self.matrix[high, low]
