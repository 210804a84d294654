"""The Poisson family: ℓ = yη − exp η − log y!"""

import numpy as np
import scipy

from hlik.arrays import Floats
from hlik.families import numerics
from hlik.families.compiled import Compiled
from hlik.families.counts import Counts
from hlik.families.derivatives import LOGLIK, SCORE, WEIGHT, WEIGHT_SLOPE


class Poisson(Counts, Compiled):
    name = "poisson"
    is_canonical = True
    pools_by_rate = True
    takes_parameters_by_row = True

    @staticmethod
    def loop(
        y: Floats, trials: Floats, weights: Floats | None, eta: Floats, parameters: Floats, derivatives: Floats
    ) -> None:
        for i in range(len(eta)):
            mean = numerics.exp(eta[i])
            derivatives[LOGLIK, i] = y[i] * eta[i] - mean
            derivatives[SCORE, i] = y[i] - mean
            derivatives[WEIGHT, i] = mean
            derivatives[WEIGHT_SLOPE, i] = mean
        numerics.weigh(derivatives, weights)

    def variance(self, eta: Floats, trials: Floats, parameters: Floats) -> Floats:
        return self.link.inverse(eta)

    def unit_deviance(self, y: Floats, trials: Floats, eta: Floats, parameters: Floats) -> Floats:
        return 2 * scipy.special.kl_div(y, self.link.inverse(eta))

    def simulate(
        self, rng: np.random.Generator, eta: Floats, trials: Floats, weights: Floats | None, parameters: Floats
    ) -> Floats:
        return rng.poisson(self.link.inverse(eta)).astype(np.float64)


FAMILIES = [Poisson()]
