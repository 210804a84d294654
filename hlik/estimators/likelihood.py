"""The estimators that maximize an approximate likelihood."""

import numpy as np

from hlik.core.laplace import Uncertainty
from hlik.core.rows import Parameters
from hlik.estimators.criteria import Criterion, at_joint_mode, marginal_laplace, marginal_quadrature
from hlik.estimators.optimize import LOOSE, TIGHT, Optimum, climb, confirm, measure, positive_definite
from hlik.estimators.outcome import Outcome, share_effects
from hlik.estimators.problem import Problem
from hlik.estimators.stages import Stages
from hlik.estimators.surface import Free, Point, Surface, block_diagonal
from hlik.model import Floats


def hl01(problem: Problem, stages: Stages) -> Outcome:
    """Variances from p_{β,u}(h), and coefficients from the joint mode, with the variances' error carried into them."""
    best, coef_covariance = _variances(problem, stages, over_coef=True)
    carried = best.coef_slopes @ best.covariance @ best.coef_slopes.T
    covariance = block_diagonal(best.covariance, coef_covariance + carried)
    return Outcome(best.point.parameters, covariance, best.point.value, "restricted laplace", best.converged)


def hl11(problem: Problem, stages: Stages) -> Outcome:
    """Variances from p_{β,u}(h), then coefficients from p_u(h) with the variances held."""
    restricted, coef_covariance = _variances(problem, stages, over_coef=True)
    stages.begin("coefficients")
    surface = Surface(problem, marginal_laplace(problem), Free.COEF, restricted.point.parameters)
    marginal = _maximize(surface, surface(surface.start, LOOSE), np.linalg.inv(coef_covariance), stages)
    covariance = block_diagonal(restricted.covariance, marginal.covariance)
    return Outcome(
        marginal.point.parameters,
        covariance,
        marginal.point.value,
        "laplace",
        restricted.converged and marginal.converged,
    )


def hl11_3(problem: Problem, stages: Stages) -> Outcome:
    """`hl11`, with the random effects found again from zero."""
    outcome, effects = hl11(problem, stages), problem.effects_mode
    effects.restart(np.zeros_like(effects.u), np.zeros_like(effects.v))
    return outcome


def agh0(problem: Problem, stages: Stages) -> Outcome:
    """Variances from the Laplace formula at the joint mode, which also gives the coefficients."""
    best, coef_covariance = _variances(problem, stages, over_coef=False)
    covariance = block_diagonal(best.covariance, coef_covariance)
    return Outcome(best.point.parameters, covariance, best.point.value, "laplace", best.converged)


def agh(problem: Problem, stages: Stages, nodes: int) -> Outcome:
    """All parameters together, from the likelihood with `nodes` quadrature nodes. One node is Laplace's p_u(h)."""
    stages.begin("variances and coefficients")
    start, joint = problem.start, problem.joint_mode
    joint.find(problem.offset, start.variances, start.dispersion, LOOSE)
    share_effects(problem)
    coef_information = np.linalg.inv(Uncertainty(joint, over_coef=True).of_coef)
    criterion = marginal_laplace(problem) if nodes == 1 else marginal_quadrature(problem, nodes)
    surface, point, information = _set_out(problem, criterion, start._replace(coef=joint.coef), coef_information)
    best = _maximize(surface, point, information, stages)
    name = "laplace" if nodes == 1 else f"quadrature {nodes}"
    return Outcome(best.point.parameters, best.covariance, best.point.value, name, best.converged)


def _maximize(surface: Surface, point: Point, information: Floats, stages: Stages) -> Optimum:
    point, information = climb(surface, point, information)
    stages.begin("standard errors")
    return confirm(surface, point, information)


def _variances(problem: Problem, stages: Stages, *, over_coef: bool) -> tuple[Optimum, Floats]:
    """The best variances for a criterion at the joint mode, and the coefficients' block of H⁻¹ there."""
    stages.begin("variances")
    surface = Surface(problem, at_joint_mode(problem, over_coef=over_coef), Free.VARIANCES, problem.start)
    information = np.diag(surface.coordinates.expected_information(problem.start))
    best = _maximize(surface, surface(surface.start, LOOSE), information, stages)
    share_effects(problem)
    return best, Uncertainty(problem.joint_mode, over_coef=True).of_coef


def _set_out(
    problem: Problem, criterion: Criterion, start: Parameters, coef_information: Floats
) -> tuple[Surface, Point, Floats]:
    """A surface in all the parameters, its first point, and a guess at minus its Hessian.

    With rare events the variances trade off closely against the intercept, the first coefficient, so the curvature
    among those is measured. Given them, the other coefficients' curvature is that of h.
    """
    surface = Surface(problem, criterion, Free.ALL, start)
    point = surface(surface.start, TIGHT)
    guess = block_diagonal(np.diag(surface.coordinates.expected_information(start)), coef_information)
    count = min(surface.coordinates.dispersions + 1, len(guess))
    information, _ = measure(surface, point, guess, np.arange(count))
    head, mixed = positive_definite(information[:count, :count]), information[:count, count:]
    information[:count, :count] = head
    if count < len(guess):
        given_first = (
            coef_information[1:, 1:]
            - np.outer(coef_information[0, 1:], coef_information[0, 1:]) / coef_information[0, 0]
        )
        information[count:, count:] = given_first + mixed.T @ np.linalg.solve(head, mixed)
    return surface, point, information
