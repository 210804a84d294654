"""A bounded quasi-Newton search that spends few evaluations, and judges convergence in standard errors.

The decrement gᵀI⁻¹g, with I minus the Hessian, is the squared distance to the optimum in standard errors. Unlike a
tolerance on the value or the gradient, it means the same for a hundred rows and for ten million.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hlik.core.dense import Cholesky, NumericalFailure
from hlik.estimators.surface import Point, Surface
from hlik.model import Floats

CLOSE = 1e-8  # the decrement at which the search stops
CONVERGED = 1e-5  # the decrement that the measured Hessian must then confirm
TIGHT, LOOSE = 1e-13, 1e-3  # the range of the inner problems' tolerance
DIFFERENCE = 3e-4  # the step for differencing gradients, in standard errors
MAX_STEPS = 200
MAX_RESTARTS = 3
MAX_BACKTRACKS = 20


@dataclass(frozen=True, eq=False)
class Optimum:
    surface: Surface
    point: Point
    covariance: Floats  # of x; zero for a coordinate at its bound, and NaN if the Hessian is not negative definite
    coef_slopes: Floats  # dβ/dx
    converged: bool


def confirm(surface: Surface, point: Point, information: Floats) -> Optimum:
    """Measure the Hessian where `climb` ended, and check the answer against it. If it fails, climb on from there."""
    for restart in range(MAX_RESTARTS):
        if restart:
            point, information = climb(surface, point, positive_definite(information))
        inside = _inside(surface, point)
        information, coef_slopes = measure(surface, point, information, np.flatnonzero(inside))
        covariance = np.zeros_like(information)
        try:
            covariance[np.ix_(inside, inside)] = Cholesky(information[np.ix_(inside, inside)]).inverse
        except NumericalFailure:
            covariance[:] = np.nan
        if point.gradient @ covariance @ point.gradient < CONVERGED:
            return Optimum(surface, point, covariance, coef_slopes, converged=True)
    return Optimum(surface, point, covariance, coef_slopes, converged=False)


def climb(surface: Surface, point: Point, information: Floats, close: float = CLOSE) -> tuple[Point, Floats]:
    """BFGS on the coordinates that are not pressed against a bound. Returns the last point, solved tightly."""
    tolerance = LOOSE
    for _ in range(MAX_STEPS):
        step = newton_step(surface, point, information)
        decrement = point.gradient @ step
        if decrement < close:
            if tolerance == TIGHT:
                break
            tolerance, point = TIGHT, surface(point.x, TIGHT)
            continue
        tolerance = TIGHT if decrement < 1e4 * close else min(1e-5 * decrement, LOOSE)
        ahead = _line_search(surface, point, step, tolerance)
        if ahead is None:
            tolerance = LOOSE
            break
        information = _update(information, ahead.x - point.x, point.gradient - ahead.gradient)
        point = ahead
    return (point if tolerance == TIGHT else surface(point.x, TIGHT)), information


def measure(surface: Surface, point: Point, information: Floats, axes: NDArray[np.intp]) -> tuple[Floats, Floats]:
    """Minus the Hessian among `axes`, and dβ/dx along them, by differences of the exact gradient.

    `information` sets the size of the steps and fills the diagonal for the other axes. `point` must be solved tightly.
    """
    measured = np.diag(information.diagonal())
    coef_slopes = np.zeros((len(point.parameters.coef), len(point.x)))
    for axis in axes:
        step = DIFFERENCE * min(information[axis, axis] ** -0.5, surface.coordinates.longest[axis])
        x = point.x.copy()
        x[axis] += step
        beside = surface(x, TIGHT)
        measured[:, axis] = (point.gradient - beside.gradient) / step
        coef_slopes[:, axis] = (beside.parameters.coef - point.parameters.coef) / step
    others = np.setdiff1d(np.arange(len(point.x)), axes, assume_unique=True)
    measured[np.ix_(axes, others)] = measured[np.ix_(others, axes)].T
    return (measured + measured.T) / 2, coef_slopes


def positive_definite(information: Floats) -> Floats:
    """The same matrix with each eigenvalue made positive, after scaling to a unit diagonal."""
    scale = np.sqrt(np.abs(information.diagonal()) + 1e-12 * np.abs(information).max())
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    return (vectors * np.maximum(np.abs(values), 1e-6)) @ vectors.T * np.outer(scale, scale)


def newton_step(surface: Surface, point: Point, information: Floats) -> Floats:
    """The step to the quadratic model's maximum, with any coordinate held that would leave through its bound."""
    bounds, moving = surface.coordinates, _inside(surface, point)
    while True:
        step = np.zeros_like(point.x)
        reduced = information if moving.all() else information[np.ix_(moving, moving)]
        step[moving] = np.linalg.solve(reduced, point.gradient[moving])
        blocked = ((point.x <= bounds.lower) & (step < 0)) | ((point.x >= bounds.upper) & (step > 0))
        if not blocked.any():
            return step
        moving = moving & ~blocked


def _inside(surface: Surface, point: Point) -> NDArray[np.bool_]:
    bounds = surface.coordinates
    return ~(((point.x <= bounds.lower) & (point.gradient <= 0)) | ((point.x >= bounds.upper) & (point.gradient >= 0)))


def _line_search(surface: Surface, point: Point, step: Floats, tolerance: float) -> Point | None:
    """Go along `step`, no farther than the first bound, and back off until the value has not fallen."""
    bounds = surface.coordinates
    wall = np.where(step < 0, bounds.lower, bounds.upper)
    room = np.where(step == 0, np.inf, (wall - point.x) / step)
    length = min(1.0, room.min(), (bounds.longest / np.abs(step)).min())
    slope = point.gradient @ step
    noise = 1e-11 * abs(np.nan_to_num(point.value)) + 1e-7 + 1e-2 * min(slope, LOOSE)
    for _ in range(MAX_BACKTRACKS):
        shrink = 0.25
        with suppress(NumericalFailure):
            ahead = surface(np.where(room <= length, wall, point.x + length * step), tolerance)
            gain = ahead.value - point.value
            if np.isnan(point.value):  # estimating equations have no value, so integrate their slope
                gain = 0.5 * length * (slope + ahead.gradient @ step)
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
