"""The estimators that maximize an approximate likelihood."""

from dataclasses import replace

import numpy as np

from hlik.arrays import Floats
from hlik.core.laplace.mode import zero_effects
from hlik.core.tolerances import LOOSE, TIGHT
from hlik.errors import InputError
from hlik.estimators.prepare.coordinates import block_diagonal
from hlik.estimators.prepare.problem import Problem
from hlik.estimators.search.estimates import Estimate
from hlik.estimators.search.monte_carlo import in_two_stages, with_enough_probes
from hlik.estimators.search.objectives import at_joint_mode, effects_of, marginal_laplace
from hlik.estimators.search.optimize import Optimum, Search, climb, confirm
from hlik.estimators.search.stages import Stages
from hlik.estimators.search.starts import initial_search, quadrature_search, variance_search, with_far_peak
from hlik.estimators.search.surface import Free, Surface
from hlik.jit.cholesky import Cholesky


def hl01(problem: Problem, stages: Stages) -> Estimate:
    """Variances from p_{β,u}(h), and coefficients from the joint mode, with the variances' error carried into them."""
    best, coef_covariance = _variances(problem, stages, over_coef=True)
    carried = best.coef_slopes @ best.covariance @ best.coef_slopes.T
    covariance = block_diagonal(best.covariance, coef_covariance + carried)
    return Estimate.of(best, covariance, "restricted laplace", restricted=True)


def hl11(problem: Problem, stages: Stages) -> Estimate:
    """Variances from p_{β,u}(h), then coefficients from p_u(h) with the variances held."""
    restricted, coef_covariance = _variances(problem, stages, over_coef=True)
    stages.begin("coefficients")
    problem.release_memory()
    first = Estimate.of(restricted, block_diagonal(restricted.covariance, coef_covariance), "laplace", restricted=True)
    surface = Surface(problem, first.coordinates, marginal_laplace(problem), Free.COEF, first.x)
    if problem.data.family.is_linear:  # H does not depend on β, so the joint mode is the maximum
        point = surface.at_origin(TIGHT, first.state)
        return replace(first, loglik=point.value, state=point.state)
    best = maximize(Search(surface, surface.at_origin(LOOSE, first.state), Cholesky(coef_covariance).inverse), stages)
    return replace(
        first,
        x=best.x,
        covariance=block_diagonal(restricted.covariance, best.covariance),
        loglik=best.value,
        converged=restricted.converged and best.converged,
        state=best.state,
        curvature=best.curvature,
        monte_carlo=in_two_stages(restricted, best),
    )


def hl11_3(problem: Problem, stages: Stages) -> Estimate:
    """`hl11`, with the random effects found again from zero."""
    return replace(hl11(problem, stages), state=zero_effects(problem.data, problem.screened.pooled.coef))


def agh0(problem: Problem, stages: Stages) -> Estimate:
    """Variances from the Laplace formula at the joint mode, which also gives the coefficients."""
    best, coef_covariance = _variances(problem, stages, over_coef=False)
    return Estimate.of(best, block_diagonal(best.covariance, coef_covariance), "laplace")


def agh1(problem: Problem, stages: Stages) -> Estimate:
    """All parameters together, from p_u(h)."""
    if problem.data.family.is_linear:
        return _linear_maximum(problem, stages)
    stages.begin("variances and coefficients")
    best = maximize(with_far_peak(initial_search(problem)), stages)
    return Estimate.of(best, best.covariance, "laplace")


def agh(problem: Problem, stages: Stages, nodes: int) -> Estimate:
    """All parameters together, from the likelihood with `nodes` quadrature nodes for the largest factor."""
    if problem.data.family.is_linear or not problem.factors:  # Laplace's method is then exact
        return replace(agh1(problem, stages), criterion=f"quadrature {nodes}")
    if obstacle := problem.obstacle_to_quadrature:
        raise InputError(f"The method agh{nodes} cannot fit this model: {obstacle}. Use hl11 or agh1.")
    stages.begin("variances and coefficients")
    best = maximize(quadrature_search(problem, nodes), stages)
    return Estimate.of(best, best.covariance, f"quadrature {nodes}")


def maximize(search: Search, stages: Stages) -> Optimum:
    pending = [search]  # handed over, not kept, so that each point's state is freed once the search has left it
    del search
    pending.append(climb(pending.pop()))
    stages.begin("standard errors")
    best = confirm(pending.pop())
    return best if best.search is None else with_enough_probes(best, stages)


def _variances(problem: Problem, stages: Stages, *, over_coef: bool) -> tuple[Optimum, Floats]:
    """The best variances for a criterion at the joint mode, and the coefficients' block of H⁻¹ there."""
    stages.begin("variances")
    best = maximize(variance_search(problem, at_joint_mode(problem, over_coef=over_coef)), stages)
    assert best.coef_covariance is not None
    return best._replace(state=effects_of(problem, best.state)), best.coef_covariance


def _linear_maximum(problem: Problem, stages: Stages) -> Estimate:
    """The joint mode profiles β out of a Gaussian likelihood, and dβ/dθ gives the rest of the inverse Hessian."""
    best, coef_covariance = _variances(problem, stages, over_coef=False)
    mixed = best.coef_slopes @ best.covariance
    covariance = block_diagonal(best.covariance, coef_covariance + mixed @ best.coef_slopes.T)
    first_coef = len(best.covariance)
    covariance[first_coef:, :first_coef], covariance[:first_coef, first_coef:] = mixed, np.transpose(mixed)
    return Estimate.of(best, covariance, "laplace")
