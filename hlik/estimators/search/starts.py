"""Where a search begins, and its first guess at the curvature. Good ones save most of the passes."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats
from hlik.core import heuristics
from hlik.core.laplace.linear_hessian import linear_hessian
from hlik.core.laplace.mode import Effects, Mode, zero_effects
from hlik.core.tolerances import LOOSE
from hlik.estimators.prepare.coordinates import Coordinates, block_diagonal
from hlik.estimators.prepare.glm import constant_coef
from hlik.estimators.prepare.problem import Problem
from hlik.estimators.search.information import variance_information
from hlik.estimators.search.objectives import (
    Objective,
    at_joint_mode,
    marginal_laplace,
    marginal_quadrature,
    mode_of,
)
from hlik.estimators.search.optimize import Search, bfgs, measure, positive_definite, recentre
from hlik.estimators.search.surface import Free, Point, Surface
from hlik.jit.cholesky import Cholesky, NumericalFailure


class WarmStart(NamedTuple):
    """The best variances and family's parameters on a sample of the groups."""

    coordinates: Coordinates
    x: Floats
    effects: Effects
    correction: Floats  # the measured information there, with the guess at it scaled to a unit diagonal
    coef_slopes: Floats  # of the joint mode, by those parameters

    def information(self, guess: Floats) -> Floats:
        """For all the groups, from the guess at its diagonal."""
        return self.correction * np.sqrt(np.outer(guess, guess))


def variance_search(problem: Problem, objective: Objective) -> Search:
    """A search in the variances alone, for an objective that works at the joint mode."""
    warm = _warm_start_on_sample(problem)
    if warm is None:
        surface = Surface(problem, problem.coordinates, objective, Free.VARIANCES, problem.start)
        point = surface.at_origin(LOOSE, zero_effects(problem.data, problem.screened.glm.coef))
    else:
        surface = Surface(problem, warm.coordinates, objective, Free.VARIANCES, warm.x)
        point = surface.at_origin(LOOSE, warm.effects)
    surface, point = _scoring_step(surface, point) or (surface, point)
    if (point := surface.with_hessian(point)).hessian is not None:
        with suppress(NumericalFailure):
            Cholesky(point.hessian.information.copy())
            return Search(surface, point, point.hessian.information)
    guess = surface.variance_information(point)
    return Search(surface, point, np.diag(guess) if warm is None else warm.information(guess))


def _scoring_step(surface: Surface, point: Point) -> tuple[Surface, Point] | None:
    """One step of Fisher's scoring in Σ and σ² themselves. For a balanced Gaussian model it ends at the optimum."""
    if (fit := point.evaluation.linear) is None:
        return None
    coordinates, at = surface.coordinates, point.parameters
    directions = coordinates.derivatives(point.x, at.covariance.variances, fit.found.by_covariance)[0]
    count, size, axes = len(directions), len(point.x), at.covariance.axes  # they are equal if σ is held
    with suppress(NumericalFailure):
        information = linear_hessian(fit, directions, expected=True).information[:size, :size].copy()
        step = Cholesky(information).solve(np.append(point.gradient[:count], fit.found.by_log_sd / 2)[:size])
        sd = at.family * max(1.0 + step[count:].sum(), 1.0 / heuristics.DWARFED) ** 0.5
        matrix = np.diag(at.variances) + directions.T.dot(step[:count])
        coordinates, x = coordinates.nearest(matrix if axes is None else axes.dot(matrix).dot(axes.T), sd, at.coef)
        surface = Surface(surface.problem, coordinates, surface.objective, Free.VARIANCES, x)
        if (ahead := surface.at_origin(LOOSE, point.state)).value > point.value:
            return surface, ahead
    return None


def _warm_start_on_sample(problem: Problem) -> WarmStart | None:
    """For a large model. With several parameters in the family a search is long, and a smaller sample pays."""
    data, has_several = problem.data, _has_several_parameters(problem)
    stride = min(len(data.chunks) // (1 if has_several else heuristics.SAMPLE_BLOCKS), heuristics.MOST_STRIDE)
    if stride < heuristics.LEAST_STRIDE or problem.is_linear or data.solver.name != "dense":
        return None
    sample = replace(data, chunks=data.chunks[stride // 2 * has_several :: stride])
    objective = at_joint_mode(problem, over_coef=True, sample=sample)
    surface = Surface(problem, problem.coordinates, objective, Free.VARIANCES, problem.start)
    with suppress(NumericalFailure):
        point = surface.at_origin(LOOSE, zero_effects(data, problem.screened.glm.coef))
        search = bfgs(Search(surface, point, np.diag(surface.variance_information(point))), heuristics.ROUGH)
        (surface, point, information), measured = measure(search, np.arange(len(point.x)))
        guess, own = surface.variance_information(point), information.diagonal()
        correction = np.diag(np.where(own > 0, np.clip(own / guess, 0.1, 10.0), 1.0))
        if has_several:  # they trade off against each other. A sample that leaves one in doubt may have let it run off
            family = slice(surface.coordinates.first_family, None)
            if Cholesky(information[family, family].copy()).inverse.diagonal().max() > heuristics.VAGUE**2:
                return None
            correction[family, family] = (information / np.sqrt(np.outer(guess, guess)))[family, family]
        if not surface.has_run_away(point):
            x, effects = surface.whole(point.x, point.parameters.coef), point.state.effects
            return WarmStart(surface.coordinates, x, effects, correction, measured.coef_slopes)
    return None


def _has_several_parameters(problem: Problem) -> bool:
    return len(problem.screened.glm.family) > 1


def joint_mode_at_start(problem: Problem, warm: WarmStart | None = None) -> tuple[Mode, Floats]:
    """The joint mode for moderate variances or those of `warm`, and the information that h has on β there."""
    at = problem.coordinates.parameters(problem.start) if warm is None else warm.coordinates.parameters(warm.x)
    mode = mode_of(
        problem.data, problem.offset, at, LOOSE, warm.effects if warm else zero_effects(problem.data, at.coef)
    )
    return mode, Cholesky(mode.schur.coef_covariance.copy()).inverse


def initial_search(problem: Problem) -> Search:
    """A search of p_u(h) in all the parameters, from the joint mode."""
    warm = _warm_start_on_sample(problem) if _has_several_parameters(problem) else None
    mode, of_coef = joint_mode_at_start(problem, warm)
    coordinates, x = (problem.coordinates, problem.start) if warm is None else (warm.coordinates, warm.x)
    x = np.concatenate((x[: coordinates.first_coef], mode.coef))
    guess, effects = variance_information(problem, coordinates, coordinates.parameters(x), mode), mode.effects
    del mode  # it is large
    surface = Surface(problem, coordinates, marginal_laplace(problem), Free.ALL, x)
    point = surface.at_origin(LOOSE, effects)
    of_variances = coordinates.information(x, point.parameters, point.evaluation.by_covariance, guess)
    if warm is None:
        return _measure_curvature(Search(surface, point, block_diagonal(np.diag(of_variances), of_coef)))
    residual = np.eye(len(x))  # takes a step to that in θ, and that in β less what follows from θ's
    residual[coordinates.first_coef :, : coordinates.first_coef] = -warm.coef_slopes
    return Search(surface, point, residual.T @ block_diagonal(warm.information(of_variances), of_coef) @ residual)


def quadrature_search(problem: Problem, nodes: int) -> Search:
    """A search of the quadrature likelihood, from `laplace_lead`."""
    lead = laplace_lead(problem)
    objective = marginal_quadrature(problem, nodes)
    surface = Surface(problem, lead.surface.coordinates, objective, Free.ALL, lead.point.x)
    return Search(surface, surface.at_origin(LOOSE, lead.point.state), lead.information)


def laplace_lead(problem: Problem) -> Search:
    """A start for a costlier likelihood: Laplace's peak, if that is at moderate variances.

    Otherwise it is no guide: it may be a false peak, and take the other factors with it.
    """
    if problem.is_quadratic:
        return _linear_lead(problem)
    first = initial_search(problem)
    coordinates, at = first.surface.coordinates, first.point.parameters
    largest = np.full(coordinates.effects, problem.scales.variance * heuristics.LEADING_SD**2)
    largest[0] = problem.scales.variance
    cap = coordinates.capped(largest, at)
    peak = bfgs(first._replace(surface=replace(first.surface, cap=cap)), heuristics.ROUGH)
    return _measure_curvature(peak) if (peak.point.x < cap).all() else first


def _linear_lead(problem: Problem) -> Search:
    """Laplace's method is then exact. The coefficients' information is taken at its peak, as it varies with 1/σ²."""
    peak = bfgs(variance_search(problem, at_joint_mode(problem, over_coef=False)), heuristics.ROUGH)
    surface, point, information = peak
    assert point.evaluation.coef_covariance is not None
    of_coef = Cholesky(point.evaluation.coef_covariance.copy()).inverse
    x = surface.whole(point.x, point.parameters.coef)
    surface = Surface(problem, surface.coordinates, marginal_laplace(problem), Free.ALL, x)
    return Search(surface, surface.at_origin(LOOSE, point.state), block_diagonal(information, of_coef))


def with_far_peak(search: Search) -> Search:
    """The search that leads to the higher of p_u(h)'s two peaks.

    When few groups have an event, Laplace's approximation has a second peak at a huge σ and a tiny rate. It is an
    artefact, but often the maximum, which is what `agh1` is defined to be.
    """
    problem = search.surface.problem
    side, eventful = _rare_side(problem)
    if not side:
        return search
    near = bfgs(search, heuristics.ROUGH)
    surface, at = near.surface, near.point.parameters
    if at.covariance.variances[0] > heuristics.FAR_SD**2 / 4:
        return near
    x = near.point.x.copy()
    x[0] = np.log1p(heuristics.FAR_SD**2 / problem.noise[0])
    constant = constant_coef(problem.screened.sample.X)
    x[surface.coordinates.first_coef :][: len(constant)] -= side * heuristics.FAR_SHIFT * constant
    with suppress(NumericalFailure):
        point = surface(x, LOOSE, near.point.state.effects)
        if point.value + heuristics.FAR_MARGIN * eventful > near.point.value:
            far = bfgs(_measure_curvature(near._replace(point=point)), heuristics.ROUGH)
            if far.point.value > near.point.value:
                return far
    return near


def _rare_side(problem: Problem) -> tuple[int, int]:
    """1 if few groups have an event, −1 if few have a failure, and otherwise 0; and how many groups do."""
    data = problem.fixed_coef.data
    (y, trials, _), starts = data.response, data.layout.starts
    if data.layout.Z_group is not None or not (data.family.is_discrete or data.family.takes_times):
        return 0, 0
    starts = starts[:-1][starts[1:] > starts[:-1]]
    for side in (1, -1) if data.family.takes_trials else (1,):
        eventful = np.count_nonzero(np.add.reduceat(y if side > 0 else trials - y, starts))
        if eventful < heuristics.RARE_SHARE * len(starts):
            return side, int(eventful)
    return 0, 0


def _measure_curvature(search: Search) -> Search:
    """If it is not that of a peak, keep what it says of the variances and the first coefficient.

    With rare events the variances trade off closely against the intercept. Given those, the other coefficients'
    curvature is about that of h, which the search's own information holds. With correlated effects, and for a family's
    parameters, the differences would cost more evaluations than they save.
    """
    if search.point.parameters.covariance.axes is not None:
        return recentre(search, at_end=False) or search
    guess, coordinates = search.information, search.surface.coordinates
    count = min(coordinates.first_coef + 1, len(search.point.x))
    axes = np.delete(np.arange(count), slice(coordinates.first_family, coordinates.first_coef))
    (surface, point, information), measured = measure(search, axes)
    if measured.curvature is not None:
        with suppress(NumericalFailure):
            Cholesky(information.copy())
            return Search(surface, point, information)
    information[:count, :count] = positive_definite(information[:count, :count])

    def explained(matrix: Floats) -> Floats:
        return matrix[count:, :count] @ np.linalg.solve(matrix[:count, :count], matrix[:count, count:])

    information[count:, count:] = guess[count:, count:] - explained(guess) + explained(information)
    return Search(surface, point, information)
