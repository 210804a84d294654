"""The penalty of the smooth terms. Their coefficients b are random effects that sit among the columns of X."""

from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats, Integers


class Penalty(NamedTuple):
    """h gains −½ Σ λⱼbⱼ², where λⱼ is `weights`ⱼ over the variance of its smooth."""

    first: int  # of the coefficients that are penalized, which are the last
    weights: Floats
    smooth: Integers  # which one each belongs to

    def precisions(self, variances: Floats) -> Floats:
        """λ, with zeros for the other coefficients."""
        return np.concatenate([np.zeros(self.first), self.weights / variances[self.smooth]])

    def by_smooth(self, values: Floats) -> Floats:
        """The sums of a value that each coefficient has."""
        return np.bincount(self.smooth, values[self.first :]).astype(np.float64)

    def log_constant(self, precisions: Floats) -> float:
        """That which makes the penalty a log-density."""
        return 0.5 * float(np.log(precisions[self.first :] / (2 * np.pi)).sum())
