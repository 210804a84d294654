"""The figure that opens the page: the intercept's signed bias and coverage, for four methods on one scenario."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from harness.paper import coverage
from harness.paper.coverage import PROFILE, WALD
from harness.paper.study import PaperStudy
from harness.report import scales
from harness.report.canvas import Canvas, Panel
from harness.report.parts import FigureFile
from harness.report.row_panels import band, method_labels, rule_at
from harness.report.style import LEAD_WIDTH, MUTED
from harness.summary.text import number, percent, span, with_error

SCENARIOS = ("morevar-partcrossed-1000", "morevar-nested-1000", "morevar-morecrossed-1000")  # the first that was run
PAPERS = {"hl01": "glmmTMB's REML", "hl11": "the paper's method", "agh1": "R's default"}
OURS = {"pagh": "added here", "agh25": "added here"}  # the first that was run
NO_PROFILE = "HL(0,1) has no profile of its own, since its coefficients maximize no likelihood of the data."


@dataclass(frozen=True, eq=False)
class Example:
    """The intercept on data sets that all its methods were given. Each table has `value`, `mcse` and `n` by method.

    `coverage` has one for Wald intervals, and one for profile intervals if two methods or more have them.
    """

    scenario: str
    truth: float
    bias: pd.DataFrame
    mse: pd.DataFrame
    coverage: dict[str, pd.DataFrame]


def example(study: PaperStudy) -> Example | None:
    """None unless one of `SCENARIOS` has results of the paper's three methods."""
    for scenario in SCENARIOS:
        part = study.only([scenario])
        methods = [method for method in PAPERS | OURS if method in part.methods][:4]
        if not set(PAPERS) <= set(methods):
            continue
        compared = part.matched(methods)
        covered = coverage.by_kind(part, compared).query("quantity == 'Fixed effects'")
        wald, profile = (covered[covered.kind == kind].set_index("method") for kind in (WALD, PROFILE))
        if set(PAPERS) <= set(wald.index):
            shown = [method for method in methods if method in wald.index]
            rows = compared.tables.summary.query("parameter == '(Intercept)'").set_index(["measure", "method"])
            kinds = {WALD: wald} | ({PROFILE: profile} if len(profile) > 1 else {})
            truth = study.results.manifest["scenarios"][scenario]["intercept"]
            return Example(scenario, truth, rows.loc["bias"].loc[shown], rows.loc["mse"].loc[shown], kinds)
    return None


def figure(study: PaperStudy, found: Example, folder: Path) -> FigureFile:
    bias, labels = found.bias.value, method_labels(study, found.bias.index)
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
    left, right = drawn.panels
    rule_at(canvas, left, 0)
    rule_at(canvas, right, 95)
    for method, value in bias.round(2).items():
        y, colour = drawn.y(method), study.colour(method)
        canvas.text(1.02, y - 0.06, labels[method], "right", 8, weight="bold")
        canvas.text(1.02, y + 0.08, (PAPERS | OURS)[method], "right", 6.5, color=MUTED)
        zero, end = left.x([0, value])
        canvas.box(min(zero, end), y - 0.11, max(zero, end), y + 0.11, colour)
        text = f"{value + 0.0:+.2f}".replace("-", "−").replace("+0.00", "0.00")
        canvas.text(end + (0.04 if value >= 0 else -0.04), y, text, "left" if value >= 0 else "right", 8)
        for lane, (kind, rows) in enumerate(found.coverage.items()):
            y = drawn.y(method, lane, len(found.coverage))
            if method in rows.index:
                _coverage_bar(canvas, right, y, kind, rows.value[method], colour)
            else:
                canvas.text(float(right.x(0)) + 0.04, y, f"no {kind}", size=6.5, color=MUTED)
    errors = with_error(0, found.bias.mcse.max()).partition("± ")[2]
    largest = max(rows.mcse.max() for rows in found.coverage.values())
    caption = (
        f"The scenario {found.scenario}, with n = {span(found.bias.n, '{:,}'.format)} fits for each method, on the "
        f"same data sets. Monte Carlo SEs are at most {errors} for bias and {percent(largest)} points for coverage."
    )
    caption += f" {NO_PROFILE}" if PROFILE in found.coverage else ""
    return canvas.save(folder, FigureFile("lead", title, caption))


def _coverage_bar(canvas: Canvas, panel: Panel, y: float, kind: str, share: float, colour: str) -> None:
    zero, end = panel.x([0, 100 * share])
    canvas.box(zero, y - 0.08, end, y + 0.08, colour)
    text = f"{kind} {percent(share)}%"
    if share > 0.55:
        canvas.text(zero + 0.04, y, text, size=6.5, color="white", weight="bold")
    else:
        canvas.text(end + 0.04, y, text, size=6.5)
