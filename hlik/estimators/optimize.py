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
from hlik.estimators.surface import Point, Surface
from hlik.model import Floats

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
    converged: bool


def climb(search: Search, close: float = CLOSE) -> Search:
    """BFGS on the coordinates that are not pressed against a bound. Early inner problems are solved loosely."""
    surface = search.surface
    with suppress(NumericalFailure):  # `confirm` will find that the last good point is no optimum
        for _ in range(MAX_STEPS):
            point, step = search.point, newton_step(search)
            decrement = float(point.gradient.dot(step))
            if decrement >= close:
                ahead = _line_search(surface, point, step, inner_tolerance(decrement))
                search = Search(
                    surface, ahead, _update(search.information, ahead.x - point.x, point.gradient - ahead.gradient)
                )
            elif point.tolerance > max(close, TIGHT):
                search = search._replace(point=surface(point.x, inner_tolerance(decrement)))
            else:
                break
    return search


def confirm(search: Search) -> Optimum:
    """Measure the Hessian where `climb` ended, and check the answer against it. If it fails, climb on from there."""
    surface, bounds = search.surface, search.surface.coordinates
    for restart in range(MAX_RESTARTS):
        if restart:
            search = climb(search._replace(information=positive_definite(search.information)))
        point, size = search.point, len(search.point.x)
        coef_slopes = np.zeros((len(point.parameters.coef), size))
        try:
            point = point if point.tolerance == TIGHT else surface(point.x, TIGHT)
            # On a bound, a gradient that is no more than the search's own error does not pull away from it.
            pulled = point.gradient**2 > CLOSE * np.abs(search.information.diagonal())
            inside = is_inside(surface, point) & (pulled | (point.x > bounds.lower))
            information, coef_slopes = measure(search._replace(point=point), inside.nonzero()[0])
            search = Search(surface, point, information)
            covariance = Cholesky(_held(information, inside)).inverse * inside
        except NumericalFailure:
            covariance = np.full((size, size), np.nan)
        step = covariance @ point.gradient
        if (decrement := point.gradient @ step) < CONVERGED:
            at = point.parameters._replace(coef=point.parameters.coef + coef_slopes @ step)
            at = bounds.parameters(np.clip(point.x + step, bounds.lower, bounds.upper), at)
            return Optimum(at, point.value + decrement / 2, covariance, coef_slopes, converged=True)
    return Optimum(point.parameters, point.value, covariance, coef_slopes, converged=False)


def measure(search: Search, axes: NDArray[np.intp]) -> tuple[Floats, Floats]:
    """Minus the Hessian, and dβ/dx, along `axes`, by differences of the exact gradient at a tightly solved point.

    The search's own information sets the size of the steps, and fills the diagonal for the other axes.
    """
    surface, point, guess = search
    measured, others = np.diag(guess.diagonal()), np.ones(len(guess), dtype=bool)
    coef_slopes = np.zeros((len(point.parameters.coef), len(guess)))
    for axis in axes:
        step = DIFFERENCE * min(guess[axis, axis] ** -0.5, surface.coordinates.longest[axis])
        x = point.x.copy()
        x[axis] += step
        beside = surface(x, TIGHT)
        measured[:, axis], others[axis] = (point.gradient - beside.gradient) / step, False
        coef_slopes[:, axis] = (beside.parameters.coef - point.parameters.coef) / step
    return (measured + measured.T) * np.where(others[:, None] == others, 0.5, 1.0), coef_slopes


def positive_definite(information: Floats) -> Floats:
    """The same matrix with each eigenvalue made positive, after scaling to a unit diagonal."""
    scale = np.sqrt(np.abs(information.diagonal()) + 1e-12 * np.abs(information).max() + 1e-30)
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    return (vectors * np.maximum(np.abs(values), 1e-6)) @ vectors.T * np.outer(scale, scale)


def newton_step(search: Search) -> Floats:
    """The step to the quadratic model's maximum. A coordinate that would cross its bound stops there, and is held."""
    surface, point, information = search
    bounds, moving, step = surface.coordinates, is_inside(surface, point), np.zeros(len(point.x))
    least, most = bounds.lower - point.x, bounds.upper - point.x
    while True:
        step = np.where(moving, 0.0, step)
        step += Cholesky(_held(information, moving)).solve((point.gradient - information.dot(step)) * moving)
        allowed = np.minimum(np.maximum(step, least), most)
        if not len(crossing := (allowed != step).nonzero()[0]):
            return step
        first = crossing[(allowed[crossing] / step[crossing]).argmin()]
        step[first], moving[first] = allowed[first], False


def _held(information: Floats, moving: NDArray[np.bool_]) -> Floats:
    """A copy in which the coordinates that do not move are cut off from the rest, with a diagonal of one."""
    cut = information * (moving[:, None] & moving)
    cut.flat[:: len(cut) + 1] += ~moving
    return cut


def inner_tolerance(decrement: float) -> float:
    """For the evaluation after a step of this decrement. The last one must be tight, so try to foresee it."""
    return TIGHT if decrement < 1e4 * CLOSE else min(1e-4 * decrement, LOOSE)


def is_inside(surface: Surface, point: Point) -> NDArray[np.bool_]:
    """False for a coordinate that the gradient presses against its bound."""
    bounds, x, gradient = surface.coordinates, point.x, point.gradient
    return x != np.where(gradient > 0, bounds.upper, bounds.lower)


def _line_search(surface: Surface, point: Point, step: Floats, tolerance: float) -> Point:
    """Go along `step`, and back off until the value has not fallen."""
    bounds, slope = surface.coordinates, point.gradient @ step
    length = min(1.0, min(bounds.longest / np.abs(step)))
    noise = 1e-11 * abs(point.value) + 1e-7 + point.tolerance
    for _ in range(MAX_BACKTRACKS):
        shrink = 0.25
        x = point.x + length * step
        x = np.where(x < bounds.lower + 1e-14, bounds.lower, np.where(x > bounds.upper - 1e-12, bounds.upper, x))
        with suppress(NumericalFailure):
            ahead = surface(x, tolerance)
            gain = ahead.value - point.value
            if gain > -noise:
                return ahead
            shrink = max(0.1, 0.5 * length * slope / (length * slope - gain))  # the top of the parabola
        length *= shrink
    raise NumericalFailure("no step raises the criterion")


def _update(information: Floats, step: Floats, change: Floats) -> Floats:
    """BFGS with Powell's damping, which stays positive definite where the criterion is not concave."""
    predicted = information @ step
    expected, observed = step @ predicted, step @ change
    if not expected > 0:
        return information
    if observed < 0.2 * expected:
        weight = 0.8 * expected / (expected - observed)
        change = weight * change + (1 - weight) * predicted
    return information + change[:, None] * (change / step.dot(change)) - predicted[:, None] * (predicted / expected)
