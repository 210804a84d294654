"""The forest plot and the caterpillar plot."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from hlik.errors import InputError, did_you_mean
from hlik.result.fitted import FittedModel
from hlik.result.inference.intervals import with_interval
from hlik.result.inference.tables import coef_table
from hlik.result.style import (
    BLUE,
    GREY,
    LABEL_LENGTH,
    LITERAL,
    MAX_LOG_RATIO,
    ORANGE,
    ROW_HEIGHT,
    canvas,
    interval_rows,
    label_rows,
)
from hlik.result.text import brief_names, number, percent, shortened

MAX_FOREST_ROWS = 80
MAX_LABELLED_LEVELS = 40
MAX_DRAWN_LEVELS = 400


def forest_plot(fit: FittedModel, names: Sequence[str] | None, level: float, ax: Axes | None) -> Figure:
    chosen = (slope_names(fit) or list(fit.coef.index)) if names is None else _known_names(fit, names)
    if not chosen:
        raise InputError("There are no coefficients to plot.")
    table = coef_table(fit, level).loc[chosen[:MAX_FOREST_ROWS], ["estimate", "lower", "upper"]]
    table.loc[table.index.isin(fit.separated)] = np.nan
    measure = fit.distribution.ratio_name or ""
    as_ratios = measure and not (table.abs() > MAX_LOG_RATIO).any(axis=None)
    if as_ratios:
        table = np.exp(table)
    labels = list(brief_names(table.index).values())
    figure, ax = interval_rows(labels, table, "separated", as_ratios=bool(as_ratios), ax=ax)
    ax.set_xlabel(f"{measure.capitalize() if as_ratios else 'Coefficient'}, {percent(level)} interval")
    if len(chosen) > len(table):
        ax.set_title(f"The first {len(table)} of {len(chosen):,} coefficients", fontsize="medium")
    return figure


def caterpillar_plot(fit: FittedModel, effect: str, level: float, ax: Axes | None) -> Figure:
    effects = fit.ranef[effect]
    count = len(effects)
    # Evenly spaced ranks, with both extremes, draw the same shape as millions of levels would.
    ranks = np.rint(np.linspace(0, count - 1, min(count, MAX_DRAWN_LEVELS))).astype(np.intp)
    table = with_interval(effects.iloc[np.argsort(effects["estimate"].to_numpy())[ranks]], level)
    colours = np.where((table["lower"] > 0) | (table["upper"] < 0), ORANGE, BLUE)
    labelled = count <= MAX_LABELLED_LEVELS
    figure, ax = canvas(ax, height=1.4 + 0.8 * ROW_HEIGHT * count if labelled else 4.6)
    positions = ranks if labelled else ranks + 1
    style: dict[str, Any] = {"linewidth": 1.4} if labelled else {"linewidth": 0.7, "alpha": min(0.6, 100 / len(ranks))}
    ax.hlines(positions, table["lower"], table["upper"], colors=colours.tolist(), **style)
    ax.scatter(table["estimate"], positions, s=22 if labelled else 4, c=colours.tolist(), linewidths=0, zorder=3)
    ax.axvline(0, color=GREY, linewidth=0.8)
    if labelled:
        label_rows(ax, table.index)
        ax.invert_yaxis()  # the largest effect on top, as with ranks
    else:
        ax.set_ylabel("Rank")
        ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        ax.margins(y=0.02)
    measure = fit.distribution.ratio_name
    scale = f"log {measure}" if measure else f"{fit.link} scale"
    ax.set_xlabel(f"Random {'effect' if effect in fit.levels else 'slope'} ({scale}), {percent(level)} interval")
    drawn = f", {len(ranks)} drawn at evenly spaced ranks" if len(ranks) < count else ""
    title = f"{shortened(effect, LABEL_LENGTH)}\nSD {number(fit.sd[effect], 3)}, {count:,} levels{drawn}"
    ax.set_title(title, fontsize="medium", **LITERAL)
    return figure


def slope_names(fit: FittedModel) -> list[str]:
    """The coefficients but the intercept and those of smooth terms."""
    smooth = fit.design.smooth_columns
    names = [fit.design.names[j] for columns in fit.design.terms.values() for j in columns if j not in smooth]
    return [name for name in names if name not in fit.aliased]


def _known_names(fit: FittedModel, names: Sequence[str]) -> list[str]:
    chosen = [names] if isinstance(names, str) else list(names)
    for name in chosen:
        if name not in fit.coef:
            raise InputError(f"The fit has no coefficient {name!r}. {did_you_mean(str(name), fit.coef.index)}")
    return chosen
