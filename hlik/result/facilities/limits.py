"""Limits for a ratio of observed to expected outcomes.

The observed total O over its dispersion φ is taken as a Poisson count, or with trials as a binomial one, and has
Jeffreys's interval. That is close to the mid-p interval, and holds its level on average where an exact one is too wide.
The error of the expected total is added on the log scale, to each side's own distance (Zou and Donner, 2008).
"""

from typing import NamedTuple

import numpy as np
import scipy

from hlik.arrays import Floats
from hlik.families.links import LOG, LOGIT
from hlik.satterthwaite import t_quantile

BISECTIONS, NEWTON_STEPS = 20, 30


class Spread(NamedTuple):
    """By level."""

    expected: Floats
    trials: Floats | None
    dispersion: Floats
    log_se: Floats  # of the expected total
    df: Floats

    def limits(self, observed: Floats, level: float) -> tuple[Floats, Floats]:
        centre, below, above = self._log_interval(observed, level)
        ratio = observed / self.expected
        with np.errstate(over="ignore"):
            return np.minimum(np.exp(centre - below), ratio), np.maximum(np.exp(centre + above), ratio)

    def excess(self, observed: Floats, level: float) -> Floats:
        """How far each ratio is above 1, or if negative below it, in multiples of its interval's arm on that side."""
        centre, below, above = self._log_interval(observed, level)
        is_on_that_side = (observed > self.expected) == (centre > 0)
        return centre / np.where(centre > 0, below, above) * is_on_that_side

    def shrunken(self, observed: Floats, between: Floats, between_se: Floats, level: float) -> Floats:
        """The empirical Bayes ratio and its limits, for totals whose true values have the variance `between`.

        The total's log, or with trials its logit, has a normal prior around the expected one's. The estimate is the
        posterior's mode. Its variance gains what the errors of the prior's centre and variance move that by.
        """
        link, size = (LOG, 1.0) if self.trials is None else (LOGIT, self.trials)

        def slope(total: Floats) -> Floats:
            return total if self.trials is None else total * (1 - total / self.trials)

        with np.errstate(divide="ignore", invalid="ignore"):
            centre, prior = link.function(self.expected / size), between / slope(self.expected) ** 2
            shift = np.zeros(len(observed))
            for _ in range(NEWTON_STEPS):
                total = size * link.inverse(centre + shift)
                kept = 1 / (1 + prior * slope(total) / self.dispersion)  # the prior's share of the precision
                shift += np.clip(kept * (prior * (observed - total) / self.dispersion - shift), -1, 1)
            of_centre = (1 - kept) * self.log_se * self.expected / slope(self.expected)
            of_prior = np.where(between > 0, kept * shift * between_se / between, 0.0)
            margin = t_quantile(self.df, level) * np.sqrt(kept * prior + of_centre**2 + of_prior**2)
            return size * link.inverse(centre + shift + np.outer([0, -1, 1], margin)) / self.expected

    def funnel(self, level: float) -> tuple[Floats, Floats]:
        """The ratios beyond which the `limits` leave out 1. NaN where no outcome can be that extreme."""
        most = np.full(len(self.expected), 1e6) if self.trials is None else self.trials / self.expected
        found = []
        for extreme in (np.full(len(most), 1e-9), most):
            inside, outside = np.ones(len(most)), extreme
            for _ in range(BISECTIONS):
                middle = np.sqrt(inside * outside)
                beyond = np.abs(self.excess(middle * self.expected, level)) > 1
                inside, outside = np.where(beyond, inside, middle), np.where(beyond, middle, outside)
            found.append(np.where(outside == extreme, np.nan, outside))
        return found[0], found[1]

    def _log_interval(self, observed: Floats, level: float) -> tuple[Floats, Floats, Floats]:
        """The log of the median ratio, and the distances from there to the limits."""
        tail, margin = (1 - level) / 2, t_quantile(self.df, level) * self.log_se
        with np.errstate(divide="ignore", invalid="ignore"):
            low, centre, high = (np.log(self._quantile(observed, p) / self.expected) for p in (tail, 0.5, 1 - tail))
        return centre, np.hypot(centre - low, margin), np.hypot(high - centre, margin)

    def _quantile(self, observed: Floats, p: float) -> Floats:
        shape = observed / self.dispersion + 0.5
        if self.trials is None:
            return self.dispersion * scipy.special.gammaincinv(shape, p)
        failures = np.maximum(self.trials - observed, 0.0)
        return self.trials * scipy.special.betaincinv(shape, failures / self.dispersion + 0.5, p)
