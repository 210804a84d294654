"""The Laplace approximation p = h − ½ log det(H / 2π) at a `Mode`, and its exact gradient.

The mode moves with the parameters, and H with the mode. With kᵢ the variance of ηᵢ under H⁻¹, one more solve,
z = H⁻¹Aᵀ(W′ ⊙ k), accounts for all of that movement:

    G = ∂p/∂Σ = ½ τ Σ [uuᵀ − ½(zuᵀ + uzᵀ) + Var u − 1/τ] τ, over the factor's levels
    ∂p/∂base  = r − ½ W′ ⊙ k + ½ W ⊙ Az
    ∂p/∂φ     = Σ ∂ℓ/∂φ − ½ kᵀ ∂W/∂φ − ½ (Az)ᵀ ∂r/∂φ

The Newton step δ that the mode has not taken is allowed for: in the value to first order, and in the gradient of h by
putting z − 2δ for z. So an early, loose mode serves.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from hlik.arrays import Floats
from hlik.core.laplace.kernels import passes
from hlik.core.laplace.mode import NO_MATRIX, NOTHING, Mode
from hlik.core.parameters import LogLikelihood

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


class Uncertainty:
    """Variances of the effects under H⁻¹: over all of a mode's effects, or with its coefficients known."""

    def __init__(self, mode: Mode, *, over_coef: bool) -> None:
        self.mode, pairs = mode, mode.h.data.layout.column_pairs
        self.coef_count = mode.schur.coef_count if over_coef else 0
        self.inverse = mode.schur.columns.inverse
        self.of_columns = self.inverse.entries(*pairs)  # for `Layout.column_pairs`
        self._root = mode.schur.root(pairs, self.of_columns) if self.coef_count else NO_MATRIX

    def block_inverse(self, n: int) -> passes.BlockInverse:
        chunk = self.mode.h.chunks[n]
        of_row, PC = self.inverse.contract(chunk.block, chunk.positions, self.mode.groups[n].C)
        return passes.BlockInverse(of_row, PC, self._root)

    def of_chunk(self, n: int) -> Floats:
        """The covariance matrices of its groups' effects, one below the other."""
        return passes.variances(self.mode.h.chunks[n].block, self.mode.groups[n], self.block_inverse(n))

    def of_groups(self) -> Floats:
        """The covariance matrix of each group's effects. It takes a pass."""
        data, chunks = self.mode.h.data, self.mode.h.chunks
        k = data.layout.widths[0]
        variances = np.empty((data.layout.groups, k, k))

        def task(n: int) -> None:
            variances[chunks[n].groups].reshape(-1)[:] = self.of_chunk(n).ravel()

        data.workers.sweep(task, range(len(chunks)))
        return variances


class Laplace(NamedTuple):
    loglik: LogLikelihood
    uncertainty: Uncertainty
    z_own: list[Floats]  # by chunk, the first half of the solve
    z: Floats  # its part for w


def laplace(mode: Mode, *, over_coef: bool = False) -> Laplace:
    """Integrate the random effects out of h, and with `over_coef` the mode's coefficients too."""
    h, schur, data, layout = mode.h, mode.schur, mode.h.data, mode.h.data.layout
    uncertainty, every = Uncertainty(mode, over_coef=over_coef), range(len(h.chunks))
    extra, k = len(h.family), layout.widths[0]
    by_base = NOTHING if schur.coef_count else np.empty(layout.rows)
    z_own: list[Any] = [None] * len(every)

    def hold_mode(n: int, sums: Floats) -> None:
        chunk, inverse = h.chunks[n], uncertainty.block_inverse(n)
        z_own[n] = passes.differentiate(
            chunk.block, mode.groups[n], inverse, mode.derivatives(n), h.tau, by_base[chunk.rows], sums
        )

    def follow_mode(n: int, by_family: Floats) -> None:
        chunk, derivatives = h.chunks[n], mode.derivatives(n) if extra else NO_MATRIX
        passes.follow_mode(chunk.block, mode.groups[n], z_own[n], z, derivatives, by_base[chunk.rows], by_family)

    (sums,) = data.workers.sweep(hold_mode, every, 1 + extra + k * k + len(mode.w))
    by_family, of_groups, rhs = sums[1 : 1 + extra], sums[1 + extra :], sums[1 + extra + k * k :]
    z = schur.solve(rhs) - 2.0 * mode.step
    G = passes.conclude(of_groups, mode.sums, k, mode.w, z, h.tau, layout.column_index, uncertainty.of_columns)
    if extra or not schur.coef_count:
        by_family = by_family + data.workers.sweep(follow_mode, every, extra)[0]

    log_determinant = schur.columns.log_determinant - np.log(h.tau[k:]).dot(layout.levels_of_effect[k:])
    if uncertainty.coef_count:
        log_determinant += schur.coef.log_determinant - 2 * schur.coef_count * HALF_LOG_2PI
    value = data.constant + mode.value + sums.item(0) + 0.5 * (mode.decrement - mode.step.dot(rhs) - log_determinant)
    loglik = data.without_variances(LogLikelihood(float(value), G, by_family, by_base), h.covariance)
    return Laplace(loglik, uncertainty, z_own, z)
