"""The point at which an objective is evaluated, and what an evaluation gives."""

from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats


class Covariance(NamedTuple):
    """Σ = axes · diag(variances) · axesᵀ, over all effects. It is block diagonal by term.

    The passes use Z·axes for Z, so that the effects they see are independent. A singular Σ is then only a variance at
    its floor, and no digit is lost to it.
    """

    variances: Floats
    axes: Floats | None = None  # None for the identity

    @property
    def matrix(self) -> Floats:
        return np.diag(self.variances) if self.axes is None else (self.axes * self.variances) @ self.axes.T


class Parameters(NamedTuple):
    covariance: Covariance
    family: Floats  # its extra parameters, the dispersion first
    coef: Floats
    smoothing: Floats = np.empty(0)  # the variance of each smooth term
    residual: slice | None = None  # the effects whose variances lack σ², as in `covariance.residual`

    @property
    def variances(self) -> Floats:
        """The model's own, along the covariance's axes."""
        if self.residual is None:
            return self.covariance.variances
        variances = self.covariance.variances.copy()
        variances[self.residual] += self.family.item() ** 2
        return variances


class LogLikelihood(NamedTuple):
    """An approximate log-likelihood with its gradient."""

    value: float
    by_covariance: Floats  # G, symmetric: a change E in diag(variances), with the axes held, adds tr(GE)
    by_log_family: Floats
    by_base: Floats  # by each row's offset; empty when the coefficients are among the effects
