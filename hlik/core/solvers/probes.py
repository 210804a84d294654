"""Estimates of log det S and of entries of P = S⁻¹ from fixed random probes.

With the preconditioner M = LLᵀ and a vector ξ of random signs, let z = Lξ, w = M⁻¹z and x = S⁻¹z. Then

    E ξᵀ log(L⁻¹SL⁻ᵀ) ξ = log det S − log det M,    E xwᵀ = P,    E wwᵀ = M⁻¹.

The run of conjugate gradients that finds x also gives the first, by Lanczos quadrature (Ubaru, Chen and Saad, 2017).
The last is known where M has entries, and serves as a control variate.

A level's own block of P is the most that a variance's gradient reads, and it has a better estimate. Split S into its
own blocks B and the rest F. On the own blocks P = B⁻¹ + B⁻¹FPFB⁻¹ exactly, so only the second term is estimated, by
(B⁻¹Fx)(B⁻¹Fw)ᵀ. Its error is of second order in F, and vanishes with σ² as fast as the gradient needs. The same
estimate for M, whose answer is known, is its control variate.

M is furthest from S where all of a factor's columns move together, since the groups can undo that. The square of ξ's
part in such a direction would dominate the error, and skew it so that a low estimate also had a small spread. So that
part is replaced by a random sign, whose square is constant. E ξξᵀ is still I.

The signs depend only on the number of columns. So the estimates are smooth in the parameters, and the same in every
run and for every order of the rows. The probes fall into `BATCHES` independent batches, whose spread gives the error.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from hlik.arrays import Floats, Integers, Mask
from hlik.core.design.block import Block, width
from hlik.core.solvers.base import Inverse
from hlik.core.solvers.conjugate import aligned_zeros, conjugate_gradients, mean_logarithm
from hlik.core.solvers.entries import contract_entries
from hlik.core.solvers.ordering import Numbers, Offsets
from hlik.core.solvers.preconditioner import Preconditioner, RowPattern
from hlik.core.solvers.rank_one import LOOK_AHEAD
from hlik.core.solvers.supernodal import SparseCholesky
from hlik.jit.cholesky import Cholesky
from hlik.jit.compiler import kernel
from hlik.jit.rowops import add_scaled, clear, dot, prefetch

BATCHES = 8  # probe number n is in batch n % BATCHES; one of each is solved at a time


class Probes:
    """`count` probes of one S, which `times_S` multiplies by. Arrays with a column for each batch hold its means.

    `shifts` has a column for each effect: M times a rise in all its columns, each as far as the data decide it.
    """

    def __init__(
        self,
        pattern: RowPattern,
        preconditioner: Preconditioner,
        times_S: Callable[[Floats], Floats],
        shifts: Floats,
        count: int,
        tolerance: float,
    ) -> None:
        self._pattern, self._joined = pattern, preconditioner.joined
        M, own_of_M, own_of_S, joined = preconditioner
        size, own, rounds = pattern.size, pattern.own.entries, count // BATCHES
        low, high = pattern.low[own], pattern.high[own]
        self._u, self._w = np.empty((2, size, count))
        self.log_determinants, self.own_blocks = np.full(BATCHES, M.log_determinant), np.zeros((len(own), BATCHES))

        def product(left: Floats, right: Floats) -> Floats:
            return (left[low] * right[high] + left[high] * right[low]) / (2 * rounds)

        def known(factor: SparseCholesky) -> Floats:
            return factor.selected_inverse()[factor.pattern.locate(low, high), None]

        solved = M.solve(shifts)
        whitening = np.linalg.inv(Cholesky(shifts.T @ solved).lower).T
        shifts, solved = shifts @ whitening, solved @ whitening
        for number in range(rounds):
            signs = np.random.default_rng(number).choice([-1.0, 1.0], (size + len(whitening), BATCHES))
            z = M.correlate(signs[:size])
            z += shifts @ (signs[size:] - solved.T @ z)
            run, w = conjugate_gradients(times_S, M.solve, z, tolerance), M.solve(z)
            squares = np.einsum("sb,sb->b", z, w)  # ξᵀξ
            for batch in range(BATCHES):
                T = run.tridiagonal(batch)
                # If M is the own blocks of S, then tr M⁻¹S is the size, and the logarithm's linear term is known.
                self.log_determinants[batch] += (
                    squares[batch] * (mean_logarithm(T) - (0 if joined.any() else T[0, 0] - 1)) / rounds
                )
            u = run.x - own_of_S.solve(z)
            self.own_blocks += product(u, w - own_of_S.solve(times_S(w)))
            if joined.any():
                control = own_of_M.solve(z) - w
                self.own_blocks -= product(control, control)
            some = slice(number * BATCHES, (number + 1) * BATCHES)
            self._u[:, some], self._w[:, some] = u, w
        self._known = known(own_of_S)
        self.own_blocks += self._known + (known(M) - known(own_of_M) if joined.any() else 0.0)

    def inverse(self, batch: int | None = None) -> "ProbedInverse":
        """From all the probes, or from one batch."""
        some = slice(None) if batch is None else slice(batch, None, BATCHES)
        estimates = self._u[:, some], self._w[:, some], self.own_blocks[:, some].mean(axis=1)
        return ProbedInverse(self._pattern, self._joined, self._known[:, 0], *estimates)


class ProbedInverse(Inverse):
    """P as B⁻¹, which is `known`, plus the symmetric part of the mean of uwᵀ, with u = x − B⁻¹z.

    For a factor that is not joined, the better estimate takes the place of the own blocks. For a joined one it is only
    reported by `entries`: errors that cancel between nested columns would no longer do so.
    """

    def __init__(
        self, pattern: RowPattern, joined: Mask, known: Floats, u: Floats, w: Floats, own_blocks: Floats
    ) -> None:
        self._pattern, own, count = pattern, pattern.own.entries, u.shape[1]
        self._factors = aligned_zeros(pattern.size, 2 * count)
        self._factors[:, :count], self._factors[:, count:] = u / (2 * count), w
        self.values = _low_rank_entries(pattern.low, pattern.high, self._factors)
        self._own_blocks, self._correction = np.zeros((2, len(self.values)))
        self._own_blocks[own] = own_blocks
        self._correction[own] = np.where(joined[pattern.low[own]], known, own_blocks - self.values[own])
        self.values += self._correction

    def contract(self, block: Block, positions: Any, C: Floats) -> tuple[Floats, Floats]:
        of_rows, PC = contract_entries(without_groups(block), positions, C, self.values)
        own = self._pattern.columns.diagonal
        _contract_groups(block, C, self._factors, self._pattern.level, own, self._correction, PC)
        return of_rows, PC

    def entries(self, high: Integers, low: Integers) -> Floats:
        return self._own_blocks[self._pattern.columns.diagonal[low] + high - low]


def without_groups(block: Block) -> Block:
    return block._replace(touch_starts=block.touch_starts[:1])


@kernel
def _low_rank_entries(low: Numbers, high: Numbers, factors: Floats) -> Floats:
    count, values = factors.shape[1] // 2, np.zeros(len(low))
    for e in range(len(low)):
        a, b = factors[low[e]], factors[high[e]]
        for n in range(count):
            values[e] += a[n] * b[count + n] + a[count + n] * b[n]
    return values


@kernel
def _contract_groups(
    block: Block, C: Floats, factors: Floats, level: Numbers, diagonal: Offsets, correction: Floats, PC: Floats
) -> None:
    touch_starts, touched = block.touch_starts, block.touched
    k, count, total = width(block.Z_group), factors.shape[1] // 2, np.empty((1, factors.shape[1]))
    for j in range(len(touch_starts) - 1):
        first, last = np.int64(touch_starts[j]), np.int64(touch_starts[j + 1])
        for c in range(k):
            clear(total, 0)
            for s in range(first, last):
                prefetch(factors, touched[min(s + LOOK_AHEAD, len(touched) - 1)])
                add_scaled(total, 0, C[s * k + c], factors, touched[s])
            for n in range(count):
                total[0, n], total[0, count + n] = total[0, count + n], total[0, n]
            for s in range(first, last):
                column, t = touched[s], s + 1
                PC[s * k + c] += dot(factors, column, total, 0) + correction[diagonal[column]] * C[s * k + c]
                while t < last and level[touched[t]] == level[column]:
                    PC[s * k + c] += correction[diagonal[column] + t - s] * C[t * k + c]
                    PC[t * k + c] += correction[diagonal[column] + t - s] * C[s * k + c]
                    t += 1
