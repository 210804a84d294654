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
from hlik.core.laplace.kernels.cross_products import write_effects
from hlik.core.laplace.mode import Effects
from hlik.core.parameters import Parameters
from hlik.core.quadrature.integration import Integrals, Rule, conditional_modes
from hlik.core.quadrature.two_factor.likelihood import LevelIntegrals
from hlik.core.tolerances import TIGHT
from hlik.estimators.prepare.problem import Problem
from hlik.estimators.search.estimates import Estimate
from hlik.estimators.search.objectives import State, joint_model_at, marginal_laplace, mode_given_coef


class RandomEffects(NamedTuple):
    """Along the covariance's axes, and in the layout's order."""

    u: Floats  # groups × k
    v: Floats
    of_groups: Floats  # groups × k × k
    of_columns: Floats  # for `Layout.column_pairs`
    state: State  # at β
    coef_covariance: Floats | None = None  # their block of H⁻¹, which smooth terms need


def random_effects(problem: Problem, found: Estimate) -> RandomEffects:
    """Where a search by quadrature failed, the rule may be too coarse to have a mode, so the joint mode is taken."""
    layout, at, start = problem.data.layout, found.parameters, found.state
    if problem.is_linear:
        start = (
            start
            if isinstance(start, LinearFit) and start.is_at(at)
            else marginal_laplace(problem)(at, TIGHT, start).state
        )
        if isinstance(start, LinearFit):
            return _linear(problem, start)
    state: State
    if found.converged and isinstance(start, Integrals | LevelIntegrals):
        state = effects = _quadrature_modes(problem, at, start)
    else:
        state = mode_given_coef(problem, at, TIGHT, start)
        effects = state.effects
    uncertainty = Uncertainty(joint_model_at(problem, at, effects), over_coef=True)
    u = effects.u.reshape(layout.groups, layout.widths[0])
    return RandomEffects(
        u=u,
        v=effects.v,
        of_groups=uncertainty.of_groups(),
        of_columns=uncertainty.of_columns,
        state=state,
        coef_covariance=uncertainty.mode.schur.coef_covariance,
    )


def _quadrature_modes(problem: Problem, at: Parameters, start: Integrals | LevelIntegrals) -> Effects:
    """`LevelIntegrals` must be those at these parameters."""
    fixed = problem.fixed_coef
    point = fixed.base(at.coef).values, at.covariance, at.family
    if isinstance(start, Integrals):
        return conditional_modes(start.rule, *point, start.effects)
    return conditional_modes(Rule(fixed.data, *problem.cells, 1), *point, start.effects, hold_columns=True)


def _linear(problem: Problem, fit: LinearFit) -> RandomEffects:
    layout, variance = problem.data.layout, fit.question.sd**2
    k, (high, low), (B, P) = layout.widths[0], layout.column_pairs, fit.of_columns
    u, of_groups = np.empty((layout.groups, k)), np.empty((layout.groups, k, k))
    for chunk, (U, V) in zip(problem.data.chunks, fit.of_groups, strict=True):
        write_effects(U, V, fit.found, variance, u[chunk.groups], of_groups[chunk.groups])
    of_columns = P + (B[:, :-1].dot(fit.found.inverse)[high] * B[low, :-1]).sum(axis=1) if len(B) else P
    return RandomEffects(u=u, v=B.dot(fit.found.e), of_groups=of_groups, of_columns=variance * of_columns, state=fit)
