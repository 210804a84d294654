"""One parameter's measures across the design: the power curve, each factor in turn, and the nested-loop plot."""

from pathlib import Path

import numpy as np
import pandas as pd

from harness.report import scales
from harness.report.canvas import EDGE, LINE, SMALL, Canvas, shorten
from harness.report.charts import AXIS_ROOM, Chart, axis_title, is_numeric, level_places, measure_scale
from harness.report.measure_names import shown_measures
from harness.report.parts import FigureFile
from harness.report.row_panels import POOLED, method_labels, with_interval
from harness.report.style import LEAD_WIDTH, MUTED, PAGE_WIDTH
from harness.summary.pooling import pool, shared
from harness.summary.study import Parameter, Study
from harness.summary.text import level_text, span

GAP = 0.12
BARS = "Bars are 95% Monte Carlo intervals."
# For the levels of a factor, which are ordered: from viridis.
LEVEL_COLOURS = ("#440154", "#414487", "#2a788e", "#22a884", "#7ad151", "#d8c616")
LOOPED = ("bias", "mse", "coverage", "rejection")


def replicates(rows: pd.DataFrame) -> str:
    return f"n = {span(rows.n, '{:,}'.format)} replicates in each scenario."


def power_curve(study: Study, parameter: Parameter, folder: Path, name: str) -> FigureFile:
    """A line for each method or, if there is only one, for each level of a second factor; a panel for the rest."""
    rows = study.measures(parameter).query("measure == 'rejection'")
    levels, texts = study.levels, study.levels.map(level_text)
    truth = rows.groupby("scenario").truth.first()

    def suitability(factor: str) -> tuple[bool, int, bool]:
        sets_truth = truth.groupby(texts[factor]).nunique().max() == 1
        return is_numeric(levels[factor]), levels[factor].nunique(), not sets_truth

    along, *others = sorted(study.factors, key=suitability, reverse=True)
    labels = method_labels(study, rows.method)
    title, line = f"Power to detect {parameter}", rows.method
    lines = {method: (label, study.colour(method)) for method, label in labels.items()}
    if len(labels) == 1:
        title += f", with {next(iter(labels.values()))}"
        if others and len(values := level_places(levels[others[0]])) <= len(LEVEL_COLOURS):
            factor = others.pop(0)
            shades = np.linspace(0, max(len(values) - 1, 4), len(values)).round().astype(int)
            lines = {text: (f"{factor} = {text}", LEVEL_COLOURS[k]) for text, k in zip(values, shades, strict=True)}
            line = rows.scenario.map(texts[factor])
    panel_of = {scenario: ", ".join(f"{key} = {row[key]}" for key in others) for scenario, row in texts.iterrows()}
    places = level_places(levels[along])
    marks = with_interval(rows, 100).assign(
        line=line, panel=rows.scenario.map(panel_of), place=rows.scenario.map(texts[along]).map(places)
    )
    panels = list(dict.fromkeys(panel_of.values()))

    canvas = Canvas(LEAD_WIDTH if len(panels) <= 4 else PAGE_WIDTH)
    canvas.heading(title, 9)
    if len(lines) > 1:
        canvas.legend((label, POOLED, colour) for label, colour in lines.values())
    columns = {1: 1, 2: 2, 3: 3, 4: 2}.get(len(panels), 4)
    pitch, height = (canvas.width - 2 * EDGE - AXIS_ROOM + GAP) / columns, 1.9 if len(panels) <= columns else 1.2
    for number, panel in enumerate(panels):
        column, top = number % columns, canvas.y + (LINE if others else 0)
        chart = Chart(canvas, EDGE + AXIS_ROOM + column * pitch, top, pitch - GAP, height, scales.linear(0, 100))
        chart.frame(None if column else "Rejection rate (%)")
        chart.label_levels(places, axis_title(along, levels[along]))
        chart.rule(80)
        chart.rule(5)
        if panel:
            chart.heading(panel)
        for place, (key, (_, colour)) in enumerate(lines.items()):
            chart.series(marks[(marks.panel == panel) & (marks.line == key)], colour, place, len(lines))
        if column == columns - 1 or number == len(panels) - 1:
            canvas.y = chart.bottom + 0.3
    caption = "The share of fits that reject zero at the 5% level, with lines at 80% and 5%."
    caption += " Where the true value is zero, this is the type I error." if (truth == 0).any() else ""
    return canvas.save(folder, FigureFile(name, title, f"{caption} {BARS} {replicates(rows)}"))


def by_factor(study: Study, parameter: Parameter, folder: Path, name: str) -> FigureFile:
    """Each measure against each factor. With one or two factors, several measures share a row of the page."""
    rows = study.measures(parameter)
    labels, texts, factors = method_labels(study, rows.method), study.levels.map(level_text), study.factors
    places = {factor: level_places(study.levels[factor]) for factor in factors}
    common = {measure: shared(found) for measure, found in rows.groupby("measure")}
    measures = {key: shown for key, shown in shown_measures(rows, without=("rejection",)).items() if len(common[key])}

    canvas, title = Canvas(), f"{parameter} by design factor"
    canvas.heading(title, 9)
    canvas.legend((label, POOLED, study.colour(method)) for method, label in labels.items())
    abreast = {1: 3, 2: 2}.get(len(factors), 1)
    room = (canvas.width - EDGE) / abreast
    pitch = (room - AXIS_ROOM) / len(factors)
    for number, (measure, shown) in enumerate(measures.items()):
        found = pd.concat(
            common[measure].assign(factor=factor, place=common[measure].scenario.map(texts[factor]).map(places[factor]))
            for factor in factors
        )
        marks = with_interval(pool(found, ["factor", "method", "place"]), shown.unit).reset_index()
        scale, left = measure_scale(marks, shown), EDGE + AXIS_ROOM + number % abreast * room
        for column, factor in enumerate(factors):
            chart = Chart(canvas, left + column * pitch, canvas.y, pitch - GAP, 1.0, scale)
            chart.frame(None if column else shown.title)
            chart.label_levels(places[factor], axis_title(factor, study.levels[factor]))
            chart.rule(shown.target)
            for place, method in enumerate(labels):
                own = marks[(marks.factor == factor) & (marks.method == method)]
                chart.series(own, study.colour(method), place, len(labels))
        if number % abreast == abreast - 1 or number == len(measures) - 1:
            canvas.y += 1.36
    caption = "Each point is a mean over the other factors. " if len(factors) > 1 else ""
    caption += "Only scenarios in which every method has a value are used. " if len(labels) > 1 else ""
    return canvas.save(folder, FigureFile(name, title, f"{caption}{BARS} {replicates(rows)}"))


def nested_loop(study: Study, parameter: Parameter, folder: Path, name: str) -> FigureFile:
    """Every scenario side by side, in the order of nested loops over the factors (Rücker and Schwarzer, 2014)."""
    rows = study.measures(parameter)
    labels, texts = method_labels(study, rows.method), study.levels.map(level_text)
    levels = {factor: list(level_places(study.levels[factor])) for factor in study.factors}
    ranks = pd.DataFrame({factor: texts[factor].map(found.index) for factor, found in levels.items()})
    ranks = ranks.sort_values(study.factors)
    edges = np.linspace(0, 1, len(ranks) + 1).repeat(2)[1:-1]

    canvas, title = Canvas(), f"{parameter} in every scenario: nested-loop plot"
    canvas.heading(title, 9)
    canvas.legend((label, POOLED, study.colour(method)) for method, label in labels.items())
    left = EDGE + AXIS_ROOM
    width = canvas.width - EDGE - left
    for measure, shown in shown_measures(rows[rows.measure.isin(LOOPED)]).items():
        values = shown.unit * rows[rows.measure == measure].pivot(index="scenario", columns="method", values="value")
        marks = pd.DataFrame(dict.fromkeys(("low", "value", "high"), values.to_numpy().ravel()))
        chart = Chart(canvas, left, canvas.y, width, 0.9, measure_scale(marks, shown))
        chart.frame(shown.title)
        chart.rule(shown.target)
        for place, method in enumerate(study.in_order(values)):
            steps = values[method].reindex(ranks.index).to_numpy().repeat(2)
            aside = (place - (values.shape[1] - 1) / 2) * 0.02 / values.shape[1]  # so that equal lines all show
            canvas.curve(chart.x(edges) + aside, chart.y(steps) + aside, study.colour(method), 0.8)
        canvas.y = chart.bottom + GAP
    for factor, found in levels.items():
        legend = shorten(f"{factor}, from the lowest step up: {', '.join(found)}", width, SMALL + 0.5)
        canvas.text(left, canvas.y + LINE / 2, legend, size=SMALL + 0.5)
        canvas.y += LINE + 0.22
        canvas.curve(left + width * edges, canvas.y - 0.2 * ranks[factor].repeat(2) / (len(found) - 1), MUTED, 0.8)
        canvas.y += 0.05
    caption = f"Each step is one scenario, and the grey steps beneath give its factors' levels. {replicates(rows)}"
    return canvas.save(folder, FigureFile(name, title, caption))
