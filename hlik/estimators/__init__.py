"""The estimators, and the one function that runs any of them on a `Model`."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from hlik.core.dense import NumericalFailure
from hlik.core.layout import BLOCK_ROWS
from hlik.core.workers import start_workers
from hlik.errors import InputError, NotEstimableError, did_you_mean
from hlik.estimators.iglm import iglm, iglm1
from hlik.estimators.likelihood import agh, agh0, agh1, hl01, hl11, hl11_3
from hlik.estimators.outcome import Outcome, alias_warning, named, solution_of
from hlik.estimators.problem import Problem, prepare
from hlik.estimators.screening import independent_columns, refuse_inestimable, screen
from hlik.estimators.stages import Stages
from hlik.estimators.trust import laplace_warning, sparse_factor_warnings
from hlik.families import family_of
from hlik.model import Model
from hlik.solution import Solution

MAX_NODES = 100
OPTIMIZERS: dict[str, Callable[[Problem, Stages], Outcome]] = {
    "hl11": hl11,
    "hl01": hl01,
    "hl11-3": hl11_3,
    "agh0": agh0,
    "agh1": agh1,
    "iglm": iglm,
    "iglm1": iglm1,
}
SAMPLERS = ("nuts", "nuts-mode")


def estimate(
    model: Model,
    method: str = "hl11",
    *,
    seed: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    check_laplace: bool = False,
    **options: Any,
) -> Solution:
    """Fit `model` by `method`: hl11, hl01, hl11-3, agh0, agh1, aghK for K up to 100, iglm, iglm1, nuts or nuts-mode.

    `threads` defaults to all cores, of which a small fit uses one. `progress=None` reports on a long fit in a terminal
    or notebook. `check_laplace` compares a Laplace fit with quadrature. `seed` and `options` are for NUTS.
    """
    check_method(method)
    if threads is not None and (not isinstance(threads, Integral) or threads < 1):
        raise InputError(f"threads must be a whole number of at least 1, not {threads!r}.")
    refuse_inestimable(model)
    stages = Stages(method, progress if progress is None else bool(progress))
    if method in SAMPLERS:
        return _sample(model, method, stages, seed=seed, threads=threads, **options)
    if options:
        raise InputError(f"The method {method} takes no option {next(iter(options))!r}.")
    if method in ("iglm", "iglm1") and (model.family, model.link) not in (("poisson", "log"), ("binomial", "logit")):
        raise InputError(
            f"The method {method} serves only the Poisson family and the binomial with a logit link. Use hl11 or agh1."
        )

    estimator = OPTIMIZERS.get(method) or partial(agh, nodes=int(method[3:]))
    try:
        with start_workers(_usable_threads(threads, model), stages.count_pass) as workers:
            problem = prepare(model, workers)
            outcome = estimator(problem, stages)
            stages.begin("random effects")
            solution = solution_of(problem, method, outcome)
            doubts: tuple[str, ...] = ()
            if check_laplace and outcome.criterion.endswith("laplace"):
                stages.begin("laplace check")
                doubts = laplace_warning(problem, outcome, solution)
            elif check_laplace:
                doubts = sparse_factor_warnings(problem, solution)
    except NumericalFailure as failure:
        hint = " The terms may fit the outcome exactly." if model.family == "gaussian" else ""
        raise NotEstimableError(f"The method {method} found no estimate: {failure}.{hint}") from failure
    finally:
        stages.finish()
    return replace(
        solution, warnings=solution.warnings + doubts, timings=stages.timings, diagnostics={"passes": stages.passes}
    )


def check_method(method: str) -> None:
    """Refuse a name that `estimate` does not know."""
    if isinstance(method, str) and (quadrature := re.fullmatch(r"agh([1-9][0-9]{0,8})", method)):
        if int(quadrature[1]) > MAX_NODES:
            raise InputError(f"The method {method} asks for too many nodes: the limit is agh{MAX_NODES}.")
    elif method not in (*OPTIMIZERS, *SAMPLERS):
        raise InputError(
            f"Unknown method {method!r}. {did_you_mean(str(method), [*OPTIMIZERS, 'agh9', 'agh25', *SAMPLERS])}"
        )


def _usable_threads(threads: int | None, model: Model) -> int:
    if threads == 1 or len(model.y) <= BLOCK_ROWS:
        return 1
    from joblib import cpu_count  # it knows a container's quota, but is slow to import

    return min(int(threads), cpu_count()) if threads else cpu_count()


def _sample(model: Model, method: str, stages: Stages, **options: Any) -> Solution:
    """NUTS on the columns that are not aliased. Its priors keep a separated column finite."""
    from hlik.estimators.nuts import sample

    kept, _ = independent_columns(model.X, np.arange(len(model.y)))
    reduced = model if kept.all() else replace(model, X=model.X[:, kept], names=named(model, kept))
    try:
        solution = sample(reduced, announce=stages.announce, **options).solution(method)
    finally:
        stages.finish()
    coef, cov = np.full(len(kept), np.nan), np.full((len(kept), len(kept)), np.nan)
    coef[kept], cov[np.ix_(kept, kept)] = solution.coef, solution.cov
    warnings = alias_warning(model, ~kept) + _prior_warning(reduced) + solution.warnings
    return replace(solution, coef=coef, cov=cov, aliased=named(model, ~kept), warnings=warnings)


def _prior_warning(model: Model) -> tuple[str, ...]:
    try:
        with np.errstate(all="ignore"):
            separated = named(model, screen(model, family_of(model)).separated)
    except NotEstimableError:
        separated = model.names
    return (f"Separation: only the prior bounds the estimate for {', '.join(separated)}.",) if separated else ()
