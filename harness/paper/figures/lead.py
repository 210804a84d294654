"""The figure that opens the page: the intercept's signed bias and coverage, for four methods on one scenario."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from harness.paper.study import PaperStudy
from harness.report import scales
from harness.report.canvas import Canvas
from harness.report.parts import FigureFile
from harness.report.row_panels import band, method_labels, rule_at
from harness.report.style import LEAD_WIDTH, MUTED
from harness.summary.text import number, percent, span, with_error

SCENARIOS = ("morevar-partcrossed-1000", "morevar-nested-1000", "morevar-morecrossed-1000")  # the first that was run
PAPERS = {"hl01": "glmmTMB's REML", "hl11": "the paper's method", "agh1": "R's default"}
OURS = {"pagh": "added here", "agh25": "added here"}  # the first that was run


@dataclass(frozen=True, eq=False)
class Example:
    """`bias` and `coverage` have the intercept's `value`, `mcse` and `n` by method."""

    scenario: str
    truth: float
    bias: pd.DataFrame
    coverage: pd.DataFrame


def example(study: PaperStudy) -> Example | None:
    """None unless one of `SCENARIOS` has results of the paper's three methods."""
    for scenario in SCENARIOS:
        rows = study.intercept(scenario, PAPERS | OURS)
        has = [method for method in PAPERS | OURS if ("coverage", method) in rows.index]
        if set(PAPERS) <= set(has):
            truth = study.results.manifest["scenarios"][scenario]["intercept"]
            return Example(scenario, truth, *(rows.loc[name].loc[has[:4]] for name in ("bias", "coverage")))
    return None


def figure(study: PaperStudy, found: Example, folder: Path) -> FigureFile:
    bias, coverage, labels = found.bias.value, found.coverage.value, method_labels(study, found.bias.index)
    title = "With rare binary events, the method decides the intercept"
    if bias.max() - bias.min() < 10 * found.bias.mcse.max():
        title = "The intercept's bias and coverage with rare binary events"
    canvas = Canvas(LEAD_WIDTH)
    canvas.heading(title, 8)
    room = 0.45 * (max(bias.max(), 0) - min(bias.min(), 0))  # for the numbers
    columns = [
        (f"Bias (true value {number(found.truth)})", scales.spanning(bias.min() - room, bias.max() + room, 0)),
        ("Coverage of 95% intervals", scales.linear(0, 100)),
    ]
    drawn = band(canvas, dict.fromkeys(bias.index, ""), columns, left=1.08, row_height=0.42)
    rule_at(canvas, drawn.panels[0], 0)
    rule_at(canvas, drawn.panels[1], 95)
    for method in bias.index:
        y = drawn.y(method)
        canvas.text(1.02, y - 0.06, labels[method], "right", 8, weight="bold")
        canvas.text(1.02, y + 0.08, (PAPERS | OURS)[method], "right", 6.5, color=MUTED)
        values = round(bias[method], 2), 100 * coverage[method]
        texts = f"{values[0] + 0.0:+.2f}".replace("-", "−").replace("+0.00", "0.00"), f"{percent(coverage[method])}%"
        for panel, value, text in zip(drawn.panels, values, texts, strict=True):
            zero, end = panel.x([0, value])
            canvas.box(min(zero, end), y - 0.11, max(zero, end), y + 0.11, study.colour(method))
            if panel is drawn.panels[1] and value > 55:
                canvas.text(end - 0.04, y, text, "right", 8, color="white", weight="bold")
            else:
                canvas.text(end + (0.04 if value >= 0 else -0.04), y, text, "left" if value >= 0 else "right", 8)
    errors = with_error(0, found.bias.mcse.max()).partition("± ")[2]
    caption = (
        f"The scenario {found.scenario}, with n = {span(found.bias.n, '{:,}'.format)} fits for each method. Monte "
        f"Carlo SEs are at most {errors} for bias and {percent(found.coverage.mcse.max())} points for coverage."
    )
    return canvas.save(folder, FigureFile("lead", title, caption))
