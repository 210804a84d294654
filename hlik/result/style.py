"""What all plots share. None of them touches pyplot or its global settings."""

from collections.abc import Sequence
from io import BytesIO
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, StrMethodFormatter

from hlik.result.text import number, shortened

# Okabe and Ito's, which are safe for colour blindness.
BLUE, ORANGE, GREEN, PURPLE, GREY = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#666666"
SERIES = BLUE, ORANGE, GREEN, PURPLE, "#e69f00", "#56b4e9"
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}  # for text from the data, where $ is only a dollar
LABEL_LENGTH = 44
WIDTH, ROW_HEIGHT = 7.5, 0.26  # inches
MAX_LOG_RATIO = 20.0  # beyond this a ratio says nothing, and an axis that reached it would flatten everything else


class Plot(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        buffer = BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def canvas(ax: Axes | None, height: float, width: float = WIDTH) -> tuple[Figure, Axes]:
    if ax is None:
        ax = Plot(figsize=(width, height), layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    figure = ax.get_figure(root=True)
    assert figure is not None
    return figure, ax


def ratio_ticks(axis: Axis) -> None:
    """Round ratios on a logarithmic axis: evenly spaced over a short span, and fewer in each decade as it grows."""
    low, high = axis.get_view_interval()
    if high / low < 4:
        axis.set_major_locator(MaxNLocator(8, steps=[1, 2, 5, 10]))
    else:
        multiples = (1, 1.5, 2, 3, 5, 7) if high / low < 15 else (1, 2, 5) if high / low < 1000 else (1,)
        axis.set_major_locator(LogLocator(subs=multiples, numticks=7))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(NullLocator())


def interval_rows(
    labels: Sequence[str], table: pd.DataFrame, missing: str, *, as_ratios: bool, ax: Axes | None
) -> tuple[Figure, Axes]:
    """A forest plot of the table's `estimate`, `lower` and `upper`. `missing` is written where there is no estimate."""
    figure, ax = canvas(ax, height=1.2 + ROW_HEIGHT * len(table), width=WIDTH + 1)
    positions = np.arange(len(table))
    ax.hlines(positions, table["lower"], table["upper"], color=BLUE, linewidth=1.6)
    ax.plot(table["estimate"], positions, "s", color=BLUE, markersize=5)
    ax.axvline(1 if as_ratios else 0, color=GREY, linewidth=0.8)
    if as_ratios:
        ax.set_xscale("log")
        ratio_ticks(ax.xaxis)
    label_rows(ax, labels)
    for position, (estimate, lower, upper) in enumerate(table.itertuples(index=False)):
        text = missing if np.isnan(estimate) else f"{number(estimate, 3)} ({number(lower, 3)} to {number(upper, 3)})"
        ax.text(1.02, position, text, transform=ax.get_yaxis_transform(), va="center", fontsize="small")
    return figure, ax


def label_rows(ax: Axes, labels: Sequence[object]) -> None:
    """Name the rows at 0, 1, ..., from the top down."""
    texts = [shortened(label, LABEL_LENGTH) for label in labels]
    ax.set_yticks(range(len(texts)), texts, fontsize="small", **LITERAL)
    ax.set_ylim(len(texts) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
