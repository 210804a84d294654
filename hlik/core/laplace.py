"""The Laplace approximation p = h − ½ log det(H / 2π) at a `Mode`, and its exact gradient.

The mode moves with the parameters, and H with the mode. With kᵢ the variance of ηᵢ under H⁻¹, one more solve,
z = H⁻¹Aᵀ(W′ ⊙ k), accounts for all of that movement:

    ∂p/∂σ²   = ½ τ [τ (‖u‖² + tr H⁻¹ − zᵀu) − q], over the factor's q effects
    ∂p/∂base = r − ½ W′ ⊙ k + ½ W ⊙ Az
    ∂p/∂φ    = Σ ∂ℓ/∂φ − ½ kᵀ ∂W/∂φ − ½ (Az)ᵀ ∂r/∂φ
"""

import numpy as np

from hlik.core import elimination
from hlik.core.dense import Cholesky, product
from hlik.core.layout import Block
from hlik.core.mode import Direction, Mode
from hlik.core.rows import Derivatives
from hlik.families.base import LOGLIK_BY_PHI, SCORE, SCORE_BY_PHI, WEIGHT_BY_PHI, WEIGHT_SLOPE
from hlik.model import Floats


class Uncertainty:
    """Variances of the effects and of η under H⁻¹: over all of a mode's effects, or with its coefficients known."""

    def __init__(self, mode: Mode, *, over_coef: bool) -> None:
        self._mode = mode
        self.columns = columns = mode.columns if over_coef else 0
        self.factor = mode.factor if columns == mode.columns else Cholesky(mode.S_levels.copy())
        inverse = self.factor.inverse
        self.of_coef = np.ascontiguousarray(inverse[:columns, :columns])
        self._mixed = np.ascontiguousarray(inverse[columns:, :columns])
        self._levels = np.ascontiguousarray(inverse[columns:, columns:])
        self.of_levels = self._levels.diagonal()

    def of_block(self, block: Block) -> tuple[Floats, Floats]:
        """The variances of the block's η and of its u."""
        mode = self._mode
        W, D = mode.W[block.rows], mode.D[block.groups]
        of_row, of_group = np.empty_like(W), np.empty_like(D)
        touches = (block.touch_starts, block.touched)
        elimination.level_variances(block.starts, block.levels, *touches, W, D, self._levels, of_row, of_group)
        if self.columns:
            X = mode.X[block.rows]
            elimination.add_coef_variances(
                block.starts, block.levels, X, W, D, product(X, self.of_coef), self._mixed, of_row, of_group
            )
        return of_row, of_group

    def of_groups(self) -> Floats:
        """The variance of every entry of u."""
        variances = np.empty_like(self._mode.u)

        def task(block: Block) -> None:
            variances[block.groups] = self.of_block(block)[1]

        self._mode.rows.workers.sweep(task, self._mode.rows.layout.blocks)
        return variances


def laplace(mode: Mode, *, over_coef: bool = False) -> Derivatives:
    """Integrate the random effects out of h, and with `over_coef` the mode's coefficients too."""
    rows, blocks = mode.rows, mode.rows.layout.blocks
    has_dispersion = rows.family.has_dispersion
    uncertainty = Uncertainty(mode, over_coef=over_coef)
    by_base = np.empty(0 if mode.columns else rows.layout.rows)
    alone, z_u = np.empty_like(mode.u), np.empty_like(mode.u)

    def differentiate(block: Block, totals: Floats, rhs: Floats) -> None:
        terms = rows.terms(block.rows, mode.eta[block.rows], mode.dispersion)
        k, of_group = uncertainty.of_block(block)
        skew = terms[WEIGHT_SLOPE] * k
        mode.condense(block, skew, 0.0, alone, rhs)
        D = mode.D[block.groups]
        totals[0] += np.log(D * mode.variances[0]).sum()
        totals[1] += (mode.tau * (of_group + mode.u[block.groups] ** 2) - 1.0).sum()
        totals[2] += (D * alone[block.groups]) @ mode.step.alone[block.groups]
        if has_dispersion:
            totals[3] += terms[LOGLIK_BY_PHI].sum() - 0.5 * (k @ terms[WEIGHT_BY_PHI])
        if by_base.size:
            by_base[block.rows] = terms[SCORE] - 0.5 * skew

    (log_D, excess, z_gradient, by_phi), rhs = rows.workers.sweep(differentiate, blocks, 4, len(mode.dense))
    z = Direction(alone, mode.factor.solve(rhs), rhs)

    def follow_mode(block: Block, totals: Floats) -> None:
        mode.back_substitute(block, z, z_u)
        totals[0] += z_u[block.groups] @ mode.u[block.groups]
        if by_base.size or has_dispersion:
            Az = np.zeros(len(block.levels))
            mode.predict(block, Az, z_u, z.dense, Az)
            if by_base.size:
                by_base[block.rows] += 0.5 * mode.W[block.rows] * Az
            if has_dispersion:
                totals[1] += Az @ rows.terms(block.rows, mode.eta[block.rows], mode.dispersion)[SCORE_BY_PHI]

    ((z_dot_u, z_by_phi),) = rows.workers.sweep(follow_mode, blocks, 2)

    v, tau_v = mode.v, mode.prior[mode.columns :]
    log_determinant = log_D + uncertainty.factor.log_determinant - np.log(tau_v).sum()  # with the priors' constants
    value = rows.constant + mode.h - 0.5 * log_determinant + 0.5 * uncertainty.columns * np.log(2 * np.pi)
    # What the Newton step that was not taken would add. It lets an early, loose mode give an accurate value.
    value += 0.5 * (mode.decrement - z_gradient - rhs @ mode.step.dense)
    of_levels = tau_v * (v * (v - z.dense[mode.columns :]) + uncertainty.of_levels) - 1.0
    by_variance = 0.5 * rows.sum_by_factor(excess - mode.tau * z_dot_u, of_levels) / mode.variances
    return Derivatives(value, by_variance, by_phi - 0.5 * z_by_phi, by_base)
