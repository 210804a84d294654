"""HL(1,1), the method that the paper recommends."""

from dataclasses import replace

import numpy as np

from hlik.arrays import Floats
from hlik.core.laplace.mode import zero_effects
from hlik.core.tolerances import LOOSE, TIGHT
from hlik.estimators.prepare.coordinates import block_diagonal
from hlik.estimators.prepare.problem import Problem
from hlik.estimators.search.estimates import Estimate
from hlik.estimators.search.maximum import best_variances, maximize
from hlik.estimators.search.monte_carlo import in_two_stages
from hlik.estimators.search.objectives import marginal_laplace
from hlik.estimators.search.optimize import Optimum, Search
from hlik.estimators.search.stages import Stages
from hlik.estimators.search.surface import Free, Surface
from hlik.jit.cholesky import Cholesky
from hlik.solution import LAPLACE


def hl11(problem: Problem, stages: Stages) -> Estimate:
    """Variances from p_{β,u}(h), then coefficients from p_u(h) with the variances held."""
    restricted, coef_covariance = best_variances(problem, stages, over_coef=True)
    stages.begin("coefficients")
    problem.release_memory()
    first = Estimate.of(
        restricted, block_diagonal(restricted.covariance, coef_covariance), LAPLACE, restricted_variances=True
    )
    surface = Surface(problem, first.coordinates, marginal_laplace(problem), Free.COEF, first.x)
    if problem.is_quadratic:  # H does not depend on β, so the joint mode is the maximum
        point = surface.at_origin(TIGHT, first.state)
        return replace(first, loglik=point.value, state=point.state)
    best = maximize(Search(surface, surface.at_origin(LOOSE, first.state), Cholesky(coef_covariance).inverse), stages)
    return replace(
        first,
        coef_slopes=_coef_slopes(restricted, best),
        x=best.x,
        covariance=block_diagonal(restricted.covariance, best.covariance),
        loglik=best.value,
        converged=restricted.converged and best.converged,
        state=best.state,
        curvature=best.measured.curvature,
        monte_carlo=in_two_stages(restricted, best),
    )


def _coef_slopes(restricted: Optimum, best: Optimum) -> Floats:
    """From the Hessian of p_u(h), where that has a formula. Elsewhere the joint mode's slopes stand in."""
    slopes, curvature = restricted.measured.coef_slopes, best.measured.curvature
    if curvature is None:
        return slopes
    count = slopes.shape[1]
    exact = -best.covariance.dot(curvature[count:, :count])
    return np.where(np.isnan(exact), slopes, exact)


def hl11_3(problem: Problem, stages: Stages) -> Estimate:
    """`hl11`, with the random effects found again from zero."""
    return replace(hl11(problem, stages), state=zero_effects(problem.data, problem.screened.glm.coef))
