"""Figures that the paper does not have: coverage, fit outcomes, and accuracy against time."""

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from harness.paper.coverage import by_kind, explained, series
from harness.paper.figures import crossings
from harness.paper.study import QUANTITIES, PaperStudy, within
from harness.report import scales
from harness.report.canvas import BAR, EDGE, LINE, SMALL, Canvas
from harness.report.comparison import ratio_marks
from harness.report.parts import FigureFile
from harness.report.row_panels import band, highlight, label_room, method_labels, nominal_band, rule_at, spreads
from harness.report.style import MUTED
from harness.summary.ranking import rank
from harness.summary.study import GROUP_TITLES
from harness.summary.tables import COUNTED, STATUSES
from harness.summary.text import span

# Quiet shades for fits that count, and strong ones for those that do not.
STATUS_COLOURS = dict(
    zip(STATUSES, ["#c3ced9", "#8497ab", "#f0d442", "#e8743b", "#3b3b3b", "#7b5cc4", "#b0173a", "#e79ac4"], strict=True)
)
LARGEST_RATIO = 1000


def coverage(study: PaperStudy, folder: Path) -> Iterator[FigureFile]:
    """A figure for each comparison, with a band for each size and a row for each kind of interval and method."""
    tables = [(found, by_kind(study, found.study)) for found in study.comparisons]
    for page, (comparison, rows) in enumerate((found, rows) for found, rows in tables if len(rows)):
        members = comparison.study.scenarios
        rows = within(rows, members).assign(value=100 * rows.value, row=rows.kind + "/" + rows.method)
        canvas, title = Canvas(), f"Coverage of 95% intervals (%), by kind. {comparison.title}"
        canvas.heading(title, 9)
        crossings.legend(canvas, rows.crossing)
        left = label_room(_row_labels(study, rows).values(), most=1.6)
        for size in members["size"][members.index.isin(rows.scenario)].unique():
            found = rows[rows["size"] == size]
            canvas.heading(size.capitalize(), 7.5)
            columns = [(name, scales.linear(0, 100)) for name in QUANTITIES]
            drawn = band(canvas, _row_labels(study, found), columns, left=left, row_height=crossings.ROW_HEIGHT)
            highlight(canvas, drawn, [row for row in drawn.rows if row.partition("/")[2] in study.newcomers])
            for quantity, panel in zip(QUANTITIES, drawn.panels, strict=True):
                nominal_band(canvas, panel, found.n.max())
                crossings.draw(canvas, study, drawn, panel, found[found.quantity == quantity])
            for above, below in pairwise(drawn.rows):
                if above.partition("/")[0] != below.partition("/")[0]:
                    y = drawn.y(below) - drawn.row_height / 2
                    canvas.line((EDGE, y), (drawn.panels[-1].right, y))
        caption = (
            f"A mark for each scenario, from n = {span(rows.n, '{:,}'.format)} fits, averaged over the coefficients or "
            "the levels. The green band is 95% ± 1.96 Monte Carlo SE for one parameter. A σ at zero has no Wald "
            f"interval and counts as a miss, as do its random effects. {explained(rows.kind)}"
        )
        yield canvas.save(folder, FigureFile("coverage" + (f"_{page + 1}" if page else ""), title, caption))


def _row_labels(study: PaperStudy, rows: pd.DataFrame) -> dict[str, str]:
    labels = method_labels(study, rows.method)
    return {f"{kind}/{method}": f"{labels[method]}, {kind}" for kind, method in series(study, rows)}


def outcomes(study: PaperStudy, folder: Path) -> FigureFile:
    canvas, title, seen = Canvas(), "Fit outcomes (%)", set(study.tables.status.status)
    canvas.heading(title, 9)
    canvas.legend((name.replace("_", " "), BAR, colour) for name, colour in STATUS_COLOURS.items() if name in seen)
    left = label_room(method_labels(study, study.methods).values())
    for comparison in study.comparisons:
        members = comparison.study.scenarios
        found, sizes = within(comparison.study.tables.status, members), members["size"].unique()
        canvas.heading(comparison.title, 7.5)
        columns = [(size, scales.linear(0, 100)) for size in sizes]
        drawn = band(canvas, method_labels(study, found.method), columns, left=left, note_room=0.5)
        for size, panel in zip(sizes, drawn.panels, strict=True):
            canvas.text(panel.right + 0.02, panel.top - LINE / 2, "Left out", size=SMALL, color=MUTED)
            counts = found[found["size"] == size].groupby(["method", "status"])["count"].sum().unstack()
            for method, row in counts.reindex(columns=list(STATUSES)).fillna(0).iterrows():
                y, edges = drawn.y(method), panel.x(100 * np.append(0, row.cumsum()) / row.sum())
                for start, end, colour in zip(edges[:-1], edges[1:], STATUS_COLOURS.values(), strict=True):
                    if end > start:
                        canvas.box(start, y - 0.045, end, y + 0.045, colour)
                note = f"{row.drop(list(COUNTED)).sum():,.0f} of {row.sum():,.0f}"
                canvas.text(panel.right + 0.02, y, note, size=SMALL, color=MUTED)
    caption = (
        "How the fits ended, pooled over crossings. Converged fits and boundary fits (a variance at zero) enter the "
        "measures. The numbers beside a bar count the others, which are left out."
    )
    return canvas.save(folder, FigureFile("fit_outcomes", title, caption))


def accuracy_and_time(study: PaperStudy, folder: Path) -> Iterator[FigureFile]:
    """Methods from the fastest to the slowest, with their MSE beside their time."""
    canvas, title = Canvas(), "Accuracy against time (all on log scales)"
    canvas.heading(title, 9)
    left, fits = label_room(method_labels(study, study.methods).values()), []
    for comparison in study.comparisons:
        rankings = {group: rank(comparison.study, group) for group in GROUP_TITLES}
        if not (rankings := {group: ranking for group, ranking in rankings.items() if len(ranking)}):
            continue
        timing = comparison.study.tables.timing
        seconds = np.exp(np.log(timing.median_seconds.clip(lower=1e-6)).groupby(timing.method).mean()).sort_values()
        marks, columns = [pd.DataFrame({"value": seconds})], [("Seconds per fit", scales.logarithmic(seconds))]
        for group, ranking in rankings.items():
            marks.append(ratios := ratio_marks(ranking))
            kept = ratios.value[ratios.value <= LARGEST_RATIO]
            columns.append((f"MSE ratio: {GROUP_TITLES[group].lower()}", scales.logarithmic([kept / 1.2, kept * 1.2])))
            fits += list(ranking.n)
        labels = method_labels(study, seconds.index)
        canvas.heading(comparison.title, 7.5)
        gutters = [place for place, found in enumerate(marks) if place and found.value.max() > LARGEST_RATIO]
        drawn = band(canvas, {method: labels[method] for method in seconds.index}, columns, left=left, gutters=gutters)
        highlight(canvas, drawn, study.newcomers)
        for panel, found in zip(drawn.panels, marks, strict=True):
            spreads(canvas, drawn, panel, found.assign(row=found.index, colour=found.index.map(study.colour)))
        for panel in drawn.panels[1:]:
            rule_at(canvas, panel, 1)
    if fits:
        caption = (
            "Methods run from the fastest to the slowest, by the geometric mean over scenarios of their median time. "
            "The MSE ratios are those of the ranking, against the reference method, with 95% Monte Carlo intervals "
            f"from n = {span(fits, '{:,}'.format)} data sets. Further left is better in every panel. An arrow is a "
            f"ratio above {LARGEST_RATIO:,}."
        )
        caption += " PAGH's time includes its profile intervals." if "pagh" in study.methods else ""
        yield canvas.save(folder, FigureFile("accuracy_time", title, caption))
