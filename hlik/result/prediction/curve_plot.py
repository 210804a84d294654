"""The plot of a risk curve."""

from itertools import cycle
from typing import Any, Protocol

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hlik.result.prediction.reference_range import ReferenceRange
from hlik.result.style import (
    BLUE,
    GREEN,
    GREY,
    LABEL_LENGTH,
    LITERAL,
    MAX_LOG_RATIO,
    ORANGE,
    PURPLE,
    canvas,
    ratio_ticks,
)
from hlik.result.text import percent, shortened


class Curve(Protocol):
    """What the plot reads of a `RiskCurve`."""

    variable: str
    measure: str
    reference: float
    level: float
    groups: dict[str, Any]

    @property
    def table(self) -> pd.DataFrame: ...

    def sample_of_levels(self) -> dict[str, pd.DataFrame]: ...


def curve_plot(curve: Curve, found: ReferenceRange, ax: Axes | None) -> Figure:
    figure, ax = canvas(ax, height=4.6)
    table = curve.table.sort_values("value")
    ratios = table[["ratio", "lower", "upper"]].clip(np.exp(-MAX_LOG_RATIO), np.exp(MAX_LOG_RATIO))
    low, high = found.band
    ax.axvspan(*found, color=GREEN, alpha=0.13, linewidth=0, label=f"Reference range: {found}")
    interval = f"{percent(curve.level)} pointwise interval"
    ax.fill_between(table["value"], ratios["lower"], ratios["upper"], color=BLUE, alpha=0.2, lw=0, label=interval)
    drawn = [ratios["ratio"].to_numpy()]
    for (factor, curves), colour in zip(curve.sample_of_levels().items(), cycle([ORANGE, PURPLE])):
        curves = curves.sort_index().clip(np.exp(-MAX_LOG_RATIO), np.exp(MAX_LOG_RATIO))
        lines = ax.plot(curves.index, curves.to_numpy(), color=colour, linewidth=0.6, alpha=0.5)
        lines[0].set_label(f"{curves.shape[1]} levels of {shortened(factor, LABEL_LENGTH)}")
        drawn.append(curves.to_numpy().ravel())
    ax.plot(table["value"], ratios["ratio"], color=BLUE, linewidth=2)
    ax.axhline(low, color=GREY, linewidth=0.8, linestyle="--", label=f"{low:g} and {high:g}")
    ax.axhline(high, color=GREY, linewidth=0.8, linestyle="--")
    ax.plot([curve.reference], [1], "o", color="black", markersize=5)
    ax.set_yscale("log")
    # The interval can flare without bound where data are few. Cut it off before it flattens the curve and the band.
    bottom, top = np.log([extreme(np.concatenate([*drawn, found.band])) for extreme in (np.nanmin, np.nanmax)])
    room = top - bottom
    bottom = max(np.fmin(np.log(ratios["lower"].min()), bottom), bottom - room)
    top = min(np.fmax(np.log(ratios["upper"].max()), top), top + room)
    ax.set_ylim(np.exp(bottom - 0.05 * room), np.exp(top + 0.05 * room))
    ratio_ticks(ax.yaxis)
    ax.margins(x=0)
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.set_xlabel(shortened(curve.variable, 2 * LABEL_LENGTH), **LITERAL)
    ax.set_ylabel(f"{curve.measure.capitalize()} against {curve.reference:g}")
    title = ", ".join(shortened(f"{factor} = {label}", LABEL_LENGTH) for factor, label in curve.groups.items())
    columns = 3 if len(drawn) == 1 else 2
    legend = ax.legend(
        loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, frameon=False, fontsize="small", title=title or None
    )
    for text in (*legend.get_texts(), legend.get_title()):
        text.set(**LITERAL)
    return figure
