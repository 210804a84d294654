"""Broyden's method for estimating equations, which are the gradient of nothing and have no value to maximize."""

from contextlib import suppress

import numpy as np

from hlik.core import heuristics
from hlik.core.tolerances import TIGHT
from hlik.estimators.search.optimize import Search, inner_tolerance, is_inside
from hlik.estimators.search.surface import Point
from hlik.jit.cholesky import NumericalFailure

LEAST_RATE = 1e-6  # of the first guess at the Jacobian
PATIENCE = 60  # steps; where the equations are almost flat, a loose inner solve can give the wrong sign for ever


def find_stable_root(search: Search, close: float) -> Point:
    """A zero of the surface's gradient that attracts the flow along it, or a point where the flow leaves the bounds.

    `search.information` is a diagonal first guess at minus the Jacobian. It also measures distances.
    """
    surface, point, jacobian = search
    scale, radius = jacobian.diagonal(), 1.0
    last_step = np.zeros_like(point.x)
    for count in range(heuristics.MAX_SEARCH_STEPS):
        moving, step = is_inside(surface, point), np.zeros_like(point.x)
        if moving.any():
            rates = jacobian[np.ix_(moving, moving)] / scale[moving, None]
            # Newton's method is drawn to a repelling root too. A shift turns its step back along the flow.
            lowest = np.linalg.eigvals(rates).real.min()
            shift = LEAST_RATE - 2 * lowest if lowest <= 0 else 0.0
            step[moving] = np.linalg.solve(rates + shift * np.eye(len(rates)), (point.gradient / scale)[moving])
        distance = max(step**2 @ scale, (point.gradient**2 / scale)[moving].sum())
        if distance < close and point.tolerance == TIGHT:
            break
        size = np.abs(step / surface.longest).max(initial=0.0)
        if size > radius:  # a long step that undoes the last one is a sign of cycling
            radius = radius / 2 if step @ last_step < 0 else min(1.2 * radius, 1.0)
            step *= min(radius / size, 1.0)
        ahead, tolerance = None, inner_tolerance(distance) if count < PATIENCE else TIGHT
        with suppress(NumericalFailure):
            ahead = surface(np.clip(point.x + step, *surface.bounds), tolerance, point.state)
        if ahead is None:
            radius = min(radius, size) / 4
            continue
        last_step = ahead.x - point.x
        if last_step.any():
            surprise = point.gradient - ahead.gradient - jacobian @ last_step
            jacobian = jacobian + np.outer(surprise, last_step * scale) / (last_step**2 @ scale)
        point = ahead
    return point
