"""The functions that the estimators maximize, each with its exact gradient."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from hlik.core.curvature import laplace_information
from hlik.core.laplace import laplace
from hlik.core.quadrature import Quadrature
from hlik.core.rows import Derivatives, Parameters
from hlik.estimators.problem import Problem
from hlik.model import Floats


class Evaluation(NamedTuple):
    value: float
    by_variance: Floats
    by_log_dispersion: float
    by_coef: Floats
    coef: Floats  # as given, or the joint mode if the criterion finds them itself
    # Minus the Hessian in (β, log τ), if there is a formula. It must be asked for before the next evaluation.
    information: Callable[[], Floats | None] = lambda: None


# The second argument is the Newton decrement to which inner problems are solved.
Criterion = Callable[[Parameters, float], Evaluation]


def at_joint_mode(problem: Problem, *, over_coef: bool) -> Criterion:
    """p_{β,u}(h) with `over_coef`, or else h − ½ log det(H_uu / 2π). Both are taken at the mode in (β, u)."""

    def evaluate(at: Parameters, tolerance: float) -> Evaluation:
        mode = problem.joint_mode
        mode.find(problem.offset, at.variances, at.dispersion, tolerance)
        p = laplace(mode, over_coef=over_coef).derivatives
        # The flat prior on β is uniform in the user's columns, not in ours.
        value = p.value + over_coef * problem.screened.log_determinant
        return Evaluation(value, p.by_variance, p.by_log_dispersion, np.zeros(mode.columns), mode.coef)

    return evaluate


def marginal_laplace(problem: Problem) -> Criterion:
    """p_u(h), the Laplace approximation to the likelihood."""

    def evaluate(at: Parameters, tolerance: float) -> Evaluation:
        base, extra = problem.held.base(at.coef)
        problem.effects_mode.find(base, at.variances, at.dispersion, tolerance)
        found = laplace(problem.effects_mode)
        information = partial(laplace_information, found, problem.held)
        return Evaluation(*_by_coef(problem, found.derivatives, extra), at.coef, information)

    return evaluate


def marginal_quadrature(problem: Problem, nodes: int) -> Criterion:
    """The likelihood with `nodes` nodes for the largest factor. It starts from the effects in `effects_mode`."""
    mode = problem.effects_mode
    quadrature = Quadrature(problem.held.rows, *problem.cells, nodes, mode.u, mode.v)

    def evaluate(at: Parameters, tolerance: float) -> Evaluation:
        base, extra = problem.held.base(at.coef)
        found = quadrature.evaluate(base, at.variances, at.dispersion, tolerance)
        return Evaluation(*_by_coef(problem, found, extra), at.coef)

    return evaluate


def _by_coef(problem: Problem, found: Derivatives, extra: float) -> tuple[float, Floats, float, Floats]:
    return found.value + extra, found.by_variance, found.by_log_dispersion, problem.held.gradient(found.by_base)
