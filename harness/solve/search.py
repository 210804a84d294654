"""The rounds of one search. What it asks for next depends only on the counts that it has asked for so far."""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from harness.solve.curve import Curve, Observed
from harness.summary.measures import Z_95

# In multiples of the grid's replicates: what a search adds at most, and at least unless its answer is beyond doubt.
MOST, LEAST = 50, 10
GROWTH = 0.75  # a round adds this share of what the earlier ones did
SURE = 2.8  # the z with which the answer must be within one step, for the search to end early
STRADDLE = 0.1  # probits on each side of the crossing, so that a round also shows the slope there
FALLING = -3.0  # the z of a trend that shows the power to fall

Trials = Mapping[float, int]  # by value: how many replicates, from the first
Rejections = Mapping[float, int | None]  # among those; None where no data set can be drawn or fitted


@dataclass(frozen=True)
class Crossing:
    """The smallest value that reaches the power, or the largest if it `falls`, with its 95% limits.

    A value or limit beyond the range is infinite. All are NaN if the power crosses the target in both directions, or
    if fewer than two values are usable.
    """

    value: float
    lower: float
    upper: float
    falls: bool = False
    is_precise: bool = True  # False if the search spent all that it may


NOWHERE = Crossing(np.nan, np.nan, np.nan)


def search(
    values: Sequence[float], grid: Sequence[float], power: float, replicates: int
) -> Generator[Trials, Rejections, Crossing]:
    """Yields what it wants fitted, and is sent the rejections. It starts with `replicates` at the `grid`'s values."""
    asked = dict.fromkeys(grid, replicates)
    is_size = all(isinstance(value, int) and value > 0 for value in values)
    spent = 0
    while True:
        rejections = yield asked
        usable = [value for value in values if rejections.get(value, 0) is not None]
        counts = [(place, asked[value], rejections[value]) for place, value in enumerate(usable) if value in asked]
        if len(usable) < 2 or not counts:
            return NOWHERE
        observed = Observed(*np.array(counts).T)
        axis = np.sqrt(usable) if is_size else np.array(usable)
        if (falls := _falls(observed, power)) is None:
            return NOWHERE
        if falls:
            usable, axis, observed = usable[::-1], -axis[::-1], observed.mirrored(len(usable))
        curve = Curve.fit(axis, observed, power)
        lower, upper = curve.limits(SURE)
        is_close = curve.crossing - 1 <= lower and upper <= curve.crossing + 1 and upper - lower < len(usable)
        is_precise = curve.enough - curve.short == 1 or (is_close and spent >= LEAST * replicates)
        if is_precise or spent >= MOST * replicates:
            ends = [*usable, -np.inf if falls else np.inf]
            limits = sorted(ends[place] for place in curve.limits(Z_95))
            return Crossing(ends[curve.crossing], limits[0], limits[1], falls, is_precise)
        batch = min(max(replicates, int(GROWTH * spent)), MOST * replicates - spent)
        places = _next_places(curve)
        each = -(-batch // len(places))
        asked = asked | {usable[place]: asked.get(usable[place], 0) + each for place in places}
        spent += each * len(places)


def _falls(observed: Observed, power: float) -> bool | None:
    """None if it clearly crosses the target both ways."""
    below, above = observed.sides(power)
    if not (len(below) and len(above)):
        return observed.trend() < FALLING
    rises = below.min() < above.max()
    falls = above.min() < below.max()
    return None if rises and falls else bool(falls)


def _next_places(curve: Curve) -> list[int]:
    """One on each side of the crossing, unless that side is settled."""
    first = curve.short + 1
    last = curve.enough - 1
    near = np.flatnonzero(curve.remoteness() < STRADDLE)
    sides = near.min(initial=curve.crossing - 1), near.max(initial=curve.crossing)
    return sorted({int(np.clip(place, first, last)) for place in sides})
