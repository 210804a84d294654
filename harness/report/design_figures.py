"""One parameter's measures across the design: the power curve, each factor in turn, and the nested-loop plot."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from harness.report import scales
from harness.report.canvas import EDGE, LINE, SMALL, Canvas, shorten
from harness.report.charts import AXIS_ROOM, Chart, axis_title, is_numeric, level_places, measure_scale
from harness.report.headline import ENOUGH_POWER, power_title
from harness.report.labels import one_line
from harness.report.measure_names import shown_measures
from harness.report.parts import FigureFile
from harness.report.row_panels import POOLED, method_labels, with_interval
from harness.report.style import LEAD_WIDTH, MUTED, PAGE_WIDTH
from harness.summary.calibration import MARKS_NOTE, method_marks
from harness.summary.denominators import OF_ALL, OF_ALL_NOTE, leaves_out, with_all_data_sets
from harness.summary.pooling import pool, shared
from harness.summary.study import Parameter, Study
from harness.summary.text import level_text, span

GAP = 0.12
BARS = "Bars are 95% Monte Carlo intervals."
# For the levels of a factor, which are ordered: from viridis.
LEVEL_COLOURS = ("#440154", "#414487", "#2a788e", "#22a884", "#7ad151", "#d8c616")
LOOPED = ("bias", "mse", "coverage", "rejection", "rejection" + OF_ALL)


def replicates(rows: pd.DataFrame) -> str:
    return f"n = {span(rows.n, '{:,}'.format)} replicates in each scenario."


def flagged_labels(study: Study, parameter: Parameter, methods: Iterable[str]) -> tuple[dict[str, str], str]:
    """Labels with a mark on those of flagged methods, and what a caption must then say."""
    labels, marked = method_labels(study, methods), method_marks(study, parameter)
    shown = {method: marked[method] + label for method, label in labels.items()}
    return shown, f"{MARKS_NOTE} " * (shown != labels)


def power_curve(study: Study, parameter: Parameter, folder: Path, name: str) -> FigureFile:
    """A series for each method or, if there is only one, for each level of a second factor; a panel for the rest."""
    measures, hypothesis = with_all_data_sets(study, parameter), study.hypothesis(parameter)
    rows = measures[measures.measure.isin(["rejection", "rejection" + OF_ALL])]
    levels, texts = study.levels, study.levels.map(level_text)
    truth = rows.groupby("scenario").truth.first()

    def suitability(factor: str) -> tuple[bool, int, bool]:
        sets_truth = truth.groupby(texts[factor]).nunique().max() == 1
        return is_numeric(levels[factor]), levels[factor].nunique(), not sets_truth

    along, *others = sorted(study.factors, key=suitability, reverse=True)
    labels, flag_note = flagged_labels(study, parameter, rows.method)
    title, line = power_title(study, parameter), rows.method
    lines = {method: (label, study.colour(method)) for method, label in labels.items()}
    if len(labels) == 1:
        title += f", with {next(iter(labels.values()))}"
        if others and len(values := texts[others[0]].unique()) <= len(LEVEL_COLOURS):
            factor = others.pop(0)
            shades = np.linspace(0, max(len(values) - 1, 4), len(values)).round().astype(int)
            lines = {text: (f"{factor} = {text}", LEVEL_COLOURS[k]) for text, k in zip(values, shades, strict=True)}
            line = rows.scenario.map(texts[factor])
    panel_of = {
        scenario: "\n".join(one_line(f"{key} = {row[key]}") for key in others) for scenario, row in texts.iterrows()
    }
    places = level_places(levels[along])
    marks = with_interval(rows, 100).assign(
        line=line, panel=rows.scenario.map(panel_of), place=rows.scenario.map(texts[along]).map(places)
    )
    of_all = marks[marks.measure != "rejection"]
    counting = marks[(marks.measure == "rejection") & ~marks.duplicated(["scenario", "method", "n"], keep=False)]
    panels = list(dict.fromkeys(panel_of.values()))

    canvas = Canvas(LEAD_WIDTH if len(panels) <= 4 else PAGE_WIDTH)
    canvas.heading(title, 9)
    if len(lines) > 1:
        canvas.legend((label, POOLED, colour) for label, colour in lines.values())
    if leaves_out(rows, "rejection"):
        canvas.legend([("of all data sets", POOLED, MUTED), ("of the fits that count", POOLED, MUTED)], hollow=[1])
    columns = {1: 1, 2: 2, 3: 3, 4: 2}.get(len(panels), 4)
    pitch, height = (canvas.width - 2 * EDGE - AXIS_ROOM + GAP) / columns, 1.9 if len(panels) <= columns else 1.2
    for number, panel in enumerate(panels):
        column, top = number % columns, canvas.y + LINE * len(others)
        chart = Chart(canvas, EDGE + AXIS_ROOM + column * pitch, top, pitch - GAP, height, scales.linear(0, 100))
        chart.frame(None if column else "Rejection rate (%)")
        chart.label_levels(places, axis_title(along, levels[along]))
        chart.rule(100 * ENOUGH_POWER)
        chart.rule(100 * hypothesis.alpha)
        chart.heading(panel.splitlines())
        for place, (key, (_, colour)) in enumerate(lines.items()):
            filled, hollow = (found[(found.panel == panel) & (found.line == key)] for found in (of_all, counting))
            chart.series(hollow, colour, place, len(lines), joined=False, fill="white")
            chart.series(filled, colour, place, len(lines), joined=is_numeric(levels[along]))
        if column == columns - 1 or number == len(panels) - 1:
            canvas.y = chart.bottom + 0.3
    caption = f"The share of data sets on which the test rejects. It is {hypothesis}. "
    caption += f"The lines are at {ENOUGH_POWER:.0%} and at that level. "
    if any(map(hypothesis.holds, truth.dropna())):
        caption += "Where the null hypothesis is true, this is the type I error. "
    if leaves_out(rows, "rejection"):
        caption += "Where fits are left out, an open mark is the share of those that count. "
    return canvas.save(folder, FigureFile(name, title, f"{caption}{flag_note}{BARS} {replicates(of_all)}"))


def by_factor(study: Study, parameter: Parameter, folder: Path, name: str) -> FigureFile | None:
    """Each measure against each factor. With one or two factors, several measures share a row of the page."""
    rows = with_all_data_sets(study, parameter)
    labels, texts, factors = method_labels(study, rows.method), study.levels.map(level_text), study.factors
    places = {factor: level_places(study.levels[factor]) for factor in factors}
    common = {measure: shared(found) for measure, found in rows.groupby("measure")}
    measures = shown_measures(rows, study.hypothesis(parameter), without=("rejection",))
    if not (measures := {key: shown for key, shown in measures.items() if len(common[key])}):
        return None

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
                chart.series(own, study.colour(method), place, len(labels), joined=is_numeric(study.levels[factor]))
        if number % abreast == abreast - 1 or number == len(measures) - 1:
            canvas.y += 1.36
    caption = "Each point is a mean over the other factors. " if len(factors) > 1 else ""
    if len(factors) > 1 and len(texts) < texts.nunique().prod():
        caption += (
            "The design is not a full grid, so the points of a factor may average different levels of the others. "
        )
    caption += f"{OF_ALL_NOTE} " * any(key.endswith(OF_ALL) for key in measures)
    caption += "Only scenarios in which every method has a value are used. " if len(labels) > 1 else ""
    return canvas.save(folder, FigureFile(name, title, f"{caption}{BARS} {replicates(rows)}"))


def nested_loop(study: Study, parameter: Parameter, folder: Path, name: str) -> FigureFile:
    """Every scenario side by side, in the order of nested loops over the factors (Rücker and Schwarzer, 2014).

    The steps are not joined, since nothing lies between two scenarios.
    """
    rows = with_all_data_sets(study, parameter)
    labels, texts = method_labels(study, rows.method), study.levels.map(level_text)
    levels = {factor: list(texts[factor].unique()) for factor in study.factors}
    ranks = pd.DataFrame({factor: texts[factor].map(found.index) for factor, found in levels.items()})
    ranks = ranks.sort_values(study.factors)
    edges = (np.arange(len(ranks))[:, None] + [0.04, 0.96, np.nan]).ravel() / len(ranks)
    measures = shown_measures(rows[rows.measure.isin(LOOPED)], study.hypothesis(parameter))

    canvas, title = Canvas(), f"{parameter} in every scenario: nested-loop plot"
    canvas.heading(title, 9)
    canvas.legend((label, POOLED, study.colour(method)) for method, label in labels.items())
    left = EDGE + AXIS_ROOM
    width = canvas.width - EDGE - left
    for measure, shown in measures.items():
        values = shown.unit * rows[rows.measure == measure].pivot(index="scenario", columns="method", values="value")
        marks = pd.DataFrame(dict.fromkeys(("low", "value", "high"), values.to_numpy().ravel()))
        chart = Chart(canvas, left, canvas.y, width, 0.9, measure_scale(marks, shown))
        chart.frame(shown.title)
        chart.rule(shown.target)
        for place, method in enumerate(study.in_order(values)):
            steps = values[method].reindex(ranks.index).to_numpy().repeat(3)
            aside = (place - (values.shape[1] - 1) / 2) * 0.02 / values.shape[1]  # so that equal lines all show
            canvas.curve(chart.x(edges), chart.y(steps) + aside, study.colour(method), 1.1)
        canvas.y = chart.bottom + GAP
    for factor, found in levels.items():
        legend = shorten(f"{factor}, from the lowest step up: {', '.join(found)}", width, SMALL + 0.5)
        canvas.text(left, canvas.y + LINE / 2, legend, size=SMALL + 0.5)
        canvas.y += LINE + 0.22
        canvas.curve(left + width * edges, canvas.y - 0.2 * ranks[factor].repeat(3) / (len(found) - 1), MUTED, 0.8)
        canvas.y += 0.05
    caption = "Each step is one scenario, and the grey steps beneath give its factors' levels. "
    caption += f"{OF_ALL_NOTE} " * ("rejection" + OF_ALL in measures)
    return canvas.save(folder, FigureFile(name, title, caption + replicates(rows)))
