"""Ordered categories 0, 1, ..., with link P(y ≤ k) = θₖ − η.

A row's probability is F(b) − F(a), where b = θ_y − η and a is the same for the threshold below. The parameters are the
thresholds, which may have any sign. Only their gaps are positive, so `derivatives` are by the logarithms of those.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, Self

import numpy as np

from hlik.arrays import Floats, Mask
from hlik.checks import refuse
from hlik.errors import NotEstimableError
from hlik.families import numerics
from hlik.families.base import Family, Restated
from hlik.families.compiled import Compiled
from hlik.families.derivatives import LOGLIK, LOGLIK_BY_PHI, SCORE, WEIGHT, WEIGHT_SLOPE
from hlik.families.links import LOGIT, PROBIT
from hlik.parameters import INTERCEPT, POSITIVE, REAL, Kind, Parameter

FAR = 1e3  # stands for the infinite thresholds at the two ends, as a distance from η


class Ordinal(Compiled):
    """`loop` writes the derivatives by a row's upper threshold after those by η."""

    name = "ordinal"
    is_ordinal = can_separate = True
    is_orthogonal = can_be_sampled = False
    threshold_variance: float  # of the latent error

    def __init__(self, categories: Sequence[Any] = ()) -> None:
        self.categories = tuple(categories)
        self.parameter_names = tuple(f"threshold({low}|{high})" for low, high in pairwise(self.categories))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.categories,)

    def with_categories(self, categories: Sequence[Any]) -> Self:
        return type(self)(categories)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(Parameter(name, Kind.THRESHOLD, "threshold", REAL) for name in self.parameter_names)

    def derivatives(self, y: Floats, trials: Floats, weights: Floats | None, eta: Floats, parameters: Floats) -> Floats:
        derivatives = np.empty((max(1 + 3 * len(parameters), LOGLIK_BY_PHI + 3), len(eta)))
        self.kernel(y, trials, weights, eta, parameters, derivatives)
        return derivatives[: 1 + 3 * len(parameters)]

    def checked_outcome(self, y: Floats, trials: Floats) -> tuple[Floats, Floats]:
        count = len(self.categories)
        refuse(~np.isin(y, np.arange(count)), y, "y", f"is not the number of a category, from 0 to {count - 1}")
        return y, trials

    def refuse_inestimable(self, y: Floats, trials: Floats, offset: Floats) -> None:
        counts = np.bincount(y.astype(np.intp), minlength=len(self.categories))
        if len(counts) < 2:
            raise NotEstimableError(
                f"Every outcome is {self.categories[0]!r}, and an ordinal model needs two categories."
            )
        if not counts.all():
            empty = self.categories[counts.argmin()]
            raise NotEstimableError(f"The category {empty!r} is empty, so it has no threshold. Merge it with another.")

    def strata(self, y: Floats, trials: Floats) -> list[Mask]:
        return [y == category for category in range(len(self.categories))]

    def perfect_side(self, y: Floats, trials: Floats) -> Floats:
        return (y == len(self.categories) - 1) - 1.0 * (y == 0)

    def for_search(self, y: Floats, trials: Floats) -> Family:
        return Gaps(self)

    def probabilities(self, eta: Floats, parameters: Floats) -> Floats:
        """Of each category, along the first axis. Each is taken from the nearer tail."""
        ends = np.array([-np.inf, *parameters, np.inf])[:, None] - eta
        below, above = self.link.inverse(ends), self.link.inverse(-ends)
        return np.where(ends[:-1] > 0, -np.diff(above, axis=0), np.diff(below, axis=0))

    def mean(self, eta: Floats, parameters: Floats) -> Floats:
        """Of the category's number."""
        return self.link.inverse(eta - parameters[:, None]).sum(axis=0)

    def variance(self, eta: Floats, trials: Floats, parameters: Floats) -> Floats:
        errors = np.arange(len(self.categories))[:, None] - self.mean(eta, parameters)
        return (self.probabilities(eta, parameters) * errors**2).sum(axis=0)

    def latent_variance(self, mean: float, parameters: Floats) -> float:
        return self.threshold_variance

    def unit_deviance(self, y: Floats, trials: Floats, eta: Floats, parameters: Floats) -> Floats:
        """A category is likeliest with η at its middle."""
        codes, halves = y.astype(np.intp), np.diff([-np.inf, *parameters, np.inf]) / 2
        best = (self.link.inverse(halves) - self.link.inverse(-halves))[codes]
        return 2 * np.log(best / self.probabilities(eta, parameters)[codes, np.arange(len(y))])

    def simulate(
        self, rng: np.random.Generator, eta: Floats, trials: Floats, weights: Floats | None, parameters: Floats
    ) -> Floats:
        return np.searchsorted(parameters, eta + self.link.function(rng.random(len(eta)))).astype(np.float64)


class Gaps(Family):
    """With the first threshold at zero, an intercept in η, and the widths of the inner categories as parameters."""

    name = Ordinal.name
    can_separate = True

    def __init__(self, family: Ordinal) -> None:
        self.family, self.link = family, family.link
        self.parameter_names = tuple(f"width of the category {label}" for label in family.categories[1:-1])

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(Parameter(name, Kind.THRESHOLD, name, POSITIVE) for name in self.parameter_names)

    def derivatives(self, y: Floats, trials: Floats, weights: Floats | None, eta: Floats, parameters: Floats) -> Floats:
        return self.family.derivatives(y, trials, weights, eta, np.append(0.0, parameters.cumsum()))

    def strata(self, y: Floats, trials: Floats) -> list[Mask]:
        return self.family.strata(y, trials)

    def perfect_side(self, y: Floats, trials: Floats) -> Floats:
        return self.family.perfect_side(y, trials)

    def starts(self, y: Floats, trials: Floats, offset: Floats, weight: Floats) -> list[tuple[float, Floats]]:
        counts = np.bincount(y.astype(np.intp), weight, len(self.family.categories)) + 0.5
        thresholds = self.link.function(counts.cumsum()[:-1] / counts.sum())
        return [(-thresholds[0] - weight.dot(offset) / weight.sum(), np.diff(thresholds))]

    def restated(self, intercept: float, parameters: Floats) -> dict[str, Restated]:
        below = np.tri(len(parameters) + 1, len(parameters), -1) * parameters
        thresholds = (Restated(gaps.sum() - intercept, gaps, -1.0) for gaps in below)
        return {INTERCEPT: Restated(0.0, below[0]), **dict(zip(self.family.parameter_names, thresholds, strict=True))}


class Logit(Ordinal):
    link = LOGIT
    threshold_variance = math.pi**2 / 3

    @staticmethod
    def loop(
        y: Floats, trials: Floats, weights: Floats | None, eta: Floats, parameters: Floats, derivatives: Floats
    ) -> None:
        # F(b) − F(a) = F(b) F(−a) (1 − exp(a − b)), whose last factor depends on the category alone.
        last, of_gap = len(parameters), np.zeros((2, len(parameters) + 1))
        for k in range(1, last):
            gap = parameters[k] - parameters[k - 1]
            of_gap[0, k], of_gap[1, k] = np.log(-np.expm1(-gap)), 1.0 / np.expm1(gap)
        lower, upper = numerics.category_ends(y, eta, parameters, FAR)
        for i in range(len(eta)):
            a, b = lower[i], upper[i]
            odds_a, odds_b = numerics.exp(-abs(a)), numerics.exp(-abs(b))
            common_a, common_b = 1.0 / (1.0 + odds_a), 1.0 / (1.0 + odds_b)
            below, above = odds_a * common_a if a < 0 else common_a, odds_b * common_b if b > 0 else common_b
            density_a, density_b = odds_a * common_a**2, odds_b * common_b**2
            bend_b = density_b * (2.0 * above - 1.0)
            derivatives[LOGLIK, i] = min(b, 0.0) - max(a, 0.0) - numerics.log1p(odds_a + odds_b + odds_a * odds_b)
            derivatives[SCORE, i] = below - above
            derivatives[WEIGHT, i] = density_a + density_b
            derivatives[WEIGHT_SLOPE, i] = density_a * (2.0 * below - 1.0) - bend_b
            derivatives[LOGLIK_BY_PHI + LOGLIK, i] = above
            derivatives[LOGLIK_BY_PHI + SCORE, i] = density_b
            derivatives[LOGLIK_BY_PHI + WEIGHT, i] = bend_b
        for i in range(len(eta)):
            derivatives[LOGLIK, i] += of_gap[0, int(y[i])]
            derivatives[LOGLIK_BY_PHI, i] += of_gap[1, int(y[i])]
        numerics.by_log_gaps(y, parameters, derivatives)
        numerics.weigh(derivatives, weights)


class Probit(Ordinal):
    link = PROBIT
    threshold_variance = 1.0

    @staticmethod
    def loop(
        y: Floats, trials: Floats, weights: Floats | None, eta: Floats, parameters: Floats, derivatives: Floats
    ) -> None:
        # The probability is in units of φ at the nearer end if both ends are on one side of zero, so that it cannot
        # underflow. A and B are φ(a) and φ(b) over it.
        lower, upper = numerics.category_ends(y, eta, parameters, FAR)
        for i in range(len(eta)):
            a, b = lower[i], upper[i]
            is_across = a < 0 < b
            log_unit = 0.0 if is_across else -0.5 * min(a * a, b * b) - numerics.LOG_ROOT_TWO_PI
            density_a = numerics.exp(-0.5 * a * a - numerics.LOG_ROOT_TWO_PI - log_unit)
            density_b = numerics.exp(-0.5 * b * b - numerics.LOG_ROOT_TWO_PI - log_unit)
            tail_a = density_a / (abs(a) + numerics.hazard_excess(abs(a)))
            tail_b = density_b / (abs(b) + numerics.hazard_excess(abs(b)))
            probability = max(1.0 - tail_a - tail_b if is_across else abs(tail_a - tail_b), 1e-300)
            A, B = density_a / probability, density_b / probability
            r, second, third = A - B, a * A - b * B, (a * a - 1.0) * A - (b * b - 1.0) * B
            derivatives[LOGLIK, i] = log_unit + numerics.log(probability)
            derivatives[SCORE, i] = r
            derivatives[WEIGHT, i] = r * r - second
            derivatives[WEIGHT_SLOPE, i] = r * (3.0 * second - 2.0 * r * r) - third
            derivatives[LOGLIK_BY_PHI + LOGLIK, i] = B
            derivatives[LOGLIK_BY_PHI + SCORE, i] = B * (b - r)
            derivatives[LOGLIK_BY_PHI + WEIGHT, i] = B * (2.0 * r * (b - r) + second + 1.0 - b * b)
        numerics.by_log_gaps(y, parameters, derivatives)
        numerics.weigh(derivatives, weights)


FAMILIES = [Logit(), Probit()]
