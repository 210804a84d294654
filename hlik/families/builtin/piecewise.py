"""Times to an event with a hazard that is constant between some cuts, or throughout.

It is exp η in the first interval, and the parameters are the ratios to that in the others. An interval holds its end.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np

from hlik.arrays import Floats, Mask
from hlik.errors import NotEstimableError
from hlik.families import numerics
from hlik.families.base import Family
from hlik.families.derivatives import LOGLIK, LOGLIK_BY_PHI, SCORE, SCORE_BY_PHI, WEIGHT, WEIGHT_BY_PHI, WEIGHT_SLOPE
from hlik.families.survival import START, STOP, Survival
from hlik.parameters import POSITIVE, Kind, Parameter


class Exponential(Survival):
    """`loop` takes the intervals' starts, their ends and their ratios as the rows of its parameters."""

    name = "exponential"
    cuts: tuple[float, ...] = ()

    @staticmethod
    def loop(
        y: Floats, trials: Floats, weights: Floats | None, eta: Floats, parameters: Floats, derivatives: Floats
    ) -> None:
        rate = derivatives[WEIGHT_SLOPE]
        for i in range(len(eta)):
            rate[i], derivatives[LOGLIK, i], derivatives[WEIGHT, i] = numerics.exp(eta[i]), y[i] * eta[i], 0.0
        for j in range(parameters.shape[1]):
            low, high, ratio = parameters[0, j], parameters[1, j], parameters[2, j]
            log_ratio, row = np.log(ratio), 3 * (j - 1)
            for i in range(len(eta)):
                stop = trials[i, STOP]
                cumulative = ratio * rate[i] * max(min(stop, high) - max(trials[i, START], low), 0.0)
                events = y[i] if low < stop <= high else 0.0
                derivatives[LOGLIK, i] += events * log_ratio - cumulative
                derivatives[WEIGHT, i] += cumulative
                if j:
                    derivatives[LOGLIK_BY_PHI + row, i] = events - cumulative
                    derivatives[SCORE_BY_PHI + row, i], derivatives[WEIGHT_BY_PHI + row, i] = -cumulative, cumulative
        for i in range(len(eta)):
            derivatives[SCORE, i], derivatives[WEIGHT_SLOPE, i] = y[i] - derivatives[WEIGHT, i], derivatives[WEIGHT, i]
        numerics.weigh(derivatives, weights)

    @cached_property
    def _ends(self) -> Floats:
        return np.array([0.0, *self.cuts, np.inf])

    def derivatives(self, y: Floats, trials: Floats, weights: Floats | None, eta: Floats, parameters: Floats) -> Floats:
        intervals = np.array([self._ends[:-1], self._ends[1:], [1.0, *parameters]])
        return super().derivatives(y, trials, weights, eta, intervals)

    def baseline(self, times: Floats, parameters: Floats) -> Floats:
        j = self._ends[1:].searchsorted(times).clip(max=len(self.cuts))
        return self._at_starts(parameters)[j] + np.append(1.0, parameters)[j] * (times - self._ends[j])

    def time_of(self, baseline: Floats, parameters: Floats) -> Floats:
        before = self._at_starts(parameters)
        j = before[1:].searchsorted(baseline)
        return self._ends[j] + (baseline - before[j]) / np.append(1.0, parameters)[j]

    def mean(self, eta: Floats, parameters: Floats) -> Floats:
        """The area under the survival curve, interval by interval."""
        rate = self.link.inverse(eta)
        hazards = np.append(1.0, parameters)[:, None] * rate
        with np.errstate(divide="ignore", invalid="ignore"):
            areas = -np.expm1(-hazards * np.diff(self._ends)[:, None]) / hazards
        return (np.exp(-self._at_starts(parameters)[:, None] * rate) * areas).sum(axis=0)

    def _at_starts(self, parameters: Floats) -> Floats:
        """H₀ at the start of each interval."""
        return np.append(0.0, np.cumsum(np.append(1.0, parameters)[:-1] * np.diff(self._ends[:-1])))


class Piecewise(Exponential):
    name = "piecewise"
    is_orthogonal = False

    def __init__(self, cuts: Sequence[float] = ()) -> None:
        self.cuts = tuple(cuts)
        self.parameter_names = tuple(f"hazard({text})" for text in self._intervals[1:])

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.cuts,)

    def with_cuts(self, cuts: Sequence[float]) -> Self:
        return type(self)(cuts)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        first, *others = self._intervals
        titles = (f"hazard ratio, {text} against {first}" for text in others)
        return tuple(Parameter(n, Kind.FAMILY, t, POSITIVE) for n, t in zip(self.parameter_names, titles, strict=True))

    def contains(self, other: Family) -> bool:
        return isinstance(other, Exponential) and set(other.cuts) <= set(self.cuts)

    def refuse_inestimable(self, y: Floats, trials: Floats, offset: Floats) -> None:
        super().refuse_inestimable(y, trials, offset)
        for j, events in enumerate(self.strata(y, trials)[:-1]):
            if not events.any():
                raise NotEstimableError(
                    f"The interval {self._intervals[j]} has no events, so its hazard has no estimate but zero. Take "
                    f"{self.cuts[min(j, len(self.cuts) - 1)]:.12g} out of `cuts`."
                )

    def strata(self, y: Floats, trials: Floats) -> list[Mask]:
        stop = trials[:, STOP]
        return [*((y > 0) & (low < stop) & (stop <= high) for low, high in pairwise(self._ends)), y == 0]

    @property
    def _intervals(self) -> list[str]:
        ends = [f"{end:.12g}" for end in self._ends[:-1]]
        return [*(f"{low} to {high}" for low, high in pairwise(ends)), f"after {ends[-1]}"]


FAMILIES = [Exponential(), Piecewise()]
