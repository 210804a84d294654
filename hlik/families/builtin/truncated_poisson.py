"""The Poisson with rate λ = exp η, given that it is not zero: ℓ = (y − 1) η − log((exp λ − 1) / λ) − log y!"""

from typing import Any

import numpy as np
import scipy

from hlik.arrays import Floats
from hlik.families.automatic import Automatic
from hlik.families.counts import PositiveCounts

SMALL_RATE = 0.05  # below it, a series replaces terms whose derivatives would cancel


class TruncatedPoisson(PositiveCounts, Automatic):
    name = "truncated_poisson"

    def log_density(self, y: Any, trials: Any, eta: Any, *parameters: Any) -> Any:
        import jax.numpy as jnp

        rate = jnp.exp(eta)
        small = rate < SMALL_RATE
        low, high = jnp.where(small, rate, 0.0), jnp.where(small, 1.0, rate)
        series = low / 2 + low**2 / 24 - low**4 / 2880 + low**6 / 181440
        return (y - 1) * eta - jnp.where(small, series, high + jnp.log1p(-jnp.exp(-high)) - eta)

    def mean(self, eta: Floats, parameters: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return 1 / scipy.special.exprel(-self.link.inverse(eta))

    def variance(self, eta: Floats, trials: Floats, parameters: Floats) -> Floats:
        rate = self.link.inverse(eta)
        series = rate / 2 - rate**2 / 12 + rate**4 / 720 - rate**6 / 30240
        mean = self.mean(eta, parameters)
        return mean * np.where(rate < SMALL_RATE, series, 1 - 1 / scipy.special.exprel(rate))

    def simulate(
        self, rng: np.random.Generator, eta: Floats, trials: Floats, weights: Floats | None, parameters: Floats
    ) -> Floats:
        # Draw the time of the first event, given that it comes before 1, and then the events that follow it.
        rate = self.link.inverse(eta)
        remaining = rate + np.log1p(rng.random(np.shape(eta)) * np.expm1(-rate))
        return 1.0 + rng.poisson(np.maximum(remaining, 0.0))


FAMILIES = [TruncatedPoisson()]
