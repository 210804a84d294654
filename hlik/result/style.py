"""What all plots share. None of them touches pyplot or its global settings."""

from io import BytesIO
from typing import Any

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, StrMethodFormatter

# Okabe and Ito's, which are safe for colour blindness.
BLUE, ORANGE, GREEN, PURPLE, GREY = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#666666"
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
