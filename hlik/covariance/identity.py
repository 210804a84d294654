"""Independent effects with one variance."""

from typing import Any

import numpy as np

from hlik.covariance.patterned import Patterned
from hlik.parameters import Parameter


class ScaledIdentity(Patterned):
    has_one_sd = True
    is_independent = True

    @classmethod
    def pattern_parameters(cls, effects: tuple[str, ...]) -> tuple[Parameter, ...]:
        return ()

    def correlations(self, x: Any) -> Any:
        return np.eye(self.k)
