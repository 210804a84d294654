"""The Monte Carlo error of a fit by the iterative solver, and how many probes keep it small.

Each batch of probes gives its own gradient at the optimum. A Newton step turns that into the estimate which the batch
would have given alone, and the spread of those is the error of their mean.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from hlik.arrays import Floats
from hlik.core import tolerances
from hlik.core.design.layout import Layout
from hlik.core.laplace.approximation import Uncertainty
from hlik.core.laplace.cross_products import LinearFit
from hlik.core.laplace.mode import Mode
from hlik.estimators.search.objectives import State
from hlik.estimators.search.optimize import MonteCarlo, Optimum, Search, bfgs, check_hessian
from hlik.estimators.search.stages import Stages
from hlik.jit.cholesky import NumericalFailure

SAMPLED_PARTS = 4  # whose groups stand for all, in the error of their variances
MARGIN = 1.2  # probes are added for an error this much under the aim, so that once is mostly enough


def with_enough_probes(best: Optimum, stages: Stages) -> Optimum:
    """The optimum with its Monte Carlo error. While that is too large, the search goes on with more probes."""
    while best.search is not None and best.converged:
        stages.begin("monte carlo error")
        surface, point, information = best.search
        error = _error(best, best.search)
        best, excess = replace(best, search=None, monte_carlo=error), _excess(error, best, surface.part)
        if excess > 1 and surface.problem.data.solver.refine(MARGIN * excess):
            stages.begin("more probes")
            with suppress(NumericalFailure):
                best = check_hessian(
                    bfgs(Search(surface, surface(point.x, tolerances.TIGHT, point.state), information))
                )
    return replace(best, search=None)


def in_two_stages(first: Optimum, second: Optimum) -> MonteCarlo | None:
    """The second stage's coefficients and value also move with the first's variances.

    With rare events they move much further than the joint mode's coefficients do.
    """
    if first.monte_carlo is None or second.monte_carlo is None or second.measured.by_held is None:
        return None
    own, first_coef = second.monte_carlo, first.coordinates.first_coef
    variances = first.monte_carlo.x[:, :first_coef]
    carried = variances @ second.measured.by_held.T
    x = np.hstack([variances, own.x[:, first_coef:] + carried[:, 1:] @ second.covariance])
    return own._replace(x=x, loglik=own.loglik + carried[:, 0])


def _error(best: Optimum, search: Search) -> MonteCarlo:
    surface, layout = search.surface, search.surface.problem.data.layout
    found, variances = [], []
    for batch in surface.batches(search.point):
        found.append([batch.value, *batch.gradient])
        variances.append(_effect_variances(layout, batch.state))
    count = len(found)
    deviations = (found - np.mean(found, axis=0)) / np.sqrt(count * (count - 1))
    x, steps = np.zeros((count, len(best.x))), deviations[:, 1:] @ best.covariance
    x[:, surface.part] = steps
    if best.coef_covariance is not None:
        x[:, best.coordinates.first_coef :] += steps @ best.measured.coef_slopes.T
    squares = [np.max(V.var(axis=0, ddof=1) / V.mean(axis=0) ** 2) for V in map(np.array, zip(*variances, strict=True))]
    return MonteCarlo(x, deviations[:, 0], 0.5 * float(np.sqrt(max(squares) / count)))


def _effect_variances(layout: Layout, state: State) -> list[Floats]:
    """By factor, with the coefficients known."""
    assert isinstance(state, LinearFit | Mode)
    count = len(state.of_groups if isinstance(state, LinearFit) else state.groups)
    some, k = range(0, count, -(-count // SAMPLED_PARTS)), layout.widths[0]
    if isinstance(state, LinearFit):
        of_groups, of_pairs = [state.of_groups[n][1] for n in some], state.of_columns[1]
    else:
        uncertainty = Uncertainty(state, over_coef=False)
        of_groups, of_pairs = [uncertainty.of_chunk(n) for n in some], uncertainty.of_columns
    of_columns = of_pairs[np.equal(*layout.column_pairs)]
    diagonals = np.concatenate([V.reshape(-1, k * k)[:, :: k + 1].ravel() for V in of_groups])
    return [diagonals, *(of_columns[columns] for columns, _ in layout.column_spans)]


def _excess(error: MonteCarlo, best: Optimum, free: slice) -> float:
    """How many times the error is above its aim, in the combination of the parameters where it is largest."""

    def in_standard_errors(x: Floats, covariance: Floats) -> float:
        scale = np.sqrt(covariance.diagonal())
        x, scale, moving = x[:, scale > 0], scale[scale > 0], np.ix_(scale > 0, scale > 0)
        squares = (x / scale) @ np.linalg.solve(covariance[moving] / np.outer(scale, scale), (x / scale).T)
        return float(np.sqrt(np.linalg.eigvalsh(squares)[-1]))

    largest = in_standard_errors(error.x[:, free], best.covariance)
    if best.coef_covariance is not None:
        largest = max(largest, in_standard_errors(error.x[:, best.coordinates.first_coef :], best.coef_covariance))
    return max(largest / tolerances.MONTE_CARLO_AIM, error.of_effects / tolerances.EFFECTS_SE_AIM)
