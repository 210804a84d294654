"""Figures 5 and 8: the risk of death against potassium."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from harness.case_study import looks
from harness.case_study.findings import Findings, floats
from harness.case_study.looks import TRUTH, method_colour, method_label
from harness.case_study.plan import size_label
from harness.case_study.records import Estimates
from harness.report import style
from harness.report.parts import Plate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

POTASSIUM = "Potassium (mEq/l)"
RISK = "Risk relative to 4.0 mEq/l"


def against_nuts(findings: Findings, size: float, folder: Path) -> Plate:
    fits, grid = findings.by_method(size, "facility"), findings.truth.potassium
    figure = style.new_figure(5.6, 3.4)
    panel = figure.subplots()
    _curve(panel, findings, fits["hl11"], "hl11")
    if "nuts" in fits:
        for line, values in fits["nuts"].curve.items():
            label, dashes = (method_label("nuts"), "-") if line == "ratio" else ("NUTS 95% interval", ":")
            panel.plot(grid, floats(values), dashes, color=method_colour("nuts"), linewidth=0.8, label=label)
    panel.plot(grid, findings.truth.risk_ratio, **TRUTH)
    _whole_curve_axes(panel, findings)
    panel.set(xlabel=POTASSIUM, ylabel=RISK)
    caption = "The model has facility effects. The band is the pointwise 95% confidence interval"
    caption += ", and the dotted lines are the central 95% credible interval." if "nuts" in fits else "."
    return looks.finish(figure, folder, "5", f"Potassium and death in the {size_label(size)} sample", caption)


def by_size(findings: Findings, folder: Path) -> Plate:
    fits, truth = findings.two_factor, findings.truth
    figure = style.new_figure(style.PAGE_WIDTH, 4.6)
    panels = figure.subplots(2, len(fits), sharey="row", squeeze=False)
    for (whole, close), (size, fit) in zip(panels.T, fits.items(), strict=True):
        for panel in (whole, close):
            _curve(panel, findings, fit, "hl11")
            panel.plot(truth.potassium, truth.risk_ratio, **TRUTH)
            for limit in (0.9, 1.1):
                panel.axhline(limit, color="#a8a8a8", linewidth=0.5, zorder=0)
        _whole_curve_axes(whole, findings)
        whole.set_title(f"{size_label(size)} sample")
        # An end beyond the grid runs off the panel.
        ends = floats(fit.reference_range["estimate"])
        ends = np.where(np.isnan(ends), [truth.potassium[0], truth.potassium[-1]], ends)
        close.plot(ends, [0.83] * 2, color=method_colour("hl11"), linewidth=2.5, solid_capstyle="butt")
        close.plot(truth.reference_range, [0.80] * 2, color=TRUTH["color"], linewidth=2.5, solid_capstyle="butt")
        close.set(xlim=(2.8, 5.4), ylim=(0.77, 1.4), xlabel=POTASSIUM)
    panels[0, 0].set_ylabel(RISK)
    panels[1, 0].set_ylabel("The same, close up")
    caption = (
        "The model has patient and facility effects. Bands are pointwise 95% confidence intervals. Grey lines mark "
        "relative risks of 0.9 and 1.1, and the bars at the bottom are the estimated and the true range within them."
    )
    return looks.finish(figure, folder, "8", "Potassium and death, by size of sample", caption)


def _curve(panel: "Axes", findings: Findings, fit: Estimates, method: str) -> None:
    grid, colour = findings.truth.potassium, method_colour(method)
    ratio, lower, upper = (floats(fit.curve[line]) for line in ("ratio", "lower", "upper"))
    panel.fill_between(grid, lower, upper, color=colour, alpha=0.18, linewidth=0)
    panel.plot(grid, ratio, color=colour, linewidth=1.3, label=method_label(method))


def _whole_curve_axes(panel: "Axes", findings: Findings) -> None:
    """Fixed limits: a small sample's interval at the extremes would flatten every curve."""
    grid = findings.truth.potassium
    panel.set(yscale="log", ylim=(0.4, 8), xlim=(grid[0], grid[-1]))
