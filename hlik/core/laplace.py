"""The Laplace approximation p = h − ½ log det(H / 2π) at a `Mode`, and its exact gradient.

The mode moves with the parameters, and H with the mode. With kᵢ the variance of ηᵢ under H⁻¹, one more solve,
z = H⁻¹Aᵀ(W′ ⊙ k), accounts for all of that movement:

    ∂p/∂σ²   = ½ τ [τ (‖u‖² + tr H⁻¹ − zᵀu) − q], over the factor's q effects
    ∂p/∂base = r − ½ W′ ⊙ k + ½ W ⊙ Az
    ∂p/∂φ    = Σ ∂ℓ/∂φ − ½ kᵀ ∂W/∂φ − ½ (Az)ᵀ ∂r/∂φ

The Newton step δ that the mode has not taken is allowed for: in the value to first order, and in the gradient of h by
putting z − 2δ for z. So an early, loose mode serves.
"""

import math
from typing import NamedTuple

import numpy as np

from hlik.core import passes
from hlik.core.dense import Cholesky
from hlik.core.mode import Mode, Piece
from hlik.core.rows import Derivatives
from hlik.families.base import SCORE_BY_PHI
from hlik.model import Floats

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
NOTHING, NO_COLUMNS = np.empty(0), np.empty((0, 0))


class Uncertainty:
    """Variances of the effects under H⁻¹: over all of a mode's effects, or with its coefficients known."""

    def __init__(self, mode: Mode, *, over_coef: bool) -> None:
        self._mode = mode
        self.columns = columns = mode.columns if over_coef else 0
        self.factor = mode.factor if columns == mode.columns else Cholesky(mode.level_block())
        self.P = P = self.factor.inverse
        self.blocks = P, passes.fold(P, columns) if columns else NO_COLUMNS

    @property
    def of_coef(self) -> Floats:
        return self.P[: self.columns, : self.columns].copy()

    @property
    def of_levels(self) -> Floats:
        return self.P.diagonal()[self.columns :]

    def of_groups(self) -> Floats:
        """The variance of every entry of u. It takes a pass."""
        variances = np.empty_like(self._mode.u)

        def task(piece: Piece) -> None:
            passes.variances(*piece.arrays, *piece.touches, *self.blocks, variances[piece.groups])

        self._mode.rows.workers.sweep(task, self._mode.pieces)
        return variances


class Laplace(NamedTuple):
    """It holds while the mode stands still."""

    derivatives: Derivatives
    mode: Mode
    z_alone: Floats
    z: Floats  # the dense part


def laplace(mode: Mode, *, over_coef: bool = False) -> Laplace:
    """Integrate the random effects out of h, and with `over_coef` the mode's coefficients too."""
    rows, family, dispersion = mode.rows, mode.rows.family, mode.dispersion
    uncertainty = Uncertainty(mode, over_coef=over_coef)
    by_base, z_alone = NOTHING if mode.columns else np.empty(rows.layout.rows), np.empty(len(mode.u))

    def hold_mode(piece: Piece, sums: Floats) -> None:
        terms, outputs = family.terms(*piece.outcome, dispersion), (z_alone[piece.groups], by_base[piece.rows])
        passes.differentiate(*piece.arrays, *piece.touches, *uncertainty.blocks, terms, mode.tau, *outputs, sums)

    def follow_mode(piece: Piece, by_phi: Floats) -> None:
        slope = family.terms(*piece.outcome, dispersion)[SCORE_BY_PHI] if family.has_dispersion else NOTHING
        by_phi[0] += passes.follow_mode(*piece.arrays, z_alone[piece.groups], z, slope, by_base[piece.rows])

    (sums,) = rows.workers.sweep(hold_mode, mode.pieces, 3 + len(mode.dense))
    z, by_variance, by_phi = mode.factor.solve(sums[3:]), np.zeros(len(mode.variances)), sums.item(2)
    levels = rows.layout.factor_of_level, mode.variances, uncertainty.P
    value = passes.conclude(sums, mode.sums, mode.dense, mode.step, *levels, z, by_variance)
    value += rows.constant + mode.h + 0.5 * (mode.decrement - uncertainty.factor.log_determinant)
    if family.has_dispersion or not mode.columns:
        by_phi += rows.workers.sweep(follow_mode, mode.pieces, 1)[0].item()
    derivatives = Derivatives(value + uncertainty.columns * HALF_LOG_2PI, by_variance, by_phi, by_base)
    return Laplace(derivatives, mode, z_alone, z)
