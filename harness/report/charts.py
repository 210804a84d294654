"""Panels with two axes, for a measure against the levels of a design factor."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from harness.report import scales
from harness.report.canvas import SMALL, Canvas, shorten, text_width
from harness.report.measure_names import Shown
from harness.report.row_panels import POOLED
from harness.report.scales import Scale
from harness.report.style import MUTED, RULE
from harness.summary.text import is_number, level_text
from hlik.arrays import Floats

AXIS_ROOM = 0.58  # inches to the left of a panel, for its ticks and its title
WIDE_RANGE = 30  # a ratio of the largest to the smallest value above which an axis is logarithmic


def is_numeric(levels: Iterable[Any]) -> bool:
    return all(is_number(level) and np.isfinite(level) for level in levels)


def level_places(values: pd.Series) -> dict[str, float]:
    """Where each level of a factor lies along an axis, from 0 to 1: numbers to scale, and others evenly, in order."""
    levels = values.drop_duplicates().tolist()
    places = np.arange(len(levels), dtype=float)
    if is_numeric(levels):
        places = np.array(levels := sorted(levels), dtype=float)
        places = np.log(places) if places[-1] > WIDE_RANGE * places[0] > 0 else places
    margin = 0.08 if is_numeric(levels) and len(levels) > 1 else 0.5 / len(levels)
    places = margin + (1 - 2 * margin) * (places - places[0]) / (np.ptp(places) or 1)
    return dict(zip(map(level_text, levels), places.tolist(), strict=True))


def axis_title(factor: str, values: pd.Series) -> str:
    levels = values.tolist()
    return factor + (" (log scale)" if is_numeric(levels) and max(levels) > WIDE_RANGE * min(levels) > 0 else "")


def measure_scale(marks: pd.DataFrame, shown: Shown) -> Scale:
    """An axis that holds the values, their intervals and the measure's target."""
    if shown.target is None and not shown.in_percent and marks.value.max() > WIDE_RANGE * marks.value.min() > 0:
        return scales.logarithmic(marks.value)
    ends = marks[["low", "value", "high"]]
    scale = scales.spanning(ends, [] if shown.target is None else shown.target)
    is_share = shown.in_percent and shown.target != 0
    return scales.linear(max(scale.low, 0), min(scale.high, 100)) if is_share else scale


@dataclass(frozen=True)
class Chart:
    """A rectangle of the page whose vertical axis is `scale`. Horizontal places run from 0 to 1."""

    canvas: Canvas
    left: float
    top: float
    width: float
    height: float
    scale: Scale

    @property
    def bottom(self) -> float:
        return self.top + self.height

    def x(self, places: ArrayLike) -> Floats:
        return self.left + self.width * np.asarray(places, dtype=float)

    def y(self, values: ArrayLike) -> Floats:
        return self.bottom - self.height * self.scale(values)

    def frame(self, title: str | None) -> None:
        """The grid and the base line. With a `title`, also the vertical axis's labels."""
        self.canvas.line((self.left, self.bottom), (self.left + self.width, self.bottom))
        for place, label in self.scale.ticks(self.height, vertical=True):
            y = self.bottom - self.height * place
            self.canvas.line((self.left, y), (self.left + self.width, y), RULE, 0.4)
            if title is not None:
                self.canvas.text(self.left - 0.04, y, label, "right", SMALL)
        if title:
            title = shorten(title + (" (log)" if self.scale.is_log else ""), self.height + 0.1, 6.5)
            x, y = self.left - AXIS_ROOM + 0.05, self.top + self.height / 2
            self.canvas.text(x, y, title, "center", 6.5, rotation=90, va="center")

    def rule(self, value: float | None) -> None:
        if value is not None:
            self.canvas.curve(self.x([0, 1]), self.y([value, value]), MUTED, 0.6)

    def heading(self, lines: Sequence[str]) -> None:
        for place, line in enumerate(reversed(lines)):
            x, y = self.left + self.width / 2, self.top - 0.07 - 0.12 * place
            self.canvas.text(x, y, shorten(line, self.width, 6.5), "center", 6.5)

    def label_levels(self, places: Mapping[str, float], title: str) -> None:
        """Ticks along the base line. A label that would touch the one before is left out."""
        end, room = -np.inf, max(self.width / len(places) - 0.04, 0.4)
        for label, x in zip(places, self.x(list(places.values())), strict=True):
            self.canvas.line((x, self.bottom), (x, self.bottom + 0.025))
            half = text_width(label := shorten(label, room, SMALL), SMALL) / 2
            if x - half > end:
                self.canvas.text(x, self.bottom + 0.085, label, "center", SMALL)
                end = x + half + 0.03
        self.canvas.text(self.left + self.width / 2, self.bottom + 0.21, shorten(title, self.width, 6.5), "center", 6.5)

    def series(
        self, marks: pd.DataFrame, colour: str, line: int, lines: int, *, joined: bool, fill: str | None = None
    ) -> None:
        """A mark at each `place` and `value`, with a bar from `low` to `high`, moved aside from the other series.

        Marks should be `joined` by a line only if their places are numbers.
        """
        place, low, value, high = marks[["place", "low", "value", "high"]].to_numpy(dtype=float).T
        order = np.argsort(place)
        xs = self.x(place) + (line - (lines - 1) / 2) * min(
            0.025 if joined else 0.05, (0.12 if joined else 0.2) / lines
        )
        if joined:
            self.canvas.curve(xs[order], self.y(value)[order], colour, 0.9)
        for x, start, y, end in zip(xs, self.y(low), self.y(value), self.y(high), strict=True):
            self.canvas.line((x, start), (x, end), colour, 0.6)
            self.canvas.mark((x, y), POOLED, colour, 2.6, fill)
