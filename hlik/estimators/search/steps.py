"""The arithmetic of the optimizer's steps. In NumPy it would cost a small model as much as its passes do."""

import numpy as np

from hlik.arrays import Floats, Mask
from hlik.jit.cholesky import factorize, substitute
from hlik.jit.compiler import kernel
from hlik.jit.simd import inner


@kernel
def is_inside(x: Floats, gradient: Floats, lower: Floats, upper: Floats) -> Mask:
    """False for a coordinate that the gradient presses against its bound."""
    inside = np.empty(len(x), dtype=np.bool_)
    for a in range(len(x)):
        inside[a] = x[a] != (upper[a] if gradient[a] > 0 else lower[a])
    return inside


@kernel
def cut_off(information: Floats, moving: Mask) -> Floats:
    """A copy in which the coordinates that do not move are cut off from the rest, with a diagonal of one."""
    cut = np.zeros(information.shape)
    for a in range(len(cut)):
        for b in range(len(cut)):
            cut[a, b] = information[a, b] if moving[a] and moving[b] else 1.0 * (a == b)
    return cut


@kernel
def if_concave(exact: Floats, guess: Floats, moving: Mask) -> Floats:
    """`exact` for the coordinates that move, if it is positive definite there, and otherwise `guess`."""
    cut = cut_off(exact, moving)
    if not abs(factorize(cut, np.zeros(cut.shape))) < np.inf:
        return guess
    for a in range(len(cut)):
        cut[a, a] = cut[a, a] if moving[a] else guess[a, a]
    return cut


@kernel
def bounded_newton(information: Floats, x: Floats, gradient: Floats, lower: Floats, upper: Floats) -> Floats:
    """The step to the quadratic model's maximum, or NaN. A coordinate that would cross its bound stops there."""
    size = len(x)
    moving, fixed, slope = is_inside(x, gradient, lower, upper), np.zeros(size), np.empty(size)
    while True:
        L = np.zeros((size, size))
        factorize(cut_off(information, moving), L)
        for a in range(size):
            slope[a] = gradient[a] - inner(information[a], fixed) if moving[a] else fixed[a]
        step = substitute(L, slope)
        first, soonest = -1, 1.0
        for a in range(size):
            allowed = min(max(step[a], lower[a] - x[a]), upper[a] - x[a])
            if moving[a] and allowed / step[a] < soonest:
                first, soonest = a, allowed / step[a]
        if first < 0:
            return step
        fixed[first], moving[first] = (upper[first] if step[first] > 0 else lower[first]) - x[first], False


@kernel
def longest_fraction(step: Floats, longest: Floats) -> float:
    """Of the step, such that no coordinate moves further than it may."""
    fraction = 1.0
    for a in range(len(step)):
        fraction = min(fraction, longest[a] / abs(step[a]))
    return fraction


@kernel
def advance(x: Floats, step: Floats, length: float, lower: Floats, upper: Floats) -> Floats:
    """x + length · step. What comes within rounding of a bound is put on it."""
    ahead = np.empty(len(x))
    for a in range(len(x)):
        value = x[a] + length * step[a]
        ahead[a] = lower[a] if value < lower[a] + 1e-14 else upper[a] if value > upper[a] - 1e-12 else value
    return ahead


@kernel
def damped_bfgs(information: Floats, x: Floats, old_x: Floats, gradient: Floats, old_gradient: Floats) -> Floats:
    """The information after a step.

    Powell's damping keeps it positive definite where the objective is not concave.
    """
    size = len(x)
    step, change, predicted, blend = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    updated = np.empty((size, size))
    for a in range(size):
        step[a], change[a] = x[a] - old_x[a], old_gradient[a] - gradient[a]
    for a in range(size):
        predicted[a] = inner(information[a], step)
    expected, observed = inner(step, predicted), inner(step, change)
    if not expected > 0:
        return information
    weight = 0.8 * expected / (expected - observed) if observed < 0.2 * expected else 1.0
    for a in range(size):
        blend[a] = weight * change[a] + (1 - weight) * predicted[a]
    observed = inner(step, blend)
    for a in range(size):
        for b in range(size):
            updated[a, b] = information[a, b] + blend[a] * blend[b] / observed - predicted[a] * predicted[b] / expected
    return updated


@kernel
def conditioning(information: Floats, covariance: Floats) -> tuple[float, float]:
    """The most that a coordinate's variance is inflated by the others, and the largest standard error."""
    inflation = variance = 0.0
    for a in range(len(information)):
        if not covariance[a, a] < np.inf:
            return np.inf, np.inf
        inflation, variance = max(inflation, information[a, a] * covariance[a, a]), max(variance, covariance[a, a])
    return inflation, np.sqrt(variance)
