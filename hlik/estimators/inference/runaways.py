"""Estimates that run off in ways that only a search shows, and the choice among several searches.

A part's predictor may run off: there are no extra zeros among some rows, or nothing but zeros, or no overdispersion.
The search then ends where the likelihood is level, with a huge standard error. The model is fitted again with those
rows at their limit, and that fit stands if its likelihood is no lower.

Extra zeros and overdispersion can each explain the same zeros, so the likelihood may have two peaks. Where the first
search fails, or leaves the zeros in doubt, a second one starts from the other side.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from hlik.arrays import Floats, Mask
from hlik.core import heuristics, tolerances
from hlik.core.laplace.approximation import Uncertainty
from hlik.core.laplace.mode import find_mode
from hlik.core.predictors.by_row import ByRow
from hlik.errors import NotEstimableError, listed
from hlik.estimators.prepare import screening
from hlik.estimators.prepare.parts import Escape, find_escape, informative_rows
from hlik.estimators.prepare.problem import Problem
from hlik.estimators.search.estimates import Estimate
from hlik.estimators.search.objectives import joint_model_at
from hlik.families.base import FARTHEST
from hlik.families.counts import LIMIT_EXCESS
from hlik.jit.cholesky import NumericalFailure
from hlik.parameters import ZERO

Fitted = tuple[Problem, Estimate]
Fit = Callable[..., Fitted]  # takes the keywords of `prepare`

NEARNESS = 1e-4, 1e-2, 0.1  # how near its limit a row must be to be tried there, in the order of the trials


def best_with_parts(fit: Fit) -> Fitted:
    try:
        first = _at_limits(fit)
    except NumericalFailure:
        return _at_limits(partial(fit, second_start=True))
    problem, found = first
    if found.converged and not _has_vague_zeros(problem, found):
        return first
    with suppress(NumericalFailure):
        second = _at_limits(partial(fit, second_start=True))
        margin = tolerances.SAME_PEAK if found.converged else -tolerances.SAME_PEAK
        if second[1].converged and (found.is_singular or second[1].loglik > found.loglik + margin):
            return second
    return first


def checked(problem: Problem, found: Estimate) -> Fitted:
    """With the cause of a failure, where that can be told."""
    if problem.model.categories and _is_suspect(problem, found):
        _refuse_ordered_exactly(problem)
    return problem, found if found.converged else replace(found, is_singular=_is_singular(problem, found))


def _at_limits(fit: Fit) -> Fitted:
    """The fit with whatever has run off at its limit."""
    problem, found = fit()
    while _is_suspect(problem, found):
        refits = (fit(escapes=more) for more in _candidates(problem, found))
        if not (again := next((one for one in refits if one[1].loglik > found.loglik - tolerances.SAME_PEAK), None)):
            break
        problem, found = again
    if found.converged and (flat := _vague(problem, found, tolerances.RUNAWAY_SE)).any():
        found = replace(found, converged=False, flat=flat)
    return problem, found


def _is_singular(problem: Problem, found: Estimate) -> bool:
    """Whether h is nearly flat at its mode in some effect. Laplace's approximation grows without bound there.

    A log-concave family leaves no effect with more than its prior variance.
    """
    if problem.is_quadratic or not problem.factors:
        return False
    with suppress(NumericalFailure):
        at, effects, is_joint = found.parameters, found.state.effects, found.restricted_variances
        mode = joint_model_at(problem, at, effects)
        mode = find_mode(mode.h._replace(tolerance=tolerances.CLOSE), mode) if is_joint else mode
        uncertainty, (high, low) = Uncertainty(mode, over_coef=is_joint), problem.data.layout.column_pairs
        of_groups = uncertainty.of_groups().diagonal(axis1=1, axis2=2)
        ratios = np.append(
            of_groups * mode.h.tau[: of_groups.shape[1]], uncertainty.of_columns[high == low] * mode.h.prior
        )
        return not mode.concave or bool(ratios.max() > tolerances.SINGULAR_MODE)
    return False


def _has_vague_zeros(problem: Problem, found: Estimate) -> bool:
    family = problem.screened.family
    assert isinstance(family, ByRow)
    if ZERO not in family.spans or problem.model.distribution.zero_model != "inflation":
        return False
    vague = _vague(problem, found, heuristics.VAGUE)[found.coordinates.first_family :]
    return ZERO in problem.escapes or bool(vague[family.spans[ZERO][1]].any())


def _is_suspect(problem: Problem, found: Estimate) -> bool:
    return not found.converged or bool(_vague(problem, found, tolerances.SUSPECT_SE).any())


def _vague(problem: Problem, found: Estimate, limit: float) -> Mask:
    """The family's coordinates and the coefficients whose standard error, in the whitened bases, is over the limit."""
    coordinates, variances = found.coordinates, found.covariance.diagonal().copy()
    variances[: coordinates.first_family] = 0.0
    variances[coordinates.first_coef :] /= problem.scales.variance
    variances[coordinates.on_edge(found.x) & (np.abs(found.x) > FARTHEST)] = np.inf
    return variances > limit**2


def _candidates(problem: Problem, found: Estimate) -> Iterator[dict[str, Escape]]:
    """Each takes more rows to their limit than the last. A search that broke down must have taken them there itself."""
    model, family, matrix = problem.model, problem.screened.family, problem.screened.trials
    assert isinstance(family, ByRow) and matrix is not None
    count = _count(problem.escapes)
    is_level = found.converged or (found.flat is not None and found.flat.any())
    for nearness in NEARNESS if is_level else NEARNESS[:1]:
        escapes = dict(problem.escapes)
        for name, part in model.parts.items():
            toward = _toward(problem, name, family.predictor(name, matrix, found.parameters.family), nearness)
            if escape := find_escape(part, informative_rows(model, problem.screened, name), toward):
                escapes[name] = escape
        if _count(escapes) > count:
            count = _count(escapes)
            yield escapes


def _count(escapes: Mapping[str, Escape]) -> int:
    return sum(int(np.count_nonzero(escape.side)) for escape in escapes.values())


def _toward(problem: Problem, part: str, predictor: Floats, nearness: float) -> Floats:
    """For each row that is near a limit at which its likelihood stays finite, the side of that limit."""
    model, family, far = problem.model, problem.model.distribution, -np.log(nearness)
    if part == ZERO:
        may_vanish = (model.y != 0) | (family.zero_model == "inflation")
        return 1.0 * ((predictor > far) & (model.y == 0)) - ((predictor < -far) & may_vanish)
    if family.limit_parameter != part:
        return np.zeros(len(predictor))
    lower, upper = (limits[0] for limits in family.parameter_limits(model.y, model.exposure))
    with np.errstate(divide="ignore"):
        return 1.0 * (predictor > np.log(upper * LIMIT_EXCESS) + far) - (predictor < np.log(lower / LIMIT_EXCESS) - far)


def _refuse_ordered_exactly(problem: Problem) -> None:
    """If some direction of the coefficients and the thresholds widens a row's interval, and narrows none."""
    model, (X, response, _, _) = problem.model, problem.screened.sample
    y, count = response.y.astype(np.intp), len(model.categories) - 1
    has_upper, has_lower, thresholds = y < count, y > 0, np.eye(count)[:, 1:]
    ends = np.vstack([
        np.hstack([-X[has_upper], thresholds[y[has_upper]]]),
        np.hstack([X[has_lower], -thresholds[y[has_lower] - 1]]),
    ])  # fmt: skip
    escaping, direction = screening.find_separation(ends, np.ones(len(ends)))
    if escaping.any():
        extents = np.ptp(model.fixed[:: 1 + len(model.y) // 10**5], axis=0)
        moves = np.abs(problem.screened.basis[:, : X.shape[1]] @ direction[: X.shape[1]]) * extents
        names = listed(compress(model.names, moves > 1e-6 * moves.max()))
        raise NotEstimableError(
            f"Separation: the categories can be put in order by {names} with no overlap, so neither those coefficients "
            "nor the thresholds have a finite estimate. Merge some categories, or drop that term."
        )
