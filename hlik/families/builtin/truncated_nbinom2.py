"""The negative binomial with mean μ = exp η and size k, given that it is not zero.

Untruncated, P(0) = exp(−λ) with λ = k log(1 + μ/k), so ℓ is the negative binomial's less log(1 − exp(−λ)).
"""

from typing import Any

import numpy as np

from hlik.arrays import Floats
from hlik.families.automatic import Automatic
from hlik.families.builtin.truncated_poisson import TruncatedPoisson
from hlik.families.counts import LIMIT_EXCESS, PositiveCounts

SERIES_BELOW = 1e-3


class TruncatedNbinom2(PositiveCounts, Automatic):
    name = "truncated_nbinom2"
    parameter_names = ("dispersion",)
    dispersion_label = "size"
    limit_family = "truncated_poisson"
    limit_sentence = "The size is at its upper limit: the counts show no more spread than the truncated Poisson."
    flat_advice = "The size goes to zero if the counts have a longer tail than this family can. Try nbinom2 or nbinom1."
    is_orthogonal = False

    def log_density(self, y: Any, trials: Any, eta: Any, *parameters: Any) -> Any:
        import jax.numpy as jnp

        from hlik.families.jax_special import log_rising

        # As the truncated Poisson's at the rate λ, which is μ times a share that is near 1 for a large k.
        (size,) = parameters
        odds = jnp.exp(eta) / size
        is_tiny = odds < SERIES_BELOW  # then the derivatives of a quotient would cancel, and in the end underflow
        safe = jnp.where(is_tiny, 1.0, odds)
        series = odds * (-1 / 2 + odds * (5 / 24 - odds * (1 / 8 - odds * 251 / 2880)))
        log_share = jnp.where(is_tiny, series, jnp.log(jnp.log1p(safe) / safe))
        of_rate = TruncatedPoisson().log_density(1.0, trials, eta + log_share)
        return log_rising(y, size) + (y - 1) * eta - y * jnp.log1p(odds) - log_share + of_rate

    def parameter_limits(self, y: Floats, trials: Floats) -> tuple[Floats, Floats]:
        return np.zeros(1), np.array([y.max() / LIMIT_EXCESS])

    def mean(self, eta: Floats, parameters: Floats) -> Floats:
        with np.errstate(invalid="ignore"):
            untruncated = self.link.inverse(eta)
            return np.where(untruncated == 0, 1.0, untruncated / -np.expm1(-self._rate(eta, parameters)))

    def variance(self, eta: Floats, trials: Floats, parameters: Floats) -> Floats:
        mean = self.mean(eta, parameters)
        return mean * np.maximum(1 + self.link.inverse(eta) * (1 + 1 / parameters[0]) - mean, 0.0)

    def simulate(
        self, rng: np.random.Generator, eta: Floats, trials: Floats, weights: Floats | None, parameters: Floats
    ) -> Floats:
        # The count is a sum of logarithmic ones, whose number is Poisson with the rate λ, and here at least 1.
        size, rate = parameters[0], self._rate(eta, parameters)
        runs = TruncatedPoisson().simulate(rng, np.log(rate), trials, None, parameters).astype(np.intp)
        is_long = rate > 30  # then a zero is too rare to matter
        runs[is_long] = 0
        lengths = rng.logseries(np.minimum(-np.expm1(-rate / size), np.nextafter(1.0, 0.0)).repeat(runs))
        y = np.bincount(np.arange(len(eta)).repeat(runs), lengths, len(eta))
        return np.where(is_long, np.maximum(rng.poisson(rng.gamma(size, self.link.inverse(eta) / size)), 1.0), y)

    def _rate(self, eta: Floats, parameters: Floats) -> Floats:
        return parameters[0] * np.log1p(self.link.inverse(eta) / parameters[0])


FAMILIES = [TruncatedNbinom2()]
