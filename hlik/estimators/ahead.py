"""Compiling ahead, by fitting tiny examples. Processes that do so at the same time share the work.

Compiled code depends on the types of a kernel's arguments, and those only on the *kind* of the model.
"""

from collections.abc import Iterator
from contextlib import closing, suppress
from functools import cache
from typing import NamedTuple

import numpy as np

from hlik.errors import InputError, NotEstimableError
from hlik.estimators import estimate
from hlik.families import FAMILIES, Family
from hlik.families.compiled import Compiled
from hlik.formula.columns.cubics import write_pieces
from hlik.jit import policy
from hlik.jit.cholesky import LARGEST_SMALL, Cholesky
from hlik.jit.processes import worker_processes
from hlik.memory import available_bytes
from hlik.model import Model
from hlik.support import SOLVERS, find_estimator
from hlik.terms import INTERCEPT, Term

GROUPS, LEVELS = 12, 4  # of an example's two factors, which are crossed
BYTES_PER_JOB = 1e9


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
        _fit_example(Kind.of(model), method)


def compile_all(jobs: int | None = None) -> None:
    """Fill the cache for every family, method and solver, on all cores unless `jobs` says otherwise."""
    from joblib import cpu_count, delayed

    if policy.setting() == policy.NEVER:
        raise InputError(f"Nothing is compiled while {policy.SETTING} is {policy.NEVER} or NUMBA_DISABLE_JIT is set.")
    policy.on_compiling = lambda: None
    jobs = min(jobs or cpu_count(), cpu_count(), int(available_bytes() / BYTES_PER_JOB))
    if jobs <= 1:
        _fit_examples(0.0)
        return
    with closing(worker_processes(jobs)(delayed(_fit_examples)(job / jobs) for job in range(jobs))) as shares:
        list(shares)


def _fit_examples(start: float) -> None:
    """All of them, from this share of the way on, so that two processes seldom want the same kernel."""
    examples = list(_examples())
    first = int(start * len(examples))
    for example in examples[first:] + examples[:first]:
        _fit_example(*example)
    with policy.sharing():  # and what only larger models call
        Cholesky(np.eye(LARGEST_SMALL + 1)).inverse  # noqa: B018
        for out in (np.empty((2, 2)), np.empty((2, 2), order="F"), np.empty((3, 2), order="F")[1:]):
            write_pieces(np.zeros(1), np.zeros((1, 2, 4)), out, np.zeros(2))


def _examples() -> Iterator[tuple[Kind, str, str | None]]:
    """Families differ in their own loop, and in whether they are linear or can pool rows."""
    gaussian, poisson, binomial = (next(iter(FAMILIES[name].values())) for name in ("gaussian", "poisson", "binomial"))
    for slopes in ("", "largest", "other"):
        for family in (gaussian, poisson, binomial):
            yield from ((Kind(family, slopes), "hl11", solver) for solver in SOLVERS)
            yield from ((Kind(family, slopes), method, None) for method in ("agh1", "pagh", "iglm"))
    for family in (family for links in FAMILIES.values() for family in links.values() if isinstance(family, Compiled)):
        for weighted in (False, True):
            yield from ((Kind(family, "", weighted), method, None) for method in ("hl11", "nuts"))


@cache
def _fit_example(kind: Kind, method: str, solver: str | None = None) -> None:
    # A method may not serve this kind, and the fit that follows says so.
    with policy.sharing(), suppress(InputError, NotEstimableError):
        if find_estimator(method).is_sampler:
            from hlik.estimators.nuts import compile_for as compile_sampler

            compile_sampler(kind.example())
        else:
            estimate(kind.example(), method, threads=1, progress=False, check_laplace=True, solver=solver)
