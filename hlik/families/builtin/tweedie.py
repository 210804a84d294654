"""The Tweedie family, with mean μ = exp η and variance φμᵖ for 1 < p < 2: a Poisson number of gamma amounts.

    ℓ = (y μ^(1−p) / (1 − p) − μ^(2−p) / (2 − p)) / φ + log a(y, φ, p),

where a is 1 at y = 0. Otherwise it is a series over the number j of amounts, each of the shape s = (2 − p) / (p − 1):

    y a = Σ zʲ / (j! Γ(js)),    z = (y / (p − 1))ˢ / ((2 − p) φ^(1+s)).

Its terms form one peak (Dunn and Smyth, 2005). Where that is wide, evenly spaced terms give the sum to all its digits.
"""

from functools import lru_cache
from types import MappingProxyType
from typing import Any

import numpy as np
import scipy

from hlik.arrays import Floats
from hlik.checks import refuse
from hlik.errors import NotEstimableError
from hlik.families.base import Family, log_rate
from hlik.families.derivatives import LOGLIK, LOGLIK_BY_PHI
from hlik.families.links import LOG

SPACING = 0.75  # of the terms that are summed, in SDs of the peak
TAIL_SDS, TAIL_TERMS = 9, 8  # the terms reach so far to each side
KEPT_SERIES = 32  # blocks of rows. The steps toward one mode change η alone, and so share the series


class Tweedie(Family):
    name = "tweedie"
    link = LOG
    parameter_names = ("dispersion", "power")
    ranges = MappingProxyType({"power": (1.01, 1.99)})  # the density has a peak for each j as p nears 1
    ratio_name = "mean ratio"
    takes_parameters_by_row = True
    can_separate = True

    def derivatives(self, y: Floats, trials: Floats, weights: Floats | None, eta: Floats, parameters: Floats) -> Floats:
        phi, p = parameters
        a, b = 1 - p, 2 - p
        first, second = y * np.exp(a * eta) / phi, np.exp(b * eta) / phi
        loglik, r, W = first / a - second / b, first - second, b * second - a * first
        by_power = first / a**2 - second / b**2 - eta * loglik, -eta * r, first - second - eta * W
        found = np.array([loglik, r, W, b**2 * second - a**2 * first, -loglik, -r, -W, *(p * row for row in by_power)])
        found[[LOGLIK, LOGLIK_BY_PHI, LOGLIK_BY_PHI + 3]] += _series(y.tobytes(), parameters.tobytes())
        return found if weights is None else found * weights

    def checked_outcome(self, y: Floats, trials: Floats) -> tuple[Floats, Floats]:
        refuse(y < 0, y, "y", "is negative, and a Tweedie outcome cannot be")
        return y, trials

    def refuse_inestimable(self, y: Floats, trials: Floats, offset: Floats) -> None:
        if not y.any() or (np.ptp(y) == 0 and np.ptp(offset) == 0):
            raise NotEstimableError("The outcome is constant, so there is no variance to estimate.")

    def perfect_side(self, y: Floats, trials: Floats) -> Floats:
        return np.where(y == 0, -1.0, 0.0)

    def starts(self, y: Floats, trials: Floats, offset: Floats, weight: Floats) -> list[tuple[float, Floats]]:
        mean = weight.dot(y) / weight.sum()
        phi = weight.dot((y - mean) ** 2) / weight.sum() / mean**1.5 or 1.0
        return [(level, np.array([phi, 1.5])) for level in (0.0, float(log_rate(y, offset, weight)))]

    def variance(self, eta: Floats, trials: Floats, parameters: Floats) -> Floats:
        return parameters[0] * self.link.inverse(parameters[1] * eta)

    def scale(self, parameters: Floats) -> Floats | float:
        return parameters[0]

    def unit_deviance(self, y: Floats, trials: Floats, eta: Floats, parameters: Floats) -> Floats:
        a, b = 1 - parameters[1], 2 - parameters[1]
        return 2 * (y**b / (a * b) - y * self.link.inverse(a * eta) / a + self.link.inverse(b * eta) / b)

    def simulate(
        self, rng: np.random.Generator, eta: Floats, trials: Floats, weights: Floats | None, parameters: Floats
    ) -> Floats:
        phi, p = parameters
        amounts = rng.poisson(self.link.inverse((2 - p) * eta) / (phi * (2 - p)))
        return rng.gamma(amounts * (2 - p) / (p - 1), phi * (p - 1) * self.link.inverse((p - 1) * eta))


@lru_cache(maxsize=KEPT_SERIES)
def _series(outcomes: bytes, parameters: bytes) -> Floats:
    """log a, and its derivatives in log φ and log p. A run of equal rows, as at a rule's nodes, is summed once."""
    y = np.frombuffer(outcomes)
    rows = np.vstack([y, np.broadcast_to(np.frombuffer(parameters).reshape(2, -1), (2, len(y)))])
    is_first = np.append(True, (rows[:, 1:] != rows[:, :-1]).any(axis=0))[: len(y)]
    rows = rows[:, is_first]
    found, positive = np.zeros(rows.shape), rows[0] > 0
    if positive.any():
        found[:, positive] = _positive_series(*rows[:, positive])
    return found[:, is_first.cumsum() - 1]


def _positive_series(y: Floats, phi: Floats, p: Floats) -> tuple[Floats, Floats, Floats]:
    shape, log_amount = (2 - p) / (p - 1), np.log(y / ((p - 1) * phi))
    log_z, peak = shape * log_amount - np.log((2 - p) * phi), y ** (2 - p) / (phi * (2 - p))
    sd = np.sqrt(peak / (1 + shape))
    step = np.maximum(np.floor(SPACING * sd), 1.0)
    reach = np.ceil((TAIL_SDS * sd + TAIL_TERMS) / step)
    count = int(np.nan_to_num(np.minimum(peak / step + 1, reach) + reach).max()) + 1
    j = np.maximum(np.rint(peak) - reach * step, 1.0) + step * np.arange(count)[:, None]
    terms = j * log_z - _of_whole(lambda n: scipy.special.gammaln(n + 1) + scipy.special.gammaln(n * shape[0]), j)
    highest = terms.max(axis=0)
    terms = np.exp(terms - highest)
    total = terms.sum(axis=0)
    weighted = terms * j / total
    mean, mean_digamma = (
        weighted.sum(axis=0),
        (weighted * _of_whole(lambda n: scipy.special.psi(n * shape[0]), j)).sum(0),
    )
    by_power = mean * (1 / (2 - p) - shape / (p - 1)) - (mean * log_amount - mean_digamma) / (p - 1) ** 2
    return highest + np.log(total * step / y), -(1 + shape) * mean, p * by_power


def _of_whole(function: Any, numbers: Floats) -> Floats:
    """From a table, if that is shorter. All rows have one power, so the function is the same for all."""
    if not numbers.max() < numbers.size:
        return function(numbers)
    return function(np.arange(numbers.max() + 1))[numbers.astype(np.intp)]


FAMILIES = [Tweedie()]
