"""Interconnected GLMs: an augmented GLM for the effects, in turn with a gamma GLM for each variance.

In the augmented GLM each random effect is also a pseudo-row, with leverage hⱼ = τ (H⁻¹)ⱼⱼ. The gamma GLM regresses
uⱼ² / (1 − hⱼ) on a constant, with weights (1 − hⱼ) / 2, and so answers σ² = Σ uⱼ² / Σ (1 − hⱼ).

Plain alternation converges linearly, and crawls near σ = 0. So the gamma GLM's score, which is zero exactly at the
fixed point, is solved by Broyden's method.
"""

from collections.abc import Callable

import numpy as np

from hlik.arrays import Floats
from hlik.core import tolerances
from hlik.core.laplace.approximation import Uncertainty
from hlik.core.laplace.mode import Mode
from hlik.core.parameters import Parameters
from hlik.estimators.prepare.coordinates import block_diagonal
from hlik.estimators.prepare.problem import Problem
from hlik.estimators.search.estimates import Estimate
from hlik.estimators.search.objectives import (
    Evaluation,
    State,
    joint_model_at,
    marginal_laplace,
    mode_given_coef,
    mode_of,
)
from hlik.estimators.search.optimize import Search, bfgs, newton_step
from hlik.estimators.search.roots import find_stable_root
from hlik.estimators.search.stages import Stages
from hlik.estimators.search.starts import joint_mode_at_start, variance_search
from hlik.estimators.search.surface import Free, Surface
from hlik.solution import LAPLACE


def iglm(problem: Problem, stages: Stages) -> Estimate:
    """The coefficients are those of the joint mode."""

    def augmented_glm(at: Parameters, tolerance: float, start: State) -> Mode:
        return mode_of(problem.data, problem.offset, at, tolerance, start)

    return _alternate(problem, stages, augmented_glm)


def iglm1(problem: Problem, stages: Stages) -> Estimate:
    """The coefficients solve ∂p_u(h)/∂β = 0."""
    coordinates, information = problem.coordinates, joint_mode_at_start(problem)[1]

    def corrected_glm(at: Parameters, tolerance: float, start: State) -> Mode:
        nonlocal information
        effects = start.effects
        origin = coordinates.start(at.covariance.variances, at.family, effects.coef)
        surface = Surface(problem, coordinates, marginal_laplace(problem), Free.COEF, origin)
        search = Search(surface, surface.at_origin(tolerance, effects), information)
        search = bfgs(search, max(tolerance, tolerances.FIXED_POINT))
        information = search.information
        best = at._replace(coef=search.point.x + newton_step(search))
        return joint_model_at(
            problem, best, mode_given_coef(problem, best, tolerances.TIGHT, search.point.state).effects
        )

    return _alternate(problem, stages, corrected_glm)


def _alternate(problem: Problem, stages: Stages, fit_effects: Callable[[Parameters, float, State], Mode]) -> Estimate:
    stages.begin("variances and coefficients")

    def gamma_score(at: Parameters, tolerance: float, start: State) -> Evaluation:
        mode, variances = fit_effects(at, tolerance, start), at.covariance.variances
        squares, weights = _gamma_glm(mode)
        score = 0.5 * (squares / variances - weights) / variances
        return Evaluation(
            value=np.nan,
            by_covariance=np.diag(score),
            by_log_family=at.family,
            by_coef=np.zeros_like(mode.coef),
            coef=mode.coef,
            state=mode,
        )

    point = find_stable_root(variance_search(problem, gamma_score), tolerances.FIXED_POINT)

    stages.begin("standard errors")
    coordinates, mode = problem.coordinates, fit_effects(point.parameters, tolerances.TIGHT, point.state)
    at = point.parameters._replace(coef=mode.coef)
    variances, (squares, weights) = at.covariance.variances, _gamma_glm(mode)
    change, at_zero = squares / weights / variances - 1.0, coordinates.is_zero(variances)
    converged = bool(np.all(np.where(at_zero, point.gradient <= 0, np.abs(change) < tolerances.SETTLED)))
    # Var(log σ²) = 2 / Σ (1 − hⱼ), moved to the search's coordinate.
    of_variances = np.where(at_zero, 0.0, 2.0 / weights * (variances / (variances + problem.noise)) ** 2)
    covariance = block_diagonal(np.diag(of_variances), mode.schur.coef_covariance)
    marginal, x = marginal_laplace(problem)(at, tolerances.TIGHT, mode), np.concatenate((point.x, at.coef))
    return Estimate(
        coordinates=coordinates,
        x=x,
        covariance=covariance,
        loglik=marginal.value,
        criterion=LAPLACE,
        converged=converged,
        state=marginal.state,
        restricted_variances=True,
    )


def _gamma_glm(mode: Mode) -> tuple[Floats, Floats]:
    """Σ uⱼ² and Σ (1 − hⱼ), by factor."""
    uncertainty, h = Uncertainty(mode, over_coef=True), mode.h
    squares, weights = (
        np.bincount(h.data.layout.effect_of_column, of_columns, minlength=len(h.tau)).astype(np.float64)
        for of_columns in (mode.v**2, 1.0 - h.prior * uncertainty.of_columns)
    )
    squares[:1] = sum(groups.u @ groups.u for groups in mode.groups)
    weights[:1] = (1.0 - h.tau[:1] * uncertainty.of_groups().ravel()).sum()
    return squares, weights
