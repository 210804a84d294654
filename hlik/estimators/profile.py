"""Profile-likelihood intervals of a model. `inference/profile.py` has the search for a limit."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from itertools import compress
from statistics import NormalDist

import numpy as np

from hlik.arrays import Floats
from hlik.core import heuristics
from hlik.errors import NotEstimableError
from hlik.estimators import estimate, optimized
from hlik.estimators.inference.profile import Interval, intervals_around
from hlik.estimators.inference.random_effects import random_effects
from hlik.estimators.inference.translate import solution_of
from hlik.estimators.prepare.problem import Problem
from hlik.estimators.prepare.screening import refuse_inestimable
from hlik.estimators.search.estimates import Estimate
from hlik.estimators.search.stages import Stages
from hlik.model import Model
from hlik.parameters import REAL
from hlik.parts import Part
from hlik.solution import Integration, Solution


def profile_intervals(
    model: Model,
    solution: Solution,
    level: float = 0.95,
    names: Iterable[str] | None = None,
    threads: int | None = None,
) -> dict[str, Interval]:
    """By the labels of `Fit.confint`. A limit is NaN if its search failed."""
    stages = Stages(f"{solution.method} profile", None)
    with optimized(model, solution.method, stages, threads, solution.solver) as (problem, found):
        stages.begin("limits")
        return _intervals(problem, found, solution.method, level, names)


def estimate_with_profile(model: Model, method: str) -> tuple[Solution, dict[str, Interval]]:
    """`estimate` and its 95% `profile_intervals` from one search, on one thread. A failed search gives none."""
    refuse_inestimable(model)
    with optimized(model, method, Stages(method, False), 1, None) as (problem, found):
        solution = solution_of(problem, method, found, random_effects(problem, found))
        return solution, {} if solution.status == "not_converged" else _intervals(problem, found, method, 0.95, None)


def _intervals(
    problem: Problem, found: Estimate, method: str, level: float, names: Iterable[str] | None
) -> dict[str, Interval]:
    z = NormalDist().inv_cdf(0.5 + level / 2)
    return intervals_around(problem, found, method, z, names, partial(_separated_interval, problem, found, z))


def _separated_interval(problem: Problem, found: Estimate, z: float, name: str) -> Interval:
    """The problem lacks the rows that bound such a coefficient, so the model is refitted with it in the offset."""
    from scipy.optimize import brentq

    model = problem.model
    if (held := _holding(problem, name)) is None:
        return next((one.range for one in model.variance_parameters if one.label == name), REAL)
    column, side, at_value = held
    nodes = 25 if found.criterion.integration is Integration.BY_LEVEL else found.criterion.nodes or 1
    method = f"agh{nodes}"
    best = estimate(model, method)

    def excess(value: float) -> float:
        return estimate(at_value(value), method).loglik - best.loglik + z**2 / 2

    # The estimate stands for infinity. Walk back from it until the likelihood has fallen.
    unit, limit = 1.0 / np.abs(column).max(), -side * math.inf
    inside = best.coef[model.names.index(name)] if name in model.names else best.extra[name]
    try:
        for _ in range(heuristics.MAX_PROFILE_STEPS // 4):
            if excess(beyond := inside - side * max(8 * unit, abs(inside) / 2)) < 0:
                limit = brentq(excess, inside, beyond, xtol=1e-4 * unit)
                break
            inside = beyond
    except (NotEstimableError, ValueError):
        limit = math.nan
    return (limit, math.inf) if side > 0 else (-math.inf, limit)


def _holding(problem: Problem, label: str) -> tuple[Floats, float, Callable[[float], Model]] | None:
    """A coefficient's column, the side to which it runs, and the model that has it at a given value.

    None for a threshold, and for a slope or variance of a part that is at its limit. Those can be anything.
    """
    model = problem.model
    if label in model.names:
        is_own = np.array(model.names) == label
        side = math.copysign(1.0, problem.screened.recession[is_own.argmax()])
        return model.fixed @ is_own.astype(np.float64), side, partial(model.holding, label)
    name, _, own = label.partition("~")
    if name not in problem.escapes or not problem.escapes[name].direction[model.parts[name].names.index(own)]:
        return None
    part, others = model.parts[name], np.array(model.parts[name].names) != own
    column, names = part.X[:, others.argmin()], tuple(compress(part.names, others))

    def at_value(value: float) -> Model:
        return replace(model, parts={**model.parts, name: Part(part.X[:, others], names, part.offset + value * column)})

    return column, math.copysign(1.0, problem.escapes[name].direction[others.argmin()]), at_value
