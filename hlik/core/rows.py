"""The data as the passes read it, and the parameters at which they do."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hlik.core.layout import Layout
from hlik.core.workers import Workers
from hlik.families.base import Family
from hlik.model import Floats


@dataclass(frozen=True, eq=False)
class Rows:
    """Outcomes in the order of `layout`."""

    layout: Layout
    y: Floats
    trials: Floats  # the same array as y in a family that has none
    family: Family
    constant: float  # the part of Σ ℓ that the family's terms leave out
    reach: float  # how far η may move in one Newton step before the quadratic model is worthless
    workers: Workers

    def sum_by_factor(self, of_groups: float, of_levels: Floats) -> Floats:
        """One number per factor: the largest factor's is given, and the others' are sums over their levels."""
        sums = np.bincount(self.layout.factor_of_level, of_levels, minlength=1).astype(np.float64)
        sums[0] = of_groups
        return sums

    @property
    def sizes(self) -> Floats:
        """The number of levels of each factor."""
        return np.array([self.layout.groups, *self.layout.sizes], dtype=np.float64)


class Parameters(NamedTuple):
    """A point at which a criterion is evaluated."""

    variances: Floats  # σ² by factor, the largest factor first
    dispersion: float  # 1 in a family that has none
    coef: Floats


class Derivatives(NamedTuple):
    """An approximate log-likelihood with its gradient."""

    value: float
    by_variance: Floats
    by_log_dispersion: float
    by_base: Floats  # by each row's offset; empty when the coefficients are among the effects
