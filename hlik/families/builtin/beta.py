"""The beta family, with mean μ and shapes a = μφ and b = (1 − μ)φ. Its dispersion is the precision φ = a + b."""

from typing import Any

import numpy as np
import scipy

from hlik.arrays import Floats
from hlik.checks import refuse
from hlik.errors import NotEstimableError
from hlik.families.automatic import Automatic
from hlik.families.links import LOGIT, PROBIT

SMALLEST = float(np.finfo(np.float64).tiny)


class Beta(Automatic):
    name = "beta"
    link = LOGIT
    parameter_names = ("dispersion",)
    dispersion_label = "precision"
    zero_model = "hurdle"
    usual_outcome = 0.5

    def log_density(self, y: Any, trials: Any, eta: Any, *parameters: Any) -> Any:
        import jax.numpy as jnp
        from jax.scipy.special import expit, ndtr

        from hlik.families.jax_special import log_gamma

        # JAX's own beta density has a wrong second derivative where a = b.
        (phi,), mean = parameters, expit if self.link is LOGIT else ndtr
        a, b = phi * mean(eta), phi * mean(-eta)
        return log_gamma(phi) - log_gamma(a) - log_gamma(b) + (a - 1) * jnp.log(y) + (b - 1) * jnp.log1p(-y)

    def checked_outcome(self, y: Floats, trials: Floats) -> tuple[Floats, Floats]:
        refuse((y <= 0) | (y >= 1), y, "y", "is not strictly between 0 and 1, and a beta outcome must be")
        return y, trials

    def refuse_inestimable(self, y: Floats, trials: Floats, offset: Floats) -> None:
        if np.ptp(y) == 0 and np.ptp(offset) == 0:
            raise NotEstimableError("The outcome is constant, so there is no variance to estimate.")

    def dispersion_starts(self, y: Floats, offset: Floats) -> list[Any]:
        return [y.mean() * (1 - y.mean()) / y.var() - 1]

    def variance(self, eta: Floats, trials: Floats, parameters: Floats) -> Floats:
        return self.link.inverse(eta) * self.link.inverse(-eta) / (1 + parameters[0])

    def latent_variance(self, mean: float, parameters: Floats) -> float:
        """That of logit y, under that link."""
        if self.link is not LOGIT:
            return super().latent_variance(mean, parameters)
        return float(scipy.special.polygamma(1, parameters[0] * np.array([mean, 1 - mean])).sum())

    def simulate(
        self, rng: np.random.Generator, eta: Floats, trials: Floats, weights: Floats | None, parameters: Floats
    ) -> Floats:
        a, b = (np.maximum(parameters[0] * self.link.inverse(side), SMALLEST) for side in (eta, -eta))
        return np.clip(rng.beta(a, b), SMALLEST, np.nextafter(1.0, 0.0))  # a draw can round to 0 or 1


class Probit(Beta):
    link = PROBIT


FAMILIES = [Beta(), Probit()]
