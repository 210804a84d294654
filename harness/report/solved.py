"""The answers of `--solve`, at the head of a page."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from harness.report import scales
from harness.report.canvas import EDGE, LINE, Canvas
from harness.report.charts import AXIS_ROOM, Chart, axis_title, level_places
from harness.report.design_figures import BARS, GAP
from harness.report.labels import one_line
from harness.report.parts import Block, FigureFile, Page, Section, Table
from harness.report.row_panels import with_interval
from harness.report.style import LEAD_WIDTH, PAGE_WIDTH, RULE
from harness.solve.answers import FILE, Answer
from harness.solve.wording import Solved
from harness.summary.parameters import cautions
from harness.summary.study import Study
from harness.summary.text import level_text

MOST_PANELS = 12
EVIDENCE = (
    "The share of all data sets in which the test rejects, ± its Monte Carlo standard error. An answer rests on a "
    "curve through these shares, so it may differ from the first value whose own share reaches the power."
)


def with_answers(page: Page, study: Study, folder: Path) -> Page:
    """The first screen also says what the stored fits cannot tell about the study's test."""
    page = replace(page, sentences=[*page.sentences, *cautions(study.results, study.design.index, study.methods)])
    if (solved := Solved.read(study.results)) is None:
        return page
    solved = solved.shown({method: study.label(method) for method in study.methods})
    page = replace(page, sentences=[*solved.sentences(), *page.sentences])
    if not (tested := [found for found in solved.wanted if len(found.shares())]):
        return page
    title = f"The search for {solved.question.factor}"
    caption = f"These are in {FILE}. The rest of this page is about the grid's own scenarios."
    tried = Section("Values tried", [Table("", EVIDENCE, solved.evidence(), "solved_values")])
    search = Section(title, [Table(title, caption, solved.table(), "solved"), tried], unfolded=True)
    of_grid: list[Block] = [Section("The grid", page.figures, unfolded=True)] if page.figures else []
    return replace(page, figures=[_figure(solved, tested, study, folder)], blocks=[search, *of_grid, *page.blocks])


def _figure(solved: Solved, answers: list[Answer], study: Study, folder: Path) -> FigureFile:
    """A panel for each search."""
    question, shown = solved.question, answers[:MOST_PANELS]
    canvas = Canvas(LEAD_WIDTH if len(shown) <= 4 else PAGE_WIDTH)
    title = f"The search for {100 * question.power:g}% power"
    canvas.heading(title, 9)
    columns = {1: 1, 2: 2, 3: 3, 4: 2}.get(len(shown), 4)
    pitch = (canvas.width - 2 * EDGE - AXIS_ROOM + GAP) / columns
    height = 1.9 if len(shown) <= columns else 1.2
    for number, found in enumerate(shown):
        column = number % columns
        method, *others = solved.labels(found).items()
        heading = [method[1], *(one_line(f"{name} = {level}") for name, level in others)]
        top = canvas.y + LINE * len(heading)
        chart = Chart(canvas, EDGE + AXIS_ROOM + column * pitch, top, pitch - GAP, height, scales.linear(0, 100))
        chart.frame(None if column else "Rejection rate (%)")
        chart.heading(heading)
        _search(chart, found, question.factor, study.colour(found.method))
        chart.rule(100 * question.power)
        if column == columns - 1 or number == len(shown) - 1:
            canvas.y = chart.bottom + 0.3
    caption = (
        "The share of all data sets on which the test rejects, at each value that the search tried. The vertical line "
        f"is the answer, and the band its 95% interval. {BARS}"
    )
    if len(shown) < len(answers):
        caption += f" These are the first {len(shown)} of {len(answers)} searches."
    return canvas.save(folder, FigureFile("solved", title, caption))


def _search(chart: Chart, found: Answer, factor: str, colour: str) -> None:
    values, crossing, shares = pd.Series(found.values), found.crossing, found.shares()
    places = level_places(values)
    ticks = {found.values[0], found.values[-1], *found.line.grid}
    if math.isfinite(crossing.value):
        ticks.add(crossing.value)
        ends = np.clip([crossing.lower, crossing.value, crossing.upper], found.values[0], found.values[-1])
        left, middle, right = chart.x([places[level_text(end)] for end in ends])
        chart.canvas.box(left, chart.top, right, chart.bottom, RULE, behind=True)
        chart.canvas.line((middle, chart.top), (middle, chart.bottom), colour, 0.7)
    chart.label_levels({text: places[text] for text in map(level_text, sorted(ticks))}, axis_title(factor, values))
    marks = with_interval(shares, 100).assign(place=[places[level_text(value)] for value in shares.index])
    chart.series(marks, colour, 0, 1, joined=False)
