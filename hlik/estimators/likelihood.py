"""The estimators that maximize an approximate likelihood."""

from hlik.core.dense import Cholesky
from hlik.core.laplace import Uncertainty
from hlik.estimators.coordinates import block_diagonal
from hlik.estimators.criteria import at_joint_mode, marginal_laplace
from hlik.estimators.optimize import LOOSE, Optimum, Search, climb, confirm
from hlik.estimators.outcome import Outcome, share_effects
from hlik.estimators.problem import Problem
from hlik.estimators.stages import Stages
from hlik.estimators.starts import set_out, set_out_for_quadrature, set_out_for_variances, with_far_peak
from hlik.estimators.surface import Free, Surface
from hlik.model import Floats


def hl01(problem: Problem, stages: Stages) -> Outcome:
    """Variances from p_{β,u}(h), and coefficients from the joint mode, with the variances' error carried into them."""
    best, coef_covariance = _variances(problem, stages, over_coef=True)
    carried = best.coef_slopes @ best.covariance @ best.coef_slopes.T
    covariance = block_diagonal(best.covariance, coef_covariance + carried)
    return Outcome(best.parameters, covariance, best.value, "restricted laplace", best.converged, restricted=True)


def hl11(problem: Problem, stages: Stages) -> Outcome:
    """Variances from p_{β,u}(h), then coefficients from p_u(h) with the variances held."""
    restricted, coef_covariance = _variances(problem, stages, over_coef=True)
    stages.begin("coefficients")
    surface = Surface(problem, marginal_laplace(problem), Free.COEF, restricted.parameters)
    marginal = _maximize(Search(surface, surface(surface.start, LOOSE), Cholesky(coef_covariance).inverse), stages)
    covariance = block_diagonal(restricted.covariance, marginal.covariance)
    converged = restricted.converged and marginal.converged
    return Outcome(
        marginal.parameters,
        covariance,
        marginal.value,
        "laplace",
        converged,
        restricted=True,
        curvature=marginal.curvature,
    )


def hl11_3(problem: Problem, stages: Stages) -> Outcome:
    """`hl11`, with the random effects found again from zero."""
    outcome = hl11(problem, stages)
    problem.effects_mode.reset()
    return outcome


def agh0(problem: Problem, stages: Stages) -> Outcome:
    """Variances from the Laplace formula at the joint mode, which also gives the coefficients."""
    best, coef_covariance = _variances(problem, stages, over_coef=False)
    covariance = block_diagonal(best.covariance, coef_covariance)
    return Outcome(best.parameters, covariance, best.value, "laplace", best.converged)


def agh1(problem: Problem, stages: Stages) -> Outcome:
    """All parameters together, from p_u(h)."""
    stages.begin("variances and coefficients")
    best = _maximize(with_far_peak(problem, set_out(problem)), stages)
    return Outcome(best.parameters, best.covariance, best.value, "laplace", best.converged, curvature=best.curvature)


def agh(problem: Problem, stages: Stages, nodes: int) -> Outcome:
    """All parameters together, from the likelihood with `nodes` quadrature nodes for the largest factor."""
    stages.begin("variances and coefficients")
    best = _maximize(set_out_for_quadrature(problem, nodes), stages)
    return Outcome(best.parameters, best.covariance, best.value, f"quadrature {nodes}", best.converged)


def _variances(problem: Problem, stages: Stages, *, over_coef: bool) -> tuple[Optimum, Floats]:
    """The best variances for a criterion at the joint mode, and the coefficients' block of H⁻¹ there."""
    stages.begin("variances")
    best = _maximize(set_out_for_variances(problem, at_joint_mode(problem, over_coef=over_coef)), stages)
    share_effects(problem)
    return best, Uncertainty(problem.joint_mode, over_coef=True).of_coef


def _maximize(search: Search, stages: Stages) -> Optimum:
    search = climb(search)
    stages.begin("standard errors")
    return confirm(search)
