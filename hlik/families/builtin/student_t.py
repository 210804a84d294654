"""Student's t, with the centre η, the scale s and ν degrees of freedom. Its dispersion is s, which is not the SD."""

import math
from typing import Any

import numpy as np

from hlik.arrays import Floats
from hlik.families.automatic import Automatic
from hlik.families.builtin.gaussian import Gaussian
from hlik.families.counts import LIMIT_EXCESS
from hlik.families.links import IDENTITY

SERIES_FROM = 100.0  # degrees of freedom, from which the two log Γ would cancel
START_DF = 8.0


class StudentT(Automatic):
    name = "student_t"
    link = IDENTITY
    parameter_names = ("dispersion", "df")
    dispersion_label = "scale"
    limit_family = "gaussian"
    limit_parameter = "df"
    limit_sentence = "The df is at its upper limit: the tails are no heavier than the Gaussian's."
    eta_has_units = True

    def log_density(self, y: Any, trials: Any, eta: Any, *parameters: Any) -> Any:
        import jax.numpy as jnp

        from hlik.families.jax_special import log_gamma

        scale, df = parameters
        series = -1 / (4 * df) + 1 / (24 * df**3) - 1 / (20 * df**5)
        level = jnp.where(df < SERIES_FROM, log_gamma((df + 1) / 2) - log_gamma(df / 2) - jnp.log(df / 2) / 2, series)
        return level - jnp.log(scale * math.sqrt(2 * math.pi)) - (df + 1) / 2 * jnp.log1p(((y - eta) / scale) ** 2 / df)

    def refuse_inestimable(self, y: Floats, trials: Floats, offset: Floats) -> None:
        Gaussian().refuse_inestimable(y, trials, offset)

    def parameter_limits(self, y: Floats, trials: Floats) -> tuple[Floats, Floats]:
        return np.zeros(2), np.array([np.inf, 1 / LIMIT_EXCESS])

    def starts(self, y: Floats, trials: Floats, offset: Floats, weight: Floats) -> list[tuple[float, Floats]]:
        centre = float(np.median(y - offset))
        scales = [scale for scale in (np.median(np.abs(y - offset - centre)), np.std(y - offset), 1.0) if scale > 0]
        return [(level, np.array([scale, START_DF])) for level in (0.0, centre) for scale in scales]

    def variance(self, eta: Floats, trials: Floats, parameters: Floats) -> Floats:
        """Infinite up to 2 degrees of freedom."""
        scale, df = parameters
        with np.errstate(divide="ignore"):
            return np.full(np.shape(eta), scale**2 * df / np.maximum(df - 2, 0.0))

    def unit_deviance(self, y: Floats, trials: Floats, eta: Floats, parameters: Floats) -> Floats:
        scale, df = parameters
        return (df + 1) * np.log1p(((y - eta) / scale) ** 2 / df)

    def simulate(
        self, rng: np.random.Generator, eta: Floats, trials: Floats, weights: Floats | None, parameters: Floats
    ) -> Floats:
        return eta + parameters[0] * rng.standard_t(parameters[1], len(eta))


FAMILIES = [StudentT()]
