"""The gamma family, with mean μ and SD φμ. Its shape is a = 1 / φ².

With z = log(y / μ) and S the error of Stirling's formula, ℓ = a (z − exp z + 1) + ½ log(a / 2π) − S(a) − log y.
"""

import math
from typing import Any

import numpy as np

from hlik.arrays import Floats
from hlik.checks import refuse
from hlik.errors import NotEstimableError
from hlik.families import numerics
from hlik.families.base import Family, log_rate
from hlik.families.chain_rule import impossible_where, relinked
from hlik.families.compiled import Compiled
from hlik.families.derivatives import LOGLIK, LOGLIK_BY_PHI, SCORE, SCORE_BY_PHI, WEIGHT, WEIGHT_BY_PHI, WEIGHT_SLOPE
from hlik.families.links import IDENTITY, INVERSE, LOG
from hlik.parameters import POSITIVE

SMALLEST = float(np.finfo(np.float64).tiny)
ROUNDING = 1e-13  # outcomes whose logs differ by less are equal


class Gamma(Compiled):
    name = "gamma"
    link = LOG
    parameter_names = ("dispersion",)
    dispersion_label = "coefficient of variation"
    spread_is_scale = True
    takes_parameters_by_row = True
    zero_model = "hurdle"

    @property
    def ratio_name(self) -> str | None:
        return "mean ratio" if self.link is LOG else None

    @staticmethod
    def loop(
        y: Floats, trials: Floats, weights: Floats | None, eta: Floats, parameters: Floats, derivatives: Floats
    ) -> None:
        shapes = 1.0 / parameters[0] ** 2
        error, error_slope = numerics.stirling_error(shapes)
        level, level_slope = 0.5 * np.log(shapes / (2 * math.pi)) - error, 0.5 - shapes * error_slope
        for i in range(len(eta)):
            shape = numerics.at(shapes, i)
            z = numerics.log(y[i]) - eta[i]
            ratio = numerics.exp(z)
            fit = shape * numerics.log1p_minus(ratio - 1.0, min(z, numerics.EXP_LIMIT))
            derivatives[LOGLIK, i] = numerics.at(level, i) + fit
            derivatives[SCORE, i] = shape * (ratio - 1.0)
            derivatives[WEIGHT, i] = shape * ratio
            derivatives[WEIGHT_SLOPE, i] = -shape * ratio
            derivatives[LOGLIK_BY_PHI, i] = -2.0 * (numerics.at(level_slope, i) + fit)
            derivatives[SCORE_BY_PHI, i] = -2.0 * shape * (ratio - 1.0)
            derivatives[WEIGHT_BY_PHI, i] = -2.0 * shape * ratio
        numerics.weigh(derivatives, weights)

    def constant(self, y: Floats, trials: Floats, weights: Floats | None) -> float:
        return -float(np.log(y).sum() if weights is None else weights.dot(np.log(y)))

    def checked_outcome(self, y: Floats, trials: Floats) -> tuple[Floats, Floats]:
        advice = ". To model the zeros too, add zero='~1', or use family='tweedie'" * bool(y.min() == 0)
        refuse(y <= 0, y, "y", f"is not positive, and a gamma outcome must be{advice}")
        return y, trials

    def refuse_inestimable(self, y: Floats, trials: Floats, offset: Floats) -> None:
        if np.ptp(np.log(y) - offset) < ROUNDING:
            raise NotEstimableError("The outcome is constant, so there is no variance to estimate.")

    def eta_starts(self, y: Floats, trials: Floats, offset: Floats, weight: Floats) -> list[Any]:
        return [log_rate(y, offset, weight)]

    def dispersion_starts(self, y: Floats, offset: Floats) -> list[Any]:
        return [np.std(np.log(y) - offset)]

    def variance(self, eta: Floats, trials: Floats, parameters: Floats) -> Floats:
        return self.scale(parameters) * self.link.inverse(eta) ** 2

    def scale(self, parameters: Floats) -> Floats | float:
        return parameters[0] ** 2

    def unit_deviance(self, y: Floats, trials: Floats, eta: Floats, parameters: Floats) -> Floats:
        z = np.log(y) - (eta if self.link is LOG else np.log(self.link.inverse(eta)))
        return 2 * (np.expm1(z) - z)

    def simulate(
        self, rng: np.random.Generator, eta: Floats, trials: Floats, weights: Floats | None, parameters: Floats
    ) -> Floats:
        scale = self.scale(parameters)
        return np.maximum(rng.gamma(1 / scale, scale * self.link.inverse(eta)), SMALLEST)


class PowerLink(Gamma):
    """μ = η to the `power` 1 or −1, so η must be positive."""

    power: int
    mean_range = POSITIVE
    eta_has_units = True
    can_be_sampled = False

    def derivatives(self, y: Floats, trials: Floats, weights: Floats | None, eta: Floats, parameters: Floats) -> Floats:
        outside = ~(eta > 0)
        eta = np.where(outside, 1.0, eta)
        found, slope = super().derivatives(y, trials, weights, self.power * np.log(eta), parameters), self.power / eta
        return impossible_where(outside, relinked(found, slope, -slope / eta, 2 * slope / eta**2))

    def refuse_inestimable(self, y: Floats, trials: Floats, offset: Floats) -> None:
        if np.ptp(offset) == 0:
            super().refuse_inestimable(y, trials, offset)

    def eta_starts(self, y: Floats, trials: Floats, offset: Floats, weight: Floats) -> list[Any]:
        """The second keeps every η positive, whatever the offset."""
        (level,) = Family.eta_starts(self, y, trials, offset, weight)
        return [level, level + offset.mean() - offset.min()]

    def dispersion_starts(self, y: Floats, offset: Floats) -> list[Any]:
        return [np.std(np.log(y))]

    def simulate(
        self, rng: np.random.Generator, eta: Floats, trials: Floats, weights: Floats | None, parameters: Floats
    ) -> Floats:
        """New effects can take a mean out of its range. Such a row is drawn at the least η that any other has."""
        least = eta[eta > 0].min(initial=np.inf)
        return super().simulate(rng, np.maximum(eta, least), trials, weights, parameters)


class Inverse(PowerLink):
    link, power = INVERSE, -1


class Identity(PowerLink):
    link, power = IDENTITY, 1


FAMILIES = [Gamma(), Inverse(), Identity()]
