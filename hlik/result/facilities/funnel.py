"""The funnel plot (Spiegelhalter, 2005)."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hlik.errors import InputError
from hlik.result.facilities.limits import Spread
from hlik.result.style import BLUE, GREY, LABEL_LENGTH, LITERAL, ORANGE, canvas, ratio_ticks
from hlik.result.text import label_text, percent, shortened

MOST_NAMED, MOST_POINTS, GRID_POINTS = 20, 5000, 200
WIDE = 8.0  # a span of values beyond which an axis is logarithmic
NAME_HEIGHT, CHARACTER_WIDTH = 9.5, 4.8  # points


def funnel_plot(
    table: pd.DataFrame, outliers: pd.DataFrame, null: Spread, levels: tuple[float, float], title: str, ax: Axes | None
) -> Figure:
    known = np.flatnonzero(np.isfinite(table["ratio"]) & np.isfinite(null.dispersion * null.log_se))
    if not len(known):
        raise InputError("No level has a ratio to plot.")
    known = known[np.argsort(null.expected[known])]
    grid = _on_grid(null, known)
    figure, ax = canvas(ax, height=5.0)
    for level, style in zip(levels, ("--", "-"), strict=True):
        lines = ax.plot(grid.expected, np.transpose(grid.funnel(level)), style, color=GREY, linewidth=0.9)
        lines[0].set_label(f"{percent(level)} limits")
    ax.axhline(1, color="black", linewidth=0.8)

    points = table.iloc[known[:: 1 + len(known) // MOST_POINTS]]
    points = pd.concat([points[points["outlier"] == ""], outliers[:MOST_POINTS]])
    ratios = points["ratio"].to_numpy()
    positive = np.append(ratios[ratios > 0], 1.0)
    if is_log := positive.max() > WIDE / 2 and positive.max() > WIDE**2 / 2 * positive.min():
        bottom, top = positive.min() / 1.8, positive.max() * 1.8
        ax.set_yscale("log")
    else:
        room = 0.15 * max(np.ptp(np.append(ratios, 1.0)), 0.1)
        bottom, top = max(min(ratios.min(), 1.0) - 2 * room, -room / 3), positive.max() + 2 * room
    floor = bottom * 1.2 if is_log else 0.0  # a ratio of zero is drawn at the foot of a logarithmic axis
    colours, size = np.where(points["outlier"] == "", BLUE, ORANGE), 24 if len(points) < 100 else 10
    for marker, rows in (("o", ratios >= floor), ("v", ratios < floor)):
        x, y = points["expected"][rows], np.maximum(ratios[rows], floor)
        label = "No events" if marker == "v" and rows.any() else None
        ax.scatter(x, y, size, colours[rows].tolist(), marker=marker, linewidths=0, zorder=3, label=label)
    ax.set_ylim(bottom, top)
    if is_log:
        ratio_ticks(ax.yaxis)
    if grid.expected[-1] > WIDE**2 * grid.expected[0]:
        ax.set_xscale("log")
    ax.set_xlim(grid.expected[0], grid.expected[-1])
    if ax.get_xscale() == "log":
        ratio_ticks(ax.xaxis)
    ax.set_xlabel("Expected")
    ax.set_ylabel(f"Observed / expected, by {shortened(table.index.name, LABEL_LENGTH)}", **LITERAL)
    legend = ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, title=title or None)
    legend.get_title().set(**LITERAL)
    named = outliers[:MOST_NAMED]
    if len(outliers) > len(named):
        ax.set_xlabel(f"Expected\nThe farthest {len(named)} of {len(outliers):,} outliers are named")
    _name(ax, named.index.tolist(), named["expected"].to_numpy(), np.maximum(named["ratio"].to_numpy(), floor))
    return figure


def _on_grid(null: Spread, known: np.ndarray) -> Spread:
    """Each level has limits of its own, which differ a little by case mix. The curves follow those of the nearest."""
    sizes = null.expected[known]
    expected = np.geomspace(sizes[0] / 1.2, sizes[-1] * 1.15, GRID_POINTS)
    some = known[:: 1 + len(known) // MOST_POINTS]
    distance = np.log(expected[:, None] / null.expected[some]) / max(np.ptp(np.log(expected)) / 8, 0.2)
    weights = np.exp(-(distance**2) / 2)
    weights /= weights.sum(axis=1, keepdims=True)
    trials = None if null.trials is None else expected / (weights @ (null.expected / null.trials)[some])
    with np.errstate(divide="ignore"):
        df = 1 / (weights @ (1 / np.where(np.isnan(null.df), np.inf, null.df)[some]))
    return Spread(expected, trials, weights @ null.dispersion[some], weights @ null.log_se[some], df)


def _name(ax: Axes, labels: list[object], x: np.ndarray, y: np.ndarray) -> None:
    """Each name takes the nearest place beside its point that no earlier name or named point has."""
    figure = ax.get_figure(root=True)
    assert figure is not None
    places = ax.transData.transform(np.column_stack([x, y])) * 72 / figure.dpi
    middle, half = (ax.bbox.x0 + 0.7 * ax.bbox.width) * 72 / figure.dpi, NAME_HEIGHT / 2
    taken = [(px - 2, px + 2, py - 2, py + 2) for px, py in places]
    for label, point, (px, py) in zip(labels, zip(x, y, strict=True), places, strict=True):
        text = shortened(label_text(label), LABEL_LENGTH // 2)
        sides, length = (1, -1) if px < middle else (-1, 1), CHARACTER_WIDTH * len(text)
        for side, rise in ((side, step * NAME_HEIGHT) for step in (0, 1, -1, 2, -2, 3, -3) for side in sides):
            box = *sorted([px + 5 * side, px + (5 + length) * side]), py + rise - half, py + rise + half
            if not any(a < box[1] and box[0] < b and c < box[3] and box[2] < d for a, b, c, d in taken):
                break
        taken.append(box)
        line = {"arrowstyle": "-", "color": GREY, "linewidth": 0.5, "shrinkA": 0, "shrinkB": 2} if rise else None
        align = "left" if side > 0 else "right"
        ax.annotate(
            text,
            point,
            (5 * side, rise),
            textcoords="offset points",
            ha=align,
            va="center",
            fontsize=8,
            arrowprops=line,
            bbox={"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.5},
            zorder=2.5,  # over the curves, and under the points
            **LITERAL,
        )
