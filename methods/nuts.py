"""NUTS with rstanarm's priors, or flat ones on the slopes: posterior means and marginal modes."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.random import Generator

from hlik import Model, NotEstimableError
from methods import Estimates, register
from methods._engine import CHAINS, Compilation, served_by
from methods._intervals import interval_fields, posterior_limits
from methods._registry import Fitter

if TYPE_CHECKING:
    from hlik.estimators.nuts import Posterior


def posterior(model: Model, rng: Generator, **options: Any) -> Posterior:
    from hlik.estimators.nuts import sample
    from hlik.estimators.prepare.screening import refuse_inestimable

    refuse_inestimable(model)
    return sample(model, seed=rng, threads=1, **CHAINS, **options)


def flat_posterior(model: Model, rng: Generator) -> Posterior:
    from hlik.estimators.prepare.screening import refuse_inestimable, screen

    refuse_inestimable(model)
    with np.errstate(all="ignore"):
        if screen(model, model.distribution).separated.any():
            raise NotEstimableError("The data are separated, so with flat priors on the slopes there is no posterior.")
    return posterior(model, rng, priors="flat-slopes")


def summarize(drawn: Posterior, method: str) -> Estimates:
    """Intervals are central posterior ones."""
    solution, model = drawn.solution(method), drawn.target.model
    return Estimates.of(solution, **interval_fields(posterior_limits(solution), model.names, model.effects))


def register_nuts(name: str, **options: Any) -> Callable[[Fitter], Fitter]:
    return register(name, cost=2.0, warm_up=Compilation("nuts"), revision=1, **served_by("nuts"), **options)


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
