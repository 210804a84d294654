"""Figures 7, 9 and 10: where the time goes."""

from pathlib import Path

import numpy as np
import pandas as pd

from harness.paper.case_study.plan import METHODS
from harness.paper.case_study.stored_fits import FACTOR_LABELS, StoredFits
from harness.paper.case_study.style import finish, method_colour, method_label
from harness.report import style
from harness.report.parts import FigureFile
from harness.report.row_panels import POOLED
from harness.summary.text import duration

WHAT_IS_TIMED = "A time is the whole fit from a table, with standard errors and without compilation."
WALL_TIME = "Wall time (s)"
LOG_WALL_TIME = "Wall time (s, log scale)"


def by_method(stored: StoredFits, folder: Path) -> FigureFile:
    timings = stored.one_factor_timings
    sizes, models = list(timings["size"].unique()), list(timings["model"].unique())
    methods = [method for method in METHODS if method in set(timings["method"])]
    figure = style.new_figure(style.PAGE_WIDTH, 0.8 + 1.35 * len(sizes))
    panels = figure.subplots(len(sizes), len(models), sharex=True, sharey=True, squeeze=False)
    for (size, model, method), seconds in timings.groupby(["size", "model", "method"])["seconds"]:
        panel, row = panels[sizes.index(size), models.index(model)], methods.index(method)
        panel.plot(seconds, [row] * len(seconds), POOLED, color=method_colour(method), alpha=0.7, markeredgewidth=0)
        label = duration(seconds.median())
        panel.annotate(label, (seconds.max(), row), xytext=(5, 0), textcoords="offset points", va="center", size=6.5)
        panel.set_title(f"{size} sample, {FACTOR_LABELS[model]}")
    low, high = timings["seconds"].min(), timings["seconds"].max()
    panels[0, 0].set(xscale="log", xlim=(low / 1.5, high * 1.5 * (high / low) ** 0.15), ylim=(len(methods) - 0.4, -0.6))
    panels[0, 0].set_yticks(range(len(methods)), [method_label(method) for method in methods])
    for panel in panels.ravel():
        panel.grid(axis="x")
    for panel in panels[-1]:
        panel.set_xlabel(LOG_WALL_TIME)
    caption = f"A dot for each repeat, and the median in figures. {WHAT_IS_TIMED} Each fit has one thread"
    chains = timings.loc[timings["method"] == "nuts", "threads"]
    caption += f", except that NUTS has {chains.max()}." if (chains > 1).any() else "."
    return finish(figure, folder, "7", "Time to fit the one-factor models", caption)


def by_size(stored: StoredFits, folder: Path) -> FigureFile:
    timings = stored.two_factor_timings
    figure = style.new_figure(5.6, 3.3)
    panel = figure.subplots()
    for threads, fits in timings.groupby("threads"):
        colour, label = _threads_look(threads)
        panel.plot(fits["visits"], fits["seconds"], POOLED, color=colour, alpha=0.7, markeredgewidth=0)
        panel.plot(fits.groupby("visits")["seconds"].median(), color=colour, label=label)
    sizes = timings.groupby("visits")["size"].first()
    if len(sizes) > 1:
        last = timings[timings["visits"] == sizes.index[-1]]
        guide = last.groupby("threads")["seconds"].median().iloc[0] * sizes.index / sizes.index[-1]
        panel.plot(sizes.index, guide, ":", color=style.MUTED, label="Proportional to visits")
    panel.set(xscale="log", yscale="log", xlabel="Sample (visits, log scale)", ylabel=LOG_WALL_TIME)
    panel.set_xticks(sizes.index, [f"{size}\n({visits:,})" for visits, size in sizes.items()])
    panel.set_xticks([], minor=True)
    panel.set_xlim(sizes.index[0] / 1.5, sizes.index[-1] * 1.5)
    panel.grid(axis="y")
    caption = f"{method_label('hl11')} with both factors: a dot for each repeat, and a line through the medians. "
    return finish(figure, folder, "9", "Time by size of sample and threads", caption + WHAT_IS_TIMED)


def by_stage(stored: StoredFits, folder: Path) -> FigureFile:
    timings = stored.two_factor_timings
    stages = pd.DataFrame(list(timings["stages"]), index=timings.index).fillna(0.0)
    medians = stages.groupby([timings["size"], timings["threads"]]).median()
    sizes, counts = timings["size"].unique(), sorted(timings["threads"].unique())
    figure = style.new_figure(style.PAGE_WIDTH, 1.2 + 0.3 * stages.shape[1])
    panels = dict(zip(sizes, figure.subplots(1, len(sizes), sharey=True, squeeze=False)[0], strict=True))
    rows, height = np.arange(stages.shape[1]), 0.76 / len(counts)
    for (size, threads), seconds in medians.iterrows():
        colour, label = _threads_look(threads)
        shift = height * (counts.index(threads) - (len(counts) - 1) / 2)
        panels[size].barh(rows + shift, seconds, height, color=colour, label=label)
    for size, panel in panels.items():
        panel.set(title=f"{size} sample", xlabel=WALL_TIME, ylim=(len(rows) - 0.5, -0.5))
        panel.set_yticks(rows, [stage.replace("_", " ").capitalize() for stage in stages])
        panel.locator_params(axis="x", nbins=5)
        panel.grid(axis="x")
    caption = f"{method_label('hl11')} with both factors: the median over repeats. Each size has its own scale."
    return finish(figure, folder, "10", "Time by stage of the fit", caption)


def _threads_look(threads: int) -> tuple[str, str]:
    return (method_colour("hl11"), "1 thread") if threads == 1 else ("#7fb8d8", f"{threads} threads")
