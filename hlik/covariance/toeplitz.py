"""One correlation for each lag. The coordinates are the partial autocorrelations, which may each be from −1 to 1."""

from typing import Any

import numpy as np

from hlik.covariance.patterned import Patterned, bounded
from hlik.parameters import Parameter


class Toeplitz(Patterned):
    has_one_sd = False
    is_serial = True

    @classmethod
    def pattern_parameters(cls, effects: tuple[str, ...]) -> tuple[Parameter, ...]:
        return tuple(
            Parameter.correlation(effects[0], later)._replace(title=f"correlation at lag {lag}")
            for lag, later in enumerate(effects[1:], 1)
        )

    def correlations(self, x: Any) -> Any:
        """By the recursion of Durbin and Levinson: `weights` predict a visit from those before, and leave `error`."""
        by_lag, weights, error = np.ones(self.k, dtype=x.dtype), x[:0], 1.0
        for lag, partial in enumerate(bounded(x), 1):
            by_lag[lag] = weights @ by_lag[lag - 1 : 0 : -1] + partial * error
            weights = np.append(weights - partial * weights[::-1], partial)
            error *= 1 - partial**2
        return by_lag[self.lags]


class HomogeneousToeplitz(Toeplitz):
    has_one_sd = True
