"""A bounded quasi-Newton search that spends few evaluations, and judges convergence in standard errors.

The decrement gᵀI⁻¹g, with I minus the Hessian, is the squared distance to the optimum in standard errors. Unlike a
tolerance on the value or the gradient, it means the same for a hundred rows and for ten million.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hlik.core.dense import Cholesky, NumericalFailure
from hlik.core.rows import Parameters
from hlik.estimators import steps
from hlik.estimators.surface import Point, Surface
from hlik.model import Floats, Mask

CLOSE = 1e-7  # the decrement at which the search stops; a last Newton step then leaves about its square
CONVERGED = 1e-5  # the decrement that the measured Hessian must confirm
TIGHT, LOOSE = 1e-13, 1e-2  # the range of the inner problems' tolerance
DIFFERENCE = 3e-4  # the step for differencing gradients, in standard errors
MAX_STEPS = 200
MAX_RESTARTS = 3
MAX_BACKTRACKS = 12


class Search(NamedTuple):
    surface: Surface
    point: Point
    information: Floats  # minus the Hessian, as far as it is known


class Optimum(NamedTuple):
    parameters: Parameters
    value: float
    covariance: Floats  # of x; zero for a coordinate at its bound, and NaN if the Hessian is not negative definite
    coef_slopes: Floats  # dβ/dx
    curvature: Floats | None  # as from `Surface.curvature`
    converged: bool


class Measured(NamedTuple):
    search: Search
    coef_slopes: Floats
    curvature: Floats | None


def climb(search: Search, close: float = CLOSE) -> Search:
    """BFGS on the coordinates that are not pressed against a bound. Early inner problems are solved loosely."""
    surface = search.surface
    with suppress(NumericalFailure):  # `confirm` will find that the last good point is no optimum
        for _ in range(MAX_STEPS):
            point, step = search.point, newton_step(search)
            decrement = float(point.gradient.dot(step))
            if not abs(decrement) < np.inf:
                break
            if decrement >= close:
                ahead = _line_search(surface, point, step, decrement)
                information = steps.damped_bfgs(search.information, ahead.x - point.x, point.gradient - ahead.gradient)
                search = Search(surface, ahead, information)
            elif point.tolerance > max(close, TIGHT):
                search = search._replace(point=surface(point.x, inner_tolerance(decrement)))
            else:
                break
    return search


def confirm(search: Search) -> Optimum:
    """Measure the Hessian where `climb` ended, and check the answer against it. If it fails, climb on from there."""
    surface = search.surface
    for restart in range(MAX_RESTARTS):
        if restart:
            search = climb(search._replace(information=positive_definite(search.information)))
        point, size, curvature = search.point, len(search.point.x), None
        coef_slopes = np.zeros((len(point.parameters.coef), size))
        try:
            point = _tightly(surface, point)
            # On a bound, a gradient that is no more than the search's own error does not pull away from it.
            pulled = point.gradient**2 > CLOSE * np.abs(search.information.diagonal())
            inside = is_inside(surface, point) & (pulled | (point.x > surface.lower))
            search, coef_slopes, curvature = measure(search._replace(point=point), inside.nonzero()[0])
            covariance = Cholesky(steps.cut_off(search.information, inside)).inverse * inside
        except NumericalFailure:
            covariance = np.full((size, size), np.nan)
        step = covariance.dot(point.gradient)
        if (decrement := point.gradient.dot(step)) < CONVERGED:
            at = point.parameters._replace(coef=point.parameters.coef + coef_slopes.dot(step))
            at = surface.parameters(steps.advance(point.x, step, 1.0, surface.lower, surface.upper), at)
            return Optimum(at, point.value + decrement / 2, covariance, coef_slopes, curvature, converged=True)
    return Optimum(point.parameters, point.value, covariance, coef_slopes, curvature, converged=False)


def measure(search: Search, axes: NDArray[np.intp]) -> Measured:
    """Minus the Hessian along `axes`: by formula if the criterion has one, and else by differences of the gradient.

    The search's own information sets the size of the differences, and fills the diagonal for the other axes. dβ/dx is
    given for the axes that were differenced.
    """
    surface, point, guess = search
    information, differenced = np.diag(guess.diagonal()), np.zeros(len(guess), dtype=bool)
    coef_slopes = np.zeros((len(point.parameters.coef), len(guess)))
    if (curvature := surface.curvature(point)) is not None:
        exact = curvature[surface.part, surface.part]
        unknown = np.isnan(exact)
        information, axes = np.where(unknown, information, exact), axes[unknown.diagonal()[axes]]
    for axis in axes.tolist():
        point = _tightly(surface, point)
        step = DIFFERENCE * min(guess[axis, axis] ** -0.5, surface.longest[axis])
        x = point.x.copy()
        x[axis] += step
        beside = surface(x, TIGHT)
        column = (point.gradient - beside.gradient) / step
        information[axis] = information[:, axis] = np.where(differenced, (column + information[axis]) / 2, column)
        coef_slopes[:, axis], differenced[axis] = (beside.parameters.coef - point.parameters.coef) / step, True
    return Measured(Search(surface, point, information), coef_slopes, curvature)


def _tightly(surface: Surface, point: Point) -> Point:
    return point if point.tolerance == TIGHT else surface(point.x, TIGHT)


def positive_definite(information: Floats) -> Floats:
    """The same matrix with each eigenvalue made positive, after scaling to a unit diagonal."""
    scale = np.sqrt(np.abs(information.diagonal()) + 1e-12 * np.abs(information).max() + 1e-30)
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    return (vectors * np.maximum(np.abs(values), 1e-6)) @ vectors.T * np.outer(scale, scale)


def newton_step(search: Search) -> Floats:
    surface, point, information = search
    return steps.bounded_newton(information, point.x, point.gradient, surface.lower, surface.upper)


def inner_tolerance(decrement: float) -> float:
    """For the evaluation after a step of this decrement. The last one must be tight, so try to foresee it."""
    return TIGHT if decrement < 1e4 * CLOSE else min(1e-4 * decrement, LOOSE)


def is_inside(surface: Surface, point: Point) -> Mask:
    return steps.is_inside(point.x, point.gradient, surface.lower, surface.upper)


def _line_search(surface: Surface, point: Point, step: Floats, slope: float) -> Point:
    """Go along `step`, and back off until the value has not fallen."""
    length, tolerance = steps.longest_fraction(step, surface.longest), inner_tolerance(slope)
    noise = 1e-11 * abs(point.value) + 1e-7 + point.tolerance
    for _ in range(MAX_BACKTRACKS):
        shrink = 0.25
        with suppress(NumericalFailure):
            ahead = surface(steps.advance(point.x, step, length, surface.lower, surface.upper), tolerance)
            gain = ahead.value - point.value
            if gain > -noise:
                return ahead
            shrink = max(0.1, 0.5 * length * slope / (length * slope - gain))  # the top of the parabola
        length *= shrink
    raise NumericalFailure("no step raises the criterion")
