"""Interconnected GLMs: an augmented GLM for the effects, in turn with a gamma GLM for each variance.

In the augmented GLM each random effect is also a pseudo-row, with leverage hⱼ = τ (H⁻¹)ⱼⱼ. The gamma GLM regresses
uⱼ² / (1 − hⱼ) on a constant, with weights (1 − hⱼ) / 2, and so answers σ² = Σ uⱼ² / Σ (1 − hⱼ).

Plain alternation converges linearly, and crawls near σ = 0. So the gamma GLM's score, which is zero exactly at the
fixed point, is solved by Broyden's method.
"""

from collections.abc import Callable

import numpy as np

from hlik.core.laplace import Uncertainty
from hlik.core.rows import Parameters
from hlik.estimators.coordinates import block_diagonal
from hlik.estimators.criteria import Evaluation, marginal_laplace
from hlik.estimators.optimize import TIGHT, Search, climb, newton_step
from hlik.estimators.outcome import Outcome, effects_at, share_effects
from hlik.estimators.problem import Problem
from hlik.estimators.roots import find_stable_root
from hlik.estimators.stages import Stages
from hlik.estimators.starts import set_out_for_variances, start_at_joint_mode
from hlik.estimators.surface import Free, Surface
from hlik.model import Floats

SETTLED = 1e-4  # one more alternation may change a variance by this share at most
CLOSE = 1e-10


def iglm(problem: Problem, stages: Stages) -> Outcome:
    """The coefficients are those of the joint mode."""

    def augmented_glm(at: Parameters, tolerance: float) -> Uncertainty:
        problem.joint_mode.find(problem.offset, at.variances, at.dispersion, tolerance)
        return Uncertainty(problem.joint_mode, over_coef=True)

    return _alternate(problem, stages, augmented_glm)


def iglm1(problem: Problem, stages: Stages) -> Outcome:
    """The coefficients solve ∂p_u(h)/∂β = 0."""
    joint, information = problem.joint_mode, start_at_joint_mode(problem)

    def corrected_glm(at: Parameters, tolerance: float) -> Uncertainty:
        nonlocal information
        surface = Surface(problem, marginal_laplace(problem), Free.COEF, at._replace(coef=joint.coef))
        search = climb(Search(surface, surface(surface.start, tolerance), information), max(tolerance, CLOSE))
        information = search.information
        return effects_at(problem, at._replace(coef=search.point.x + newton_step(search)))

    return _alternate(problem, stages, corrected_glm)


def _alternate(problem: Problem, stages: Stages, fit_effects: Callable[[Parameters, float], Uncertainty]) -> Outcome:
    stages.begin("variances and coefficients")

    def gamma_score(at: Parameters, tolerance: float) -> Evaluation:
        squares, weights = _gamma_glm(problem, fit_effects(at, tolerance))
        score = 0.5 * (squares / at.variances - weights) / at.variances
        return Evaluation(np.nan, score, 0.0, np.zeros_like(at.coef), problem.joint_mode.coef)

    search = set_out_for_variances(problem, gamma_score)
    point, coordinates = find_stable_root(search, CLOSE), problem.coordinates

    stages.begin("standard errors")
    at, uncertainty = point.parameters, fit_effects(point.parameters, TIGHT)
    squares, weights = _gamma_glm(problem, uncertainty)
    change, at_zero = squares / weights / at.variances - 1.0, point.x <= search.surface.lower
    converged = bool(np.all(np.where(at_zero, point.gradient <= 0, np.abs(change) < SETTLED)))
    # Var(log σ²) = 2 / Σ (1 − hⱼ), moved to the search's coordinate.
    variances = np.where(at_zero, 0.0, 2.0 / weights * (at.variances / (at.variances + coordinates.noise)) ** 2)
    covariance = block_diagonal(np.diag(variances), uncertainty.of_coef)
    share_effects(problem)
    return Outcome(at, covariance, marginal_laplace(problem)(at, TIGHT).value, "laplace", converged, restricted=True)


def _gamma_glm(problem: Problem, uncertainty: Uncertainty) -> tuple[Floats, Floats]:
    """Σ uⱼ² and Σ (1 − hⱼ), by factor."""
    mode, by_factor = problem.joint_mode, problem.rows.sum_by_factor
    of_groups, of_levels = mode.tau * uncertainty.of_groups(), mode.prior * uncertainty.of_levels
    return by_factor(float(mode.u @ mode.u), mode.v**2), by_factor((1.0 - of_groups).sum(), 1.0 - of_levels)
