"""Bartlett factors, by which `pagh` raises the likelihood ratio's cut-off when a factor has few levels.

For q normal values, the likelihood ratio has the mean 1 + 3/(2q) for their mean and 1 + 11/(6q) for their variance, so
that with five a plain 95% interval covers about 90%. A factor's q levels are such values, as far as the data show them.
"""

import numpy as np

from hlik.arrays import Floats
from hlik.core.tolerances import CLOSE
from hlik.estimators.criteria import at_joint_mode, effects_of
from hlik.estimators.estimates import Estimate
from hlik.estimators.problem import Problem
from hlik.terms import sd_name

FOR_MEAN, FOR_VARIANCE = 3 / 2, 11 / 6
STEP = 0.1  # in a log-variance


def bartlett_factors(problem: Problem, found: Estimate) -> dict[str, float]:
    """For the coefficients and the SDs, by the labels of `Fit.confint`."""
    at, layout, basis = found.parameters, problem.data.layout, problem.screened.basis
    joint, start = at_joint_mode(problem, over_coef=False), effects_of(problem, found.state)._replace(coef=at.coef)

    def log_coef_variances(scale: Floats | float) -> Floats:
        covariance = at.covariance._replace(variances=at.covariance.variances * scale)
        of_coef = joint(at._replace(covariance=covariance), CLOSE, start).coef_covariance
        assert of_coef is not None
        return np.log(np.einsum("ap,pq,aq->a", basis, of_coef, basis) + np.finfo(float).tiny)

    # A coefficient has Satterthwaite's 1/q = Σ s²/q over the factors, where s is a factor's share of its variance.
    factor_of_effect = np.arange(len(problem.factors)).repeat(layout.widths[: len(problem.factors)])
    present, of_coef = log_coef_variances(1.0), np.ones(len(basis))
    for k in range(len(problem.factors)):
        share = (log_coef_variances(np.exp(STEP * (factor_of_effect == k))) - present) / STEP
        of_coef += FOR_MEAN * np.clip(share, 0.0, 1.0) ** 2 / layout.labels[k]
    factors = dict(zip(problem.model.names, of_coef.tolist(), strict=True))

    for effect, position in problem.effect_positions.items():
        row = problem.Z_basis[position]
        variance = row @ at.covariance.matrix @ row
        reliability = variance / (variance + row**2 @ problem.noise)
        factors[sd_name(effect)] = float(1.0 + FOR_VARIANCE * reliability / layout.labels_of_effect[position])
    return factors
