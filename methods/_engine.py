"""Enters one of hlik's own estimators in the study."""

from collections.abc import Iterable
from typing import Any

from numpy.random import Generator

import hlik
from methods._estimates import Estimates
from methods._registry import register

IGLM_FAMILIES = ("poisson", "binomial")
NUTS_FAMILIES = ("poisson", "binomial", "gaussian", "gamma", "nbinom2")
# Shorter than a single fit's defaults. Chains that fall short of the effective size of 400 draw more.
CHAINS: dict[str, Any] = {"warmup": 100, "draws": 400, "max_draws": 5000}


def register_estimator(
    name: str,
    description: str,
    *,
    label: str,
    order: float,
    colour: str | None = None,
    default: bool = True,
    families: Iterable[str] | None = None,
    slopes: bool = True,
    weights: bool = True,
    revision: int = 1,
) -> None:
    """Register `hlik.estimate(model, name)`, on one thread: the study's parallelism is across data sets."""

    def fit(model: hlik.Model, rng: Generator) -> Estimates:
        from hlik.estimators import estimate

        return Estimates.of(estimate(model, name, seed=int(rng.integers(2**32)), threads=1, progress=False))

    fit.__doc__ = description
    register(
        name,
        label=label,
        colour=colour,
        order=order,
        families=families,
        slopes=slopes,
        weights=weights,
        default=default,
        cost=0.01,
        revision=revision,
    )(fit)
