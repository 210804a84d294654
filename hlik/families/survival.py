"""What the families of times to an event have in common.

A row is at risk from its start to its stop, and y is 1 if it then has the event. With the hazard h₀(t) exp η and
H₀ = ∫h₀, it has ℓ = y (log h₀(stop) + η) − (H₀(stop) − H₀(start)) exp η. As a function of η, that is a Poisson's.
"""

import math
from abc import abstractmethod
from typing import Any

import numpy as np
import scipy

from hlik.arrays import Floats
from hlik.checks import refuse
from hlik.errors import NotEstimableError
from hlik.families.compiled import Compiled
from hlik.families.links import LOG

START, STOP = 0, 1  # the columns of the times


class Survival(Compiled):
    """Its `mean` and its draws are of the time to the event, and its residuals are of y."""

    link = LOG
    ratio_name = "hazard ratio"
    takes_times = can_separate = True
    can_be_sampled = False

    @abstractmethod
    def baseline(self, times: Floats, parameters: Floats) -> Floats:
        """H₀"""

    @abstractmethod
    def time_of(self, baseline: Floats, parameters: Floats) -> Floats:
        """The inverse of H₀."""

    def checked_outcome(self, y: Floats, trials: Floats) -> tuple[Floats, Floats]:
        refuse((y != 0) & (y != 1), y, "y", "is not a status, which is 1 for an event and 0 for a censored time")
        start, stop = trials.T
        refuse(start < 0, start, "times", "is negative, and a time cannot be")
        problem = "is not after the start, and a time must be" if start.any() else "is not positive, and a time must be"
        refuse(stop <= start, stop, "times", problem)
        return y, trials

    def refuse_inestimable(self, y: Floats, trials: Floats, offset: Floats) -> None:
        if not y.any():
            raise NotEstimableError(
                "There are no events: every time is censored, so the hazard has no finite estimate."
            )

    def perfect_side(self, y: Floats, trials: Floats) -> Floats:
        return np.where(y == 0, -1.0, 0.0)

    def starts(self, y: Floats, trials: Floats, offset: Floats, weight: Floats) -> list[tuple[float, Floats]]:
        """A constant hazard."""
        ones = np.ones(len(self.parameter_names))
        highest = offset.max()
        return [
            (0.0, ones),
            (math.log(weight.dot(y) / weight.dot(self.expected(offset - highest, trials, ones))) - highest, ones),
        ]

    def expected(self, eta: Floats, trials: Floats, parameters: Floats) -> Floats:
        """The cumulative hazard of the time at risk."""
        start, stop = (self.baseline(times, parameters) for times in trials.T)
        return (stop - start) * self.link.inverse(eta)

    def variance(self, eta: Floats, trials: Floats, parameters: Floats) -> Floats:
        return self.expected(eta, trials, parameters)

    def latent_variance(self, mean: float, parameters: Floats) -> float:
        """That of the log of an exponential time."""
        return math.pi**2 / 6

    def unit_deviance(self, y: Floats, trials: Floats, eta: Floats, parameters: Floats) -> Floats:
        return 2 * scipy.special.kl_div(y, self.expected(eta, trials, parameters))

    def simulate(
        self, rng: np.random.Generator, eta: Floats, trials: Floats, weights: Floats | None, parameters: Floats
    ) -> Floats:
        """Times of the event, without censoring. They are after each row's start if `trials` holds times."""
        before: Any = self.baseline(trials[:, START], parameters) if trials.ndim == 2 else 0.0
        return self.time_of(before + rng.exponential(size=len(eta)) * self.link.inverse(-eta), parameters)
