"""The random effects at an estimate: conditional modes, with variances that allow for the error in β.

After quadrature, the smaller factors' effects are the mode with the largest factor integrated out, and the groups' are
their modes given those. The joint mode belongs to Laplace's likelihood: with rare events it expects too few of them at
quadrature's intercept, and so shifts every level upward.
"""

from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats
from hlik.core.laplace.approximation import Uncertainty
from hlik.core.laplace.cross_products import LinearFit
from hlik.core.laplace.mode import Effects, Mode, expand_at, h_likelihood
from hlik.core.parameters import Parameters
from hlik.core.quadrature.integration import Integrals, Rule, conditional_modes
from hlik.core.quadrature.two_factor.likelihood import LevelIntegrals
from hlik.core.tolerances import TIGHT
from hlik.estimators.prepare.problem import Problem
from hlik.estimators.search.estimates import Estimate
from hlik.estimators.search.objectives import State, marginal_laplace, mode_of


class RandomEffects(NamedTuple):
    """Along the covariance's axes, and in the layout's order."""

    u: Floats  # groups × k
    v: Floats
    of_groups: Floats  # groups × k × k
    of_levels: Floats  # for `Layout.level_pairs`
    state: State  # at β


def random_effects(problem: Problem, found: Estimate) -> RandomEffects:
    """Where a search by quadrature failed, the rule may be too coarse to have a mode, so the joint mode is taken."""
    layout, at, start = problem.data.layout, found.parameters, found.state
    if problem.data.family.is_linear:
        is_there = isinstance(start, LinearFit) and np.allclose(start.coef, at.coef, rtol=1e-12, atol=0)
        start = start if is_there else marginal_laplace(problem)(at, TIGHT, start).state
        if isinstance(start, LinearFit):
            return _linear(problem, start, at.family.item() ** 2)
    state: State
    if found.converged and isinstance(start, Integrals | LevelIntegrals):
        state = effects = _quadrature_modes(problem, at, start)
        joint = _joint_model(problem, at, effects)
    else:
        state, joint = joint_model_at(problem, at, start)
        effects = state.effects
    uncertainty = Uncertainty(joint, over_coef=True)
    u = effects.u.reshape(layout.groups, layout.widths[0])
    return RandomEffects(u, effects.v, uncertainty.of_groups(), uncertainty.of_levels, state)


def joint_model_at(problem: Problem, at: Parameters, start: State) -> tuple[Mode, Mode]:
    """The mode of the random effects at these coefficients, and h's quadratic model in both at that point."""
    fixed = problem.fixed_coef
    mode = mode_of(problem, fixed.data, fixed.base(at.coef).values, at, TIGHT, start)
    return mode, _joint_model(problem, at, mode.effects)


def _joint_model(problem: Problem, at: Parameters, effects: Effects) -> Mode:
    h = h_likelihood(problem.data, problem.offset, at.covariance, at.family, TIGHT)
    return expand_at(h, effects._replace(coef=at.coef))


def _quadrature_modes(problem: Problem, at: Parameters, start: Integrals | LevelIntegrals) -> Effects:
    """`LevelIntegrals` must be those at these parameters."""
    fixed = problem.fixed_coef
    point = fixed.base(at.coef).values, at.covariance, at.family
    if isinstance(start, Integrals):
        return conditional_modes(start.rule, *point, start.effects)
    return conditional_modes(Rule(fixed.data, *problem.cells, 1), *point, start.effects, hold_levels=True)


def _linear(problem: Problem, fit: LinearFit, variance: float) -> RandomEffects:
    layout, (B, P) = problem.data.layout, fit.of_levels
    shape, (rows, columns) = (layout.groups, layout.widths[0]), layout.level_pairs
    U, V = (np.concatenate(parts) for parts in zip(*fit.of_groups, strict=True))
    by_coef = U[:, :-1].reshape(*shape, len(fit.coef))
    carried = np.einsum("jap,jbp->jab", U[:, :-1].dot(fit.inverse).reshape(by_coef.shape), by_coef)
    of_levels = P + np.einsum("sp,sp->s", B[:, :-1].dot(fit.inverse)[rows], B[columns, :-1])
    of_groups = V.reshape(carried.shape) + carried
    return RandomEffects(U.dot(fit.e).reshape(shape), B.dot(fit.e), variance * of_groups, variance * of_levels, fit)
