"""Bands of panels with one labelled row for each method or scenario, which most of the figures are made of."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pandas as pd

from harness.report.canvas import EDGE, LINE, SMALL, Canvas, Panel, shorten, text_width
from harness.report.labels import drawable
from harness.report.scales import Scale
from harness.report.style import HIGHLIGHT, NOMINAL
from harness.summary.measures import Z_95
from harness.summary.study import Study
from harness.summary.text import number

POOLED = "D"  # the shape in a row that has no lanes
STRIPE = "#efefef"
GAP = 0.11  # between panels
GUTTER = 0.24
LANE = 0.046  # the height that one series takes in a row
Item = TypeVar("Item")


@dataclass(frozen=True)
class Band:
    """Panels side by side that share their rows."""

    rows: Sequence[str]
    panels: list[Panel]

    @property
    def row_height(self) -> float:
        return self.panels[0].height / len(self.rows)

    def y(self, row: str, lane: int = 0, lanes: int = 1) -> float:
        """The middle of a row, or of one of its lanes."""
        offset = (lane - (lanes - 1) / 2) * 0.9 / lanes
        return self.panels[0].top + (self.rows.index(row) + 0.5 + offset) * self.row_height


def pages(items: Sequence[Item], size: int) -> list[Sequence[Item]]:
    """Runs of at most `size` items, as equal in length as they can be."""
    count = -(-len(items) // size)
    return [items[len(items) * page // count : len(items) * (page + 1) // count] for page in range(count)]


def label_room(labels: Iterable[str], most: float = 1.4) -> float:
    """Where the panels can start, to the right of these row labels."""
    return EDGE + min(max(map(text_width, labels), default=0) + 1e-6, most) + 0.07


def band(
    canvas: Canvas,
    rows: dict[str, str],
    columns: Sequence[tuple[str, Scale]],
    *,
    left: float,
    row_height: float = 0.125,
    note_room: float = 0.0,
    gutters: Collection[int] = (),
) -> Band:
    """Draw the titles, row labels, stripes and axes.

    `note_room` is kept free to the right of each panel. `gutters` are the places of the panels that need one.
    """
    width = (canvas.width - EDGE - left + GAP) / len(columns) - GAP - note_room
    top = canvas.y + (LINE if any(title for title, _ in columns) else 0)
    height = row_height * len(rows)
    panels = [
        Panel(left + place * (width + GAP + note_room), top, width, height, scale, GUTTER * (place in gutters))
        for place, (_, scale) in enumerate(columns)
    ]
    drawn = Band(list(rows), panels)
    for row, label in rows.items():
        canvas.text(left - 0.06, drawn.y(row), shorten(label, left - EDGE - 0.06), "right")
    for (title, _), panel in zip(columns, panels, strict=True):
        if title:
            canvas.text(panel.left + width / 2, top - LINE / 2, shorten(title, width + GAP / 2, 6.5), "center", 6.5)
        for y in map(drawn.y, drawn.rows[::2]):
            canvas.box(panel.left, y - row_height / 2, panel.right, y + row_height / 2, STRIPE, behind=True)
        canvas.axis(panel)
    canvas.y = top + height + 0.19
    return drawn


def spreads(canvas: Canvas, drawn: Band, panel: Panel, marks: pd.DataFrame, lanes: int = 0) -> None:
    """A mark at each `value`, a thin line from `low` to `high`, and a thick one from `q25` to `q75` if there is one.

    `marks` also has the columns `row` and `colour`, and in lanes `lane` and `shape`. A value past the end of the scale
    becomes an arrow in the panel's gutter, and the largest of its row is written beside it.
    """
    xs = panel.x(marks.reindex(columns=["low", "q25", "value", "q75", "high"]))
    beyond = marks.value > panel.scale.high
    for mark, (low, q25, x, q75, high), off in zip(marks.itertuples(), xs, beyond, strict=True):
        y = drawn.y(mark.row, mark.lane, lanes) if lanes else drawn.y(mark.row)
        if off:
            canvas.mark((panel.right - 0.025, y), ">", mark.colour, 3.0, "white")
        elif np.isfinite(x):
            canvas.line((low, y), (high, y), mark.colour, 0.5)
            canvas.line((q25, y), (q75, y), mark.colour, 1.7)
            canvas.mark(
                (x, y),
                mark.shape if lanes else POOLED,
                mark.colour,
                2.6 if lanes else 3.2,
                "white" if np.isfinite(q25) else None,
            )
    for row, largest in marks[beyond].groupby("row").value.max().items():
        canvas.text(panel.right - 0.055, drawn.y(row), brief(largest), "right", SMALL - 0.5)


def with_interval(table: pd.DataFrame, unit: float = 1) -> pd.DataFrame:
    """`value` in another unit, with its 95% Monte Carlo interval as `low` and `high`."""
    value, margin = unit * table.value, unit * Z_95 * table.mcse
    return table.assign(value=value, low=value - margin, high=value + margin)


def nominal_band(canvas: Canvas, panel: Panel, replicates: int) -> None:
    """On an axis of coverage in percent: where 95% of correct methods would fall."""
    margin = 100 * Z_95 * np.sqrt(0.95 * 0.05 / replicates)
    low, high = panel.x([95 - margin, 95 + margin])
    canvas.box(low, panel.top, high, panel.bottom, NOMINAL, behind=True)


def highlight(canvas: Canvas, drawn: Band, rows: Iterable[str]) -> None:
    """Tint these rows, with their labels."""
    for top in (drawn.y(row) - drawn.row_height / 2 for row in rows if row in drawn.rows):
        canvas.box(EDGE, top, canvas.width - EDGE, top + drawn.row_height, HIGHLIGHT, behind=True)


def rule_at(canvas: Canvas, panel: Panel, value: float) -> None:
    x = float(panel.x(value))
    canvas.line((x, panel.top), (x, panel.bottom))


def method_labels(study: Study, methods: Iterable[str]) -> dict[str, str]:
    """Labels for figures, in order. A method's name stands in for a label that no installed font can draw."""
    return {method: drawable(study.label(method), method) for method in study.in_order(methods)}


def brief(value: float) -> str:
    """A number off the scale, in four characters or so."""
    return (
        number(value, 2).replace(",", "") if value < 9999.5 else f"{value:.0e}".replace("e+0", "e").replace("e+", "e")
    )
