"""Whether the fitted values of a user's log-density are its means.

The function tells neither its support nor whether it keeps its constants, so there are three checks. The first that
applies decides.

1. If the score is proportional to y − μ, then μ is the mean, since a score's expectation is zero.
2. If the density sums or integrates to 1 over a likely support, that gives its mean.
3. Otherwise the outcomes must not lie far to one side of the fitted values.
"""

from collections.abc import Iterator

import numpy as np

from hlik.arrays import Floats
from hlik.families.base import Family
from hlik.families.derivatives import LOGLIK, SCORE

POINTS = 4096  # of a sum or an integral
LOST = 1e-4  # of the probability, at most, for a support to be the density's own
TAIL = 1e-3  # of E|y − μ|, at most, in the ends of a grid; a Cauchy density has more, and no mean
BIAS = 0.02  # of E|y − μ|, at most, between μ and the density's mean
# The outcomes' mean residual must exceed both: so many standard errors, and this share of the mean |y − μ|.
STANDARD_ERRORS, SHARE = 5.0, 0.1


def mean_discrepancy(
    family: Family, y: Floats, weights: Floats | None, eta: Floats, means: Floats, parameters: Floats
) -> str | None:
    """A clause that shows `means` to be wrong, or None."""
    if not np.isfinite(means).all():
        return "some fitted values are not finite"
    rows = np.argsort(eta)[(np.array([0.1, 0.5, 0.9]) * len(eta)).astype(int)]
    of_row = {row: parameters if parameters.ndim == 1 else parameters[:, row] for row in rows}
    with np.errstate(all="ignore"):
        outcomes = np.unique(y)
        outcomes = outcomes[np.linspace(0, len(outcomes) - 1, min(len(outcomes), 20)).astype(int)]
        if all(_score_is_linear(family, outcomes, eta[row], means[row], of_row[row]) for row in rows):
            return None
        found = [
            (abs(mean - means[row]) / spread, mean, means[row])
            for row in rows
            for mean, spread in _moments(family, y, row, eta[row], means[row], of_row[row])
        ]
    if found:
        bias, mean, fitted = max(found)
        return f"where the fitted value is {fitted:.4g}, the density's mean is {mean:.4g}" if bias > BIAS else None
    share = np.full(len(y), 1 / len(y)) if weights is None else weights / weights.sum()
    parts = share * (y - means)
    if abs(parts.sum()) > max(STANDARD_ERRORS * np.linalg.norm(parts), SHARE * np.abs(parts).sum()):
        return f"the fitted values average {share @ means:.4g}, and the outcomes {share @ y:.4g}"
    return None


def _derivatives(family: Family, y: Floats, eta: float, parameters: Floats) -> Floats:
    return family.derivatives(y, np.ones(len(y)), None, np.full(len(y), eta), parameters)


def _score_is_linear(family: Family, y: Floats, eta: float, mean: float, parameters: Floats) -> bool:
    score, error = _derivatives(family, y, eta, parameters)[SCORE], y - mean
    return bool(np.linalg.norm(score - error * (score @ error) / (error @ error)) < 1e-6 * np.linalg.norm(score))


def _moments(
    family: Family, y: Floats, row: int, eta: float, fitted: float, parameters: Floats
) -> list[tuple[float, float]]:
    """E y and E|y − fitted| on the first support that holds all the probability. Empty if none does."""
    for points, widths, ends in _supports(y, y[row]):
        mass = np.nan_to_num(np.exp(_derivatives(family, points, eta, parameters)[LOGLIK]) * widths)
        points = np.where(mass > 0, points, 0.0)
        distance = mass * np.abs(points - fitted)
        if abs(mass.sum() - 1) < LOST and distance[ends].sum() < TAIL * distance.sum():
            return [(mass @ points / mass.sum(), distance.sum())]
    return []


def _supports(y: Floats, near: float) -> Iterator[tuple[Floats, Floats | float, slice | list[int]]]:
    """Points, the measure of each, and which are the ends that stand for infinity. Grids are finest at `near`."""
    lowest, highest = y.min(), y.max()
    if (y == np.rint(y)).all():
        for first in (min(lowest, 0), min(lowest, 1), lowest):
            yield first + np.arange(POINTS), 1.0, slice(-POINTS // 8, None)
            if highest - first < POINTS:
                yield np.arange(first, highest + 1), 1.0, []
    t, step = np.linspace(-24, 24, POINTS, retstep=True)
    shifts, widths, ends = 1e-4 * np.sinh(t), 1e-4 * np.cosh(t) * step, np.flatnonzero(np.abs(t) > 21).tolist()
    if lowest >= 0:
        centre = near or y.mean()
        points = centre * np.exp(shifts)
        beyond = np.flatnonzero(shifts > 20).tolist()
        yield points, points * widths, beyond
        yield np.append(points, 0), np.append(points * widths, 1), beyond  # with a probability of zero itself
        if highest <= 1:
            points = 1 / (1 + (1 / centre - 1) * np.exp(-shifts))
            yield points, points * (1 - points) * widths, []
    yield near + y.std() * shifts, y.std() * widths, ends
