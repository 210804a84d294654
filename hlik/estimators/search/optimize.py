"""A bounded quasi-Newton search that spends few evaluations, and judges convergence in standard errors.

Where the Hessian is about as cheap as an evaluation, it is Newton's method.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats, Integers, Mask
from hlik.core import heuristics, tolerances
from hlik.core.tolerances import CLOSE, LOOSE, TIGHT
from hlik.estimators.prepare.coordinates import Coordinates
from hlik.estimators.search import steps
from hlik.estimators.search.objectives import State
from hlik.estimators.search.surface import Free, Point, Surface
from hlik.jit.cholesky import Cholesky, NumericalFailure


class Search(NamedTuple):
    surface: Surface
    point: Point
    information: Floats  # minus the Hessian, as far as it is known


class Measurements(NamedTuple):
    """What `measure` learns beside the Hessian."""

    curvature: Floats | None  # as from `Surface.curvature`
    # Derivatives by the coordinates that were differenced: of the joint mode's β, and of its covariance if asked for.
    coef_slopes: Floats
    covariance_slopes: Floats | None = None
    # For a search in β alone by the iterative solver: `Surface.held_gradient` in the first row, then its slopes by β.
    by_held: Floats | None = None


class MonteCarlo(NamedTuple):
    """How far each batch of probes is from their mean, scaled so that the sum of squares is the mean's variance."""

    x: Floats  # batches × all the coordinates
    loglik: Floats
    of_effects: float  # the largest relative error of a random effect's SE


@dataclass(frozen=True, kw_only=True, eq=False)
class Optimum:
    coordinates: Coordinates
    x: Floats  # all of them
    value: float
    covariance: Floats  # of the free ones; zero for one at its bound, and NaN if the Hessian is not negative definite
    converged: bool
    flat: Mask  # the free coordinates that a direction without curvature moves
    state: State
    coef_covariance: Floats | None  # as from `Evaluation`
    measured: Measurements
    search: Search | None  # where it ended, if the solver is iterative
    monte_carlo: MonteCarlo | None = None
    unknown_smooths: tuple[int, ...] = ()  # those whose variance ran away, or has no curvature


def bfgs(search: Search, close: float = CLOSE) -> Search:
    """BFGS on the coordinates that are not pressed against a bound. Early inner problems are solved loosely."""
    with suppress(NumericalFailure):  # `check_hessian` will find that the last good point is no optimum
        checked, finest = False, search.surface.problem.data.solver.finest
        close = max(close, min(close, CLOSE) * search.surface.slack, 100 * finest)
        for _ in range(heuristics.MAX_SEARCH_STEPS):
            search = recentre(search, at_end=False) or search
            (surface, point, information), step = search, newton_step(search)
            decrement = float(point.gradient.dot(step))
            if not abs(decrement) < np.inf:
                break
            if decrement >= close:
                search, checked = _step_along(search, step, decrement), False
            elif point.tolerance > max(close, TIGHT):
                search = Search(
                    surface, surface(point.x, inner_tolerance(decrement, surface.slack), point.state), information
                )
            elif checked or (search := recentre(search, at_end=True) or search).point is point:
                break
            else:
                checked = True
    return search


def recentre(search: Search, *, at_end: bool) -> Search | None:
    """The search in better coordinates, if a covariance structure has any. Their curvature is guessed anew."""
    if (found := search.surface.recentred(search.point, at_end=at_end)) is None:
        return None
    surface, changed = found
    point, which = surface.at_origin(search.point.tolerance, search.point.state), changed.nonzero()[0]
    information = steps.cut_off(search.information, ~changed)
    information[which, which] = surface.variance_information(point)[which]
    return _with_formula(Search(surface, point, information))


def _with_formula(search: Search) -> Search:
    """With the exact information, if the point has a formula for it and the objective is concave there."""
    surface, point = search.surface, search.surface.with_hessian(search.point)
    if point.hessian is None:
        return search
    moving = is_inside(surface, point) & surface.matters(point.x)
    return Search(surface, point, steps.if_concave(point.hessian.information, search.information, moving))


def check_hessian(search: Search) -> Optimum:
    """Measure the Hessian where `bfgs` ended, and check the answer against it. If it fails, search on from there.

    An objective that is flat in some direction has no one optimum. Differences can hide that, so a Hessian that is
    nearly singular is measured again, closer to the optimum and by central differences.
    """
    size, careful, converged = len(search.point.x), False, False
    measured = Measurements(curvature=None, coef_slopes=np.zeros((len(search.point.parameters.coef), size)))
    for restart in range(heuristics.MAX_RESTARTS):
        if restart:
            search = search._replace(information=positive_definite(search.information))
            search = bfgs(search, TIGHT if careful else CLOSE)
        covariance, inside, flat = np.full((size, size), np.nan), np.zeros(size, dtype=bool), np.zeros(size, dtype=bool)
        with suppress(NumericalFailure):
            search = search._replace(point=_tightly(search.surface, search.point))
            inside = _off_the_boundary(search)
            search, measured = measure(search, inside.nonzero()[0], central=careful)
            covariance = Cholesky(steps.cut_off(search.information, inside)).inverse * inside
        surface, point, information = search
        step, variances = covariance.dot(point.gradient), slice(surface.coordinates.first_coef - surface.part.start)
        decrement = point.gradient.dot(step)
        inflation, vagueness = steps.conditioning(information[variances, variances], covariance[variances, variances])
        if surface.has_lost_a_part(information):
            flat = np.abs(information.diagonal()) < tolerances.RUNAWAY_SE**-2
            break
        if not careful and not inflation < tolerances.DOUBTFUL_INFLATION:
            careful = True
        elif not inflation < tolerances.FLAT_INFLATION or vagueness > tolerances.FLAT_SE:
            flat = _flat_direction(information, inside)
        elif decrement < tolerances.CONVERGED * surface.slack:
            converged = True
            break
    x, coef, value = point.x, point.parameters.coef, point.value
    if converged and not (point.hessian and decrement < TIGHT):  # take the last Newton step too
        x, coef = steps.advance(x, step, 1.0, *surface.bounds), coef + measured.coef_slopes.dot(step)
        value += decrement / 2
    return Optimum(
        coordinates=surface.coordinates,
        x=surface.whole(x, coef),
        value=value,
        covariance=covariance,
        converged=converged,
        flat=flat,
        state=point.state,
        coef_covariance=point.evaluation.coef_covariance,
        measured=measured,
        search=None if surface.problem.data.solver.is_exact else search,
    )


def _off_the_boundary(search: Search) -> Mask:
    """On a bound, a gradient that is no more than the search's own error does not pull away from it."""
    surface, point, information = search
    pulled = point.gradient**2 > CLOSE * surface.slack * np.abs(information.diagonal())
    lower, upper = surface.edges
    return is_inside(surface, point) & (pulled | ((point.x > lower) & (point.x < upper))) & surface.matters(point.x)


def _flat_direction(information: Floats, inside: Mask) -> Mask:
    """The coordinates that take part in the direction of least curvature, if it has next to none."""
    cut = steps.cut_off(information, inside)
    if not cut.size or not np.isfinite(cut).all():
        return np.zeros(len(cut), dtype=bool)
    scale = np.sqrt(np.maximum(np.abs(cut.diagonal()), 1.0))
    values, vectors = np.linalg.eigh(cut / np.outer(scale, scale))
    return (np.abs(vectors[:, 0]) > 0.1) & (abs(values[0]) < 1.0 / tolerances.DOUBTFUL_INFLATION)


def measure(search: Search, axes: Integers, *, central: bool = False) -> tuple[Search, Measurements]:
    """Minus the Hessian along `axes`: by formula if the objective has one, and else by differences of the gradient.

    The search's own information sets the size of the differences, and fills the diagonal for the other axes.
    """
    surface, point, guess = search
    if (point := surface.with_hessian(point)).hessian is not None:
        return _measure_by_formula(Search(surface, point, guess), axes)
    size, p = len(guess), len(point.parameters.coef)
    information, differenced = np.diag(guess.diagonal()), np.zeros(size, dtype=bool)
    coef_slopes, covariance_slopes = (
        np.zeros((p, size)),
        np.zeros((size, p, p)) if surface.free is Free.VARIANCES else None,
    )
    if (curvature := surface.curvature(point)) is not None:
        exact = curvature[surface.part, surface.part]
        unknown = np.isnan(exact)
        information, axes = np.where(unknown, information, exact), axes[unknown.diagonal()[axes]]
    by_held = None
    if surface.free is Free.COEF and not surface.problem.data.solver.is_exact:
        by_held = np.vstack([surface.held_gradient(point), np.zeros((size, surface.coordinates.first_coef))])
    lower, upper = surface.edges
    for axis in axes.tolist():
        point = _tightly(surface, point)
        step = tolerances.DIFFERENCE * surface.slack**0.5 * min(abs(guess[axis, axis]) ** -0.5, surface.longest[axis])
        if point.x[axis] + step > upper[axis]:
            step = -step
        ahead, behind = _beside(surface, point, axis, step), point
        if central and lower[axis] <= point.x[axis] - step <= upper[axis]:
            behind, step = _beside(surface, point, axis, -step), 2 * step
        column = (behind.gradient - ahead.gradient) / step
        information[axis] = information[:, axis] = np.where(differenced, (column + information[axis]) / 2, column)
        coef_slopes[:, axis], differenced[axis] = (ahead.parameters.coef - behind.parameters.coef) / step, True
        after, before = ahead.evaluation.coef_covariance, behind.evaluation.coef_covariance
        if covariance_slopes is not None and after is not None and before is not None:
            covariance_slopes[axis] = (after - before) / step
        if by_held is not None:
            by_held[1 + axis] = (surface.held_gradient(ahead) - surface.held_gradient(behind)) / step
        del ahead, behind  # their states are large
    measured = Measurements(
        curvature=curvature, coef_slopes=coef_slopes, covariance_slopes=covariance_slopes, by_held=by_held
    )
    return Search(surface, point, information), measured


def _measure_by_formula(search: Search, axes: Integers) -> tuple[Search, Measurements]:
    (surface, point, guess), fit = search, search.point.evaluation.linear
    assert point.hessian is not None and fit is not None
    (exact, coef_slopes, precision_slopes), wanted = point.hessian, np.zeros(len(guess), dtype=bool)
    wanted[axes], inverse = True, fit.found.inverse
    measured = Measurements(
        curvature=None,
        coef_slopes=coef_slopes.T * wanted,
        covariance_slopes=inverse
        @ precision_slopes[:, :-1, :-1]
        @ inverse
        * (-(fit.question.sd**2) * wanted[:, None, None]),
    )
    return Search(surface, point, np.where(wanted | wanted[:, None], exact, np.diag(guess.diagonal()))), measured


def _beside(surface: Surface, point: Point, axis: int, step: float) -> Point:
    x = point.x.copy()
    x[axis] += step
    return surface(x, TIGHT, point.state)


def _tightly(surface: Surface, point: Point) -> Point:
    return point if point.tolerance == TIGHT else surface(point.x, TIGHT, point.state)


def positive_definite(information: Floats) -> Floats:
    """The same matrix with each eigenvalue made positive. It is scaled to a unit diagonal, so units do not matter."""
    scale = np.sqrt(np.abs(information.diagonal()))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    return (vectors * np.maximum(np.abs(values), 1e-6)) @ vectors.T * np.outer(scale, scale)


def newton_step(search: Search) -> Floats:
    surface, point, information = search
    return steps.bounded_newton(information, point.x, point.gradient, *surface.bounds)


def inner_tolerance(decrement: float, slack: float = 1.0) -> float:
    """For the evaluation after a step of this decrement. The last one must be tight, so try to foresee it."""
    return TIGHT if decrement < 1e4 * CLOSE * slack else min(1e-4 * decrement, LOOSE)


def is_inside(surface: Surface, point: Point) -> Mask:
    return steps.is_inside(point.x, point.gradient, *surface.bounds)


def _step_along(search: Search, step: Floats, slope: float) -> Search:
    """A line search that backs off until the value has not fallen, and then the update of the information."""
    surface, point, information = search
    length, tolerance = steps.longest_fraction(step, surface.longest), inner_tolerance(slope, surface.slack)
    # With huge counts, the value is a small difference between the family's constant and the rest.
    noise = 1e-11 * abs(point.value) + 1e-14 * abs(surface.problem.data.constant) + 1e-7 + point.tolerance
    if not surface.problem.data.solver.is_exact:
        noise += tolerances.VALUE_NOISE * (1.0 + slope) ** 0.5
    for _ in range(heuristics.MAX_BACKTRACKS):
        shrink = 0.25
        with suppress(NumericalFailure):
            ahead = surface(steps.advance(point.x, step, length, *surface.bounds), tolerance, point.state)
            gain = ahead.value - point.value
            if gain > -noise:
                updated = steps.damped_bfgs(information, ahead.x, point.x, ahead.gradient, point.gradient)
                return _with_formula(Search(surface, ahead, updated))
            shrink = max(0.1, 0.5 * length * slope / (length * slope - gain))  # the top of the parabola
            if ((ahead.x == surface.bounds[0]) > (point.x == surface.bounds[0])).any():
                shrink = 0.5  # the fall may all come just before the bound
            del ahead  # its state is large
        length *= shrink
    raise NumericalFailure("no step raises the criterion")
