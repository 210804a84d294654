"""The two canonical families, compiled."""

import math

import numpy as np

from hlik.core.compiler import kernel
from hlik.core.simd import exp, log1p
from hlik.families.base import LOGLIK, SCORE, WEIGHT, WEIGHT_SLOPE, Family
from hlik.model import Floats


class Poisson(Family):
    """ℓ = yη − exp η − log y!"""

    def terms(self, y: Floats, trials: Floats, eta: Floats, dispersion: float) -> Floats:
        terms = np.empty((4, len(eta)))
        _poisson(y, eta, terms)
        return terms

    def constant(self, y: Floats, trials: Floats) -> float:
        return -_log_factorials(y)


class Logit(Family):
    """ℓ = yη − n log(1 + exp η) + log (n choose y)"""

    def terms(self, y: Floats, trials: Floats, eta: Floats, dispersion: float) -> Floats:
        terms = np.empty((4, len(eta)))
        _logit(y, trials, eta, terms)
        return terms

    def constant(self, y: Floats, trials: Floats) -> float:
        return log_binomial_coefficients(y, trials)


def log_binomial_coefficients(y: Floats, trials: Floats) -> float:
    """Σ log (n choose y)"""
    return _log_factorials(trials) - _log_factorials(y) - _log_factorials(trials - y)


@kernel
def _log_factorials(counts: Floats) -> float:
    total = 0.0
    for count in counts:
        if count > 1:
            total += math.lgamma(count + 1)
    return total


@kernel
def _poisson(y: Floats, eta: Floats, terms: Floats) -> None:
    for i in range(len(eta)):
        mean = exp(eta[i])
        terms[LOGLIK, i] = y[i] * eta[i] - mean
        terms[SCORE, i] = y[i] - mean
        terms[WEIGHT, i] = mean
        terms[WEIGHT_SLOPE, i] = mean


@kernel
def _logit(y: Floats, trials: Floats, eta: Floats, terms: Floats) -> None:
    for i in range(len(eta)):
        # Work with the rarer outcome, whose probability keeps its precision when it is tiny.
        odds = exp(-abs(eta[i]))
        common = 1.0 / (1.0 + odds)
        rare = odds * common
        sign = 1.0 if eta[i] < 0 else -1.0
        count = y[i] if eta[i] < 0 else trials[i] - y[i]
        weight = trials[i] * rare * common
        terms[LOGLIK, i] = -count * abs(eta[i]) - trials[i] * log1p(odds)
        terms[SCORE, i] = sign * (count - trials[i] * rare)
        terms[WEIGHT, i] = weight
        terms[WEIGHT_SLOPE, i] = sign * weight * (common - rare)
