"""The negative binomial with mean μ = exp η and variance μ + μ²/k. Its dispersion is the size k.

ℓ = Σ log(1 + j/k) + yη − (y + k) log(1 + μ/k) − log y!, with the sum over j < y. As k grows, the derivatives in
log k fall like 1/k, and they are written so that no larger terms cancel.
"""

import numpy as np
import scipy

from hlik.arrays import Floats
from hlik.families import numerics
from hlik.families.compiled import Compiled
from hlik.families.counts import LIMIT_EXCESS, Counts
from hlik.families.derivatives import LOGLIK, LOGLIK_BY_PHI, SCORE, SCORE_BY_PHI, WEIGHT, WEIGHT_BY_PHI, WEIGHT_SLOPE


class Nbinom2(Counts, Compiled):
    name = "nbinom2"
    parameter_names = ("dispersion",)
    dispersion_label = "size"
    spread_power = -2.0
    takes_parameters_by_row = True
    limit_family = "poisson"
    limit_sentence = "The size is at its upper limit: the counts show no more spread than the Poisson."

    @staticmethod
    def loop(
        y: Floats, trials: Floats, weights: Floats | None, eta: Floats, parameters: Floats, derivatives: Floats
    ) -> None:
        sizes = parameters[0]
        inverse_sizes = 1.0 / sizes
        numerics.log_rising(y, sizes, derivatives[LOGLIK], derivatives[LOGLIK_BY_PHI])
        for i in range(len(eta)):
            size, inverse_size = numerics.at(sizes, i), numerics.at(inverse_sizes, i)
            count, log_mean = y[i], min(eta[i], numerics.EXP_LIMIT)
            mean = numerics.exp(log_mean)
            odds = mean * inverse_size
            q = 1.0 / (1.0 + odds)
            p, minus_log_q = odds * q, numerics.log1p(odds)
            score, weight = (count - mean) * q, (count + size) * p * q
            derivatives[LOGLIK, i] += count * log_mean - (count + size) * minus_log_q
            derivatives[SCORE, i] = score
            derivatives[WEIGHT, i] = weight
            derivatives[WEIGHT_SLOPE, i] = weight * (q - p)
            derivatives[LOGLIK_BY_PHI, i] += count * p + size * numerics.log1p_minus(-p, -minus_log_q)
            derivatives[SCORE_BY_PHI, i] = score * p
            derivatives[WEIGHT_BY_PHI, i] = p * (2.0 * weight - count * q)
        numerics.weigh(derivatives, weights)

    def parameter_limits(self, y: Floats, trials: Floats) -> tuple[Floats, Floats]:
        return np.zeros(1), np.array([max(y.max(), 1.0) / LIMIT_EXCESS])

    def variance(self, eta: Floats, trials: Floats, parameters: Floats) -> Floats:
        mean = self.link.inverse(eta)
        return mean + mean**2 / parameters[0]

    def unit_deviance(self, y: Floats, trials: Floats, eta: Floats, parameters: Floats) -> Floats:
        mean, size = self.link.inverse(eta), parameters[0]
        return 2 * (scipy.special.rel_entr(y, mean) - (y + size) * np.log1p((y - mean) / (mean + size)))

    def simulate(
        self, rng: np.random.Generator, eta: Floats, trials: Floats, weights: Floats | None, parameters: Floats
    ) -> Floats:
        size = parameters[0]
        return rng.poisson(rng.gamma(size, self.link.inverse(eta) / size)).astype(np.float64)


FAMILIES = [Nbinom2()]
