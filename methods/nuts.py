"""NUTS with rstanarm's priors: posterior means and marginal modes, from one set of draws."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.random import Generator

from hlik import Model
from methods import Estimates, register

if TYPE_CHECKING:
    from hlik.estimators.nuts import Posterior

# Shorter than a single fit's defaults. Chains that fall short of the effective size of 400 draw more.
WARMUP, DRAWS, MAX_DRAWS = 100, 400, 5000


def warm_up(model: Model) -> None:
    from hlik.estimators.nuts import compile_for

    compile_for(model)


def posterior(model: Model, rng: Generator) -> Posterior:
    from hlik.estimators.nuts import sample
    from hlik.estimators.screening import refuse_inestimable

    refuse_inestimable(model)
    return sample(model, seed=rng, threads=1, warmup=WARMUP, draws=DRAWS, max_draws=MAX_DRAWS)


def summarize(drawn: Posterior, method: str) -> Estimates:
    """Intervals are central posterior ones."""
    coef, sd = (np.quantile(draws, [0.025, 0.975], axis=(0, 1)).T for draws in (drawn.coef, drawn.sd))
    sd_interval = dict(zip(drawn.target.model.groups, sd, strict=True))
    return Estimates.of(drawn.solution(method), coef_interval=coef, sd_interval=sd_interval)


register_nuts = partial(
    register,
    families=("poisson", "binomial"),
    default=("poisson",),
    cost=2.0,
    warm_up=warm_up,
    shared=posterior,
    revision=1,
)


@register_nuts("nuts", label="NUTS mean", colour="#000000", order=400)
def mean(model: Model, rng: Generator, drawn: Posterior) -> Estimates:
    """Posterior means, by the No-U-Turn sampler."""
    return summarize(drawn, "nuts")


@register_nuts("nuts-mode", label="NUTS mode", colour="#888888", order=401)
def mode(model: Model, rng: Generator, drawn: Posterior) -> Estimates:
    """The mode of each marginal posterior, from the same draws."""
    return summarize(drawn, "nuts-mode")
