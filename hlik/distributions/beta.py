"""expit u is Beta(a, a), so that Var u = 2ψ′(a).

With S the error of Stirling's formula, log p = −2a log cosh(u / 2) + ½ log(a / 4π) + S(2a) − 2S(a).
"""

import math

import numpy as np
import scipy

from hlik.arrays import Floats
from hlik.distributions.base import FARTHEST, Distribution, in_proportion, inverse_trigamma
from hlik.families import numerics


class Beta(Distribution):
    def derivatives(self, u: Floats, values: Floats, *, extended: bool = False) -> Floats:
        a, log_slope = inverse_trigamma(values.item(0) / 2)
        constant, constant_slope = 0.5 * math.log(a / (4 * math.pi)), 0.5
        if not extended:
            (once, once_slope), (twice, twice_slope) = numerics.stirling_error(a), numerics.stirling_error(2 * a)
            constant += twice - 2 * once
            constant_slope += 2 * a * (twice_slope - once_slope)
        excess, slope = 2 * np.sinh(u.clip(-FARTHEST, FARTHEST) / 4) ** 2, np.tanh(u / 2)  # cosh(u / 2) − 1
        weight = a / 2 / (1 + excess) ** 2
        kernel = [-2 * a * np.log1p(excess), -a * slope, weight, -weight * slope]
        return in_proportion(kernel, constant, constant_slope, log_slope)

    def from_normal(self, z: Floats, values: Floats) -> Floats:
        a = inverse_trigamma(values.item(0) / 2)[0]
        lower = scipy.special.logit(scipy.special.betaincinv(a, a, scipy.special.ndtr(-np.abs(z))))
        return -np.sign(z) * np.maximum(lower, -FARTHEST)

    def describe(self, values: Floats) -> str:
        return f"expit(u) is Beta(a, a), with a = {inverse_trigamma(values.item(0) / 2)[0]:.4g}"
