"""NUTS with rstanarm's priors, or flat ones on the slopes: posterior means and marginal modes."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.random import Generator

from hlik import Model, NotEstimableError
from hlik.arrays import Floats
from hlik.terms import correlation_name
from methods import Estimates, register

if TYPE_CHECKING:
    from hlik.estimators.nuts import Posterior

# Shorter than a single fit's defaults. Chains that fall short of the effective size of 400 draw more.
WARMUP, DRAWS, MAX_DRAWS = 100, 400, 5000


def warm_up(model: Model) -> None:
    from hlik.estimators.nuts import compile_for

    compile_for(model)


def posterior(model: Model, rng: Generator, **options: Any) -> Posterior:
    from hlik.estimators.nuts import sample
    from hlik.estimators.screening import refuse_inestimable

    refuse_inestimable(model)
    return sample(model, seed=rng, threads=1, warmup=WARMUP, draws=DRAWS, max_draws=MAX_DRAWS, **options)


def flat_posterior(model: Model, rng: Generator) -> Posterior:
    from hlik.estimators.screening import refuse_inestimable, screen

    refuse_inestimable(model)
    with np.errstate(all="ignore"):
        if screen(model, model.distribution).separated.any():
            raise NotEstimableError("The data are separated, so with flat priors on the slopes there is no posterior.")
    return posterior(model, rng, priors="flat-slopes")


def summarize(drawn: Posterior, method: str) -> Estimates:
    """Intervals are central posterior ones."""
    target, chains = drawn.target, drawn.chains
    other = dict(zip((correlation_name(*pair) for pair in target.pairs), _central(chains.corr), strict=True))
    if target.family.has_dispersion:
        other["dispersion"] = _central(chains.spread**target.family.spread_power)[0]
    return Estimates.of(
        drawn.solution(method),
        coef_interval=_central(drawn.coef),
        sd_interval=dict(zip(target.model.effects, _central(drawn.sd), strict=True)),
        other_interval=other,
    )


def _central(draws: Floats) -> Floats:
    """A row for each parameter, from draws as (chain, draw, parameter)."""
    return np.quantile(draws, [0.025, 0.975], axis=(0, 1)).T if draws.size else np.empty((0, 2))


register_nuts = partial(
    register,
    families=("poisson", "binomial", "gaussian", "gamma", "nbinom2"),
    slopes=True,
    weights=True,
    cost=2.0,
    warm_up=warm_up,
    revision=1,
)


@register_nuts("nuts", label="NUTS mean", colour="#000000", order=400, shared=posterior, default=("poisson",))
def mean(model: Model, rng: Generator, drawn: Posterior) -> Estimates:
    """Posterior means, by the No-U-Turn sampler."""
    return summarize(drawn, "nuts")


@register_nuts("nuts-mode", label="NUTS mode", colour="#888888", order=401, shared=posterior, default=("poisson",))
def mode(model: Model, rng: Generator, drawn: Posterior) -> Estimates:
    """The mode of each marginal posterior, from the same draws."""
    return summarize(drawn, "nuts-mode")


@register_nuts("nuts-flat", label="NUTS mean, flat", colour="#004488", order=402, shared=flat_posterior, default=False)
def flat_mean(model: Model, rng: Generator, drawn: Posterior) -> Estimates:
    """Posterior means, with flat priors on the slopes."""
    return summarize(drawn, "nuts")


@register_nuts(
    "nuts-flat-mode", label="NUTS mode, flat", colour="#bbbbbb", order=403, shared=flat_posterior, default=False
)
def flat_mode(model: Model, rng: Generator, drawn: Posterior) -> Estimates:
    """The mode of each marginal posterior with flat priors on the slopes, from the same draws."""
    return summarize(drawn, "nuts-mode")
