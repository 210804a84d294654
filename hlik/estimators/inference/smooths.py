"""What a fit says of its smooth terms. C is the coefficients' block of H⁻¹, and Λ the precisions of the penalty."""

import numpy as np

from hlik.arrays import Floats
from hlik.core.parameters import Parameters
from hlik.estimators.prepare.problem import Problem


def effective_df(problem: Problem, at: Parameters, C: Floats) -> tuple[dict[str, float], dict[str, float]]:
    """By term, its shares of tr F and of tr(2F − F²), where F = I − CΛ. The second allows for the bias of smoothing."""
    penalty, screened = problem.data.penalty, problem.screened
    assert penalty is not None
    shrinkage = C * penalty.precisions(at.smoothing)
    counts = [np.count_nonzero(~screened.aliased[list(smooth.columns)]) for smooth in problem.model.smooths]
    names = [smooth.name for smooth in problem.model.smooths]
    plain, corrected = (
        dict(zip(names, (counts - penalty.by_smooth(lost.diagonal())).tolist(), strict=True))
        for lost in (shrinkage, shrinkage @ shrinkage)
    )
    return plain, corrected


def log_volume(problem: Problem, at: Parameters, C: Floats) -> float:
    """What a penalized likelihood gains if the penalized coefficients are integrated out, with the others known."""
    penalty = problem.data.penalty
    assert penalty is not None
    free, own = slice(penalty.first), slice(penalty.first, None)
    given_free = C[own, own] - C[own, free] @ np.linalg.solve(C[free, free], C[free, own])
    return 0.5 * float(np.linalg.slogdet(given_free * penalty.precisions(at.smoothing)[own]).logabsdet)
