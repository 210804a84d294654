"""One shape for each crossing, the same in every figure."""

from collections.abc import Iterable

import pandas as pd

from harness.paper.study import CROSSINGS, PaperStudy
from harness.report.canvas import Canvas, Panel
from harness.report.row_panels import LANE, Band, spreads
from harness.report.style import INK

SHAPES = dict(zip(CROSSINGS, "os^", strict=True))
ROW_HEIGHT = LANE * len(CROSSINGS)


def legend(canvas: Canvas, crossings: Iterable[str]) -> None:
    present = set(crossings)
    entries = zip(CROSSINGS.items(), SHAPES.values(), strict=True)
    canvas.legend((label, shape, INK) for (crossing, label), shape in entries if crossing in present)


def draw(canvas: Canvas, study: PaperStudy, drawn: Band, panel: Panel, marks: pd.DataFrame) -> None:
    """Each mark in its `row`, or else its method's, in its method's colour, and in its crossing's lane and shape."""
    lanes = [crossing for crossing in CROSSINGS if crossing in set(study.scenarios.crossing)]
    marks = marks.assign(
        row=marks.get("row", marks.method),
        colour=marks.method.map(study.colour),
        lane=marks.crossing.map(lanes.index),
        shape=marks.crossing.map(SHAPES),
    )
    spreads(canvas, drawn, panel, marks, len(lanes))
