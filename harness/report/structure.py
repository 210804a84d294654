"""Figures S1 to S3: what the simulated data sets look like."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from harness.report import scales
from harness.report.parts import Plate
from harness.report.sheet import LINE, SMALL, Panel, Sheet
from harness.report.strips import band, label_room, pages, spreads
from harness.report.study import Study
from harness.report.style import MUTED
from harness.summary.text import number
from hlik.model import Floats

COLOUR = "#56708a"  # belongs to no method
POOLED = "The paper's scenarios are pooled over outcomes, which do not affect the visits."
HISTOGRAMS = [
    (
        Plate(
            "figureS1_patients",
            "Figure S1. Visits and facilities per patient",
            f"Distributions over the patients of all data sets, each scaled to its own peak. {POOLED} "
            "The paper gives a median (IQR) of 5 (4) visits, and of 1 (0), 1 (1) and 4 (3) facilities.",
        ),
        {"visits_per_patient": "Visits per patient", "facilities_per_patient": "Facilities per patient"},
    ),
    (
        Plate(
            "figureS2_facilities",
            "Figure S2. Visits and patients per facility",
            f"Distributions over the facilities of all data sets, each scaled to its own peak. {POOLED} "
            "The paper gives about 100 visits, and a median (IQR) of 20 (5.75), 28 (7.75) and 94 (28.5) patients.",
        ),
        {"visits_per_facility": "Visits per facility", "patients_per_facility": "Patients per facility"},
    ),
]
EVENTS = Plate(
    "figureS3_events",
    "Figure S3. Event rates",
    "Events per visit in each data set: median, quartiles, and 5th to 95th percentile. The axis is logarithmic above "
    "0.001. On the right are the median number of events and the share of data sets with none. The paper has most "
    "Poisson data sets below 0.10 and the binary ones below 0.015.",
)


def figures(study: Study) -> Iterator[tuple[Plate, Sheet]]:
    table, scenarios = study.tables.structure, study.scenarios
    scenarios = scenarios[scenarios.index.isin(table.scenario)]
    designs = (scenarios["size"] + ", " + scenarios.series).where(scenarios.paper, scenarios.index.to_series())
    by_design = table.groupby([table.scenario.map(designs), "quantity", "value"])["count"].sum()
    # Other scenarios go on pages of their own, where they cannot stretch the axes of the paper's.
    runs = [run for own in (scenarios.paper, ~scenarios.paper) for run in pages(list(designs[own].unique()), 30)]
    for plate, quantities in HISTOGRAMS:
        for page, rows in enumerate(runs):
            yield plate.on_page(page), _histograms(plate.on_page(page).title, list(rows), quantities, by_design)
    by_scenario = table.set_index(["scenario", "quantity", "value"])["count"]
    for page, rows in enumerate(pages(list(scenarios.index), 50)):
        yield EVENTS.on_page(page), _event_rates(list(rows), by_scenario)


def _quantiles(counts: pd.Series, shares: list[float]) -> Floats:
    """Of values that occur `counts` times."""
    return np.quantile(counts.index.to_numpy(), shares, weights=counts.to_numpy(), method="inverted_cdf")


def _histograms(title: str, rows: list[str], quantities: dict[str, str], counts: pd.Series) -> Sheet:
    columns = []
    for quantity, name in quantities.items():
        ends = np.array([_quantiles(counts[row, quantity], [0.001, 0.999]) for row in rows])
        low, high = ends.min() - 0.5, ends.max() + 0.5
        columns.append((name, scales.linear(low, high) if high < 30 else scales.logarithmic([low, high])))
    sheet = Sheet()
    sheet.heading(title, 9)
    drawn = band(sheet, {row: row for row in rows}, columns, left=label_room(rows, 2.2), row_height=0.27, note_room=0.7)
    for quantity, panel in zip(quantities, drawn.panels, strict=True):
        sheet.text(panel.right + 0.05, panel.top - LINE / 2, "Median (IQR)", size=SMALL, color=MUTED)
        for row in rows:
            _histogram(
                sheet, panel, drawn.y(row) + drawn.row_height / 2, 0.88 * drawn.row_height, counts[row, quantity]
            )
            q25, median, q75 = _quantiles(counts[row, quantity], [0.25, 0.5, 0.75])
            sheet.text(panel.right + 0.05, drawn.y(row), f"{number(median)} ({number(q75 - q25)})", size=6.5)
    return sheet


def _histogram(sheet: Sheet, panel: Panel, base: float, height: float, counts: pd.Series) -> None:
    """Bars of whole numbers, merged where they would be too thin to see."""
    edges = np.unique(np.round(np.geomspace(panel.scale.low + 0.5, panel.scale.high + 0.5, 110))) - 0.5
    xs = panel.x(edges)
    density = np.histogram(counts.index, edges, weights=counts)[0] / np.diff(edges)
    for left, right, bar in zip(xs[:-1], xs[1:], height * density / density.max(), strict=True):
        if bar > 0.002:
            space = 0.01 if right - left > 0.06 else 0
            sheet.box(left + space, base - bar, right - space, base, COLOUR)


def _event_rates(rows: list[str], counts: pd.Series) -> Sheet:
    boxes = [_quantiles(counts[row, "event_rate"], [0.05, 0.25, 0.5, 0.75, 0.95]) for row in rows]
    marks = pd.DataFrame(boxes, columns=["low", "q25", "value", "q75", "high"]).assign(row=rows, lane=0, colour=COLOUR)
    sheet = Sheet()
    sheet.heading(EVENTS.title, 9)
    column = ("Events per visit", scales.log_from_zero(marks.high, knee=0.001))
    drawn = band(
        sheet, {row: row for row in rows}, [column], left=label_room(rows, 2.6), row_height=0.15, note_room=1.3
    )
    panel = drawn.panels[0]
    spreads(sheet, drawn, panel, marks, 1)
    for x, heading in ((0.7, "Median events"), (1.3, "No events")):
        sheet.text(panel.right + x, panel.top - LINE / 2, heading, "right", SMALL, color=MUTED)
    for row in rows:
        events = counts[row, "events"]
        sheet.text(panel.right + 0.7, drawn.y(row), number(_quantiles(events, [0.5])[0]), "right", 6.5)
        sheet.text(panel.right + 1.3, drawn.y(row), f"{events.get(0.0, 0) / events.sum():.1%}", "right", 6.5)
    return sheet
