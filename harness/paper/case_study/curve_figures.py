"""Figures 5 and 8: the risk of death against potassium."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from harness.paper.case_study.plan import size_label
from harness.paper.case_study.records import Estimates
from harness.paper.case_study.stored_fits import StoredFits, floats
from harness.paper.case_study.style import TRUTH, finish, method_colour, method_label
from harness.report import style
from harness.report.parts import FigureFile

if TYPE_CHECKING:
    from matplotlib.axes import Axes

POTASSIUM = "Potassium (mEq/l)"
RISK = "Risk relative to 4.0 mEq/l (log scale)"


def against_nuts(stored: StoredFits, size: float, folder: Path) -> FigureFile:
    fits, grid = stored.by_method(size, "facility"), stored.truth.potassium
    figure = style.new_figure(5.6, 3.4)
    panel = figure.subplots()
    _curve(panel, stored, fits["hl11"], "hl11")
    if "nuts" in fits:
        for line, values in fits["nuts"].curve.items():
            label, dashes = (method_label("nuts"), "-") if line == "ratio" else ("NUTS 95% interval", ":")
            panel.plot(grid, floats(values), dashes, color=method_colour("nuts"), linewidth=0.8, label=label)
    panel.plot(grid, stored.truth.risk_ratio, **TRUTH)
    _whole_curve_axes(panel, stored)
    panel.set(xlabel=POTASSIUM, ylabel=RISK)
    caption = "The model has facility effects. The band is the pointwise 95% confidence interval"
    caption += ", and the dotted lines are the central 95% credible interval." if "nuts" in fits else "."
    return finish(figure, folder, "5", f"Potassium and death in the {size_label(size)} sample", caption)


def by_size(stored: StoredFits, folder: Path) -> FigureFile:
    fits, truth = stored.two_factor, stored.truth
    figure = style.new_figure(style.PAGE_WIDTH, 4.6)
    panels = figure.subplots(2, len(fits), sharey="row", squeeze=False)
    for (whole, close), (size, fit) in zip(panels.T, fits.items(), strict=True):
        for panel in (whole, close):
            _curve(panel, stored, fit, "hl11")
            panel.plot(truth.potassium, truth.risk_ratio, **TRUTH)
            for limit in (0.9, 1.1):
                panel.axhline(limit, color="#a8a8a8", linewidth=0.5, zorder=0)
        _whole_curve_axes(whole, stored)
        whole.set_title(f"{size_label(size)} sample")
        # An end beyond the grid runs off the panel.
        ends = floats(fit.reference_range["estimate"])
        ends = np.where(np.isnan(ends), [truth.potassium[0], truth.potassium[-1]], ends)
        close.plot(ends, [0.83] * 2, color=method_colour("hl11"), linewidth=2.5, solid_capstyle="butt")
        close.plot(truth.reference_range, [0.80] * 2, color=TRUTH["color"], linewidth=2.5, solid_capstyle="butt")
        close.set(xlim=(2.8, 5.4), ylim=(0.77, 1.4), xlabel=POTASSIUM)
    panels[0, 0].set_ylabel(RISK)
    panels[1, 0].set_ylabel("The same, close up (linear scale)")
    caption = (
        "The model has patient and facility effects. Bands are pointwise 95% confidence intervals. Grey lines mark "
        "relative risks of 0.9 and 1.1, and the bars at the bottom are the estimated and the true range within them."
    )
    return finish(figure, folder, "8", "Potassium and death, by size of sample", caption)


def _curve(panel: "Axes", stored: StoredFits, fit: Estimates, method: str) -> None:
    grid, colour = stored.truth.potassium, method_colour(method)
    ratio, lower, upper = (floats(fit.curve[line]) for line in ("ratio", "lower", "upper"))
    panel.fill_between(grid, lower, upper, color=colour, alpha=0.18, linewidth=0)
    panel.plot(grid, ratio, color=colour, linewidth=1.3, label=method_label(method))


def _whole_curve_axes(panel: "Axes", stored: StoredFits) -> None:
    """Fixed limits: a small sample's interval at the extremes would flatten every curve."""
    grid = stored.truth.potassium
    panel.set(yscale="log", ylim=(0.4, 8), xlim=(grid[0], grid[-1]))
