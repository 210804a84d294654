"""`pagh`: the quadrature likelihood, with a weak penalty that keeps each variance off zero and off infinity.

With Σ the covariance of the effects on the whitened Z, in units of a moderate variance, the penalty is

    ¼ log det Σ − 1½ log det(I + Σ),    which for one SD is    ½ log σ − 1½ log(1 + σ²).

Its slope in log σ lies between ½ and −2½, while the information grows with the levels, so it fades.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from hlik.arrays import Floats
from hlik.core import heuristics, tolerances
from hlik.core.parameters import Covariance, Parameters
from hlik.core.tolerances import LOOSE, TIGHT
from hlik.estimators.methods.agh import agh1
from hlik.estimators.methods.small_sample import with_restricted_errors
from hlik.estimators.prepare.problem import Problem
from hlik.estimators.search.by_level import quadrature_by_level
from hlik.estimators.search.estimates import Estimate
from hlik.estimators.search.maximum import maximize
from hlik.estimators.search.objectives import Evaluation, Objective, State, marginal_laplace, marginal_quadrature
from hlik.estimators.search.optimize import Search, bfgs, positive_definite
from hlik.estimators.search.stages import Stages
from hlik.estimators.search.starts import laplace_lead
from hlik.estimators.search.surface import Free, Surface
from hlik.jit.cholesky import NumericalFailure
from hlik.solution import Criterion, Integration

OFF_ZERO, OFF_INFINITY = 0.25, 1.5  # the weights of the penalty's two terms
NODES = (5, 9, 15, 25, 41, 67, 100)  # Gauss-Hermite rules, in the order in which they are tried
ENOUGH = 1e-3  # the decrement by which the next rule may move the optimum


def pagh(problem: Problem, stages: Stages) -> Estimate:
    """All parameters together, with the coefficients' errors as if the variances were restricted and not penalized."""
    if not problem.factors:
        return replace(agh1(problem, stages), criterion=_quadrature(1))
    found = _penalized_maximum(problem, stages)
    if not found.converged or not len(found.parameters.coef):
        return found
    return with_restricted_errors(problem, found, penalty(found.parameters.covariance, problem.scales.variance)[1])


def _penalized_maximum(problem: Problem, stages: Stages) -> Estimate:
    """Of the best likelihood that serves the model."""
    stages.begin("variances and coefficients")
    lead = _off_zero(laplace_lead(problem))
    if problem.is_quadratic:  # Laplace's method is exact
        return _maximize(lead, marginal_laplace(problem), _quadrature(1), stages)
    if likelihood := quadrature_by_level(problem):
        with suppress(NumericalFailure):
            if (estimate := _maximize(lead, likelihood, Criterion(Integration.BY_LEVEL), stages)).converged:
                return estimate
        stages.begin("variances and coefficients")
    nodes, needed = 0, _enough_nodes(lead, NODES[0])
    while needed > nodes:
        nodes, likelihood = needed, marginal_quadrature(problem, needed)
        lead = bfgs(_penalized_search(lead, likelihood), heuristics.ROUGH)
        needed = _enough_nodes(lead, nodes)
    assert likelihood is not None
    return _maximize(lead, likelihood, _quadrature(nodes), stages)


def _quadrature(nodes: int) -> Criterion:
    return Criterion(Integration.QUADRATURE, nodes=nodes)


def penalty(covariance: Covariance, unit: float) -> tuple[float, Floats]:
    """Its value, and its gradient along the covariance's axes, whose determinant is ±1."""
    variances, identity = covariance.variances, np.eye(len(covariance.variances))
    axes = identity if covariance.axes is None else covariance.axes
    widened = identity + covariance.matrix / unit
    value = OFF_ZERO * np.log(variances / unit).sum() - OFF_INFINITY * np.linalg.slogdet(widened)[1]
    return float(value), np.diag(OFF_ZERO / variances) - OFF_INFINITY / unit * axes.T @ np.linalg.solve(widened, axes)


def _penalized_search(start: Search, likelihood: Objective) -> Search:
    problem = start.surface.problem

    def objective(at: Parameters, tolerance: float, state: State) -> Evaluation:
        if start.surface.coordinates.is_zero(at.covariance.variances).any():
            raise NumericalFailure("the penalty is infinite at zero")  # its slope there would mislead the search
        found, (value, G) = likelihood(at, tolerance, state), penalty(at.covariance, problem.scales.variance)
        # A formula for the likelihood's Hessian is left behind: it lacks the penalty's.
        return Evaluation(
            value=found.value + value,
            by_covariance=found.by_covariance + G,
            by_log_family=found.by_log_family,
            by_coef=found.by_coef,
            coef=found.coef,
            state=found.state,
        )

    surface = Surface(problem, start.surface.coordinates, objective, Free.ALL, start.point.x)
    return Search(surface, surface.at_origin(LOOSE, start.point.state), start.information)


def _maximize(start: Search, likelihood: Objective, criterion: Criterion, stages: Stages) -> Estimate:
    """The estimate carries the likelihood itself, without the penalty."""
    best = maximize(_penalized_search(start, likelihood), stages)
    estimate = Estimate.of(best, best.covariance, criterion)
    found = likelihood(estimate.parameters, TIGHT, best.state)
    return replace(estimate, loglik=found.value, state=found.state)


def _off_zero(search: Search) -> Search:
    """Raise a small variance to about where the penalty will hold it, and add the penalty's curvature there."""
    surface, point, information = search
    is_variance, x, own = surface.coordinates.is_variance, point.x.copy(), np.abs(information.diagonal())
    slope_at_zero = point.gradient + own * x  # of the likelihood's quadratic model, to which OFF_ZERO / x is added
    root = (slope_at_zero + np.sqrt(slope_at_zero**2 + 4 * OFF_ZERO * own)) / (2 * own)
    x[is_variance] = np.maximum(x, np.minimum(root, surface.problem.start))[is_variance]
    curvature = np.zeros(len(x))
    curvature[is_variance] = OFF_ZERO / x[is_variance] ** 2
    return Search(surface, surface(x, LOOSE, point.state), positive_definite(information) + np.diag(curvature))


def _enough_nodes(search: Search, least: int) -> int:
    """The smallest rule that agrees with the next, where the largest factor's variance is two standard errors higher.

    It then serves the intervals too.
    """
    (surface, point, information), problem = search, search.surface.problem
    covariance = np.linalg.inv(information)
    x = point.x + covariance[0] * min(2.0 / np.sqrt(covariance[0, 0]), heuristics.LONGEST_STEP / covariance[0, 0])
    x[1 : surface.coordinates.first_coef] = point.x[1 : surface.coordinates.first_coef]
    before, gradient, state = least, None, point.state
    for nodes in NODES[NODES.index(least) :]:
        previous, gradient = gradient, None
        with suppress(NumericalFailure):
            rule = Surface(problem, surface.coordinates, marginal_quadrature(problem, nodes), Free.ALL, x)
            found = rule.at_origin(tolerances.CLOSE, state)
            gradient, state = found.gradient, found.state
            if previous is not None and (gradient - previous) @ covariance @ (gradient - previous) < ENOUGH:
                return before
        before = nodes
    return before
