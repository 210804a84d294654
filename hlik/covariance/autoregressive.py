"""The correlation of two visits is ρ to the power of their lag."""

from typing import Any

import numpy as np

from hlik.covariance.patterned import Patterned, bounded
from hlik.parameters import Parameter


class Autoregressive(Patterned):
    has_one_sd = True
    is_serial = True

    @classmethod
    def pattern_parameters(cls, effects: tuple[str, ...]) -> tuple[Parameter, ...]:
        return (Parameter.correlation(effects[0], effects[1])._replace(title="correlation at lag 1"),)

    def correlations(self, x: Any) -> Any:
        return np.vander(bounded(x), self.k, increasing=True)[0, self.lags]


class HeterogeneousAutoregressive(Autoregressive):
    has_one_sd = False
