"""The negative binomial with mean μ = exp η and variance μ (1 + φ). Its size is μ / φ."""

from typing import Any

import numpy as np

from hlik.arrays import Floats
from hlik.families.automatic import Automatic
from hlik.families.counts import LIMIT_EXCESS, Counts


class Nbinom1(Counts, Automatic):
    name = "nbinom1"
    parameter_names = ("dispersion",)
    dispersion_label = "overdispersion"
    limit_family = "poisson"
    limit_sentence = "The overdispersion is at its lower limit: the counts show no more spread than the Poisson."

    def log_density(self, y: Any, trials: Any, eta: Any, *parameters: Any) -> Any:
        import jax.numpy as jnp

        from hlik.families.jax_special import log1p_minus, log_rising

        mean, (phi,) = jnp.exp(eta), parameters
        return y * eta - mean + log_rising(y, mean / phi) - y * jnp.log1p(phi) - mean * log1p_minus(phi) / phi

    def parameter_limits(self, y: Floats, trials: Floats) -> tuple[Floats, Floats]:
        # A count of 2 differs from the Poisson's by φ / μ in ℓ.
        return np.array([LIMIT_EXCESS * np.clip(y.mean(), 1 / len(y), 1.0)]), np.array([np.inf])

    def dispersion_starts(self, y: Floats, offset: Floats) -> list[Any]:
        return [y.var() / y.mean() - 1]

    def variance(self, eta: Floats, trials: Floats, parameters: Floats) -> Floats:
        return self.link.inverse(eta) * (1 + parameters[0])

    def simulate(
        self, rng: np.random.Generator, eta: Floats, trials: Floats, weights: Floats | None, parameters: Floats
    ) -> Floats:
        phi = parameters[0]
        return rng.poisson(rng.gamma(self.link.inverse(eta) / phi, phi)).astype(np.float64)


FAMILIES = [Nbinom1()]
