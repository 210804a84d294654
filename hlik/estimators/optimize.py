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
    for _ in range(MAX_STEPS):
        point, step = search.point, newton_step(search)
        decrement = float(point.gradient @ step)
        if decrement < close:
            if point.tolerance <= max(1e-2 * close, TIGHT):
                break
            search = search._replace(point=surface(point.x, inner_tolerance(decrement)))
            continue
        ahead = _line_search(surface, point, step, inner_tolerance(decrement))
        if ahead is None:
            break
        search = Search(surface, ahead, _update(search.information, ahead.x - point.x, point.gradient - ahead.gradient))
    return search


def confirm(search: Search) -> Optimum:
    """Measure the Hessian where `climb` ended, and check the answer against it. If it fails, climb on from there."""
    surface, bounds = search.surface, search.surface.coordinates
    for restart in range(MAX_RESTARTS):
        if restart:
            search = climb(search._replace(information=positive_definite(search.information)))
        point = search.point if search.point.tolerance == TIGHT else surface(search.point.x, TIGHT)
        inside = is_inside(surface, point)
        information, coef_slopes = measure(search._replace(point=point), np.flatnonzero(inside))
        search, covariance = Search(surface, point, information), np.zeros_like(information)
        try:
            covariance[np.ix_(inside, inside)] = Cholesky(information[np.ix_(inside, inside)]).inverse
        except NumericalFailure:
            covariance[:] = np.nan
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
    measured[np.ix_(axes, others)] = measured[np.ix_(others, axes)].T
    return (measured + measured.T) / 2, coef_slopes


def positive_definite(information: Floats) -> Floats:
    """The same matrix with each eigenvalue made positive, after scaling to a unit diagonal."""
    scale = np.sqrt(np.abs(information.diagonal()) + 1e-12 * np.abs(information).max() + 1e-30)
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    return (vectors * np.maximum(np.abs(values), 1e-6)) @ vectors.T * np.outer(scale, scale)


def newton_step(search: Search) -> Floats:
    """The step to the quadratic model's maximum. A coordinate that would cross its bound stops there, and is held."""
    surface, point, information = search
    bounds, moving, step = surface.coordinates, is_inside(surface, point), np.zeros_like(point.x)
    while True:
        if moving.all():
            step = np.linalg.solve(information, point.gradient)
        else:
            step[moving] = 0.0
            step[moving] = np.linalg.solve(
                information[np.ix_(moving, moving)], (point.gradient - information @ step)[moving]
            )
        allowed = np.clip(step, bounds.lower - point.x, bounds.upper - point.x)
        if not (crossing := allowed != step).any():
            return step
        first = np.flatnonzero(crossing)[np.argmin(allowed[crossing] / step[crossing])]
        step[first], moving[first] = allowed[first], False


def inner_tolerance(decrement: float) -> float:
    """For the evaluation after a step of this decrement. The last one must be tight, so try to foresee it."""
    return TIGHT if decrement < 1e4 * CLOSE else min(1e-4 * decrement, LOOSE)


def is_inside(surface: Surface, point: Point) -> NDArray[np.bool_]:
    """False for a coordinate that the gradient presses against its bound."""
    bounds, x, gradient = surface.coordinates, point.x, point.gradient
    return ~(((x <= bounds.lower) & (gradient <= 0)) | ((x >= bounds.upper) & (gradient >= 0)))


def _line_search(surface: Surface, point: Point, step: Floats, tolerance: float) -> Point | None:
    """Go along `step`, and back off until the value has not fallen."""
    bounds, slope = surface.coordinates, point.gradient @ step
    length = min(1.0, (bounds.longest / np.abs(step)).min())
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
    return None


def _update(information: Floats, step: Floats, change: Floats) -> Floats:
    """BFGS with Powell's damping, which stays positive definite where the criterion is not concave."""
    predicted = information @ step
    expected, observed = step @ predicted, step @ change
    if not expected > 0:
        return information
    if observed < 0.2 * expected:
        weight = 0.8 * expected / (expected - observed)
        change = weight * change + (1 - weight) * predicted
    return information + np.outer(change, change) / (step @ change) - np.outer(predicted, predicted) / expected
