"""All pairs of effects have one correlation, from −1 / (k − 1) to 1."""

from typing import Any

import numpy as np

from hlik.arrays import Floats
from hlik.covariance.patterned import FIRST_CORRELATION, Patterned, bounded
from hlik.parameters import Parameter


class CompoundSymmetry(Patterned):
    has_one_sd = False

    @classmethod
    def pattern_parameters(cls, effects: tuple[str, ...]) -> tuple[Parameter, ...]:
        common = Parameter.correlation(effects[0], effects[1], (-1 / (len(effects) - 1), 1.0))
        return (common._replace(title="common correlation"),)

    def correlations(self, x: Any) -> Any:
        share = (1 + bounded(x[0])) / 2  # of the variance that lies along the effects' sum
        return np.where(self.lags == 0, 1.0, (self.k * share - 1) / (self.k - 1))

    def pattern_start(self) -> Floats:
        return np.arctanh([2 * (1 + (self.k - 1) * FIRST_CORRELATION) / self.k - 1])


class HomogeneousCompoundSymmetry(CompoundSymmetry):
    has_one_sd = True
