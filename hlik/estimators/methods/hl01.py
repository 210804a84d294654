"""HL(0,1), which is glmmTMB's REML."""

from hlik.estimators.prepare.problem import Problem
from hlik.estimators.search.estimates import Estimate
from hlik.estimators.search.maximum import best_variances, with_carried_error
from hlik.estimators.search.stages import Stages
from hlik.solution import Criterion, Integration


def hl01(problem: Problem, stages: Stages) -> Estimate:
    """Variances from p_{β,u}(h), and coefficients from the joint mode, with the variances' error carried into them."""
    best, coef_covariance = best_variances(problem, stages, over_coef=True)
    criterion = Criterion(Integration.LAPLACE, restricted=True)
    return Estimate.of(best, with_carried_error(best, coef_covariance), criterion, restricted_variances=True)
