"""The estimators, and the one function that runs any of them on a `Model`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

from hlik.core import heuristics, tolerances
from hlik.errors import InputError, NotEstimableError
from hlik.estimators.inference.laplace_check import laplace_warning, sparse_factor_warnings
from hlik.estimators.inference.random_effects import random_effects
from hlik.estimators.inference.runaways import best_with_parts, checked
from hlik.estimators.inference.translate import solution_of
from hlik.estimators.methods.agh import agh, agh0, agh1
from hlik.estimators.methods.hl01 import hl01
from hlik.estimators.methods.hl11 import hl11, hl11_3
from hlik.estimators.methods.iglm import iglm, iglm1
from hlik.estimators.methods.pagh import pagh
from hlik.estimators.prepare.preparation import prepare
from hlik.estimators.prepare.problem import Problem
from hlik.estimators.prepare.screening import refuse_inestimable
from hlik.estimators.search.estimates import Estimate
from hlik.estimators.search.maximum import best_variances, carried
from hlik.estimators.search.stages import Stages
from hlik.jit import policy
from hlik.jit.cholesky import NumericalFailure
from hlik.jit.workers import Workers, start_workers
from hlik.model import Model
from hlik.parameters import DISPERSION
from hlik.solution import Integration, Solution
from hlik.support import Estimator, check_solver, find_estimator, quadrature_nodes

OPTIMIZERS: dict[str, Callable[[Problem, Stages], Estimate]] = {
    "hl11": hl11,
    "hl01": hl01,
    "hl11-3": hl11_3,
    "agh0": agh0,
    "agh1": agh1,
    "pagh": pagh,
    "iglm": iglm,
    "iglm1": iglm1,
}


def estimate(
    model: Model,
    method: str = "hl11",
    *,
    seed: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    check_laplace: bool = False,
    solver: str | None = None,
    **options: Any,
) -> Solution:
    """Fit `model` by `method`: hl11, hl01, hl11-3, agh0, agh1, aghK (K ≤ 100), pagh, iglm, iglm1, nuts or nuts-mode.

    `threads` defaults to all cores, of which a small fit uses one. `progress=None` reports on a long fit in a terminal
    or notebook. `check_laplace` compares a Laplace fit with quadrature. `solver` overrides the choice of the linear
    algebra. `seed` and `options` are for NUTS.
    """
    estimator = find_estimator(method)
    if threads is not None and (not isinstance(threads, Integral) or threads < 1):
        raise InputError(f"threads must be a whole number of at least 1, not {threads!r}.")
    check_solver(method, solver)
    refuse_inestimable(model)
    stages = Stages(method, progress if progress is None else bool(progress))
    if estimator.is_sampler:
        from hlik.estimators.nuts import solve

        try:
            return solve(model, method, stages.announce, seed=seed, threads=threads, **options)
        finally:
            stages.finish()
    if options:
        raise InputError(f"The method {method} takes no option {next(iter(options))!r}.")

    with optimized(model, method, stages, threads, solver) as (problem, found):
        stages.begin("random effects")
        effects = random_effects(problem, found)
        found = replace(found, state=effects.state)  # frees the search's own
        problem.release_memory()
        solution = solution_of(problem, method, found, effects)
        doubts: tuple[str, ...] = ()
        if check_laplace and found.criterion.integration is Integration.LAPLACE:
            stages.begin("laplace check")
            doubts = laplace_warning(problem, found, effects, solution)
        elif check_laplace and found.criterion.integration is Integration.QUADRATURE:
            doubts = sparse_factor_warnings(problem, solution)
    solution.timings.update(stages.timings)
    solution.diagnostics.update(passes=stages.passes)
    return replace(solution, warnings=solution.warnings + doubts) if doubts else solution


@contextmanager
def optimized(
    model: Model, method: str, stages: Stages, threads: int | None, solver: str | None
) -> Iterator[tuple[Problem, Estimate]]:
    """The estimate by any method but NUTS. The problem's threads and the clock run until the block ends."""
    try:
        with (
            policy.fitting(compiled=len(model.y) > policy.MOST_ROWS, says_so=stages.is_wanted),
            start_workers(_usable_threads(threads, model), stages.count_pass) as workers,
        ):
            yield _find_estimate(model, method, workers, stages, solver)
    except NumericalFailure as failure:
        family = model.distribution
        hint = " The terms may fit the outcome exactly." if family.is_linear else ""
        hint += " The dispersion may go to zero in rows that the mean fits exactly." * (DISPERSION in model.parts)
        hint += f" Under the {family.link.name} link, a mean can leave its range." if family.mean_range else ""
        raise NotEstimableError(f"The method {method} found no estimate: {failure}.{hint}") from failure
    finally:
        stages.finish()


def _find_estimate(
    model: Model, method: str, workers: Workers, stages: Stages, solver: str | None
) -> tuple[Problem, Estimate]:
    """Rows that the screening set aside come back if the estimate does not fit them exactly."""
    estimator, optimize = find_estimator(method), OPTIMIZERS.get(method) or partial(agh, nodes=quadrature_nodes(method))
    estimator.check(model)
    exact = not estimator.allows_iterative(model, solver)

    def fit(**settings: Any) -> tuple[Problem, Estimate]:
        problem = prepare(model, workers, solver, exact=exact, **settings)
        if model.smooths:
            problem, found = _with_smooths(problem, optimize, estimator, stages)
        else:
            found = optimize(problem, stages)
        count = found.coordinates.first_coef
        if found.coef_slopes is None or model.distribution.is_orthogonal:
            return checked(problem, found)
        # Errors that took the other parameters as known would be far too small.
        covariance = carried(found.covariance[:count, :count], found.coef_slopes, found.covariance[count:, count:])
        return checked(problem, replace(found, covariance=covariance, coef_slopes=None))

    if model.parts:
        return best_with_parts(fit)
    problem, found = fit()
    if len(rows := problem.screened.outliers):
        eta = model.offset[rows] + model.fixed[rows] @ (problem.screened.basis @ found.parameters.coef)
        if (eta * model.distribution.perfect_side(model.y[rows], model.exposure[rows])).min() < tolerances.SATURATED:
            problem, found = fit(keep_outliers=True)
    return problem, found


def _with_smooths(
    problem: Problem, optimize: Callable[[Problem, Stages], Estimate], estimator: Estimator, stages: Stages
) -> tuple[Problem, Estimate]:
    """A method that does not start with the restricted likelihood takes the smoothness from that, and holds it."""
    if estimator.is_two_stage:
        found = optimize(problem, stages)
        problem = replace(problem, smoothing=found.parameters.smoothing)
    else:
        first = best_variances(problem, stages, over_coef=True)[0]
        problem = replace(problem, smoothing=first.coordinates.parameters(first.x).smoothing)
        found = optimize(problem, stages)
        found = replace(found, converged=found.converged and first.converged, unknown_smooths=first.unknown_smooths)
    return problem, found


def _usable_threads(threads: int | None, model: Model) -> int:
    if threads == 1 or len(model.y) <= heuristics.BLOCK_ROWS:
        return 1
    from joblib import cpu_count  # it knows a container's quota, but is slow to import

    return min(int(threads), cpu_count()) if threads else cpu_count()
