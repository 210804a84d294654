"""Where a search begins, and its first guess at the curvature. Good ones save most of the passes."""

from contextlib import suppress

import numpy as np

from hlik.core.dense import Cholesky, NumericalFailure
from hlik.core.laplace import Uncertainty
from hlik.core.rows import Parameters
from hlik.estimators.coordinates import block_diagonal
from hlik.estimators.criteria import Criterion, at_joint_mode, marginal_laplace, marginal_quadrature
from hlik.estimators.optimize import LOOSE, Search, climb, measure, positive_definite
from hlik.estimators.outcome import share_effects
from hlik.estimators.pooled import constant_coef
from hlik.estimators.problem import Problem
from hlik.estimators.screening import COUNT_FAMILIES
from hlik.estimators.surface import Free, Surface
from hlik.model import Floats

# Where Laplace's second peak lies for rare events, roughly: its σ, and the move of η from the first peak.
FAR_SD, FAR_SHIFT = 7.5, 4.5
RARE_SHARE = 0.15  # of the groups have an event; the two peaks are level at about 0.1
FAR_MARGIN = 0.45  # for each such group, the most that the far peak can rise above our guess at it
LEADING_SD = 2.0  # moderate SDs, up to which Laplace may lead a smaller factor; it leads the largest up to one
REHEARSAL_BLOCKS, LEAST_STRIDE = 30, 4  # a rehearsal takes half a million rows, if that is a small share of all
ROUGH = 0.1  # the decrement that is close enough for a start, and to compare two peaks


def set_out_for_variances(problem: Problem, criterion: Criterion) -> Search:
    """A search in the variances alone, for a criterion that works at the joint mode."""
    start, correction = _rehearse(problem)
    surface = Surface(problem, criterion, Free.VARIANCES, start)
    point = surface(surface.start, LOOSE)
    return Search(surface, point, correction * _variance_information(problem))


def _rehearse(problem: Problem) -> tuple[Parameters, Floats | float]:
    """For a huge model, the best variances on a sample of the groups, whose effects stay in the joint mode.

    Also how the measured curvature there compares with `_variance_information`.
    """
    mode, start = problem.joint_mode, problem.start
    if len(mode.pieces) < REHEARSAL_BLOCKS * LEAST_STRIDE:
        return start, 1.0
    surface = Surface(problem, at_joint_mode(problem, over_coef=True), Free.VARIANCES, start)
    with suppress(NumericalFailure), mode.thinned(len(mode.pieces) // REHEARSAL_BLOCKS):
        search = climb(Search(surface, surface(surface.start, LOOSE), _variance_information(problem)), ROUGH)
        measured = measure(search, np.arange(len(surface.start))).search.information.diagonal()
        correction = measured / _variance_information(problem).diagonal()
        if (search.point.x < surface.upper).all():
            return search.point.parameters, np.where(correction > 0, np.clip(correction, 0.1, 10.0), 1.0)
        mode.reset()
    return start, 1.0


def start_at_joint_mode(problem: Problem) -> Floats:
    """Put both workspaces at the joint mode for moderate variances. Returns the information that h has on β there."""
    start, joint = problem.start, problem.joint_mode
    joint.find(problem.offset, start.variances, start.dispersion, LOOSE)
    share_effects(problem)
    return Cholesky(Uncertainty(joint, over_coef=True).of_coef).inverse


def set_out(problem: Problem) -> Search:
    """A search of p_u(h) in all the parameters, from the joint mode at moderate variances."""
    of_coef = start_at_joint_mode(problem)
    start = problem.start._replace(coef=problem.joint_mode.coef)
    surface = Surface(problem, marginal_laplace(problem), Free.ALL, start)
    guess = block_diagonal(_variance_information(problem), of_coef)
    return _survey(problem, Search(surface, surface(surface.start, LOOSE), guess))


def set_out_for_quadrature(problem: Problem, nodes: int) -> Search:
    """Laplace's approximation is far cheaper, and leads the way if its peak is at moderate variances.

    Otherwise it is no guide: it may be heading for a false peak, and take the other factors with it.
    """
    first, mode, factors = set_out(problem), problem.effects_mode, problem.coordinates.factors
    effects = mode.u.copy(), mode.dense
    largest = problem.scales.variance * np.append(1.0, np.full(factors - 1, LEADING_SD**2))
    moderate = np.log1p(largest / problem.coordinates.noise)
    first.surface.upper = np.append(moderate, first.surface.upper[factors:])
    peak = climb(first, ROUGH)
    if (peak.point.x[:factors] < moderate).all():
        first = _survey(problem, peak)
    else:
        mode.restart(*effects)
    surface = Surface(problem, marginal_quadrature(problem, nodes), Free.ALL, first.point.parameters)
    return Search(surface, surface(surface.start, LOOSE), first.information)


def with_far_peak(problem: Problem, search: Search) -> Search:
    """The search that leads to the higher of p_u(h)'s two peaks.

    When few groups have an event, Laplace's approximation has a second peak at a huge σ and a tiny rate. It is an
    artefact, but often the maximum, which is what `agh1` is defined to be.
    """
    side, eventful = _rare_side(problem)
    if not side:
        return search
    near = climb(search, ROUGH)
    surface, at, mode = near.surface, near.point.parameters, problem.effects_mode
    if at.variances[0] > FAR_SD**2 / 4:
        return near
    effects = mode.u.copy(), mode.dense
    constant = constant_coef(problem.screened.sample.X)
    start = at._replace(variances=np.append(FAR_SD**2, at.variances[1:]), coef=at.coef - side * FAR_SHIFT * constant)
    x = problem.coordinates.of(start)
    mode.restart(*effects)
    with suppress(NumericalFailure):
        if (point := surface(x, LOOSE)).value + FAR_MARGIN * eventful > near.point.value:
            far = climb(_survey(problem, near._replace(point=point)), ROUGH)
            if far.point.value > near.point.value:
                return far
    mode.restart(*effects)
    return near


def _rare_side(problem: Problem) -> tuple[int, int]:
    """1 if few groups have an event, −1 if few have a failure, and otherwise 0; and how many groups do."""
    rows, family = problem.held.rows, problem.model.family
    sides = {1: rows.y} if family in COUNT_FAMILIES else {}
    if family == "binomial":
        sides[-1] = rows.trials - rows.y
    starts = rows.layout.starts
    starts = starts[:-1][starts[1:] > starts[:-1]]
    for side, counts in sides.items():
        eventful = np.count_nonzero(np.add.reduceat(counts, starts))
        if eventful < RARE_SHARE * len(starts):
            return side, int(eventful)
    return 0, 0


def _survey(problem: Problem, search: Search) -> Search:
    """Measure the curvature. If it is not that of a peak, keep what it says of the variances and the first coefficient.

    With rare events the variances trade off closely against the intercept. Given those, the other coefficients'
    curvature is about that of h, which the search's own information holds.
    """
    guess, count = search.information, min(problem.coordinates.dispersions + 1, len(search.point.x))
    (surface, point, information), _, exact = measure(search, np.arange(count))
    if exact is not None:
        with suppress(NumericalFailure):
            Cholesky(information.copy())
            return Search(surface, point, information)
    information[:count, :count] = positive_definite(information[:count, :count])

    def explained(matrix: Floats) -> Floats:
        return matrix[count:, :count] @ np.linalg.solve(matrix[:count, :count], matrix[:count, count:])

    information[count:, count:] = guess[count:, count:] - explained(guess) + explained(information)
    return Search(surface, point, information)


def _variance_information(problem: Problem) -> Floats:
    """The diagonal of the expected information at the joint mode, if the outcome were normal.

    For log σ² it is ½ Σ (1 − hⱼ)², with hⱼ = τ Var(uⱼ).
    """
    mode, coordinates = problem.joint_mode, problem.coordinates
    of_groups = sum(np.square(1.0 - mode.tau / mode.D[piece.groups]).sum() for piece in mode.pieces)
    of_levels = 1.0 - mode.prior * Uncertainty(mode, over_coef=True).of_levels
    by_log = 0.5 * problem.rows.sum_by_factor(of_groups, of_levels**2)
    share = len(mode.pieces) / len(problem.rows.layout.blocks)
    by_x = by_log * (1.0 + coordinates.noise / mode.variances) ** 2 + 1e-6
    return np.diag(coordinates.join(by_x, problem.scales.dispersion_information * share, np.empty(0)))
