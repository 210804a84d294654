"""Times to an event with the hazard k t^(k−1) exp η. The dispersion is the shape k."""

import math
from typing import Any

import numpy as np
import scipy

from hlik.arrays import Floats
from hlik.errors import NotEstimableError
from hlik.families import numerics
from hlik.families.base import Family, Restated
from hlik.families.derivatives import LOGLIK, LOGLIK_BY_PHI, SCORE, SCORE_BY_PHI, WEIGHT, WEIGHT_BY_PHI, WEIGHT_SLOPE
from hlik.families.survival import START, STOP, Survival
from hlik.parameters import INTERCEPT


class Weibull(Survival):
    """With the times in multiples of `unit`. A search needs a typical one, or the intercept would have to follow k."""

    name = "weibull"
    parameter_names = ("dispersion",)
    dispersion_label = "shape"
    takes_parameters_by_row = True
    is_orthogonal = False

    def __init__(self, unit: float = 1.0) -> None:
        self.unit = unit

    def __reduce__(self) -> tuple[Any, ...]:
        return Weibull, (self.unit,)

    @staticmethod
    def loop(
        y: Floats, trials: Floats, weights: Floats | None, eta: Floats, parameters: Floats, derivatives: Floats
    ) -> None:
        shapes, log_unit = parameters[0], numerics.at(parameters[1], 0) if len(eta) else 0.0
        log_shapes, has_entries = np.log(shapes), False
        for i in range(len(eta)):
            has_entries |= trials[i, START] > 0
            derivatives[LOGLIK, i] = trials[i, STOP]  # so that the next loop reads its times side by side
        for i in range(len(eta)):
            log_time = numerics.log(derivatives[LOGLIK, i])
            power = numerics.at(shapes, i) * (log_time - log_unit)
            cumulative = numerics.exp(power + eta[i])
            derivatives[LOGLIK, i] = y[i] * (numerics.at(log_shapes, i) + power - log_time + eta[i])
            derivatives[LOGLIK_BY_PHI, i] = y[i] * (1.0 + power)
            derivatives[WEIGHT, i], derivatives[WEIGHT_BY_PHI, i] = cumulative, power * cumulative
        for i in range(len(eta) if has_entries else 0):
            power = numerics.at(shapes, i) * (numerics.log(max(trials[i, START], 1e-300)) - log_unit)
            before = numerics.exp(power + eta[i]) if trials[i, START] > 0 else 0.0
            derivatives[WEIGHT, i] -= before
            derivatives[WEIGHT_BY_PHI, i] -= power * before
        for i in range(len(eta)):
            cumulative, slope = derivatives[WEIGHT, i], derivatives[WEIGHT_BY_PHI, i]
            derivatives[LOGLIK, i] -= cumulative
            derivatives[SCORE, i], derivatives[WEIGHT_SLOPE, i] = y[i] - cumulative, cumulative
            derivatives[LOGLIK_BY_PHI, i] -= slope
            derivatives[SCORE_BY_PHI, i] = -slope
        numerics.weigh(derivatives, weights)

    def derivatives(self, y: Floats, trials: Floats, weights: Floats | None, eta: Floats, parameters: Floats) -> Floats:
        both = np.concatenate((parameters, np.full_like(parameters, math.log(self.unit))))
        return super().derivatives(y, trials, weights, eta, both)

    def contains(self, other: Family) -> bool:
        return other.name in (self.name, "exponential")

    def for_search(self, y: Floats, trials: Floats) -> Family:
        return Weibull(math.exp(np.log(trials[y > 0, STOP]).mean()))

    def restated(self, intercept: float, parameters: Floats) -> dict[str, Restated]:
        shift = -parameters * math.log(self.unit)
        return {INTERCEPT: Restated(intercept + shift.item(), shift, 1.0)} if self.unit != 1 else {}

    def refuse_inestimable(self, y: Floats, trials: Floats, offset: Floats) -> None:
        super().refuse_inestimable(y, trials, offset)
        if trials[y > 0, STOP].min() == trials[:, STOP].max():
            raise NotEstimableError("Every event is at the last time, so the shape has no finite estimate.")

    def baseline(self, times: Floats, parameters: Floats) -> Floats:
        return (times / self.unit) ** parameters[0]

    def time_of(self, baseline: Floats, parameters: Floats) -> Floats:
        return self.unit * baseline ** (1 / parameters[0])

    def mean(self, eta: Floats, parameters: Floats) -> Floats:
        return self.unit * self.link.inverse(scipy.special.gammaln(1 + 1 / parameters[0]) - eta / parameters[0])


FAMILIES = [Weibull()]
