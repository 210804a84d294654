"""The built-in families that are only a log-density, written as a user would write one."""

from functools import cache
from typing import Any

import jax.numpy as jnp
from jax.scipy import special, stats

from hlik.families.automatic import Automatic
from hlik.families.base import Family
from hlik.families.closed_form import log_binomial_coefficients
from hlik.model import Floats

# At this size the negative binomial is the Poisson for any practical purpose, and beyond it log Γ loses its digits.
LARGEST_SIZE = 1e6
TAIL_TERMS = 8  # of the series for log Φ; JAX's default of 3 leaves a kink where the series takes over


def gaussian(y: Any, eta: Any, sd: Any) -> Any:
    return stats.norm.logpdf(y, eta, sd)


def nbinom2(y: Any, eta: Any, size: Any) -> Any:
    """Mean exp η, and variance mean + mean² / size."""
    log_odds = eta - jnp.log(size)
    ways = special.gammaln(y + size) - special.gammaln(size) - special.gammaln(y + 1)
    return ways + y * log_odds - (y + size) * jnp.logaddexp(0.0, log_odds)


def probit(y: Any, eta: Any, trials: Any) -> Any:
    return y * special.log_ndtr(eta, TAIL_TERMS) + (trials - y) * special.log_ndtr(-eta, TAIL_TERMS)


def cloglog(y: Any, eta: Any, trials: Any) -> Any:
    hazard = jnp.exp(jnp.minimum(eta, 100.0))
    # log(1 − e⁻ʰ) = η − h/2 + h²/24 + O(h⁴), whose derivatives do not cancel when the hazard is small.
    small = hazard < 1e-3
    log_risk = jnp.where(small, eta - hazard / 2 + hazard**2 / 24, jnp.log(-jnp.expm1(-jnp.clip(hazard, 1e-4, 700.0))))
    return y * log_risk - (trials - y) * hazard


class _Binomial(Automatic):
    def constant(self, y: Floats, trials: Floats) -> float:
        return log_binomial_coefficients(y, trials)


@cache
def built_in(family: str, link: str) -> Family:
    if family == "binomial":
        return _Binomial({"probit": probit, "cloglog": cloglog}[link], takes_trials=True)
    return Automatic(gaussian) if family == "gaussian" else Automatic(nbinom2, largest_dispersion=LARGEST_SIZE)
