"""Adaptive Gauss-Hermite quadrature, as in glmer: with no node, with one, which is Laplace's method, and with K."""

from dataclasses import replace

from hlik.estimators.prepare.coordinates import block_diagonal
from hlik.estimators.prepare.problem import Problem
from hlik.estimators.search.estimates import Estimate
from hlik.estimators.search.maximum import best_variances, maximize, with_carried_error
from hlik.estimators.search.stages import Stages
from hlik.estimators.search.starts import initial_search, quadrature_search, with_far_peak
from hlik.solution import LAPLACE, Criterion, Integration


def agh0(problem: Problem, stages: Stages) -> Estimate:
    """Variances from the Laplace formula at the joint mode, which also gives the coefficients."""
    best, coef_covariance = best_variances(problem, stages, over_coef=False)
    found = Estimate.of(best, block_diagonal(best.covariance, coef_covariance), LAPLACE)
    return replace(found, coef_slopes=best.measured.coef_slopes)


def agh1(problem: Problem, stages: Stages) -> Estimate:
    """All parameters together, from p_u(h)."""
    if problem.is_quadratic:  # the joint mode profiles β out
        best, coef_covariance = best_variances(problem, stages, over_coef=False)
        return Estimate.of(best, with_carried_error(best, coef_covariance), LAPLACE)
    stages.begin("variances and coefficients")
    best = maximize(with_far_peak(initial_search(problem)), stages)
    return Estimate.of(best, best.covariance, LAPLACE)


def agh(problem: Problem, stages: Stages, nodes: int) -> Estimate:
    """All parameters together, from the likelihood with `nodes` quadrature nodes for the largest factor."""
    criterion = Criterion(Integration.QUADRATURE, nodes=nodes)
    if problem.is_quadratic or not problem.factors:  # Laplace's method is then exact
        return replace(agh1(problem, stages), criterion=criterion)
    stages.begin("variances and coefficients")
    best = maximize(quadrature_search(problem, nodes), stages)
    return Estimate.of(best, best.covariance, criterion)
