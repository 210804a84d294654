"""All that the rest of hlik knows of a distribution of random intercepts."""

import math
from abc import ABC, abstractmethod

import numpy as np
import scipy

from hlik.arrays import Floats
from hlik.parameters import Parameter

FARTHEST = 300.0  # of u, so that exp u does not overflow


class Distribution(ABC):
    """Of u, on the scale of the link. Its mode is zero, and it becomes normal as its variance vanishes.

    `values` holds the variance of u, and then any `parameters` of its shape.
    """

    start: tuple[float, ...] = ()  # of those parameters

    def parameters(self, factor: str) -> tuple[Parameter, ...]:
        """Each is infinite where the distribution is normal."""
        return ()

    @abstractmethod
    def derivatives(self, u: Floats, values: Floats, *, extended: bool = False) -> Floats:
        """Of the log-density, as those of a `Family`. The `extended` quasi-likelihood has Stirling's formula for Γ."""

    @abstractmethod
    def from_normal(self, z: Floats, values: Floats) -> Floats:
        """The u that have the same quantiles as the standard normal z."""

    @abstractmethod
    def describe(self, values: Floats) -> str:
        """In words, with the parameters that its users know it by."""


def in_proportion(kernel: list[Floats], constant: float, constant_slope: float, log_slope: float) -> Floats:
    """The derivatives of a·f(u) + constant(a), from those of a·f(u). Slopes are by log a, whose own is `log_slope`."""
    loglik, score, weight, weight_slope = kernel
    by_variance = [log_slope * (loglik + constant_slope), log_slope * score, log_slope * weight]
    return np.array([loglik + constant, score, weight, weight_slope, *by_variance])


def inverse_trigamma(variance: float) -> tuple[float, float]:
    """The a with ψ′(a) = variance, and d log a / d log variance. Newton's method on 1/ψ′, which is nearly straight."""
    a, step = 0.5 + 1 / variance, math.inf
    while True:
        trigamma, slope = scipy.special.zeta(2, a), -2 * scipy.special.zeta(3, a)
        if not abs(step) > 1e-9 * a:
            return a, trigamma / (a * slope)
        a += (step := trigamma * (1 - trigamma / variance) / slope)
