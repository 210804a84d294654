"""Averages of a function of η over a normal random effect.

With m(η, v) = E f(η + √v Z), Stein's identity gives m′ = E[f Z] / √v and m″ = E[f (Z² − 1)] / v, and ∂m/∂v = m″ / 2.
The rule is the trapezoid, which converges geometrically for a smooth f. Its step follows √v, where a Gauss-Hermite rule
of fixed size fails once the effects are large.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats

LONGEST_STEP = 0.7  # in Z and in η
TAIL = 6.0  # in Z, beyond the peak that a squared exponential has at 2√v
MOST_NODES = 400  # on each side
LEAST_SD = 1e-4  # times the size of η: below it, the derivatives are differences
TABLE_POINTS, COARSEST_TABLE = 4096, 0.01  # linear interpolation then errs by 1e-5 at most


class Normal(NamedTuple):
    """By row."""

    centre: Floats
    variance: Floats | float


def joint_average(
    function: Callable[..., Floats], arguments: Sequence[Normal], along: int, *, differs_by_row: bool = False
) -> Floats:
    """`normal_average` in one argument, with the others, which are independent of it, integrated out."""
    others = [*arguments[:along], *arguments[along + 1 :]]

    def inner(x: Floats) -> Floats:
        return _mean(lambda *rest: function(*rest[:along], x, *rest[along:]), others)

    return normal_average(inner, *arguments[along], differs_by_row=differs_by_row or bool(others))


def _mean(function: Callable[..., Floats], arguments: Sequence[Normal]) -> Floats:
    if not arguments:
        return function()

    def inner(x: Floats) -> Floats:
        return _mean(partial(function, x), arguments[1:])

    centre, variance = arguments[0]
    return normal_average(inner, centre, variance, differs_by_row=True)[0] if np.any(variance) else inner(centre)


def normal_average(
    function: Callable[[Floats], Floats], eta: Floats, variance: Floats | float = 0.0, *, differs_by_row: bool = False
) -> Floats:
    """m, m′ and m″, along the first axis. Many rows of one variance and one function are read from a table."""
    variance = np.broadcast_to(variance, eta.shape)
    if not differs_by_row and len(eta) > 4 * TABLE_POINTS and 0 < variance[0] == variance.min() == variance.max():
        grid, step = np.linspace(eta.min(), eta.max(), TABLE_POINTS, retstep=True)
        if 0 < step < COARSEST_TABLE:
            table, position = normal_average(function, grid, variance[0]), (eta - grid[0]) / step
            below = np.minimum(position.astype(np.intp), TABLE_POINTS - 2)
            return table.take(below, axis=1) + np.diff(table).take(below, axis=1) * (position - below)
    with np.errstate(over="ignore", invalid="ignore"):
        sd = np.sqrt(np.maximum(variance, (LEAST_SD * (1 + np.abs(eta))) ** 2))
        centre, sums = function(eta), np.zeros((3, len(eta)))
        for z, weight in zip(*_rule(float(np.sqrt(np.nanmax(variance, initial=0.0)))), strict=True):
            above, below = function(eta + z * sd) - centre, function(eta - z * sd) - centre
            sums[0] += weight * (above + below)
            sums[1] += weight * z * (above - below)
            sums[2] += weight * (z**2 - 1) * (above + below)
        return np.array([centre + sums[0] * (variance / sd**2), sums[1] / sd, sums[2] / sd**2])


def _rule(sd: float) -> tuple[Floats, Floats]:
    """The positive nodes, and their weights."""
    if sd < LEAST_SD:
        return np.array([3**0.5]), np.array([1 / 6])
    end = TAIL + 2 * min(sd, 4.0)
    step = max(LONGEST_STEP / max(sd, 1.0), end / MOST_NODES)
    nodes = np.arange(step, end + step, step)
    density = np.exp(-(nodes**2) / 2)
    return nodes, density / (1 + 2 * density.sum())
