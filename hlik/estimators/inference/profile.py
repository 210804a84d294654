"""Profile-likelihood intervals: the values of a parameter at which the likelihood, maximized over the rest, is within
z²/2 of its maximum.

A parameter ψ need not be a coordinate of the search. So ℓ − ½μ(ψ − c)² is maximized instead, for a large μ. Wherever
that ends is a point of the profile, with the slope μ(ψ − c). Newton's method then solves ζ(ψ) = z for the root
ζ = √(2(ℓ̂ − ℓ)), which is nearly linear. Each search starts where the last ended, with all that it learnt.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats
from hlik.core import heuristics, tolerances
from hlik.core.parameters import Parameters
from hlik.errors import InputError, did_you_mean
from hlik.estimators.inference.bartlett import bartlett_factors
from hlik.estimators.inference.quantities import FamilyParameter, Quantity, quantities
from hlik.estimators.inference.two_stage import two_stage_likelihood
from hlik.estimators.prepare.coordinates import block_diagonal
from hlik.estimators.prepare.problem import Problem
from hlik.estimators.search.by_level import quadrature_by_level
from hlik.estimators.search.estimates import Estimate
from hlik.estimators.search.objectives import Evaluation, Objective, State, marginal_laplace, marginal_quadrature
from hlik.estimators.search.optimize import Search, bfgs, measure, newton_step, positive_definite
from hlik.estimators.search.steps import cut_off
from hlik.estimators.search.surface import Free, Surface
from hlik.jit.cholesky import Cholesky
from hlik.solution import Criterion, Integration
from hlik.support import find_estimator

Interval = tuple[float, float]


def intervals_around(
    problem: Problem,
    found: Estimate,
    method: str,
    z: float,
    names: Iterable[str] | None,
    of_separated: Callable[[str], Interval],
) -> dict[str, Interval]:
    """The estimate need not be the likelihood's maximum.

    The intervals of `pagh` have Bartlett's factors, and are stretched to hold its estimate.
    """
    estimator = find_estimator(method)
    two_stage, penalized = estimator.is_two_stage, estimator.is_penalized
    every = quantities(problem, found.coordinates, found.parameters)
    wanted = list(every if names is None else names)
    for name in wanted:
        if name not in every:
            raise InputError(f"The model has no parameter {name!r}. {did_you_mean(str(name), every)}")
    top, intervals = _maximum(problem, found, two_stage=two_stage), {}
    bartlett = bartlett_factors(problem, found) if penalized and problem.factors else {}

    def interval(name: str) -> Interval:
        if name not in intervals:
            quantity = every[name]
            if quantity is None:
                intervals[name] = of_separated(name)
            elif any(interval(sd)[0] == 0 for sd in quantity.sds):
                intervals[name] = quantity.range  # with an SD at zero, any correlation fits
            else:
                limits = [_limit(top, quantity, side, z * math.sqrt(bartlett.get(name, 1.0))) for side in (-1, 1)]
                if penalized:
                    own = quantity(found.parameters).value
                    limits = [min(limits[0], own), max(limits[1], own)]  # in this order a NaN stays
                low, high = map(quantity.reported, limits)
                intervals[name] = (high, low) if high < low else (low, high)
        return intervals[name]

    return {name: interval(name) for name in wanted}


def _likelihood(problem: Problem, criterion: Criterion) -> Objective:
    if criterion.integration is Integration.BY_LEVEL and (by_level := quadrature_by_level(problem)):
        return by_level
    if criterion.nodes and problem.factors and not problem.is_quadratic:
        return marginal_quadrature(problem, criterion.nodes)
    return marginal_laplace(problem)


def _maximum(problem: Problem, found: Estimate, *, two_stage: bool) -> Search:
    known = found.covariance.diagonal() > 0
    if not found.converged:
        raise InputError("The fit did not converge, so its likelihood has no maximum to profile from.")
    covariance, first_coef = found.covariance, found.coordinates.first_coef
    if two_stage and problem.model.distribution.is_orthogonal:  # each stage has its own curvature
        covariance = block_diagonal(covariance[:first_coef, :first_coef], covariance[first_coef:, first_coef:])
    information = Cholesky(cut_off(covariance, known)).inverse
    if two_stage:
        objective = two_stage_likelihood(problem, found, information[first_coef:, first_coef:].copy())
    else:
        objective = _likelihood(problem, found.criterion)
    surface = Surface(problem, found.coordinates, objective, Free.ALL, found.x, _cap(problem, found))
    point, on_boundary = surface.at_origin(tolerances.TIGHT, found.state), (~known).nonzero()[0]
    information[on_boundary, on_boundary] = surface.variance_information(point)[on_boundary]
    search = bfgs(Search(surface, point, information), tolerances.CONVERGED)
    if search.point is point and not two_stage:  # the estimate is the maximum, and its covariance the inverse Hessian
        return search
    x = search.point.x
    lower, upper = search.surface.edges
    inside = (x > lower) & (x < np.minimum(upper, search.surface.cap)) & search.surface.matters(x)
    # Each difference costs an evaluation. Given the variances, the fit already has about the curvature in β.
    later = slice(first_coef + 1, None)
    there, measured = measure(search, inside[: later.start].nonzero()[0])
    kept = there.information * (np.outer(inside, inside) | np.eye(len(inside), dtype=bool))
    if measured.curvature is None:
        kept[later, later] = search.information[later, later]
    return there._replace(information=positive_definite(kept))


def _cap(problem: Problem, found: Estimate) -> Floats | float:
    """Upper bounds for the variances under quadrature by level, whose cost grows with them."""
    if found.criterion.integration is not Integration.BY_LEVEL:
        return math.inf
    coordinates, at = found.coordinates, found.parameters
    return coordinates.capped(np.full(coordinates.effects, _huge_variance(problem, at)), at)


def _huge_variance(problem: Problem, at: Parameters) -> float:
    """One that is far beyond both a moderate variance and these."""
    return max(problem.scales.variance * tolerances.UNBOUNDED_SD**2, 16 * at.covariance.variances.max(initial=0.0))


class _Runaway(Exception):
    """The likelihood is above its supposed maximum at a huge variance, so it excludes nothing in this direction.

    With one event, the restricted likelihood has a local maximum and then grows with the SDs without bound.
    """


def _is_unbounded(search: Search, quantity: Quantity, side: int) -> bool:
    """Whether a point inside the interval has an SD at its upper bound, and ψ on this side of zero.

    The effects then decide each outcome alone, so multiplying all SDs and coefficients leaves the likelihood as it is.
    """
    point = search.point
    if isinstance(quantity, FamilyParameter) or not search.surface.has_run_away(point):
        return False
    return side * quantity(point.parameters).value > 0


class _ProfilePoint(NamedTuple):
    distance: float  # of ψ from the estimate
    root: float  # ζ
    slope: float  # of ζ, by the distance
    search: Search
    centre: float  # c
    stiffness: float  # μ


def _limit(top: Search, quantity: Quantity, side: int, z: float) -> float:
    """ψ at one limit. It is the end of ψ's range if the likelihood is still high there, and NaN if the search fails."""
    estimate, slopes = _slopes(top, quantity)
    end = quantity.range[side > 0]
    room, se = side * (end - estimate), math.sqrt(slopes @ Cholesky(top.information.copy()).solve(slopes))
    if room <= 1e-7 or _is_unbounded(top, quantity, side):
        return end
    se = min(se, quantity.longest_step) or quantity.longest_step
    stiffness = heuristics.PROFILE_STIFFNESS / se**2
    inside = latest = _ProfilePoint(distance=0.0, root=0.0, slope=1.0 / se, search=top, centre=estimate, stiffness=0.0)
    beyond, distance = math.inf, min(z * se, quantity.longest_step)
    for _ in range(heuristics.MAX_PROFILE_STEPS):
        # Aim past the distance by what the likelihood will pull back; and past the end, to be pressed against it.
        target = distance if distance < room or beyond < math.inf else room + se / 10
        aim = target + z * max(latest.slope, 0.0) / stiffness
        try:
            found = _profile_point(top, latest, quantity, stiffness, estimate, side, aim)
        except _Runaway:
            return end
        if found is None:
            distance, latest = (distance + inside.distance) / 2, inside
            continue
        previous, latest, left = latest, found, max(room - found.distance, 0.0)
        is_level = abs(found.slope) * found.distance < tolerances.PROFILE
        is_infinite = is_level and quantity.has_run_off(found.search.point.parameters)
        if found.root < z and (is_infinite or _is_unbounded(found.search, quantity, side)):
            return end
        if found.root < z and left < se / 20 and found.root + 2 * max(found.slope, 0.0) * left < z:
            return end
        step = (z - found.root) / found.slope if found.slope > 0 else math.copysign(math.inf, z - found.root)
        if abs(z - found.root) < tolerances.PROFILE and abs(step) < max(se, found.distance) / 20:
            bend = (found.slope - previous.slope) / (found.distance - previous.distance or math.inf)
            correction = max(min(0.5 * bend * step / found.slope, 0.5), -0.5)
            distance = found.distance + step * (1 - correction)
            return estimate + side * distance if distance < room else end
        if abs(found.distance - distance) > (beyond - inside.distance) / 4:
            stiffness *= 4  # where ℓ is convex, a weak penalty slides past the aim
        inside, beyond = (found, beyond) if found.root < z else (inside, found.distance)
        if beyond - inside.distance < 1e-4 * se:  # the profile jumps here, from one local maximum to another
            return estimate + side * beyond
        if inside.distance > tolerances.UNBOUNDED * se:
            return end
        distance = min(
            found.distance + step, inside.distance + min(3 * max(inside.distance, se), quantity.longest_step)
        )
        if not inside.distance < distance < beyond:
            distance = (inside.distance + beyond) / 2
    return math.nan


def _slopes(search: Search, quantity: Quantity) -> tuple[float, Floats]:
    """ψ, and its gradient in the search's coordinates."""
    point = search.point
    psi = quantity(point.parameters)
    return psi.value, search.surface.coordinates.gradient(
        point.x, point.parameters, psi.by_covariance, psi.by_log_family, psi.by_coef
    )


def _profile_point(
    top: Search, start: _ProfilePoint, quantity: Quantity, stiffness: float, estimate: float, side: int, aim: float
) -> _ProfilePoint | None:
    likelihood, centre = top.surface.objective, estimate + side * aim
    huge = _huge_variance(top.surface.problem, top.point.parameters)

    def penalized(at: Parameters, tolerance: float, state: State) -> Evaluation:
        found, psi = likelihood(at, tolerance, state), quantity(at)
        if found.value > top.point.value and (at.covariance.variances > huge).any():
            raise _Runaway
        force = stiffness * (centre - psi.value)
        return Evaluation(
            value=found.value - force * (centre - psi.value) / 2,
            by_covariance=found.by_covariance + force * psi.by_covariance,
            by_log_family=found.by_log_family + force * psi.by_log_family,
            by_coef=found.by_coef + force * psi.by_coef,
            coef=found.coef,
            state=found.state,
            restricted=found.restricted,
        )

    # Only the penalty differs at the last point, so it needs no new evaluation.
    (surface, point, information), (value, slopes) = start.search, _slopes(start.search, quantity)
    gap, old_gap = centre - value, start.centre - value
    point = point._replace(
        value=point.value - 0.5 * (stiffness * gap**2 - start.stiffness * old_gap**2),
        gradient=point.gradient + (stiffness * gap - start.stiffness * old_gap) * slopes,
    )
    information = information + (stiffness - start.stiffness) * np.outer(slopes, slopes)
    search = Search(replace(surface, objective=penalized), point, information)
    search = bfgs(search, tolerances.PROFILE_DECREMENT)
    step, (value, slopes) = newton_step(search), _slopes(search, quantity)
    decrement, value = search.point.gradient.dot(step), value + slopes.dot(step)
    if not decrement < 10 * tolerances.PROFILE_DECREMENT:
        return None
    loglik = search.point.value + 0.5 * (decrement + stiffness * (centre - value) ** 2)
    root = math.sqrt(max(2 * (top.point.value - loglik), 0.0))
    slope = side * stiffness * (centre - value) / root if root else 0.0
    return _ProfilePoint(
        distance=side * (value - estimate), root=root, slope=slope, search=search, centre=centre, stiffness=stiffness
    )
