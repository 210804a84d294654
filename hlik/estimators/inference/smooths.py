"""What a fit says of its smooth terms. C is the coefficients' block of H⁻¹, and Λ the precisions of the penalty."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from hlik.arrays import Floats
from hlik.core.laplace.penalty import Penalty
from hlik.core.parameters import Parameters
from hlik.estimators.prepare.problem import Problem
from hlik.estimators.search.estimates import Estimate

REACH, POINTS = 12.0, 120  # of the grid in log(1 + v / noise), on either side of the estimate


def with_smooths(problem: Problem, estimate: Estimate, C: Floats) -> tuple[Estimate, dict[str, Any]]:
    """The estimate with the smooths' share of its likelihood and its errors, and their fields of the `Solution`.

    The degrees of freedom are a term's shares of tr F and of tr(2F − F²), with F = I − CΛ. The second allows for the
    bias of smoothing.
    """
    penalty, screened, at, smooths = problem.data.penalty, problem.screened, estimate.parameters, problem.model.smooths
    assert penalty is not None
    shrinkage, added = C * penalty.precisions(at.smoothing), _smoothing_error(penalty, at, C)
    counts = [np.count_nonzero(~screened.aliased[list(smooth.columns)]) for smooth in smooths]
    fields: dict[str, Any] = {"smoothing_error": screened.basis @ added @ screened.basis.T}
    for field, lost in (("edf", shrinkage), ("reference_df", shrinkage @ shrinkage)):
        left = counts - penalty.by_smooth(lost.diagonal())
        fields[field] = {smooth.name: float(df) for smooth, df in zip(smooths, left, strict=True)}
    return replace(
        estimate,
        loglik=estimate.loglik + (0.0 if estimate.criterion.restricted else _log_volume(penalty, at, C)),
        covariance=estimate.covariance + np.pad(added, (estimate.coordinates.first_coef, 0)),
    ), fields


def _log_volume(penalty: Penalty, at: Parameters, C: Floats) -> float:
    """What a penalized likelihood gains if the penalized coefficients are integrated out, with the others known."""
    free, own = slice(penalty.first), slice(penalty.first, None)
    given_free = C[own, own] - C[own, free] @ np.linalg.solve(C[free, free], C[free, own])
    return 0.5 * float(np.linalg.slogdet(given_free * penalty.precisions(at.smoothing)[own]).logabsdet)


def _smoothing_error(penalty: Penalty, at: Parameters, C: Floats) -> Floats:
    """The covariance that the error in each smooth's variance v adds to the coefficients.

    The delta method would add nothing where the estimate is a straight line, which is just where bands cover too seldom
    (Marra and Wood, 2012). So the covariance is averaged over v, with the restricted likelihood of h's quadratic model
    for weights. The squared move of the estimate is added too, times the line's likelihood over the greatest.
    """
    added = np.zeros_like(C)
    for n, estimate in enumerate(at.smoothing):
        own, roots = penalty.first + np.flatnonzero(penalty.smooth == n), np.sqrt(penalty.weights[penalty.smooth == n])
        # In the basis of `axes`, the penalty is the identity and the data's information is diagonal.
        precision = np.linalg.inv(C[np.ix_(own, own)] * np.outer(roots, roots))
        information, axes = np.linalg.eigh(precision - np.eye(len(own)) / estimate)
        if not information[-1] > 0:
            continue
        information, score = information.clip(0), axes.T @ precision @ (at.coef[own] * roots)
        centre = np.log1p(estimate * information[-1])
        edges = np.linspace(max(centre - REACH, 0.0), centre + REACH, POINTS + 1)
        v = np.expm1((edges[1:] + edges[:-1]) / 2)[:, None] / information[-1]
        variances = v / (1 + v * information)
        loglik = 0.5 * (score**2 * variances - np.log1p(v * information)).sum(axis=1)  # over that of the line
        shares, changes = scipy.special.softmax(loglik), variances - estimate / (1 + estimate * information)
        moves = changes * score
        error = np.diag(np.maximum(shares @ changes, 0.0)) + moves.T * shares @ moves * np.exp(-loglik.max().clip(0))
        follows = C[:, own] * roots @ precision @ axes  # how all the coefficients move with those
        added += follows @ error @ follows.T
    return added
