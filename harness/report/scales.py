"""Axes as functions from a value to a position between 0 and 1."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from harness.report.style import tick_text
from hlik.arrays import Floats

MARGIN = 0.05  # of the axis, left free at each end
MOST_TICKS = 11


@dataclass(frozen=True, eq=False)
class Scale:
    """`choices` lists sets of ticks, from the densest to the sparsest."""

    transform: Callable[[Floats], Floats]
    low: float
    high: float
    choices: list[Floats]
    is_log: bool = False

    def __call__(self, values: ArrayLike) -> Floats:
        """Positions; a value off the scale is put at its end."""
        low, high = self.transform(np.array([self.low, self.high]))
        inside = np.clip(np.asarray(values, dtype=float), self.low, self.high)
        return MARGIN + (1 - 2 * MARGIN) * (self.transform(inside) - low) / (high - low)

    def ticks(self, length: float, *, vertical: bool = False) -> list[tuple[float, str]]:
        """The densest ticks whose labels fit along `length` inches; failing that, two far apart, or a single one."""
        low, high = self.low - 1e-9 * abs(self.low), self.high + 1e-9 * abs(self.high)
        inside = [ticks[(ticks >= low) & (ticks <= high)] for ticks in self.choices]
        several = sorted((ticks for ticks in inside if len(ticks) > 1), key=len, reverse=True)
        with_zero = [np.unique([0, ticks[np.abs(ticks).argmax()]]) for ticks in several if 0 in ticks]
        for values in (*several, *with_zero, *(ticks[[0, -1]] for ticks in reversed(several)), inside[0][:1]):
            places, labels = self(values), [tick_text(value) for value in values]
            widths = np.array([0.19 if vertical else 0.053 * len(label) + 0.05 for label in labels])
            room = np.maximum((widths[1:] + widths[:-1]) / 2, length / MOST_TICKS)
            if (np.diff(places) * length >= room).all():
                break
        return list(zip(places.tolist(), labels, strict=True))


def linear(low: float, high: float) -> Scale:
    high = high if high > low else low + 1
    return Scale(lambda x: x, low, high, _even_ticks(low, high))


def spanning(*values: ArrayLike) -> Scale:
    """A linear scale that just holds the finite values."""
    known = np.concatenate([np.ravel(np.asarray(part, dtype=float)) for part in values])
    known = known[np.isfinite(known)]
    low, high = (known.min(), known.max()) if known.size else (0.0, 1.0)
    spare = 0.0 if high - low > 1e-6 * abs(high) else 0.1 * abs(high) or 1.0
    return linear(low - spare, high + spare)


def logarithmic(values: ArrayLike) -> Scale:
    """A log scale that just holds the positive values, and spans at least a factor of 1.5."""
    known = _known(values)
    low, high = (known.min(), known.max()) if known.size else (1.0, 1.0)
    widen = max(1.5 * low / high, 1) ** 0.5
    low, high = low / widen, high * widen
    return Scale(np.log, low, high, _even_ticks(low, high) if high < 6 * low else _log_ticks(low, high), is_log=True)


def log_from_zero(values: ArrayLike, knee: float) -> Scale:
    """Linear from zero to about `knee`, and logarithmic beyond it."""
    high = _known(values).max(initial=2 * knee)
    ticks = _even_ticks(0, high)
    if high >= 5 * knee:
        high = min(tick for tick in _log_ticks(knee, high)[1] if tick >= high)  # so that the largest value has a tick
        ticks = [np.append(0, t[t >= first]) for t in _log_ticks(knee, high) for first in (knee, 3 * knee)]
    return Scale(lambda x: np.arcsinh(x / knee), 0, high, ticks, is_log=True)


def _known(values: ArrayLike) -> Floats:
    array = np.asarray(values, dtype=float)
    return array[np.isfinite(array) & (array > 0)]


def _even_ticks(low: float, high: float) -> list[Floats]:
    unit = 10.0 ** np.floor(np.log10((high - low) / 10))
    steps = unit * np.array([1, 2, 5, 10, 20, 50, 100])
    return [step * np.arange(np.floor(low / step), np.ceil(high / step) + 1) for step in steps]


def _log_ticks(low: float, high: float) -> list[Floats]:
    powers = np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    within_decades = [np.outer(10.0**powers, leads).ravel() for leads in ([1, 2, 5], [1, 3])]
    return within_decades + [10.0 ** powers[powers % every == 0] for every in (1, 2, 3, 5, 10, 30, 100)]
