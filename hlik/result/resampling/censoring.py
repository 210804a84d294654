"""Censoring for simulated times to an event, like that of the fitted rows (Davison and Hinkley, 1997, section 3.5).

The censoring times are taken to be independent of all else, with the Kaplan-Meier estimate as their distribution.
"""

from typing import NamedTuple, Self

import numpy as np

from hlik.arrays import Floats

CERTAIN = 40.0  # the hazard at a time that censors every row at risk


class Censoring(NamedTuple):
    times: Floats  # at which some row is censored, and then infinity
    hazard: Floats  # cumulative, before each of them
    earliest: Floats  # by row: it is known not to be censored before this time
    is_known: Floats  # by row: 1 if it is censored at just that time

    @classmethod
    def of(cls, status: Floats, times: Floats) -> Self:
        """For the fitted rows themselves. One that had the event would have been censored later."""
        start, stop = times.T
        distinct, counts = np.unique(stop[status == 0], return_counts=True)
        # An event comes before a censoring at the same time.
        at_risk = np.sort(start).searchsorted(distinct) - np.sort(stop).searchsorted(distinct, "right") + counts
        with np.errstate(divide="ignore"):
            steps = np.minimum(-np.log1p(-counts / at_risk), CERTAIN)
        return cls(np.append(distinct, np.inf), np.append(0.0, steps.cumsum()), stop, 1.0 - status)

    def after(self, start: Floats) -> Self:
        """For new rows that enter at these times."""
        return self._replace(earliest=np.nextafter(start, np.inf), is_known=np.zeros(len(start)))

    def draw(self, rng: np.random.Generator) -> Floats:
        reached = self.hazard[self.times.searchsorted(self.earliest)] + rng.exponential(size=len(self.earliest))
        return np.where(self.is_known, self.earliest, self.times[self.hazard.searchsorted(reached, "right") - 1])
