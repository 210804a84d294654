"""The lognormal with mean μ = exp η and SD s, both of y itself, as in glmmTMB.

So log y is normal, with the variance v = log(1 + s²/μ²) and the mean η − v/2.
"""

import math
from typing import Any

import numpy as np

from hlik.arrays import Floats
from hlik.checks import refuse
from hlik.families.automatic import Automatic
from hlik.families.base import log_rate
from hlik.families.builtin.gamma import Gamma
from hlik.families.links import LOG


class Lognormal(Automatic):
    name = "lognormal"
    link = LOG
    parameter_names = ("dispersion",)
    dispersion_label = "residual SD"
    ratio_name = "mean ratio"
    zero_model = "hurdle"
    is_orthogonal = False

    def log_density(self, y: Any, trials: Any, eta: Any, *parameters: Any) -> Any:
        import jax.numpy as jnp

        v = jnp.log1p(jnp.exp(2 * (jnp.log(parameters[0]) - eta)))
        return -jnp.log(y) - 0.5 * (jnp.log(2 * math.pi * v) + (jnp.log(y) - eta + v / 2) ** 2 / v)

    def checked_outcome(self, y: Floats, trials: Floats) -> tuple[Floats, Floats]:
        advice = ". To model the zeros too, add zero='~1'" * bool(y.min() == 0)
        refuse(y <= 0, y, "y", f"is not positive, and a lognormal outcome must be{advice}")
        return y, trials

    def refuse_inestimable(self, y: Floats, trials: Floats, offset: Floats) -> None:
        Gamma().refuse_inestimable(y, trials, offset)

    def eta_starts(self, y: Floats, trials: Floats, offset: Floats, weight: Floats) -> list[Any]:
        return [log_rate(y, offset, weight)]

    def dispersion_starts(self, y: Floats, offset: Floats) -> list[Any]:
        return [np.std(y)]

    def variance(self, eta: Floats, trials: Floats, parameters: Floats) -> Floats:
        return np.full(np.shape(eta), parameters[0] ** 2)

    def unit_deviance(self, y: Floats, trials: Floats, eta: Floats, parameters: Floats) -> Floats:
        """That of log y, with v held."""
        v = self._log_variance(eta, parameters)
        return (np.log(y) - eta + v / 2) ** 2 / v

    def simulate(
        self, rng: np.random.Generator, eta: Floats, trials: Floats, weights: Floats | None, parameters: Floats
    ) -> Floats:
        v = self._log_variance(eta, parameters)
        return rng.lognormal(eta - v / 2, np.sqrt(v))

    def _log_variance(self, eta: Floats, parameters: Floats) -> Floats:
        return np.logaddexp(0.0, 2 * (np.log(parameters[0]) - eta))


FAMILIES = [Lognormal()]
