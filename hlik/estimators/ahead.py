"""Compiling ahead, by fitting tiny examples. Processes that do so at the same time share the work.

Compiled code depends on the types of a kernel's arguments, and those only on the *kind* of the model.
"""

from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np

from hlik.errors import InputError, NotEstimableError
from hlik.estimators import estimate
from hlik.families import Family
from hlik.jit import policy
from hlik.model import Model
from hlik.support import find_estimator
from hlik.terms import INTERCEPT, Term

GROUPS, LEVELS = 12, 4  # of an example's two factors, which are crossed


class Kind(NamedTuple):
    family: Family
    slopes: str = ""  # "largest" if that factor has any, and "other" if only another does
    weighted: bool = False

    @classmethod
    def of(cls, model: Model) -> "Kind":
        levels, sloped = model.levels, {term.factor for term in model.terms if term.Z is not None}
        is_largest = not levels or max(levels, key=levels.__getitem__) in sloped
        return cls(model.distribution, "largest" if is_largest else "other" * bool(sloped), model.weights is not None)

    def example(self) -> Model:
        rng, family, rows = np.random.default_rng(0), self.family, np.arange(GROUPS * LEVELS)
        groups, x = {"largest": rows // LEVELS, "other": rows % LEVELS}, rng.normal(size=len(rows))
        eta = 0.3 * x + sum(np.linspace(-0.8, 0.8, codes.max() + 1)[codes] for codes in groups.values())
        trials, weights = np.full(len(rows), 1.0 + 4 * family.takes_trials), 1.0 + rows % 2 if self.weighted else None
        y = family.simulate(rng, eta, trials, weights, np.ones(len(family.parameter_names)))
        X, names = np.column_stack([np.ones(len(rows)), x]), (INTERCEPT, "x")
        terms = [Term(self.slopes, X, names)] if self.slopes else []
        return Model(y, X, groups, family.name, trials=trials, link=family.link.name, terms=terms, weights=weights)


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
