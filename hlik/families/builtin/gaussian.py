"""The Gaussian family, with mean μ and variance σ² / weight. Its dispersion is σ."""

import math
from typing import Any

import numpy as np

from hlik.arrays import Floats
from hlik.errors import NotEstimableError
from hlik.families import numerics
from hlik.families.base import log_rate
from hlik.families.chain_rule import relinked
from hlik.families.compiled import Compiled
from hlik.families.derivatives import LOGLIK, LOGLIK_BY_PHI, SCORE, SCORE_BY_PHI, WEIGHT, WEIGHT_BY_PHI, WEIGHT_SLOPE
from hlik.families.links import IDENTITY, LOG


class Gaussian(Compiled):
    name = "gaussian"
    link = IDENTITY
    parameter_names = ("dispersion",)
    dispersion_label = "residual SD"
    spread_is_scale = True
    takes_parameters_by_row = True
    is_linear = True
    eta_has_units = True

    @staticmethod
    def loop(
        y: Floats, trials: Floats, weights: Floats | None, eta: Floats, parameters: Floats, derivatives: Floats
    ) -> None:
        log_sd, unit_precision = np.log(parameters[0]), 1.0 / parameters[0] ** 2
        for i in range(len(eta)):
            unit = numerics.at(unit_precision, i)
            precision = unit if weights is None else unit * weights[i]
            error = y[i] - eta[i]
            score = precision * error
            derivatives[LOGLIK, i] = -0.5 * score * error - numerics.at(log_sd, i)
            derivatives[SCORE, i] = score
            derivatives[WEIGHT, i] = precision
            derivatives[WEIGHT_SLOPE, i] = 0.0
            derivatives[LOGLIK_BY_PHI, i] = score * error - 1.0
            derivatives[SCORE_BY_PHI, i] = -2.0 * score
            derivatives[WEIGHT_BY_PHI, i] = -2.0 * precision

    def constant(self, y: Floats, trials: Floats, weights: Floats | None) -> float:
        return 0.5 * ((0.0 if weights is None else float(np.log(weights).sum())) - len(y) * math.log(2 * math.pi))

    def refuse_inestimable(self, y: Floats, trials: Floats, offset: Floats) -> None:
        if np.ptp(y - offset) == 0:
            raise NotEstimableError("The outcome is constant, so there is no variance to estimate.")

    def dispersion_starts(self, y: Floats, offset: Floats) -> list[Any]:
        return [np.std(y - offset)]

    def variance(self, eta: Floats, trials: Floats, parameters: Floats) -> Floats:
        return np.full(np.shape(eta), self.scale(parameters))

    def scale(self, parameters: Floats) -> Floats | float:
        return parameters[0] ** 2

    def unit_deviance(self, y: Floats, trials: Floats, eta: Floats, parameters: Floats) -> Floats:
        return (y - self.link.inverse(eta)) ** 2

    def simulate(
        self, rng: np.random.Generator, eta: Floats, trials: Floats, weights: Floats | None, parameters: Floats
    ) -> Floats:
        return rng.normal(
            self.link.inverse(eta), parameters[0] if weights is None else parameters[0] / np.sqrt(weights)
        )


class LogLink(Gaussian):
    link = LOG
    ratio_name = "mean ratio"
    weights_are_precisions = True
    is_linear = eta_has_units = can_be_sampled = False

    def derivatives(self, y: Floats, trials: Floats, weights: Floats | None, eta: Floats, parameters: Floats) -> Floats:
        mean = self.link.inverse(eta)
        return relinked(super().derivatives(y, trials, weights, mean, parameters), mean, mean, mean)

    def refuse_inestimable(self, y: Floats, trials: Floats, offset: Floats) -> None:
        if y.max() <= 0:
            raise NotEstimableError("No outcome is positive, and under the log link the mean must be.")
        super().refuse_inestimable(y * np.exp(offset.min() - offset), trials, np.zeros(1))

    def eta_starts(self, y: Floats, trials: Floats, offset: Floats, weight: Floats) -> list[Any]:
        return [log_rate(np.maximum(y, 0.0), offset, weight)]

    def dispersion_starts(self, y: Floats, offset: Floats) -> list[Any]:
        return [np.std(y)]


FAMILIES = [Gaussian(), LogLink()]
