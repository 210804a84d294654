"""The gamma family, with mean μ = exp η and SD φμ. Its shape is a = 1 / φ².

With z = log(y / μ) and S the error of Stirling's formula, ℓ = a (z − exp z + 1) + ½ log(a / 2π) − S(a) − log y.
"""

import math
from typing import Any

import numpy as np

from hlik.arrays import Floats
from hlik.checks import refuse
from hlik.errors import NotEstimableError
from hlik.families import numerics
from hlik.families.base import log_rate
from hlik.families.compiled import Compiled
from hlik.families.derivatives import LOGLIK, LOGLIK_BY_PHI, SCORE, SCORE_BY_PHI, WEIGHT, WEIGHT_BY_PHI, WEIGHT_SLOPE
from hlik.families.links import LOG

SMALLEST = float(np.finfo(np.float64).tiny)
ROUNDING = 1e-13  # outcomes whose logs differ by less are equal


class Gamma(Compiled):
    name = "gamma"
    link = LOG
    parameter_names = ("dispersion",)
    dispersion_label = "coefficient of variation"
    spread_is_scale = True
    ratio_name = "mean ratio"

    @staticmethod
    def loop(
        y: Floats, trials: Floats, weights: Floats | None, eta: Floats, parameters: Floats, derivatives: Floats
    ) -> None:
        shape = 1.0 / parameters[0] ** 2
        error, error_slope = numerics.stirling_error(shape)
        level, level_slope = 0.5 * np.log(shape / (2 * math.pi)) - error, 0.5 - shape * error_slope
        for i in range(len(eta)):
            z = numerics.log(y[i]) - eta[i]
            ratio = numerics.exp(z)
            fit = shape * numerics.log1p_minus(ratio - 1.0, min(z, numerics.EXP_LIMIT))
            derivatives[LOGLIK, i] = level + fit
            derivatives[SCORE, i] = shape * (ratio - 1.0)
            derivatives[WEIGHT, i] = shape * ratio
            derivatives[WEIGHT_SLOPE, i] = -shape * ratio
            derivatives[LOGLIK_BY_PHI, i] = -2.0 * (level_slope + fit)
            derivatives[SCORE_BY_PHI, i] = -2.0 * shape * (ratio - 1.0)
            derivatives[WEIGHT_BY_PHI, i] = -2.0 * shape * ratio
        numerics.weigh(derivatives, weights)

    def constant(self, y: Floats, trials: Floats, weights: Floats | None) -> float:
        return -float(np.log(y).sum() if weights is None else weights.dot(np.log(y)))

    def checked_outcome(self, y: Floats, trials: Floats) -> tuple[Floats, Floats]:
        refuse(y <= 0, y, "y", "is not positive, and a gamma outcome must be")
        return y, trials

    def refuse_inestimable(self, y: Floats, trials: Floats, offset: Floats) -> None:
        if np.ptp(np.log(y) - offset) < ROUNDING:
            raise NotEstimableError("The outcome is constant, so there is no variance to estimate.")

    def eta_starts(self, y: Floats, trials: Floats, offset: Floats, weight: Floats) -> list[Any]:
        return [log_rate(y, offset, weight)]

    def dispersion_starts(self, y: Floats, offset: Floats) -> list[Any]:
        return [np.std(np.log(y) - offset)]

    def variance(self, eta: Floats, trials: Floats, parameters: Floats) -> Floats:
        return self.scale(parameters) * self.link.inverse(2 * eta)

    def scale(self, parameters: Floats) -> float:
        return float(parameters[0]) ** 2

    def unit_deviance(self, y: Floats, trials: Floats, eta: Floats, parameters: Floats) -> Floats:
        z = np.log(y) - eta
        return 2 * (np.expm1(z) - z)

    def simulate(
        self, rng: np.random.Generator, eta: Floats, trials: Floats, weights: Floats | None, parameters: Floats
    ) -> Floats:
        scale = self.scale(parameters)
        return np.maximum(rng.gamma(1 / scale, scale * self.link.inverse(eta)), SMALLEST)


FAMILIES = [Gamma()]
