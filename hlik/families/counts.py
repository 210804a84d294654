"""What the families of counts have in common, and those of successes in trials."""

from typing import Any, Literal

import numpy as np

from hlik.arrays import Floats
from hlik.checks import refuse
from hlik.errors import NotEstimableError
from hlik.families import numerics
from hlik.families.base import Family, log_rate
from hlik.families.links import LOG

# A count may be this far from a whole number, as a share of its size, but never by more than the second figure.
ROUNDING_NOISE, LARGEST_NOISE = 1e-7, 1e-3
# At a limit of the dispersion, a row's variance exceeds the simpler family's by no more than this share.
LIMIT_EXCESS = 1e-6


class Counts(Family):
    """y = 0, 1, 2, ... `derivatives` leaves out −log y!"""

    link = LOG
    is_discrete = True
    zero_model: Literal["inflation", "hurdle"] = "inflation"

    def constant(self, y: Floats, trials: Floats, weights: Floats | None) -> float:
        return -numerics.sum_log_factorials(y, weights)

    def checked_outcome(self, y: Floats, trials: Floats) -> tuple[Floats, Floats]:
        return _counts(y, "y", "is not a whole number, and a count must be"), trials

    def refuse_inestimable(self, y: Floats, trials: Floats, offset: Floats) -> None:
        if not y.any():
            raise NotEstimableError("There are no events: every outcome is 0, so the rate has no finite estimate.")

    def perfect_side(self, y: Floats, trials: Floats) -> Floats:
        return np.where(y == 0, -1.0, 0.0)

    def eta_starts(self, y: Floats, trials: Floats, offset: Floats, weight: Floats) -> list[Any]:
        return [log_rate(y, offset, weight)]


class PositiveCounts(Counts):
    """y = 1, 2, ..."""

    zero_model = "hurdle"

    def checked_outcome(self, y: Floats, trials: Floats) -> tuple[Floats, Floats]:
        y, trials = super().checked_outcome(y, trials)
        problem = "cannot occur in a truncated family, whose counts start at 1. To model the zeros too, add zero='~1'"
        refuse(y == 0, y, "y", problem)
        return y, trials

    def refuse_inestimable(self, y: Floats, trials: Floats, offset: Floats) -> None:
        if np.all(y == 1):
            raise NotEstimableError("Every count is 1, the least possible, so the rate has no finite estimate.")

    def perfect_side(self, y: Floats, trials: Floats) -> Floats:
        return super().perfect_side(y - 1, trials)

    def eta_starts(self, y: Floats, trials: Floats, offset: Floats, weight: Floats) -> list[Any]:
        return super().eta_starts(y - 1, trials, offset, weight)

    def zero_probability(self, eta: Floats, trials: Floats, parameters: Floats) -> Floats:
        return np.zeros(len(eta))


class Successes(Counts):
    """y successes in n trials. `derivatives` leaves out log (n choose y)."""

    takes_trials = True

    def constant(self, y: Floats, trials: Floats, weights: Floats | None) -> float:
        total = numerics.sum_log_factorials
        return total(trials, weights) - total(y, weights) - total(trials - y, weights)

    def checked_outcome(self, y: Floats, trials: Floats) -> tuple[Floats, Floats]:
        advice = "For a proportion, write cbind(successes, failures), or give the trials as weights"
        y = _counts(y, "y", f"is not a whole number, and a count must be. {advice}")
        whole_trials = _rounded(trials)
        refuse(y > whole_trials, y, "y", "is more successes than there are trials")
        return y, _counts(whole_trials, "trials", "is not a whole number of trials")

    def refuse_inestimable(self, y: Floats, trials: Floats, offset: Floats) -> None:
        super().refuse_inestimable(y, trials, offset)
        if np.array_equal(y, trials):
            raise NotEstimableError(
                "There is nothing but events: every trial is a success, so the odds have no finite estimate."
            )

    def perfect_side(self, y: Floats, trials: Floats) -> Floats:
        return super().perfect_side(y, trials) + (y == trials)

    def eta_starts(self, y: Floats, trials: Floats, offset: Floats, weight: Floats) -> list[Any]:
        # With rare events and an offset that varies, the rate is the better start.
        rate = log_rate(y, offset + np.log(trials), weight) if offset.any() else np.nan
        return [*Family.eta_starts(self, y, trials, offset, weight), rate]


def _rounded(values: Floats) -> Floats:
    """The same array if all its values are whole, and otherwise one in which the nearly whole ones are."""
    nearest = np.rint(values)
    if np.array_equal(values, nearest):
        return values
    noise = np.clip(ROUNDING_NOISE * np.abs(values), ROUNDING_NOISE, LARGEST_NOISE)
    rounded = np.where(np.abs(values - nearest) <= noise, nearest + 0.0, values)  # adding 0 turns −0 into 0
    rounded.flags.writeable = False
    return rounded


def _counts(values: Floats, part: str, fraction_problem: str) -> Floats:
    counts = _rounded(values)
    refuse(counts < 0, counts, part, "is negative, and a count cannot be")
    refuse(counts != np.rint(counts), counts, part, fraction_problem)
    return counts
