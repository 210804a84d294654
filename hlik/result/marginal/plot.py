"""Plots of means and of their contrasts."""

import textwrap
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hlik.errors import InputError
from hlik.result.style import LABEL_LENGTH, LITERAL, MAX_LOG_RATIO, SERIES, canvas, interval_rows
from hlik.result.text import label_text, percent, shortened

MOST_POINTS = 12  # values of a number, beyond which they make a line
MOST_SERIES, MOST_ROWS = 12, 80
MARKERS, DASHES = "osD^v", ("-", "--", ":")


def means_plot(
    labels: pd.DataFrame, table: pd.DataFrame, quantity: str, setting: str, level: float, ax: Axes | None
) -> Figure:
    """The first column of `labels` is along the axis, and each combination of the others is a series."""
    if labels.columns.empty:
        labels = pd.DataFrame({"": ["all"]})
    first, *others = labels.columns
    keys = [", ".join(map(label_text, row[1:])) for row in labels.itertuples(index=False)]
    series = table.groupby(np.array(keys, dtype=object), sort=False).indices
    series = dict(sorted(series.items(), key=lambda item: item[1][0]))
    positions, levels = labels[first].factorize()
    is_number = levels.dtype.kind in "iuf" and len(levels) > 2
    is_line = is_number and len(levels) > MOST_POINTS
    if len(series) > MOST_SERIES or (len(levels) > MOST_ROWS and not is_line):
        raise InputError(f"{len(series):,} series of {len(levels):,} are too many for one plot. Choose some with `at`.")
    x = levels.to_numpy(dtype=np.float64)[positions] if is_number else positions.astype(np.float64)
    gap = np.diff(np.unique(x)).min() if len(levels) > 1 else 1.0

    figure, ax = canvas(ax, height=4.4)
    for n, ((key, rows), colour, marker) in enumerate(zip(series.items(), cycle(SERIES), cycle(MARKERS))):
        rows = rows[np.argsort(x[rows])]
        estimate, lower, upper = table[["estimate", "lower", "upper"]].to_numpy()[rows].T
        label = f" {shortened(key, LABEL_LENGTH)}"  # matplotlib would leave out one that starts with _
        if is_line:
            ax.fill_between(x[rows], lower, upper, color=colour, alpha=0.18, linewidth=0)
            ax.plot(x[rows], estimate, color=colour, linewidth=2, linestyle=DASHES[n // len(SERIES)], label=label)
        else:
            places = x[rows] + gap * min(0.12, 0.6 / len(series)) * (n - (len(series) - 1) / 2)
            ax.vlines(places, lower, upper, color=colour, linewidth=1.6)
            ax.plot(places, estimate, marker=marker, color=colour, linewidth=0.8 if others else 0, label=label)
    if is_line:
        ax.margins(x=0)
    else:
        texts = [shortened(label_text(value), LABEL_LENGTH // 2) for value in levels.tolist()]
        slant: dict[str, Any] = {"rotation": 40, "ha": "right"} if len(texts) * max(map(len, texts)) > 70 else {}
        ax.set_xticks(levels if is_number else range(len(levels)), texts, **slant, **LITERAL)
        ax.set_xlim(x.min() - gap / 2, x.max() + gap / 2)
    ax.set_xlabel(shortened(first, 2 * LABEL_LENGTH), **LITERAL)
    ax.set_ylabel(f"{shortened(quantity, LABEL_LENGTH)}, {percent(level)} interval", **LITERAL)
    ax.set_title(textwrap.fill(shortened(setting, 6 * LABEL_LENGTH), 80), fontsize="small", loc="left", **LITERAL)
    if others:
        legend = ax.legend(
            title=shortened(", ".join(others), LABEL_LENGTH), frameon=False, loc="upper left", bbox_to_anchor=(1, 1)
        )
        for text in (*legend.get_texts(), legend.get_title()):
            text.set(**LITERAL)
    return figure


def contrast_plot(
    names: list[str], table: pd.DataFrame, quantity: str, level: float, as_ratios: bool, ax: Axes | None
) -> Figure:
    limits = table[["estimate", "lower", "upper"]][:MOST_ROWS]
    if as_ratios:
        limits = limits.clip(np.exp(-MAX_LOG_RATIO), np.exp(MAX_LOG_RATIO))
    figure, ax = interval_rows(names[:MOST_ROWS], limits, "no estimate", as_ratios=as_ratios, ax=ax)
    ax.set_xlabel(f"{quantity}, {percent(level)} interval", **LITERAL)
    if len(table) > MOST_ROWS:
        ax.set_title(f"The first {MOST_ROWS} of {len(table):,} contrasts", fontsize="medium")
    return figure
