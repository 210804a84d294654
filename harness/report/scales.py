"""Axes as functions from a value to a position between 0 and 1."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from harness.report.style import tick_text
from hlik.model import Floats

MARGIN = 0.05  # of the axis, left free at each end
MOST_TICKS = 11


@dataclass(frozen=True, eq=False)
class Scale:
    """`choices` lists sets of ticks, from the densest to the sparsest."""

    transform: Callable[[Floats], Floats]
    low: float
    high: float
    choices: list[Floats]

    def __call__(self, values: ArrayLike) -> Floats:
        """Positions; a value off the scale is put at its end."""
        low, high = self.transform(np.array([self.low, self.high]))
        inside = np.clip(np.asarray(values, dtype=float), self.low, self.high)
        return MARGIN + (1 - 2 * MARGIN) * (self.transform(inside) - low) / (high - low)

    def ticks(self, length: float) -> list[tuple[float, str]]:
        """The densest ticks whose labels fit along `length` inches; failing that, two far apart, or a single one."""
        inside = [ticks[(ticks >= self.low * (1 - 1e-9)) & (ticks <= self.high * (1 + 1e-9))] for ticks in self.choices]
        several = sorted((ticks for ticks in inside if len(ticks) > 1), key=len, reverse=True)
        for values in (*several, *(ticks[[0, -1]] for ticks in reversed(several)), inside[0][:1]):
            places, labels = self(values), [tick_text(value) for value in values]
            widths = np.array([0.053 * len(label) + 0.05 for label in labels])
            room = np.maximum((widths[1:] + widths[:-1]) / 2, length / MOST_TICKS)
            if (np.diff(places) * length >= room).all():
                break
        return list(zip(places.tolist(), labels, strict=True))


def linear(low: float, high: float) -> Scale:
    high = high if high > low else low + 1
    return Scale(lambda x: x, low, high, _even_ticks(low, high))


def logarithmic(values: ArrayLike) -> Scale:
    """A log scale that just holds the positive values, and spans at least a factor of 1.5."""
    known = _known(values)
    low, high = (known.min(), known.max()) if known.size else (1.0, 1.0)
    widen = max(1.5 * low / high, 1) ** 0.5
    low, high = low / widen, high * widen
    return Scale(np.log, low, high, _even_ticks(low, high) if high < 6 * low else _log_ticks(low, high))


def log_from_zero(values: ArrayLike, knee: float) -> Scale:
    """Linear from zero to about `knee`, and logarithmic beyond it."""
    high = _known(values).max(initial=2 * knee)
    ticks = _even_ticks(0, high)
    if high >= 5 * knee:
        ticks = [np.append(0, t[t >= first]) for t in _log_ticks(knee, high) for first in (knee, 3 * knee)]
    return Scale(lambda x: np.arcsinh(x / knee), 0, high, ticks)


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
