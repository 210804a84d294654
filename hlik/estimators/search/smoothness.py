"""The variances of the smooth terms. The restricted likelihood chooses them, and whatever follows holds them."""

from dataclasses import replace

import numpy as np

from hlik.estimators.search.optimize import Optimum


def with_smoothness_held(best: Optimum) -> Optimum:
    """The same optimum, without those coordinates."""
    coordinates, measured, own = best.coordinates, best.measured, best.coordinates.smoothing
    has_run_away = coordinates.has_run_away(best.x)[own]
    slopes = None if measured.covariance_slopes is None else measured.covariance_slopes[: own.start]
    return replace(
        best,
        coordinates=coordinates.holding_smoothness(best.x),
        x=np.delete(best.x, own),
        covariance=best.covariance[: own.start, : own.start],
        flat=best.flat[: own.start],
        measured=measured._replace(coef_slopes=measured.coef_slopes[:, : own.start], covariance_slopes=slopes),
        monte_carlo=best.monte_carlo and best.monte_carlo._replace(x=np.delete(best.monte_carlo.x, own, axis=1)),
        converged=best.converged and not has_run_away.any(),
        unknown_smooths=tuple(np.flatnonzero(has_run_away | best.flat[own]).tolist()),
    )
