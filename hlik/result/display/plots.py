"""The risk curve, the forest plot and the caterpillar plot. None of them touches pyplot or its global settings."""

from collections.abc import Sequence
from io import BytesIO
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, StrMethodFormatter

from hlik.errors import InputError, did_you_mean
from hlik.result.display.text import brief_names, number, percent, shortened
from hlik.result.links import RATIO_NAMES
from hlik.result.wald import with_interval

if TYPE_CHECKING:
    from hlik.result.curve import ReferenceRange, RiskCurve
    from hlik.result.fit import Fit

BLUE, ORANGE, GREEN, GREY = "#0072b2", "#d55e00", "#009e73", "#666666"  # Okabe and Ito's, safe for colour blindness
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}  # for text from the data, where $ is only a dollar
LABEL_LENGTH = 44
WIDTH, ROW_HEIGHT = 7.5, 0.26  # inches
MAX_FOREST_ROWS = 80
MAX_LABELLED_LEVELS = 40
MAX_DRAWN_LEVELS = 400
MAX_LOG_RATIO = 20.0  # beyond this a ratio says nothing, and an axis that reached it would flatten everything else


class Plot(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        buffer = BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def curve_plot(curve: "RiskCurve", found: "ReferenceRange", ax: Axes | None) -> Figure:
    figure, ax = _canvas(ax, height=4.6)
    table = curve.table.sort_values("value")
    ratios = table[["ratio", "lower", "upper"]].clip(np.exp(-MAX_LOG_RATIO), np.exp(MAX_LOG_RATIO))
    low, high = found.band
    ax.axvspan(*found, color=GREEN, alpha=0.13, linewidth=0, label=f"Reference range: {found}")
    interval = f"{percent(curve.level)} pointwise interval"
    ax.fill_between(table["value"], ratios["lower"], ratios["upper"], color=BLUE, alpha=0.2, lw=0, label=interval)
    ax.plot(table["value"], ratios["ratio"], color=BLUE, linewidth=2)
    ax.axhline(low, color=GREY, linewidth=0.8, linestyle="--", label=f"{low:g} and {high:g}")
    ax.axhline(high, color=GREY, linewidth=0.8, linestyle="--")
    ax.plot([curve.reference], [1], "o", color="black", markersize=5)
    ax.set_yscale("log")
    # The interval can flare without bound where data are few. Cut it off before it flattens the curve and the band.
    bottom, top = np.log([np.fmin(ratios["ratio"].min(), low), np.fmax(ratios["ratio"].max(), high)])
    room = top - bottom
    bottom = max(np.fmin(np.log(ratios["lower"].min()), bottom), bottom - room)
    top = min(np.fmax(np.log(ratios["upper"].max()), top), top + room)
    ax.set_ylim(np.exp(bottom - 0.05 * room), np.exp(top + 0.05 * room))
    _ratio_ticks(ax.yaxis)
    ax.margins(x=0)
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.set_xlabel(shortened(curve.variable, 2 * LABEL_LENGTH), **LITERAL)
    ax.set_ylabel(f"{curve.measure.capitalize()} against {curve.reference:g}")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize="small")
    return figure


def forest_plot(fit: "Fit", names: Sequence[str] | None, level: float, ax: Axes | None) -> Figure:
    chosen = (slope_names(fit) or list(fit.coef.index)) if names is None else _known_names(fit, names)
    if not chosen:
        raise InputError("There are no coefficients to plot.")
    table = fit.coef_table(level).loc[chosen[:MAX_FOREST_ROWS], ["estimate", "lower", "upper"]]
    table.loc[table.index.isin(fit.separated)] = np.nan
    as_ratios = fit.link in RATIO_NAMES and not (table.abs() > MAX_LOG_RATIO).any(axis=None)
    if as_ratios:
        table = np.exp(table)
    figure, ax = _canvas(ax, height=1.2 + ROW_HEIGHT * len(table), width=WIDTH + 1)
    positions = np.arange(len(table))
    ax.hlines(positions, table["lower"], table["upper"], color=BLUE, linewidth=1.6)
    ax.plot(table["estimate"], positions, "s", color=BLUE, markersize=5)
    ax.axvline(1 if as_ratios else 0, color=GREY, linewidth=0.8)
    if as_ratios:
        ax.set_xscale("log")
        _ratio_ticks(ax.xaxis)
    _label_rows(ax, list(brief_names(table.index).values()))
    for position, (name, estimate, lower, upper) in enumerate(table.itertuples()):
        text = f"{number(estimate, 3)} ({number(lower, 3)} to {number(upper, 3)})"
        text = "separated" if name in fit.separated else text
        ax.text(1.02, position, text, transform=ax.get_yaxis_transform(), va="center", fontsize="small")
    ax.set_xlabel(f"{RATIO_NAMES[fit.link].capitalize() if as_ratios else 'Coefficient'}, {percent(level)} interval")
    if len(chosen) > len(table):
        ax.set_title(f"The first {len(table)} of {len(chosen):,} coefficients", fontsize="medium")
    return figure


def caterpillar_plot(fit: "Fit", factor: str, level: float, ax: Axes | None) -> Figure:
    effects = fit.ranef[factor]
    count = len(effects)
    # Evenly spaced ranks, with both extremes, draw the same shape as millions of levels would.
    ranks = np.rint(np.linspace(0, count - 1, min(count, MAX_DRAWN_LEVELS))).astype(np.intp)
    table = with_interval(effects.iloc[np.argsort(effects["estimate"].to_numpy())[ranks]], level)
    colours = np.where((table["lower"] > 0) | (table["upper"] < 0), ORANGE, BLUE)
    labelled = count <= MAX_LABELLED_LEVELS
    figure, ax = _canvas(ax, height=1.4 + 0.8 * ROW_HEIGHT * count if labelled else 4.6)
    positions = ranks if labelled else ranks + 1
    style: dict[str, Any] = {"linewidth": 1.4} if labelled else {"linewidth": 0.7, "alpha": min(0.6, 100 / len(ranks))}
    ax.hlines(positions, table["lower"], table["upper"], colors=colours.tolist(), **style)
    ax.scatter(table["estimate"], positions, s=22 if labelled else 4, c=colours.tolist(), linewidths=0, zorder=3)
    ax.axvline(0, color=GREY, linewidth=0.8)
    if labelled:
        _label_rows(ax, table.index)
        ax.invert_yaxis()  # the largest effect on top, as with ranks
    else:
        ax.set_ylabel("Rank")
        ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        ax.margins(y=0.02)
    scale = f"log {RATIO_NAMES[fit.link]}" if fit.link in RATIO_NAMES else f"{fit.link} scale"
    ax.set_xlabel(f"Random effect ({scale}), {percent(level)} interval")
    drawn = f", {len(ranks)} drawn at evenly spaced ranks" if len(ranks) < count else ""
    title = f"{shortened(factor, LABEL_LENGTH)}\nSD {number(fit.sd[factor], 3)}, {count:,} levels{drawn}"
    ax.set_title(title, fontsize="medium", **LITERAL)
    return figure


def slope_names(fit: "Fit") -> list[str]:
    """The coefficients but the intercept."""
    names = [fit.design.names[j] for columns in fit.design.terms.values() for j in columns]
    return [name for name in names if name not in fit.aliased]


def _known_names(fit: "Fit", names: Sequence[str]) -> list[str]:
    chosen = [names] if isinstance(names, str) else list(names)
    for name in chosen:
        if name not in fit.coef:
            raise InputError(f"The fit has no coefficient {name!r}. {did_you_mean(str(name), fit.coef.index)}")
    return chosen


def _canvas(ax: Axes | None, height: float, width: float = WIDTH) -> tuple[Figure, Axes]:
    if ax is None:
        ax = Plot(figsize=(width, height), layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    figure = ax.get_figure(root=True)
    assert figure is not None
    return figure, ax


def _label_rows(ax: Axes, labels: Sequence[object]) -> None:
    """Name the rows at 0, 1, ..., from the top down."""
    texts = [shortened(label, LABEL_LENGTH) for label in labels]
    ax.set_yticks(range(len(texts)), texts, fontsize="small", **LITERAL)
    ax.set_ylim(len(texts) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)


def _ratio_ticks(axis: Axis) -> None:
    """Round ratios on a logarithmic axis: evenly spaced over a short span, and fewer in each decade as it grows."""
    low, high = axis.get_view_interval()
    if high / low < 4:
        axis.set_major_locator(MaxNLocator(8, steps=[1, 2, 5, 10]))
    else:
        multiples = (1, 1.5, 2, 3, 5, 7) if high / low < 15 else (1, 2, 5) if high / low < 1000 else (1,)
        axis.set_major_locator(LogLocator(subs=multiples, numticks=7))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(NullLocator())
