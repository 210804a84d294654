"""u is a multiple of Student's t on ν degrees of freedom.

With c = (ν − 2) Var u, log p = log Γ((ν + 1) / 2) − log Γ(ν / 2) − ½ log πc − ½ (ν + 1) log(1 + u²/c). It is not
concave beyond u² = c.
"""

import math

import numpy as np
import scipy

from hlik.arrays import Floats
from hlik.distributions.base import Distribution
from hlik.families import numerics
from hlik.parameters import Kind, Parameter

LEAST_DF = 2.1  # at 2 there is no variance


class StudentT(Distribution):
    start = (8.0,)

    def parameters(self, factor: str) -> tuple[Parameter, ...]:
        return (Parameter(f"df({factor})", Kind.FAMILY, f"df of {factor}", (LEAST_DF, math.inf), (factor,)),)

    def derivatives(self, u: Floats, values: Floats, *, extended: bool = False) -> Floats:
        variance, df = values.tolist()
        c, half, squares = (df - 2) * variance, df / 2, u**2
        (above, above_slope), (at, at_slope) = numerics.stirling_error(half + 0.5), numerics.stirling_error(half)
        constant = half * math.log1p(1 / df) - 0.5 + above - at + 0.5 * math.log(half / (math.pi * c))
        constant_slope = 0.5 + half * (math.log1p(1 / df) - 1 / (df + 1) + above_slope - at_slope)
        logs, inverse = np.log1p(squares / c), 1 / (c + squares)
        pull = (df + 1) * inverse
        score, weight = -pull * u, pull * (c - squares) * inverse
        weight_slope = 2 * pull * u * (squares - 3 * c) * inverse**2
        by_c = np.array([(pull * squares - 1) / 2, -score * c * inverse, pull * c * (3 * squares - c) * inverse**2])
        by_df = np.array([constant_slope - half * logs, score * df / (df + 1), weight * df / (df + 1)])
        return np.vstack(
            [constant - (half + 0.5) * logs, score, weight, weight_slope, by_c, by_df + by_c * df / (df - 2)]
        )

    def from_normal(self, z: Floats, values: Floats) -> Floats:
        lower = scipy.special.stdtrit(values[1], scipy.special.ndtr(-np.abs(z)))
        return -np.sign(z) * lower * _scale(values)

    def describe(self, values: Floats) -> str:
        return f"u is {_scale(values):.4g} times Student's t on {values[1]:.4g} df"


def _scale(values: Floats) -> float:
    return math.sqrt(values[0] * (1 - 2 / values[1]))
