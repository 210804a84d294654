"""Interconnected GLMs: an augmented GLM for the effects, in turn with a gamma GLM for each variance.

In the augmented GLM each random effect is also a pseudo-row, with leverage hⱼ = τ (H⁻¹)ⱼⱼ. The gamma GLM regresses
uⱼ² / (1 − hⱼ) on a constant, with weights (1 − hⱼ) / 2, and so answers σ² = Σ uⱼ² / Σ (1 − hⱼ).

That is a root of the gradient of p_{β,u}(h) with the mode held still, which defines the step for other distributions
too. With Stirling's formula in their constants, gamma and beta effects get their deviances in the place of uⱼ².

Plain alternation converges linearly, and crawls near σ = 0. So the gamma GLM's score, which is zero exactly at the
fixed point, is solved by Broyden's method.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats
from hlik.core import tolerances
from hlik.core.laplace.approximation import Uncertainty
from hlik.core.laplace.mode import Mode
from hlik.core.parameters import Parameters
from hlik.core.predictors.priors import WithPriors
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
from hlik.families.derivatives import LOGLIK_BY_PHI, WEIGHT, WEIGHT_BY_PHI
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
        glm = _gamma_glm(mode)
        return Evaluation(
            value=np.nan,
            by_covariance=np.diag(glm.score / variances),
            by_log_family=glm.shape_score,
            by_coef=np.zeros_like(mode.coef),
            coef=mode.coef,
            state=mode,
        )

    point = find_stable_root(variance_search(problem, gamma_score), tolerances.FIXED_POINT)

    stages.begin("standard errors")
    coordinates, mode = problem.coordinates, fit_effects(point.parameters, tolerances.TIGHT, point.state)
    at = point.parameters._replace(coef=mode.coef)
    variances, glm = at.covariance.variances, _gamma_glm(mode)
    at_zero, of_shapes = coordinates.is_zero(variances), slice(len(variances), None)
    is_settled = np.abs(glm.score / glm.information) < tolerances.SETTLED
    # The variance of each log σ² and log-shape is the inverse of its information, moved to the search's coordinate.
    of_x = np.where(at_zero, 0.0, (variances / (variances + problem.noise)) ** 2 / glm.information)
    moves = (coordinates.matters(point.x) & ~coordinates.on_edge(np.append(point.x, at.coef))[: len(point.x)])[
        of_shapes
    ]
    of_x = np.append(of_x, moves / glm.shape_information / np.square(coordinates.log_slopes(at.family)))
    converged = bool(np.where(at_zero, point.gradient[: len(variances)] <= 0, is_settled).all())
    converged &= bool((point.gradient**2 * of_x)[of_shapes].sum() < tolerances.CONVERGED)
    covariance = block_diagonal(np.diag(of_x), mode.schur.coef_covariance)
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


class GammaGlm(NamedTuple):
    """By the log of each variance, and of each parameter of a distribution's shape."""

    score: Floats
    information: Floats
    shape_score: Floats
    shape_information: Floats


def _gamma_glm(mode: Mode) -> GammaGlm:
    uncertainty, h, layout = Uncertainty(mode, over_coef=True), mode.h, mode.h.data.layout
    of_groups, of_columns = uncertainty.of_groups().ravel(), uncertainty.of_columns
    squares, weights = (  # Σ uⱼ² and Σ (1 − hⱼ)
        np.bincount(layout.effect_of_column, values, minlength=len(h.tau)).astype(np.float64)
        for values in (mode.v**2, 1.0 - h.prior * of_columns)
    )
    squares[:1] = sum(groups.u @ groups.u for groups in mode.groups)
    weights[:1] = (1.0 - h.tau[:1] * of_groups).sum()
    score, information, shapes = 0.5 * (squares * h.tau - weights), 0.5 * weights, [np.empty((0, 2))]
    family = h.data.family
    for prior, places in zip(family.priors, family.places, strict=True) if isinstance(family, WithPriors) else ():
        if prior.effect == 0:
            has_rows = np.diff(layout.starts) > 0
            u, variances = mode.effects.u[has_rows], of_groups[has_rows]
        else:
            columns = np.unique(layout.columns[:, prior.effect - 1])
            u, variances = mode.v[columns], of_columns[columns]
        found = prior.distribution.derivatives(np.append(u, 0.0), h.family[places], extended=True)
        scores = found[LOGLIK_BY_PHI::3, :-1] - 0.5 * variances * found[WEIGHT_BY_PHI::3, :-1]
        log_slope = found[WEIGHT_BY_PHI, -1] / found[WEIGHT, -1]  # of the gamma GLM's dispersion, by the variance
        score[prior.effect] = scores[0].sum()
        information[prior.effect] = 0.5 * (1.0 - variances * found[WEIGHT, :-1]).sum() * log_slope**2
        shapes.append(np.column_stack([scores[1:].sum(axis=1), np.square(scores[1:]).sum(axis=1)]))
    return GammaGlm(score, information, *np.vstack(shapes).T)
