"""The Laplace approximation p = h − ½ log det(H / 2π) at a `Mode`, and its exact gradient.

The mode moves with the parameters, and H with the mode. With kᵢ the variance of ηᵢ under H⁻¹, one more solve,
z = H⁻¹Aᵀ(W′ ⊙ k), accounts for all of that movement:

    ∂p/∂σ²   = ½ τ [τ (‖u‖² + tr H⁻¹ − zᵀu) − q], over the factor's q effects
    ∂p/∂base = r − ½ W′ ⊙ k + ½ W ⊙ Az
    ∂p/∂φ    = Σ ∂ℓ/∂φ − ½ kᵀ ∂W/∂φ − ½ (Az)ᵀ ∂r/∂φ
"""

import numpy as np

from hlik.core import passes
from hlik.core.dense import Cholesky
from hlik.core.mode import Mode, Piece
from hlik.core.rows import Derivatives
from hlik.families.base import SCORE_BY_PHI
from hlik.model import Floats

HALF_LOG_2PI = 0.5 * np.log(2 * np.pi)
NOTHING = np.empty(0)


class Uncertainty:
    """Variances of the effects under H⁻¹: over all of a mode's effects, or with its coefficients known."""

    def __init__(self, mode: Mode, *, over_coef: bool) -> None:
        self._mode = mode
        self.columns = columns = mode.columns if over_coef else 0
        self.factor = mode.factor if columns == mode.columns else Cholesky(mode.level_block())
        P = self.factor.inverse
        self.of_coef = P[:columns, :columns].copy()
        self.blocks = self.of_coef, P[columns:, :columns].copy(), np.ascontiguousarray(P[columns:, columns:])

    @property
    def of_levels(self) -> Floats:
        return self.blocks[2].diagonal()

    def of_groups(self) -> Floats:
        """The variance of every entry of u. It takes a pass."""
        variances = np.empty_like(self._mode.u)

        def task(piece: Piece) -> None:
            passes.variances(*piece.arrays(), *piece.touches, *self.blocks, variances[piece.groups])

        self._mode.rows.workers.sweep(task, self._mode.pieces)
        return variances


def laplace(mode: Mode, *, over_coef: bool = False) -> Derivatives:
    """Integrate the random effects out of h, and with `over_coef` the mode's coefficients too."""
    rows, family = mode.rows, mode.rows.family
    uncertainty = Uncertainty(mode, over_coef=over_coef)
    by_base, z_alone = NOTHING if mode.columns else np.empty(rows.layout.rows), np.empty(len(mode.u))

    def hold_mode(piece: Piece, totals: Floats, rhs: Floats) -> None:
        terms, outputs = family.terms(*piece.outcome, mode.dispersion), (z_alone[piece.groups], by_base[piece.rows])
        passes.differentiate(
            *piece.arrays(), *piece.touches, *uncertainty.blocks, terms, mode.tau, *outputs, totals, rhs
        )

    def follow_mode(piece: Piece, totals: Floats) -> None:
        by_phi = family.terms(*piece.outcome, mode.dispersion)[SCORE_BY_PHI] if family.has_dispersion else NOTHING
        passes.follow_mode(*piece.arrays(), z_alone[piece.groups], z, by_phi, by_base[piece.rows], totals)

    totals, rhs = rows.workers.sweep(hold_mode, mode.pieces, 4, len(mode.dense))
    log_D, excess, z_gradient, by_phi = totals.tolist()
    z = mode.factor.solve(rhs)
    z_dot_u, z_by_phi = rows.workers.sweep(follow_mode, mode.pieces, 2)[0].tolist()

    by_factor = np.zeros(len(mode.variances))
    by_factor[0] = excess - mode.tau * z_dot_u
    log_prior = passes.level_gradients(
        rows.layout.factor_of_level, mode.prior, mode.dense, z, uncertainty.blocks[2], by_factor
    )
    log_determinant = log_D + uncertainty.factor.log_determinant - log_prior  # with the priors' constants
    value = rows.constant + mode.h - 0.5 * log_determinant + uncertainty.columns * HALF_LOG_2PI
    # What the Newton step that was not taken would add. It lets an early, loose mode give an accurate value.
    value += 0.5 * (mode.decrement - z_gradient - rhs.dot(mode.step))
    return Derivatives(value, by_factor / (2 * mode.variances), by_phi - 0.5 * z_by_phi, by_base)
