"""The solver for factors that are crossed at random, where every order fills in. Its answers have a Monte Carlo error.

S is never formed. Solves are by conjugate gradients, and are exact to their tolerance. The determinant and the entries
of the inverse are estimated from random probes, as `probes` describes.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hlik.arrays import Floats
from hlik.core import tolerances
from hlik.core.design.block import Block, Indices, width
from hlik.core.design.layout import Layout
from hlik.core.solvers.base import Coupling, Factorization, Solver
from hlik.core.solvers.conjugate import Run, aligned_zeros, conjugate_gradients
from hlik.core.solvers.entries import Positions, add_entries
from hlik.core.solvers.ordering import Numbers, Offsets
from hlik.core.solvers.preconditioner import RowPattern
from hlik.core.solvers.probes import BATCHES, ProbedInverse, Probes, without_groups
from hlik.core.solvers.rank_one import add_rank_one
from hlik.core.solvers.sparse import locate_pairs
from hlik.jit.compiler import kernel
from hlik.jit.rowops import add_scaled
from hlik.jit.workers import Workers

LOOSEST = 1e-3  # relative tolerance of conjugate gradients
MOST_FIRST_PROBES = 64
FIRST_PROBE_TOUCHES = 2_000_000  # probes × touches that cost too little to save
MOST_PROBES, MOST_PROBE_NUMBERS = 1024, 32_000_000  # in all, and probes × columns


class IterativeSolver(Solver):
    """Its probes stay the same from one factorization to the next. `refine` adds to them."""

    name = "iterative"
    is_exact = False
    finest = tolerances.FINEST

    def __init__(self, layout: Layout, workers: Workers) -> None:
        self.pattern, self.workers = RowPattern(layout), workers
        self.size = 2 * len(self.pattern.low)
        self.probes = _in_batches(min(FIRST_PROBE_TOUCHES // len(layout.touched), MOST_FIRST_PROBES))
        self._most_probes = _in_batches(min(MOST_PROBE_NUMBERS // layout.column_count, MOST_PROBES))
        self._identity = np.arange(layout.column_count, dtype=np.int32)

    def locate(self, block: Block) -> Positions:
        rows = without_groups(block)
        return Positions(
            *locate_pairs(self.pattern.columns, self._identity, rows.columns, rows.touch_starts, rows.touched)
        )

    def add(self, block: Block, positions: Any, W: Floats, C: Floats, D: Floats, sums: Floats) -> None:
        R, K = sums.reshape(2, -1)
        add_entries(without_groups(block), positions, W, C, D, R)
        _add_own_blocks(
            block.touch_starts, block.touched, block.Z_group, C, D, self.pattern.level, self.pattern.columns.diagonal, K
        )

    def factorize(self, sums: Floats, prior: Floats, couplings: Sequence[Coupling], tolerance: float) -> Factorization:
        return IterativeFactorization(self, sums, prior, couplings, tolerance)

    def refine(self, times: float) -> bool:
        wanted = min(BATCHES * math.ceil(self.probes * max(times**2, 2.0) / BATCHES), self._most_probes)
        raised, self.probes = wanted > self.probes, max(wanted, self.probes)
        return raised


class IterativeFactorization(Factorization):
    """Only a solve can show that S is not positive definite, so `solve` may raise `NumericalFailure` too."""

    def __init__(
        self, solver: IterativeSolver, sums: Floats, prior: Floats, couplings: Sequence[Coupling], tolerance: float
    ) -> None:
        self._pattern, self._workers, self._count = solver.pattern, solver.workers, solver.probes
        # A relative error δ in the solves moves a gradient by up to δ√columns standard errors.
        for_gradient = 0.5 * math.sqrt(max(tolerance, solver.finest) / len(prior))
        self._R, K = sums.reshape(2, -1)
        self._preconditioner = self._pattern.precondition(self._R, K, prior)
        diagonal = self._pattern.columns.diagonal
        self._from_data = self._R[diagonal] - K[diagonal]
        self._R[diagonal] += prior
        self.diagonal = self._from_data + prior
        # Eliminating a factor leaves only its prior's share of the intercept's information, with an error of δ².
        shares = np.bincount(self._pattern.effect, prior) / np.bincount(self._pattern.effect, self.diagonal)
        self._tolerance = min(for_gradient, 0.1 * math.sqrt(shares.min()), LOOSEST)
        lanes = max(1, min(self._workers.threads, len(couplings)))
        self._shares = [couplings[lane::lanes] for lane in range(lanes)]

    def solve(self, b: Floats) -> Floats:
        if b.ndim == 1:
            return self._run(b[:, None]).x[:, 0]
        x = np.empty(b.shape)
        for first in range(0, b.shape[1], BATCHES):
            some = b[:, first : first + BATCHES]
            padded = np.zeros((len(b), BATCHES if some.shape[1] > 2 else some.shape[1]))
            padded[:, : some.shape[1]] = some
            x[:, first : first + BATCHES] = self._run(padded).x[:, : some.shape[1]]
        return x

    @cached_property
    def probes(self) -> Probes:
        effects = self._pattern.effect
        shifts = self._from_data[:, None] * (effects[:, None] == np.arange(effects.max() + 1))
        return Probes(self._pattern, self._preconditioner, self._multiply, shifts, self._count, self._tolerance)

    @property
    def log_determinant(self) -> float:
        return float(self.probes.log_determinants.mean())

    @cached_property
    def inverse(self) -> ProbedInverse:
        return self.probes.inverse()

    def batches(self) -> Iterator[Factorization]:
        return (_Batch(self, number) for number in range(BATCHES))

    def _run(self, b: Floats) -> Run:
        return conjugate_gradients(self._multiply, self._preconditioner.factor.solve, b, self._tolerance)

    def _multiply(self, v: Floats) -> Floats:
        """Sv. Each thread has a fixed share of the groups, and its own sum."""
        product, *others = sums = [aligned_zeros(*v.shape) for _ in self._shares]

        def task(lane: int) -> None:
            for block, C, D in self._shares[lane]:
                _subtract_groups(block.touch_starts, block.touched, block.Z_group, C, D, v, sums[lane])

        _multiply_rows(self._pattern.low, self._pattern.high, self._R, v, product)
        self._workers.sweep(task, range(len(sums)))
        for other in others:
            product += other
        return product


class _Batch(Factorization):
    def __init__(self, whole: IterativeFactorization, number: int) -> None:
        self.diagonal, self._whole, self._number = whole.diagonal, whole, number

    def solve(self, b: Floats) -> Floats:
        return self._whole.solve(b)

    @property
    def log_determinant(self) -> float:
        return float(self._whole.probes.log_determinants[self._number])

    @cached_property
    def inverse(self) -> ProbedInverse:
        return self._whole.probes.inverse(self._number)


def _in_batches(probes: int) -> int:
    return BATCHES * max(1, probes // BATCHES)


@kernel
def _add_own_blocks(
    touch_starts: Indices, touched: Indices, Z_group: Any, C: Floats, D: Floats, level: Numbers, diagonal: Offsets,
    K: Floats,
) -> None:  # fmt: skip
    """A level's columns are consecutive, in `touched` and at the head of each of its columns."""
    k = width(Z_group)
    for j in range(len(touch_starts) - 1):
        last = np.int64(touch_starts[j + 1])
        for c in range(k):
            reciprocal = 1.0 / D[j * k + c]
            for s in range(np.int64(touch_starts[j]), last):
                column, share, t = touched[s], C[s * k + c] * reciprocal, s
                while t < last and level[touched[t]] == level[column]:
                    K[diagonal[column] + t - s] += share * C[t * k + c]
                    t += 1


@kernel
def _multiply_rows(low: Numbers, high: Numbers, R: Floats, v: Floats, product: Floats) -> None:
    for e in range(len(R)):
        add_scaled(product, high[e], R[e], v, low[e])
        if high[e] != low[e]:
            add_scaled(product, low[e], R[e], v, high[e])


@kernel
def _subtract_groups(
    touch_starts: Indices, touched: Indices, Z_group: Any, C: Floats, D: Floats, v: Floats, product: Floats
) -> None:
    """product −= Σ C (Cᵀv) / D"""
    k = width(Z_group)
    for j in range(len(touch_starts) - 1):
        for c in range(k):
            add_rank_one(product, v, -1.0 / D[j * k + c], touched, C, (touch_starts[j], touch_starts[j + 1], c, k))
