"""The correlation of the effects at two times is exp(−rate · |t − s|).

Let 1 − w be that of the two nearest times, which are δ apart. The coordinate is log(1 + w · span / δ). It is about the
logarithm of the rate, but it reaches both a rate of zero and independence with a slope.
"""

import math
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from hlik.arrays import Floats
from hlik.covariance.base import Structure
from hlik.covariance.patterned import FIRST_CORRELATION, Patterned
from hlik.parameters import POSITIVE, Kind, Parameter

LEAST_CORRELATION = 1e-12  # less is rounding


class OrnsteinUhlenbeck(Patterned):
    has_one_sd = True
    is_serial = True
    times: tuple[float, ...] = ()  # by default 0, 1, ...

    @classmethod
    @lru_cache(maxsize=64)
    def at(cls, times: tuple[float, ...]) -> type[Structure]:
        return type(cls.__name__, (cls,), {"times": times})

    @classmethod
    def pattern_parameters(cls, effects: tuple[str, ...]) -> tuple[Parameter, ...]:
        gaps = np.diff(cls.times or range(len(effects)))
        a = int(gaps.argmin())

        def rate(covariance: Floats) -> tuple[float, Floats]:
            gradient, ratio = np.zeros_like(covariance), covariance[a, a + 1] / covariance[a, a]
            gradient[a, a] = 1 / covariance[a, a]
            gradient[a, a + 1] = gradient[a + 1, a] = -0.5 / covariance[a, a + 1]
            if not ratio > LEAST_CORRELATION:
                return math.nan if np.isnan(ratio) else math.inf, gradient * math.nan
            return max(-math.log(ratio), 0.0) / gaps[a], gradient / gaps[a]

        label = f"rate({effects[0]})"
        return (Parameter(label, Kind.STRUCTURE, "rate of decay", POSITIVE, effects, of_covariance=rate),)

    @cached_property
    def lags(self) -> Floats:
        """In units of δ."""
        times = np.array(self.times or range(self.k), dtype=np.float64)
        return np.abs(np.subtract.outer(times, times)) / np.diff(times).min()

    def correlations(self, x: Any) -> Any:
        nearest = 1 - np.expm1(x[0]) / self.lags.max()
        return (nearest + max(LEAST_CORRELATION / 10 - nearest.real, 0.0)) ** self.lags

    def pattern_bounds(self) -> tuple[Floats, Floats]:
        return np.zeros(1), np.log1p([self.lags.max()])

    def pattern_start(self) -> Floats:
        """With a moderate correlation over a tenth of the span, or over the mean gap if that is longer."""
        distance = self.lags.max() / min(self.k - 1, 10)
        return np.log1p([(1 - FIRST_CORRELATION ** (1 / distance)) * self.lags.max()])
