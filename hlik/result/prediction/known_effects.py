"""The error of an estimate that includes the random effects of fitted groups.

Given the parameters, zᵀu has the variance zᵀGz, with G as in `working`. The parameters' own error is carried through
the modes, which solve Σ⁻¹û = Zᵀr for the rows' scores r:

    ∂û/∂β = −GZᵀWX,    ∂û/∂θ = (I − GZᵀWZ) (∂Σ/∂θ) Σ⁻¹û,    ∂û/∂φ = GZᵀ ∂r/∂φ.

These are the mean's effects. Those of a part count as known here, and their errors as independent.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from hlik.arrays import Floats
from hlik.families.derivatives import SCORE, SCORE_BY_PHI, WEIGHT
from hlik.parameters import in_part
from hlik.result import effect_rows
from hlik.result.effect_rows import RandomPart
from hlik.result.fitted import STEP, FittedModel
from hlik.result.inference.delta import Linearized
from hlik.result.other_effects import other_effects
from hlik.result.rebuild import rebuild
from hlik.result.rows import part_predictors

TOO_WIDE = (
    "Without its table, a saved fit adds the variances of the fixed and the random effects' errors. These partly "
    "cancel, so the intervals tend to be too wide. For exact ones, load the fit with its table as `data=`."
)


class KnownEffects:
    """From the fit's table. This takes a few passes over its rows."""

    def __init__(self, fit: FittedModel) -> None:
        from hlik.result.inference.working import WorkingModel, derivatives_at, prior_curvature

        model, family = rebuild(fit).model, fit.distribution
        score, W = derivatives_at(fit, model, [SCORE, WEIGHT])
        random = effect_rows.of_model(model)
        self.working = working = WorkingModel(fit, random, {factor: model.levels[factor] for factor in random}, W)
        self._follows_coef = working.solver(working.cross(model.fixed))
        moves = np.zeros((working.size, len(fit.variance_parameters)))
        for factor, span in working.spans.items():
            moves[span] = _prior_moves(fit, factor)
        for factor, effect in other_effects(fit).items():  # the move of its score, over its curvature
            slopes = effect.distribution.derivatives(fit.solution.ranef[factor], effect.values)[SCORE_BY_PHI::3]
            units = np.append(np.sqrt(effect.values[0]) / 2, effect.values[1:])[:, None]  # from logs to the parameters
            moves[working.intercepts(fit, factor), effect.places] = (slopes / units / prior_curvature(fit, effect)).T
        pull = -(working.information @ moves)
        predictors, labels = part_predictors(model, fit.solution), [one.label for one in fit.variance_parameters]
        for place, step, moved in fit.family_steps():
            change = derivatives_at(fit, model, SCORE, family.by_row(moved, predictors)) - score
            pull[:, place] = working.Z.T @ change / step
        for name, part in model.parts.items():
            moved = family.by_row(fit.family_values, predictors | {name: predictors[name] + STEP})
            slope = (derivatives_at(fit, model, SCORE, moved) - score) / STEP
            pull[:, [labels.index(in_part(name, one)) for one in part.names]] = working.Z.T @ (slope[:, None] * part.X)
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
    return replace(estimates, own_variance=estimates.own_variance + effect_rows.shift_variance(fit, part))


def _prior_moves(fit: FittedModel, factor: str) -> Floats:
    """(∂Σ/∂θ) Σ⁻¹û, with a column for each parameter."""
    effects = effect_rows.effects_of(fit, factor)
    modes = np.column_stack([fit.solution.ranef[effect] for effect in effects])
    sd = np.array([fit.solution.sd[effect] or 1.0 for effect in effects])
    scale = np.outer(sd, sd)
    precision = np.linalg.pinv(fit.ranef_cov[factor].to_numpy() / scale, rcond=1e-8, hermitian=True) / scale
    moves = modes @ precision @ effect_rows.ranef_cov_slopes(fit, factor)
    return moves.reshape(len(moves), -1).T
