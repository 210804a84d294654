"""The zipper plot of Morris, White and Crowther (2019): every replicate's interval, with the misses on top."""

from pathlib import Path

import numpy as np
import pandas as pd

from harness.report import scales
from harness.report.canvas import EDGE, LINE, Canvas, Panel, shorten
from harness.report.parts import FigureFile
from harness.report.row_panels import method_labels, rule_at
from harness.report.style import INK
from harness.summary.intervals import scored
from harness.summary.study import Parameter, Study
from harness.summary.text import percent

MOST_PANELS = 12
MOST_INTERVALS = 200  # in a panel: more would merge
HIT, MISS = "#a9b8c6", "#b2182b"
HEIGHT, GAP = 1.25, 0.16


def zipper(study: Study, parameter: Parameter, folder: Path, name: str) -> FigureFile | None:
    """None if no fit has an interval, or the folder holds only the summary."""
    coverage = study.measures(parameter).query("measure == 'coverage'")
    labels = method_labels(study, coverage.method)
    worst = coverage.groupby("scenario").value.min().nsmallest(max(MOST_PANELS // max(len(labels), 1), 1))
    cells: dict[tuple[str, str], pd.DataFrame] = {}
    for scenario in study.design.index[study.design.index.isin(worst.index)]:
        fits = scored(parameter.rows(study.estimates(scenario))).dropna(subset="hit")
        cells |= {(scenario, method): fits[fits.method == method] for method in labels if method in set(fits.method)}
    if not cells:
        return None
    ends = np.concatenate([fits[["lower", "upper"]].sub(fits.truth, axis=0).to_numpy() for fits in cells.values()])
    ends = ends[np.isfinite(ends)]
    scale = scales.spanning(np.quantile(ends, [0.002, 0.998]) if ends.size else [], 0)

    canvas, title = Canvas(), f"{parameter}: zipper plot of the 95% intervals, minus the true value"
    canvas.heading(title, 9)
    columns = 3 if len(labels) == 3 or len(cells) in (3, 6, 9) else 4
    pitch = (canvas.width - 2 * EDGE + GAP) / columns
    for number, ((scenario, method), fits) in enumerate(cells.items()):
        panel = Panel(EDGE + number % columns * pitch, canvas.y + 2 * LINE, pitch - GAP, HEIGHT, scale)
        for line, text in enumerate((scenario, f"{labels[method]}: {percent(fits.hit.mean())}% of {len(fits):,}")):
            y = canvas.y + 0.08 + 0.12 * line
            canvas.text(panel.left + panel.width / 2, y, shorten(text, panel.width, 6.5), "center", 6.5)
        _intervals(canvas, panel, fits)
        if number % columns == columns - 1 or number == len(cells) - 1:
            canvas.y = panel.bottom + 0.2
    caption = (
        "Intervals are sorted by how nearly they miss the truth, and red ones do miss it. With 95% coverage, the red "
        f"ends at the horizontal line. A panel shows up to {MOST_INTERVALS}, evenly spaced in that order."
    )
    if len(worst) < coverage.scenario.nunique():
        caption += f" These are the {len(worst)} of {coverage.scenario.nunique()} scenarios with the lowest coverage."
    return canvas.save(folder, FigureFile(name, title, caption))


def _intervals(canvas: Canvas, panel: Panel, fits: pd.DataFrame) -> None:
    error, low, high = (
        (fits[end].fillna(fits.estimate) - fits.truth).to_numpy() for end in ("estimate", "lower", "upper")
    )
    with np.errstate(all="ignore"):  # the error over the interval's reach towards the truth: |z| / 1.96 for Wald's
        strain = np.nan_to_num(error / np.where(error > 0, error - low, error - high))
    hit = fits.hit.to_numpy()
    order = np.lexsort((-strain, hit))
    shown = order[np.linspace(0, len(order) - 1, min(len(order), MOST_INTERVALS)).round().astype(int)]
    step = panel.height / len(shown)
    for place, (left, right, holds) in enumerate(
        zip(panel.x(low[shown]), panel.x(high[shown]), hit[shown], strict=True)
    ):
        top = panel.top + place * step
        canvas.box(left - 0.004, top, right + 0.004, top + min(step, 0.04), HIT if holds else MISS)
    canvas.axis(panel)
    rule_at(canvas, panel, 0)
    canvas.curve([panel.left, panel.right], [panel.top + 0.05 * panel.height] * 2, INK, 0.5)
