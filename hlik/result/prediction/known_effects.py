"""The error of an estimate that includes the random effects of fitted groups.

Given the parameters, zᵀu has the variance zᵀGz, with G as in `working`. The parameters' own error is carried through
the modes, which solve Σ⁻¹û = Zᵀr for the rows' scores r:

    ∂û/∂β = −GZᵀWX,    ∂û/∂θ = (I − GZᵀWZ) (∂Σ/∂θ) Σ⁻¹û,    ∂û/∂φ = GZᵀ ∂r/∂φ.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from hlik.arrays import Floats, Integers
from hlik.families.derivatives import SCORE_BY_PHI, WEIGHT
from hlik.result import effect_rows
from hlik.result.effect_rows import RandomPart
from hlik.result.fitted import FittedModel
from hlik.result.inference.delta import Linearized
from hlik.result.rebuild import rebuild

TOO_WIDE = (
    "Without its table, a saved fit adds the variances of the fixed and the random effects' errors. These partly "
    "cancel, so the intervals tend to be too wide. For exact ones, load the fit with its table as `data=`."
)


class KnownEffects:
    """From the fit's table. This takes a few passes over its rows."""

    def __init__(self, fit: FittedModel) -> None:
        from hlik.result.inference.working import WorkingModel, derivatives_at

        model, values = rebuild(fit).model, fit.family_values
        W, *of_family = derivatives_at(fit, model, [WEIGHT, *range(SCORE_BY_PHI, SCORE_BY_PHI + 3 * len(values), 3)])
        self.working = working = WorkingModel(fit, effect_rows.of_model(model), model.levels, W)
        self._follows_coef = working.solver(working.cross(model.fixed))
        moves = np.zeros((working.size, len(fit.variance_parameters)))
        for factor, span in working.spans.items():
            moves[span] = _prior_moves(fit, factor)
        pull = -(working.information @ moves)
        for place, by_log, value in zip(fit.family_positions, of_family, values, strict=True):
            pull[:, place] = working.Z.T @ by_log / value
        self._by_variances = moves + working.solve(pull)

    def with_errors(self, estimates: Linearized, z: Any) -> Linearized:
        """Of estimates that include z·û, for a sparse z with the columns of `WorkingModel.Z`."""
        known = estimates.fit.solution.joint_cov is not None  # without it, the variances count as known
        return replace(
            estimates,
            by_coef=estimates.by_coef - self._follows_coef(z) * estimates.fit.regular,
            by_variances=estimates.by_variances + known * (z @ self._by_variances),
            own_variance=estimates.own_variance + self.working.variances(z),
            rows=None,
        )


def known_effects(fit: FittedModel) -> KnownEffects | None:
    """None for a saved fit without its table, and where the effects fit the rows exactly."""
    return None if fit.source.table is None or fit.dispersion == 0 else KnownEffects(fit)


def with_effects(estimates: Linearized, part: RandomPart, exact: KnownEffects | None) -> Linearized:
    """The estimates plus Zû. Without `exact`, the errors are as `TOO_WIDE` says."""
    fit, count = estimates.fit, len(estimates.values)
    estimates = replace(estimates, values=estimates.values + effect_rows.estimated_shift(fit, part))
    if exact is not None:
        return exact.with_errors(estimates, exact.working.matrix(part, count))
    variances = sum((_stored_variance(fit, factor, *rows) for factor, rows in part.items()), np.zeros(count))
    return replace(estimates, own_variance=estimates.own_variance + variances)


def _stored_variance(fit: FittedModel, factor: str, Z: Floats, codes: Integers) -> Floats:
    """Of the error in zᵀû for one factor, from the errors that the fit reports."""
    solution, z = fit.solution, dict(zip(effect_rows.effects_of(fit, factor), Z.T, strict=True))
    variance = sum((column * solution.ranef_se[effect][codes]) ** 2 for effect, column in z.items())
    for (first, second), covariances in solution.ranef_error_cov.items():
        if first in z:
            variance += 2 * z[first] * z[second] * covariances[codes]
    return np.where(codes < 0, 0.0, np.maximum(variance, 0.0))


def _prior_moves(fit: FittedModel, factor: str) -> Floats:
    """(∂Σ/∂θ) Σ⁻¹û, with a column for each parameter."""
    effects = effect_rows.effects_of(fit, factor)
    modes = np.column_stack([fit.solution.ranef[effect] for effect in effects])
    sd = np.array([fit.solution.sd[effect] or 1.0 for effect in effects])
    scale = np.outer(sd, sd)
    precision = np.linalg.pinv(fit.ranef_cov[factor].to_numpy() / scale, rcond=1e-8, hermitian=True) / scale
    moves = modes @ precision @ effect_rows.ranef_cov_slopes(fit, factor)
    return moves.reshape(len(moves), -1).T
