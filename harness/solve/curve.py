"""Where a rising power curve crosses its target, from counts of rejections at some values of a factor.

The probit of the power is nearly linear in the square root of a size, and in an effect. So a line is fitted to the
observed probits by weighted least squares. A count that lies d probits from the crossing also gets the variance
(`BEND` d²)² of what a line leaves out, which makes the fit local. The interval is Fieller's.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtr, bdtrc, ndtri

from hlik.arrays import Floats

Counts = NDArray[np.int64]
BEND = 0.15
USUAL_SLOPE = 2.8  # probits from no effect to 80% power at the 5% level
CLEAR = 0.0002  # the binomial tail at which one count alone shows on which side of the target it is
FLATTEST = 1e-9


@dataclass(frozen=True, eq=False)
class Observed:
    """Of `trials` at each of some `places` on the axis, in order, `rejections` rejected."""

    places: Counts
    trials: Counts
    rejections: Counts

    def sides(self, power: float) -> tuple[Counts, Counts]:
        """The places whose own count is clearly below the power, and those where it is clearly above."""
        below = bdtr(self.rejections, self.trials, power) < CLEAR
        above = bdtrc(self.rejections - 1, self.trials, power) < CLEAR
        return self.places[below], self.places[above]

    def trend(self) -> float:
        """The z of Cochran and Armitage's test, on the ranks of the places."""
        ranks = np.arange(len(self.places))
        centred = ranks - np.average(ranks, weights=self.trials)
        share = self.rejections.sum() / self.trials.sum()
        variance = share * (1 - share) * (self.trials @ centred**2)
        return float(self.rejections @ centred / np.sqrt(variance)) if variance else 0.0

    def mirrored(self, size: int) -> "Observed":
        return Observed(size - 1 - self.places[::-1], self.trials[::-1], self.rejections[::-1])


@dataclass(frozen=True, eq=False)
class Curve:
    """At each place on the axis, the probit of the power less that of the target, and its standard error.

    The crossing lies after the place `short` and not after `enough`, which may be just beyond the axis.
    """

    axis: Floats
    excess: Floats
    se: Floats
    short: int
    enough: int

    @classmethod
    def fit(cls, axis: Floats, observed: Observed, power: float) -> Self:
        below, above = observed.sides(power)
        short = int(below.max(initial=-1))
        enough = int(above.min(initial=len(axis)))
        share = (observed.rejections + 0.5) / (observed.trials + 1)
        probit = ndtri(share)
        noise = share * (1 - share) * 2 * np.pi * np.exp(probit**2) / observed.trials
        x = axis[observed.places]
        y = probit - ndtri(power)
        distance = np.abs(y)
        for _ in range(3):
            weights = 1 / (noise + (BEND * distance**2) ** 2)
            centre = np.average(x, weights=weights)
            spread = weights @ (x - centre) ** 2 + FLATTEST
            slope = max(weights @ ((x - centre) * y) / spread, FLATTEST)
            excess = np.average(y, weights=weights) + slope * (axis - centre)
            curve = cls(axis, excess, np.sqrt(1 / weights.sum() + (axis - centre) ** 2 / spread), short, enough)
            distance = np.maximum(np.abs(y), curve.remoteness()[observed.places])
        return curve

    @property
    def crossing(self) -> int:
        """The first place that reaches the power, or the length of the axis if none does."""
        return int(np.clip(np.searchsorted(self.excess, 0), self.short + 1, self.enough))

    def limits(self, z: float) -> tuple[int, int]:
        """The first place not shown to fall short, and the first shown to reach the power."""
        lower = np.flatnonzero(self.excess < -z * self.se).max(initial=self.short) + 1
        upper = np.flatnonzero(self.excess > z * self.se).min(initial=self.enough)
        return min(int(lower), self.crossing), max(int(upper), self.crossing)

    def remoteness(self) -> Floats:
        """Each place's distance from the crossing, in probits. A curve that levels off is not trusted any further."""
        here = self.axis[min(self.crossing, len(self.axis) - 1)]
        unit = abs(here) if self.axis[0] * self.axis[-1] > 0 else self.axis[-1] - self.axis[0]
        return np.maximum(np.abs(self.excess), USUAL_SLOPE * np.abs(self.axis - here) / unit)
