"""Coordinates for the coefficients in which their covariance is the identity, so that units cost no digits."""

import numpy as np

from hlik.arrays import Floats
from hlik.result.effect_rows import covariance_root
from hlik.result.fitted import FittedModel


def unit_basis(fit: FittedModel) -> Floats:
    """B with BBᵀ = the covariance. It has a row for every column of X, which is zero for an aliased one."""
    return np.eye(len(fit.kept))[:, fit.kept] @ covariance_root(fit.solution.cov[np.ix_(fit.kept, fit.kept)])


def with_gaps(fit: FittedModel, cov: Floats) -> Floats:
    """With NaN for the aliased columns, as in a `Solution`."""
    return np.where(np.outer(fit.kept, fit.kept), (cov + cov.T) / 2, np.nan)
