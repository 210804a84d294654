"""exp u is gamma with mean 1 and shape a, so that Var u = ψ′(a).

With S the error of Stirling's formula, log p = a (u − exp u + 1) + ½ log(a / 2π) − S(a). No digit is lost at a large a.
"""

import math

import numpy as np
import scipy

from hlik.arrays import Floats
from hlik.distributions.base import FARTHEST, Distribution, in_proportion, inverse_trigamma
from hlik.families import numerics


class Gamma(Distribution):
    def derivatives(self, u: Floats, values: Floats, *, extended: bool = False) -> Floats:
        a, log_slope = inverse_trigamma(values.item(0))
        error, error_slope = (0.0, 0.0) if extended else numerics.stirling_error(a)
        excess = np.expm1(np.minimum(u, FARTHEST))
        kernel = [a * (u - excess), -a * excess, *[a * (1 + excess)] * 2]
        return in_proportion(kernel, 0.5 * math.log(a / (2 * math.pi)) - error, 0.5 - a * error_slope, log_slope)

    def from_normal(self, z: Floats, values: Floats) -> Floats:
        a, tail = inverse_trigamma(values.item(0))[0], scipy.special.ndtr(-np.abs(z))
        quantiles = np.where(z < 0, scipy.special.gammaincinv(a, tail), scipy.special.gammainccinv(a, tail))
        return np.log(np.maximum(quantiles / a, math.exp(-FARTHEST)))

    def describe(self, values: Floats) -> str:
        return f"exp(u) is gamma, with mean 1 and variance {1 / inverse_trigamma(values.item(0))[0]:.4g}"
