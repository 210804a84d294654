"""The plot of a residual check."""

from collections.abc import Mapping

import pandas as pd
from matplotlib.figure import Figure

from hlik.result.style import BLUE, GREY, ORANGE, Plot
from hlik.result.text import p_text

PANEL_WIDTH, HEIGHT = 3.7, 3.8  # inches


def residual_plot(
    envelope: pd.DataFrame, table: pd.DataFrame, simulated: pd.DataFrame, meanings: Mapping[str, str]
) -> Figure:
    figure = Plot(figsize=(1 + PANEL_WIDTH * (1 + len(table)), HEIGHT), layout="constrained")
    first, *others = figure.subplots(1, 1 + len(table), squeeze=False)[0]
    median, observed = envelope["median"], envelope["observed"]
    first.fill_between(
        median, envelope["lower"], envelope["upper"], color=BLUE, alpha=0.25, lw=0, label="95% of simulated"
    )
    first.plot(median, median, color=GREY, linewidth=0.8)
    first.plot(median, observed, "o", color=ORANGE, markersize=3, label="Observed")
    first.set(xlabel="Median of simulated", ylabel="Pearson residual", title="Sorted residuals")
    first.legend(frameon=False, fontsize="small", loc="upper left")
    for ax, name in zip(others, table.index, strict=True):
        ax.hist(simulated[name], bins=25, color=BLUE, alpha=0.5)
        ax.axvline(table["observed"][name], color=ORANGE, linewidth=2)
        meaning = meanings[name]
        ax.set(xlabel=meaning[0].upper() + meaning[1:], ylabel="Simulated data sets")
        ax.set_title(f"{name.capitalize()}, p {p_text(table['p_value'][name])}")
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.title.set_fontsize("medium")
    return figure
