"""The searches that the methods are made of."""

from dataclasses import replace

import numpy as np

from hlik.arrays import Floats
from hlik.estimators.prepare.coordinates import block_diagonal
from hlik.estimators.prepare.problem import Problem
from hlik.estimators.search.monte_carlo import with_enough_probes
from hlik.estimators.search.objectives import at_joint_mode
from hlik.estimators.search.optimize import Optimum, Search, bfgs, check_hessian
from hlik.estimators.search.smoothness import with_smoothness_held
from hlik.estimators.search.stages import Stages
from hlik.estimators.search.starts import variance_search


def maximize(search: Search, stages: Stages) -> Optimum:
    pending = [search]  # handed over, not kept, so that each point's state is freed once the search has left it
    del search
    pending.append(bfgs(pending.pop()))
    stages.begin("standard errors")
    best = check_hessian(pending.pop())
    return best if best.search is None else with_enough_probes(best, stages)


def best_variances(problem: Problem, stages: Stages, *, over_coef: bool) -> tuple[Optimum, Floats]:
    """Those of `at_joint_mode`, and the coefficients' block of H⁻¹ there."""
    stages.begin("variances")
    best = maximize(variance_search(problem, at_joint_mode(problem, over_coef=over_coef)), stages)
    best = with_smoothness_held(best) if problem.data.penalty and problem.smoothing is None else best
    assert best.coef_covariance is not None
    return best if problem.has_linear_hessian else replace(best, state=best.state.effects), best.coef_covariance


def with_carried_error(variances: Optimum, coef_covariance: Floats) -> Floats:
    """The covariance of θ and β, when β is the joint mode's."""
    return carried(variances.covariance, variances.measured.coef_slopes, coef_covariance)


def carried(of_variances: Floats, slopes: Floats, coef_covariance: Floats) -> Floats:
    """The covariance of θ and β, when β follows θ by J: Var β = that given θ, plus J Var θ Jᵀ."""
    mixed, first_coef = slopes @ of_variances, len(of_variances)
    covariance = block_diagonal(of_variances, coef_covariance + mixed @ slopes.T)
    covariance[first_coef:, :first_coef], covariance[:first_coef, first_coef:] = mixed, np.transpose(mixed)
    return covariance
