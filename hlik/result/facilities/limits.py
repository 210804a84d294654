"""Limits for a ratio of observed to expected outcomes.

The observed total O over its dispersion φ is taken as a Poisson count, or with trials as a binomial one, and has
Jeffreys's interval. That is close to the mid-p interval, and holds its level on average where an exact one is too wide.
The error of the expected total is added on the log scale, to each side's own distance (Zou and Donner, 2008).
"""

from typing import NamedTuple

import numpy as np
import scipy

from hlik.arrays import Floats, Mask
from hlik.satterthwaite import t_quantile

BISECTIONS = 50


class Spread(NamedTuple):
    """By level."""

    expected: Floats
    trials: Floats | None
    dispersion: Floats
    log_se: Floats  # of the expected total
    df: Floats

    def limits(self, observed: Floats, level: float) -> tuple[Floats, Floats]:
        tail, margin = (1 - level) / 2, t_quantile(self.df, level) * self.log_se
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            low, centre, high = (np.log(self._quantile(observed, p) / self.expected) for p in (tail, 0.5, 1 - tail))
            lower, upper = np.exp([centre - np.hypot(centre - low, margin), centre + np.hypot(high - centre, margin)])
            return np.minimum(lower, observed / self.expected), np.maximum(upper, observed / self.expected)

    def funnel(self, level: float) -> tuple[Floats, Floats]:
        """The ratios beyond which the `limits` leave out 1. NaN where no outcome can be that extreme."""
        most = np.full(len(self.expected), 1e6) if self.trials is None else self.trials / self.expected
        found = []
        for side, extreme in ((1, np.full(len(most), 1e-9)), (0, most)):
            inside, outside = np.ones(len(most)), extreme

            def excludes(ratio: Floats, side: int = side) -> Mask:
                return (self.limits(ratio * self.expected, level)[side] < 1) == side

            for _ in range(BISECTIONS):
                beyond = excludes(middle := np.sqrt(inside * outside))
                inside, outside = np.where(beyond, inside, middle), np.where(beyond, middle, outside)
            found.append(np.where(excludes(extreme), outside, np.nan))
        return found[0], found[1]

    def _quantile(self, observed: Floats, p: float) -> Floats:
        shape = observed / self.dispersion + 0.5
        if self.trials is None:
            return self.dispersion * scipy.special.gammaincinv(shape, p)
        failures = np.maximum(self.trials - observed, 0.0)
        return self.trials * scipy.special.betaincinv(shape, failures / self.dispersion + 0.5, p)
