"""Enters one of hlik's own estimators in the study."""

from dataclasses import dataclass
from typing import Any

from numpy.random import Generator

import hlik
from hlik.features import SLOPES, WEIGHTS, every_family
from hlik.support import find_estimator
from hlik.terms import WRITTEN_AS_BARS
from methods._estimates import Estimates
from methods._registry import FEATURES, LINK, register

# Shorter than a single fit's defaults. Chains that fall short of the effective size of 400 draw more.
CHAINS: dict[str, Any] = {"warmup": 100, "draws": 400, "max_draws": 5000}


@dataclass(frozen=True)
class Compilation:
    """A `warm_up` for a method that runs this estimator on the data set's model. Workers share the work."""

    method: str

    def __call__(self, model: hlik.Model) -> None:
        from hlik.estimators.ahead import compile_for

        compile_for(model, self.method)


def served_by(method: str) -> dict[str, Any]:
    """The keywords of `register` that say which models it may be given, from what the engine declares."""
    support = find_estimator(method).routes[0].support
    structures = [one.name for one in support.features if one.is_structure and one.name not in WRITTEN_AS_BARS]
    return {
        "families": None if support.families is every_family else list(support.links),
        "slopes": SLOPES in support.features,
        "weights": WEIGHTS in support.features,
        "structures": support.every_structure or structures,
        "features": [name for name, feature in FEATURES.items() if feature in support.features | {LINK}],
    }


def register_estimator(
    name: str,
    description: str,
    *,
    label: str,
    order: float,
    colour: str | None = None,
    default: bool = True,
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
        default=default,
        cost=0.01,
        warm_up=Compilation(name),
        revision=revision,
        **served_by(name),
    )(fit)
