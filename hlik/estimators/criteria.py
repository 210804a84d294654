"""The functions that the estimators maximize, each with its exact gradient."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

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


# The second argument is the Newton decrement to which inner problems are solved.
Criterion = Callable[[Parameters, float], Evaluation]


def at_joint_mode(problem: Problem, *, over_coef: bool) -> Criterion:
    """p_{β,u}(h) with `over_coef`, or else h − ½ log det(H_uu / 2π). Both are taken at the mode in (β, u)."""

    def evaluate(at: Parameters, tolerance: float) -> Evaluation:
        mode = problem.joint_mode
        mode.find(problem.offset, at.variances, at.dispersion, tolerance)
        p = laplace(mode, over_coef=over_coef)
        # The flat prior on β is uniform in the user's columns, not in ours.
        value = p.value + over_coef * problem.screened.log_determinant
        return Evaluation(value, p.by_variance, p.by_log_dispersion, np.zeros(mode.columns), mode.coef)

    return evaluate


def marginal_laplace(problem: Problem) -> Criterion:
    """p_u(h), the Laplace approximation to the likelihood."""

    def given_base(base: Floats, variances: Floats, dispersion: float, tolerance: float) -> Derivatives:
        problem.effects_mode.find(base, variances, dispersion, tolerance)
        return laplace(problem.effects_mode)

    return _with_coef_held(problem, given_base)


def marginal_quadrature(problem: Problem, nodes: int) -> Criterion:
    """The likelihood with `nodes` nodes for the largest factor. It starts from the effects in `effects_mode`."""
    mode = problem.effects_mode
    return _with_coef_held(problem, Quadrature(problem.held.rows, *problem.cells, nodes, mode.u, mode.v).evaluate)


def _with_coef_held(problem: Problem, given_base: Callable[[Floats, Floats, float, float], Derivatives]) -> Criterion:
    def evaluate(at: Parameters, tolerance: float) -> Evaluation:
        base, extra = problem.held.base(at.coef)
        p = given_base(base, at.variances, at.dispersion, tolerance)
        return Evaluation(
            p.value + extra, p.by_variance, p.by_log_dispersion, problem.held.gradient(p.by_base), at.coef
        )

    return evaluate
