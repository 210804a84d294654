"""The binomial family: ℓ = y log μ + (n − y) log(1 − μ) + log (n choose y), under five links."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np
import scipy

from hlik.arrays import Floats
from hlik.families import numerics
from hlik.families.base import Family
from hlik.families.compiled import Compiled
from hlik.families.counts import Successes
from hlik.families.derivatives import LOGLIK, SCORE, WEIGHT, WEIGHT_SLOPE
from hlik.families.links import CLOGLOG, IDENTITY, LOG, LOGIT, PROBIT

SMALL_HAZARD = 0.1  # below it, the series for the complementary log-log link are exact to rounding


class Binomial(Successes, Compiled):
    name = "binomial"
    pools_by_trials = True
    takes_parameters_by_row = True
    threshold_variance: float  # of the latent error e, where a success is η + e > 0

    @abstractmethod
    def log_probabilities(self, eta: Floats) -> tuple[Floats, Floats]:
        """log μ and log(1 − μ), each accurate where μ itself rounds to 0 or 1."""

    def variance(self, eta: Floats, trials: Floats, parameters: Floats) -> Floats:
        log_success, log_failure = self.log_probabilities(eta)
        return trials * np.exp(log_success + log_failure)

    def latent_variance(self, mean: float, parameters: Floats) -> float:
        return self.threshold_variance

    def unit_deviance(self, y: Floats, trials: Floats, eta: Floats, parameters: Floats) -> Floats:
        def half(count: Floats, log_probability: Floats) -> Floats:
            with np.errstate(divide="ignore", invalid="ignore"):
                return np.where(count > 0, count * (np.log(count / trials) - log_probability), 0.0)

        log_success, log_failure = self.log_probabilities(eta)
        return 2 * (half(y, log_success) + half(trials - y, log_failure))

    def simulate(
        self, rng: np.random.Generator, eta: Floats, trials: Floats, weights: Floats | None, parameters: Floats
    ) -> Floats:
        return rng.binomial(np.asarray(trials, dtype=np.int64), self.link.inverse(eta).clip(0, 1)).astype(np.float64)


class Logit(Binomial):
    link = LOGIT
    threshold_variance = math.pi**2 / 3
    is_canonical = True

    @staticmethod
    def loop(
        y: Floats, trials: Floats, weights: Floats | None, eta: Floats, parameters: Floats, derivatives: Floats
    ) -> None:
        for i in range(len(eta)):
            # Work with the rarer outcome, whose probability keeps its precision when it is tiny.
            odds = numerics.exp(-abs(eta[i]))
            common = 1.0 / (1.0 + odds)
            rare = odds * common
            sign = 1.0 if eta[i] < 0 else -1.0
            count = y[i] if eta[i] < 0 else trials[i] - y[i]
            weight = trials[i] * rare * common
            derivatives[LOGLIK, i] = -count * abs(eta[i]) - trials[i] * numerics.log1p(odds)
            derivatives[SCORE, i] = sign * (count - trials[i] * rare)
            derivatives[WEIGHT, i] = weight
            derivatives[WEIGHT_SLOPE, i] = sign * weight * (common - rare)
        numerics.weigh(derivatives, weights)

    def log_probabilities(self, eta: Floats) -> tuple[Floats, Floats]:
        return -np.logaddexp(0.0, -eta), -np.logaddexp(0.0, eta)


class Probit(Binomial):
    link = PROBIT
    threshold_variance = 1.0

    @staticmethod
    def loop(
        y: Floats, trials: Floats, weights: Floats | None, eta: Floats, parameters: Floats, derivatives: Floats
    ) -> None:
        # With x = |η|, the rarer outcome has probability Φ(−x). Its log has the slope −a in x, where a = φ(x) / Φ(−x)
        # and a′ = a (a − x). That of the commoner outcome has the slope b = φ(x) / Φ(x), and b′ = −b (b + x).
        for i in range(len(eta)):
            x, n, successes = abs(eta[i]), trials[i], y[i]
            sign = -1.0 if eta[i] < 0 else 1.0
            rare = successes if eta[i] < 0 else n - successes
            common = n - rare
            excess = numerics.hazard_excess(x)
            log_density = -0.5 * x * x - numerics.LOG_ROOT_TWO_PI
            density = numerics.exp(log_density)
            a = x + excess
            tail = density / a
            b = density / (1.0 - tail)
            derivatives[LOGLIK, i] = rare * (log_density - numerics.log(a)) + common * numerics.log1p(-tail)
            derivatives[SCORE, i] = sign * (common * b - rare * a)
            derivatives[WEIGHT, i] = rare * a * excess + common * b * (b + x)
            derivatives[WEIGHT_SLOPE, i] = sign * (
                rare * a * (excess * (excess + a) - 1.0) + common * b * (1.0 - (b + x) * (2.0 * b + x))
            )
        numerics.weigh(derivatives, weights)

    def log_probabilities(self, eta: Floats) -> tuple[Floats, Floats]:
        return scipy.special.log_ndtr(eta), scipy.special.log_ndtr(-eta)


class Cloglog(Binomial):
    link = CLOGLOG
    threshold_variance = math.pi**2 / 6

    @staticmethod
    def loop(
        y: Floats, trials: Floats, weights: Floats | None, eta: Floats, parameters: Floats, derivatives: Floats
    ) -> None:
        # With the hazard h = exp η, log μ = log(1 − exp(−h)) has the slope g = h / (exp h − 1) in η, and g′ = −g a,
        # where a = h + g − 1. Both log μ and a cancel when h is small, and come from series there.
        for i in range(len(eta)):
            hazard, successes = numerics.exp(eta[i]), y[i]
            of_failures = (trials[i] - successes) * hazard
            h = min(hazard, numerics.EXP_LIMIT)
            h2, small, survival = h * h, h < SMALL_HAZARD, numerics.exp(-h)
            log_series = eta[i] - h / 2 + h2 * (1 / 24 - h2 * (1 / 2880 - h2 * (1 / 181440 - h2 * (1 / 9676800))))
            a_series = h / 2 + h2 * (1 / 12 - h2 * (1 / 720 - h2 * (1 / 30240 - h2 * (1 / 1209600))))
            log_direct, g_direct = numerics.log1p(-survival), h * survival / (1.0 - survival)
            g = 1.0 + a_series - h if small else g_direct
            a = a_series if small else h + g - 1.0
            derivatives[LOGLIK, i] = successes * (log_series if small else log_direct) - of_failures
            derivatives[SCORE, i] = successes * g - of_failures
            derivatives[WEIGHT, i] = successes * g * a + of_failures
            derivatives[WEIGHT_SLOPE, i] = successes * g * (h - a * (a + g)) + of_failures
        numerics.weigh(derivatives, weights)

    def log_probabilities(self, eta: Floats) -> tuple[Floats, Floats]:
        with np.errstate(over="ignore", divide="ignore"):
            hazard = np.exp(eta)
            return np.log(-np.expm1(-hazard)), -hazard


class Unbounded(Binomial):
    """A link under which μ can leave its range.

    ℓ is −∞ only where a row's own outcome is impossible, so a row of successes alone may get a μ above 1. A search then
    ends beyond the edge and not against it, and the fit can say which rows are there.
    """

    mean_range = 0.0, 1.0
    can_be_sampled = False
    latent_variance = Family.latent_variance

    def log_probabilities(self, eta: Floats) -> tuple[Floats, Floats]:
        mean = self.link.inverse(eta).clip(0, 1)
        with np.errstate(divide="ignore"):
            return np.log(mean), np.log1p(-mean)


class Log(Unbounded):
    link = LOG
    ratio_name = "risk ratio"

    @staticmethod
    def loop(
        y: Floats, trials: Floats, weights: Floats | None, eta: Floats, parameters: Floats, derivatives: Floats
    ) -> None:
        for i in range(len(eta)):
            failures, is_inside = trials[i] - y[i], eta[i] < 0
            complement = -np.expm1(eta[i]) if is_inside else 1.0
            odds = numerics.exp(eta[i]) / complement if is_inside else 0.0
            is_possible = is_inside or failures == 0
            derivatives[LOGLIK, i] = y[i] * eta[i] + failures * numerics.log(complement) if is_possible else -np.inf
            derivatives[SCORE, i] = y[i] - failures * odds
            derivatives[WEIGHT, i] = failures * odds / complement
            derivatives[WEIGHT_SLOPE, i] = failures * odds / complement * (1.0 + 2.0 * odds)
        numerics.weigh(derivatives, weights)

    def perfect_side(self, y: Floats, trials: Floats) -> Floats:
        return np.where(y == 0, -1.0, 0.0)

    def eta_starts(self, y: Floats, trials: Floats, offset: Floats, weight: Floats) -> list[Any]:
        """The last keeps every μ below 1, whatever the offset."""
        return [*super().eta_starts(y, trials, offset, weight), -1.0 - offset.max()]


class Identity(Unbounded):
    link = IDENTITY
    eta_has_units = True
    can_separate = False

    @staticmethod
    def loop(
        y: Floats, trials: Floats, weights: Floats | None, eta: Floats, parameters: Floats, derivatives: Floats
    ) -> None:
        for i in range(len(eta)):
            successes, failures = y[i], trials[i] - y[i]
            p, q = eta[i] if eta[i] > 0 else 1.0, 1.0 - eta[i] if eta[i] < 1 else 1.0
            is_possible = (eta[i] > 0 or successes == 0) and (eta[i] < 1 or failures == 0)
            loglik = successes * numerics.log(p) + failures * numerics.log(q)
            derivatives[LOGLIK, i] = loglik if is_possible else -np.inf
            derivatives[SCORE, i] = successes / p - failures / q
            derivatives[WEIGHT, i] = successes / p**2 + failures / q**2
            derivatives[WEIGHT_SLOPE, i] = 2.0 * (failures / q**3 - successes / p**3)
        numerics.weigh(derivatives, weights)

    def eta_starts(self, y: Floats, trials: Floats, offset: Floats, weight: Floats) -> list[Any]:
        return [*Family.eta_starts(self, y, trials, offset, weight), (1 - offset.max() - offset.min()) / 2]


FAMILIES = [Logit(), Probit(), Cloglog(), Log(), Identity()]
