"""What opens the report of an --against run: the new methods' ranks, in sentences and a figure."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from harness.report import scales
from harness.report.canvas import Canvas
from harness.report.comparison import ratio_marks
from harness.report.parts import FigureFile, Page, Section
from harness.report.row_panels import band, highlight, label_room, method_labels, rule_at, spreads
from harness.report.style import LEAD_WIDTH
from harness.summary.ranking import rank
from harness.summary.standing import Standing, basis, leading, standings
from harness.summary.study import GROUP_TITLES, Study

MOST_SENTENCES = 6
MOST_RANKINGS = 4  # in the figure
WIDEST_RATIO = 1000


def lead(page: Page, study: Study, folder: Path) -> Page:
    """The page, with the new methods before all else."""
    found = standings(study)
    first = leading(found)
    opening = first[:MOST_SENTENCES]
    sentences = [*(_passage(study, standing) for standing in opening), *basis(study, found), *page.sentences]
    others = [_passage(study, standing) for standing in found if standing not in opening]
    rankings = [Section("The other rankings", others)] if others else []
    return replace(
        page,
        sentences=sentences,
        figures=[_figure(study, first, folder)] if first else [],
        blocks=[*page.figures, *rankings, *page.blocks],
    )


def _passage(study: Study, standing: Standing) -> str:
    def name(method: str) -> str:
        return method if ", " in study.label(method) else study.label(method)  # which would read as two in a list

    passage = f"On {standing.title}, {study.label(standing.method)} ranks {standing.told(name)}"
    return passage + (f" Caution: {standing.caution.replace(': ', ', with ')}." if standing.caution else "")


def _figure(study: Study, first: Sequence[Standing], folder: Path) -> FigureFile:
    canvas, title = Canvas(LEAD_WIDTH), "Mean squared error, from the lowest down"
    canvas.heading(title, 9)
    left = label_room(method_labels(study, study.methods).values(), 1.1) + 0.2
    for standing in list(_distinct(first))[:MOST_RANKINGS]:
        ranking = rank(standing.block, standing.group, reference=standing.method)
        marks, labels = ratio_marks(ranking), method_labels(study, ranking.method)
        kept = marks.value.clip(upper=WIDEST_RATIO)
        canvas.heading(f"{standing.title}: {GROUP_TITLES[standing.group].lower()}", 7.5)
        drawn = band(
            canvas,
            {row.method: f"{labels[row.method]}  {row.rank:\u2007>2}" for row in ranking.itertuples()},
            [(f"MSE over that of {labels[ranking.reference[0]]} (log)", scales.logarithmic([kept / 1.5, kept * 1.5]))],
            left=left,
            row_height=0.115,
            gutters=[0] if marks.value.max() > 1.5 * WIDEST_RATIO else [],
        )
        highlight(canvas, drawn, study.newcomers)
        rule_at(canvas, drawn.panels[0], 1)
        spreads(canvas, drawn, drawn.panels[0], marks.assign(row=marks.index, colour=marks.index.map(study.colour)))
    caption = "Each method's rank stands beside its name. Bars are 95% Monte Carlo intervals of the paired ratio."
    return canvas.save(folder, FigureFile("standing", title, caption))


def _distinct(found: Sequence[Standing]) -> Iterator[Standing]:
    """The first new method's standing in each ranking."""
    seen = set()
    for standing in found:
        if (standing.title, standing.group) not in seen:
            seen.add((standing.title, standing.group))
            yield standing
