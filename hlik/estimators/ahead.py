"""Compiling ahead, by fitting tiny examples. Processes that do so at the same time share the work.

Compiled code depends on the types of a kernel's arguments, and those only on the *kind* of the model.
"""

from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy

from hlik.arrays import Floats
from hlik.errors import InputError, NotEstimableError
from hlik.estimators import estimate
from hlik.families import Family, find_family
from hlik.families.builtin.piecewise import Piecewise
from hlik.families.variants import variant
from hlik.features import PART_EFFECTS
from hlik.jit import policy
from hlik.model import Model
from hlik.parameters import DISPERSION
from hlik.parts import Part
from hlik.support import find_estimator
from hlik.terms import INTERCEPT, Term

GROUPS, LEVELS = 12, 4  # of an example's two factors, which are crossed


class Kind(NamedTuple):
    family: Family
    slopes: str = ""  # "largest" if that factor has any, and "other" if only another does
    weighted: bool = False
    by_row: bool = False  # whether its dispersion has a predictor

    @classmethod
    def of(cls, model: Model) -> "Kind":
        levels, sloped = model.levels, {term.factor for term in model.terms if term.Z is not None}
        is_largest = not levels or max(levels, key=levels.__getitem__) in sloped or PART_EFFECTS in model.features
        return cls(
            family=find_family(model.family, model.link),
            slopes="largest" if is_largest else "other" * bool(sloped),
            weighted=model.weights is not None,
            by_row=DISPERSION in model.parts,
        )

    def example(self) -> Model:
        rng, rows = np.random.default_rng(0), np.arange(GROUPS * LEVELS)
        groups, x = {"largest": rows // LEVELS, "other": rows % LEVELS}, rng.normal(size=len(rows))
        eta = 0.3 * x + sum(np.linspace(-0.8, 0.8, codes.max() + 1)[codes] for codes in groups.values())
        weights, X = 1.0 + rows % 2 if self.weighted else None, np.column_stack([np.ones(len(rows)), x])
        return Model(
            X=X,
            groups=groups,
            names=(INTERCEPT, "x"),
            terms=[Term(self.slopes, X, (INTERCEPT, "x"))] if self.slopes else [],
            weights=weights,
            parts={DISPERSION: Part(X[:, :1])} if self.by_row else {},
            **example_outcome(self.family, eta, weights, rng),
        )


def example_outcome(family: Family, eta: Floats, weights: Floats | None, rng: np.random.Generator) -> dict[str, Any]:
    """The keywords of a `Model` for a family and an outcome drawn from it. `eta` is taken to lie near ±1."""
    found: dict[str, Any] = {"family": family.name, "link": family.link.name}
    found |= {"categories": (1, 2, 3) if family.is_ordinal else (), "cuts": (0.5,) * isinstance(family, Piecewise)}
    family = variant(family, (), found["categories"], found["cuts"])
    if family.mean_range is not None:
        eta = family.link.function(0.25 + 0.3 * scipy.special.expit(eta))
    ranges = np.array([parameter.range for parameter in family.parameters]).reshape(-1, 2)
    parameters = np.array([-0.5, 0.8]) if family.is_ordinal else np.where(ranges[:, 1] < np.inf, ranges.mean(axis=1), 1)
    trials = np.full(len(eta), 1.0 + 4 * family.takes_trials)
    y = family.simulate(rng, eta, trials, weights, parameters)
    return found | ({"y": y < 2, "times": np.minimum(y, 2)} if family.takes_times else {"y": y, "trials": trials})


def compile_for(model: Model, method: str) -> None:
    """Compile what such a fit needs, except what another process is compiling. A second call costs nothing."""
    if not model.distribution.is_custom:
        fit_example(Kind.of(model), method)


@cache
def fit_example(kind: Kind, method: str, solver: str | None = None) -> None:
    # A method may not serve this kind, and the fit that follows says so.
    with policy.sharing(), suppress(InputError, NotEstimableError):
        if find_estimator(method).is_sampler:
            from hlik.estimators.nuts import compile_for as compile_sampler

            compile_sampler(kind.example())
        else:
            estimate(kind.example(), method, threads=1, progress=False, check_laplace=True, solver=solver)
