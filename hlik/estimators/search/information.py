"""The expected information on each variance, if the outcome were normal. It is a search's first guess at the curvature.

For log σ² it is ½ Σ ρ² over the levels, where ρ = 1 − Var(u)/σ² is the reliability of a level's effect.
"""

import numpy as np

from hlik.arrays import Floats
from hlik.core.design.layout import Layout
from hlik.core.laplace.approximation import Uncertainty
from hlik.core.laplace.cross_products import LinearFit
from hlik.core.laplace.mode import Mode
from hlik.core.parameters import Parameters
from hlik.core.tolerances import LOOSE
from hlik.estimators.prepare.coordinates import Coordinates, Guess
from hlik.estimators.prepare.problem import Problem
from hlik.estimators.search.objectives import State, mode_given_coef, mode_of


def variance_information(problem: Problem, coordinates: Coordinates, at: Parameters, state: State) -> Guess:
    layout, variances = problem.data.layout, at.covariance.variances
    k, of_family = layout.widths[0], problem.family_information(coordinates, at.family)
    if isinstance(state, LinearFit):
        unit, of_columns = at.family.item() ** 2, state.of_columns[1]
        of_groups = [V.reshape(-1, k * k)[:, :: k + 1] for _, V in state.of_groups if k]
    elif isinstance(state, Mode):
        unit, of_columns = 1.0, Uncertainty(state, over_coef=True).of_columns
        of_groups = [1.0 / groups.D.reshape(-1, k) for groups in state.groups if k]
        of_family = of_family * len(state.groups) / len(problem.data.chunks)
    else:
        return Guess(0.5 * layout.levels_of_effect / (variances + coordinates.noise) ** 2, of_family)
    tau, (high, low), effects = unit / variances, layout.column_pairs, layout.effect_of_column
    squares = np.bincount(effects, np.square(1.0 - tau[effects] * of_columns[high == low]), len(tau)).astype(float)
    squares[:k] = sum(np.square(1.0 - tau[:k] * part).sum(axis=0) for part in of_groups)
    guess = Guess(0.5 * squares / variances**2, of_family)
    if (penalty := problem.data.penalty) and isinstance(state, Mode) and len(state.h.penalty):
        reliability = 1.0 - state.h.penalty * state.schur.coef_covariance.diagonal()
        return guess._replace(of_smoothing=0.5 * penalty.by_smooth(reliability**2) / at.smoothing**2)
    return guess


def summed_over_levels(layout: Layout, of_groups: Floats, of_columns: Floats) -> Floats:
    """A symmetric matrix over the effects, from each level's block of it. These are laid out as in `Uncertainty`."""
    k = layout.widths[0]
    total = np.zeros((len(layout.levels_of_effect),) * 2)
    np.add.at(total, tuple(layout.effect_of_column[columns] for columns in layout.column_pairs), of_columns)
    total += np.tril(total, -1).T
    total[:k, :k] = of_groups.sum(axis=0)
    return total


def reliabilities(problem: Problem, at: Parameters, state: State, *, over_coef: bool) -> tuple[Floats, Floats]:
    """The mean of I − √τ Var(u) √τ over each factor's levels, as one matrix; and the share of the rows that this leaves
    to the residual. The coefficients are taken as known, or with `over_coef` they use up rows too.
    """
    layout, tau = problem.data.layout, 1.0 / at.covariance.variances
    k, (high, low), effects = layout.widths[0], layout.column_pairs, layout.effect_of_column
    if isinstance(state, LinearFit) and not over_coef:
        tau = tau * at.family.item() ** 2
        of_groups, of_columns = np.concatenate([V for _, V in state.of_groups]), state.of_columns[1]
    else:
        if over_coef:
            start = state.effects._replace(coef=at.coef)
            state = mode_of(problem.data, problem.offset, at, LOOSE, start)
        elif not isinstance(state, Mode):
            state = mode_given_coef(problem, at, LOOSE, state)
        uncertainty = Uncertainty(state, over_coef=over_coef)
        of_groups, of_columns = uncertainty.of_groups(), uncertainty.of_columns
    scale, a, b = np.sqrt(np.outer(tau, tau)), effects[high], effects[low]
    total = summed_over_levels(
        layout, np.eye(k) - scale[:k, :k] * of_groups.reshape(-1, k, k), (a == b) - scale[a, b] * of_columns
    )
    return total / layout.levels_of_effect, 1.0 - total.trace() / (layout.rows - over_coef * len(at.coef))
