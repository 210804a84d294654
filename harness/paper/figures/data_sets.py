"""Figures S1 to S3: what the simulated data sets look like."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from harness.paper.study import CROSSINGS, PAPER_TOPICS, PaperStudy
from harness.report import scales
from harness.report.canvas import LINE, SMALL, Canvas, Panel
from harness.report.parts import FigureFile
from harness.report.row_panels import band, label_room, spreads
from harness.report.style import MUTED
from harness.summary.text import number
from hlik.arrays import Floats

COLOUR = "#56708a"  # belongs to no method
POOLED = "The scenarios are pooled over outcomes, which do not affect the visits."
HISTOGRAMS = [
    (
        FigureFile(
            "figureS1_patients",
            "Figure S1. Visits and facilities per patient",
            f"Distributions over the patients of all data sets, each scaled to its own peak. {POOLED} "
            "The paper gives a median (IQR) of 5 (4) visits, and of 1 (0), 1 (1) and 4 (3) facilities.",
        ),
        {"visits_per_patient": "Visits per patient", "facilities_per_patient": "Facilities per patient"},
    ),
    (
        FigureFile(
            "figureS2_facilities",
            "Figure S2. Visits and patients per facility",
            f"Distributions over the facilities of all data sets, each scaled to its own peak. {POOLED} "
            "The paper gives about 100 visits, and a median (IQR) of 20 (5.75), 28 (7.75) and 94 (28.5) patients.",
        ),
        {"visits_per_facility": "Visits per facility", "patients_per_facility": "Patients per facility"},
    ),
]
EVENTS = FigureFile(
    "figureS3_events",
    "Figure S3. Event rates",
    "Events per visit in each data set: median, quartiles, and 5th to 95th percentile. "
    "On the right are the median number of events and the share of data sets with none. The paper has most "
    "Poisson data sets below 0.10 and the binary ones below 0.015.",
)


def figures(study: PaperStudy, folder: Path) -> Iterator[FigureFile]:
    table, scenarios = study.tables.structure, study.scenarios
    scenarios = scenarios[scenarios.index.isin(table.scenario)]
    papers = scenarios[scenarios.topic.isin(PAPER_TOPICS)]
    if len(papers):
        designs = (papers["size"] + ", " + papers.crossing.map(CROSSINGS))[
            papers.patients.sort_values(kind="stable").index
        ]
        by_design = table.groupby([table.scenario.map(designs), "quantity", "value"])["count"].sum()
        for file, quantities in HISTOGRAMS:
            yield _histograms(file.title, list(designs.unique()), quantities, by_design).save(folder, file)
    if len(scenarios):
        by_scenario = table.set_index(["scenario", "quantity", "value"])["count"]
        yield _event_rates(list(scenarios.index), by_scenario).save(folder, EVENTS)


def weighted_quantiles(counts: pd.Series, shares: list[float]) -> Floats:
    """Of values that occur `counts` times."""
    return np.quantile(counts.index.to_numpy(), shares, weights=counts.to_numpy(), method="inverted_cdf")


def _histograms(title: str, rows: list[str], quantities: dict[str, str], counts: pd.Series) -> Canvas:
    columns = []
    for quantity, name in quantities.items():
        ends = np.array([weighted_quantiles(counts[row, quantity], [0.001, 0.999]) for row in rows])
        low, high = ends.min() - 0.5, ends.max() + 0.5
        wide = high >= 30
        columns.append(
            (f"{name} (log scale)", scales.logarithmic([low, high])) if wide else (name, scales.linear(low, high))
        )
    canvas = Canvas()
    canvas.heading(title, 9)
    drawn = band(
        canvas, {row: row for row in rows}, columns, left=label_room(rows, 2.2), row_height=0.27, note_room=0.7
    )
    for quantity, panel in zip(quantities, drawn.panels, strict=True):
        canvas.text(panel.right + 0.05, panel.top - LINE / 2, "Median (IQR)", size=SMALL, color=MUTED)
        for row in rows:
            _histogram(
                canvas, panel, drawn.y(row) + drawn.row_height / 2, 0.88 * drawn.row_height, counts[row, quantity]
            )
            q25, median, q75 = weighted_quantiles(counts[row, quantity], [0.25, 0.5, 0.75])
            canvas.text(panel.right + 0.05, drawn.y(row), f"{number(median)} ({number(q75 - q25)})", size=6.5)
    return canvas


def _histogram(canvas: Canvas, panel: Panel, base: float, height: float, counts: pd.Series) -> None:
    """Bars of whole numbers, merged where they would be too thin to see."""
    edges = np.unique(np.round(np.geomspace(panel.scale.low + 0.5, panel.scale.high + 0.5, 110))) - 0.5
    xs = panel.x(edges)
    density = np.histogram(counts.index, edges, weights=counts)[0] / np.diff(edges)
    for left, right, bar in zip(xs[:-1], xs[1:], height * density / density.max(), strict=True):
        if bar > 0.002:
            space = 0.01 if right - left > 0.06 else 0
            canvas.box(left + space, base - bar, right - space, base, COLOUR)


def _event_rates(rows: list[str], counts: pd.Series) -> Canvas:
    boxes = [weighted_quantiles(counts[row, "event_rate"], [0.05, 0.25, 0.5, 0.75, 0.95]) for row in rows]
    marks = pd.DataFrame(boxes, columns=["low", "q25", "value", "q75", "high"]).assign(row=rows, colour=COLOUR)
    canvas = Canvas()
    canvas.heading(EVENTS.title, 9)
    column = ("Events per visit (log scale above 0.001)", scales.log_from_zero(marks.high, knee=0.001))
    drawn = band(
        canvas, {row: row for row in rows}, [column], left=label_room(rows, 2.6), row_height=0.15, note_room=1.3
    )
    panel = drawn.panels[0]
    spreads(canvas, drawn, panel, marks)
    for x, heading in ((0.7, "Median events"), (1.3, "No events")):
        canvas.text(panel.right + x, panel.top - LINE / 2, heading, "right", SMALL, color=MUTED)
    for row in rows:
        events = counts[row, "events"]
        canvas.text(panel.right + 0.7, drawn.y(row), number(weighted_quantiles(events, [0.5])[0]), "right", 6.5)
        canvas.text(panel.right + 1.3, drawn.y(row), f"{events.get(0.0, 0) / events.sum():.1%}", "right", 6.5)
    return canvas
