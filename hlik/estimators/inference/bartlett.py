"""Bartlett factors, by which `pagh` raises the likelihood ratio's cut-off when a factor has few levels.

For q normal values and p coefficients, the likelihood ratio of a coefficient is q log(1 + t²/ν), with ν = q − p. Its
mean is r (1 + 1/(2ν)), where r = q/ν is the restricted variance over the unrestricted. That of their variance has the
mean 1 + 11/(6q). So with five values a plain 95% interval covers about 90%. A factor's q levels are such values, as far
as the data show them.
"""

import numpy as np

from hlik.arrays import Floats
from hlik.estimators.methods.small_sample import restriction, steps_to_zero
from hlik.estimators.prepare.problem import Problem
from hlik.estimators.search.estimates import Estimate
from hlik.parameters import sd_name

FOR_VARIANCE = 11 / 6


def bartlett_factors(problem: Problem, found: Estimate) -> dict[str, float]:
    """For the coefficients and the SDs, by the labels of `Fit.confint`."""
    at, layout = found.parameters, problem.data.layout
    factors = dict(zip(problem.model.names, _of_coefficients(problem, found).tolist(), strict=True))
    for effect, position in problem.effect_positions.items():
        row = problem.Z_basis[position]
        variance = row @ at.covariance.matrix @ row
        reliability = variance / (variance + row**2 @ problem.noise)
        factors[sd_name(effect)] = float(1.0 + FOR_VARIANCE * reliability / layout.levels_of_effect[position])
    return factors


def _of_coefficients(problem: Problem, found: Estimate) -> Floats:
    """ν is Satterthwaite's, and r is what one step of scoring toward the restricted likelihood does to the variance.

    The factor counts as far as the random effects cause that variance: near zero they cannot be underestimated.
    """
    basis = problem.screened.basis
    if found.covariance_slopes is None:
        return np.ones(len(basis))
    cov, slopes, theta_cov = found.covariance_slopes
    variances = np.einsum("jp,pq,jq->j", basis, cov, basis) + np.finfo(float).tiny
    relative = ((basis @ slopes) * basis).sum(axis=2) / variances
    r = 1.0 + np.maximum(restriction(cov, slopes) @ theta_cov @ relative, 0.0)
    whole = r * (1.0 + ((theta_cov @ relative) * relative).sum(axis=0) / 4)
    to_zero = steps_to_zero(found)
    share = -np.where(np.isfinite(to_zero), to_zero, 0.0) @ relative[: len(to_zero)]
    return 1.0 + (whole - 1.0) * np.clip(share, 0.0, 1.0)
