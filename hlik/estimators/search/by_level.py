"""The likelihood by quadrature over both of two factors, as an objective."""

import numpy as np

from hlik.arrays import Floats, Integers
from hlik.core import heuristics
from hlik.core.laplace.mode import Effects
from hlik.core.parameters import Parameters
from hlik.core.quadrature.repeats import telling_columns
from hlik.core.quadrature.two_factor.likelihood import LevelIntegrals, TwoFactorLikelihood
from hlik.core.quadrature.two_factor.patterns import find_patterns
from hlik.estimators.prepare.problem import Problem
from hlik.estimators.search.objectives import Evaluation, Objective, State, penalized
from hlik.support import TWO_FACTOR_QUADRATURE

# Beyond these the time and memory grow too large, and Laplace's method takes the second factor.
MAX_ROWS, MAX_DISTINCT_ROWS, MAX_CROSSED_LEVELS = 1_000_000, 100_000, 2_000


def quadrature_by_level(problem: Problem) -> Objective | None:
    """None unless the random effects are two intercepts, and the model is not too large."""
    fixed = problem.fixed_coef
    data, layout = fixed.data, fixed.data.layout
    if len(problem.factors) != 2 or not problem.is_served_by(TWO_FACTOR_QUADRATURE) or layout.rows > MAX_ROWS:
        return None
    (y, *others), levels = telling_columns(fixed), layout.levels[1]
    group = np.arange(layout.groups).repeat(np.diff(layout.starts))
    patterns = find_patterns(group, layout.columns[:, 0], y, others)
    is_crossed = len(patterns.table_of_cell) > len(patterns.copies)
    if len(patterns.rows) > MAX_DISTINCT_ROWS or (is_crossed and levels > MAX_CROSSED_LEVELS):
        return None

    def derivatives(rows: Integers, eta: Floats, parameters: Floats) -> Floats:
        return data.family.derivatives(*data.response.of(rows).repeated(eta.shape[1]), eta.ravel(), parameters)

    likelihood = TwoFactorLikelihood(patterns, levels, derivatives, data.max_step / heuristics.MAX_ETA_STEP)

    def evaluate(at: Parameters, tolerance: float, start: State) -> Evaluation:
        base, effects = fixed.base(at.coef), start.effects
        own = start.rules if isinstance(start, LevelIntegrals) else likelihood.first_rules
        found = likelihood.evaluate(base.values, at.covariance.variances, at.family, effects.v, own, tolerance)
        value, by_coef = found.value + data.constant + base.loglik, fixed.gradient(base, found.by_base)
        state = LevelIntegrals(Effects(at.coef, effects.u, found.v, None), found.rules)
        return Evaluation(
            value=value,
            by_covariance=np.diag(found.by_variance),
            by_log_family=found.by_log_parameters,
            by_coef=by_coef,
            coef=at.coef,
            state=state,
        )

    return penalized(problem, evaluate)
