"""The binomial whose probability is drawn, for each row, from a beta with mean μ and precision φ = a + b."""

from typing import Any

import numpy as np

from hlik.arrays import Floats
from hlik.errors import InputError, NotEstimableError
from hlik.families.automatic import Automatic
from hlik.families.builtin.beta import Beta
from hlik.families.counts import LIMIT_EXCESS, Successes
from hlik.families.links import LOGIT


class BetaBinomial(Successes, Automatic):
    name = "betabinomial"
    link = LOGIT
    parameter_names = ("dispersion",)
    dispersion_label = "precision"
    limit_family = "binomial"
    limit_sentence = "The precision is at its upper limit: the counts show no more spread than the binomial."

    def log_density(self, y: Any, trials: Any, eta: Any, *parameters: Any) -> Any:
        import jax.numpy as jnp
        from jax.nn import log_sigmoid

        from hlik.families.jax_special import log_rising

        (phi,), failures, log_p, log_q = parameters, trials - y, log_sigmoid(eta), log_sigmoid(-eta)
        a, b = phi * jnp.exp(log_p), phi * jnp.exp(log_q)
        return y * log_p + failures * log_q + (log_rising(y, a) + log_rising(failures, b) - log_rising(trials, phi))

    def refuse_inestimable(self, y: Floats, trials: Floats, offset: Floats) -> None:
        super().refuse_inestimable(y, trials, offset)
        if trials.max() <= 1:
            raise InputError(
                "With one trial in each row the beta-binomial is the binomial, whatever its precision. Use the "
                "binomial family, or write the outcome as cbind(successes, failures)."
            )
        if np.all((y == 0) | (y == trials)):
            raise NotEstimableError(
                "In every row the trials all succeed or all fail, so the precision is estimated at zero. Use the "
                "binomial family, with each row as one trial."
            )

    def parameter_limits(self, y: Floats, trials: Floats) -> tuple[Floats, Floats]:
        return np.zeros(1), np.array([max(trials.max(), 1.0) / LIMIT_EXCESS])

    def dispersion_starts(self, y: Floats, offset: Floats) -> list[Any]:
        return [10.0, 100.0]

    def variance(self, eta: Floats, trials: Floats, parameters: Floats) -> Floats:
        return trials * (trials + parameters[0]) * Beta().variance(eta, trials, parameters)

    def latent_variance(self, mean: float, parameters: Floats) -> float:
        return np.pi**2 / 3 + Beta().latent_variance(mean, parameters)

    def simulate(
        self, rng: np.random.Generator, eta: Floats, trials: Floats, weights: Floats | None, parameters: Floats
    ) -> Floats:
        risks = Beta().simulate(rng, eta, trials, weights, parameters)
        return rng.binomial(np.asarray(trials, dtype=np.int64), risks).astype(np.float64)


FAMILIES = [BetaBinomial()]
