"""The figure that sets the methods side by side: bias, MSE against the reference, and coverage."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from harness.report import scales
from harness.report.canvas import Canvas
from harness.report.design_figures import BARS, flagged_labels, replicates
from harness.report.parts import FigureFile
from harness.report.row_panels import band, label_room, method_labels, nominal_band, rule_at, spreads, with_interval
from harness.report.style import LEAD_WIDTH
from harness.summary.measures import Z_95
from harness.summary.pooling import pool, shared
from harness.summary.ranking import rank
from harness.summary.study import Parameter, Study
from harness.summary.text import MARKS


def ratio_marks(ranking: pd.DataFrame) -> pd.DataFrame:
    """A ranking's ratios by method, with intervals that are symmetric on the log scale."""
    found = ranking.set_index("method")
    factor = np.exp((Z_95 * found.ratio_mcse / found.ratio).clip(upper=10))
    return pd.DataFrame({"low": found.ratio / factor, "value": found.ratio, "high": found.ratio * factor})


def comparison(study: Study, parameters: Sequence[Parameter], folder: Path, name: str) -> FigureFile | None:
    """None if no parameter has an MSE. Of several methods, at least two must estimate it."""
    canvas, title, used, flag_note = Canvas(LEAD_WIDTH), "The methods compared", [], ""
    canvas.heading(title, 9)
    left = label_room((MARKS["conservative"] + label for label in method_labels(study, study.methods).values()), 1.1)
    for parameter in parameters:
        ranking = rank(study, parameter.group, parameter.name)
        if len(ranking) < min(len(study.methods), 2):
            continue
        rows = study.measures(parameter)
        bias, coverage = (shared(rows[rows.measure == measure]) for measure in ("bias", "coverage"))
        used.append(rows[rows.measure == "mse"])
        marks = [
            with_interval(pool(bias, "method")),
            ratio_marks(ranking),
            with_interval(pool(coverage, "method"), 100),
        ]
        ends = [found[["low", "value", "high"]] for found in marks]
        columns = [
            ("Bias", scales.spanning(ends[0], 0)),
            ("MSE ratio (log)", scales.logarithmic(ends[1].clip(marks[1].value.min() / 2, 2 * marks[1].value.max()))),
            ("Coverage (%)", scales.spanning(ends[2].clip(0, 100), [85, 100])),
        ]
        canvas.heading(str(parameter), 7.5)
        labels, note = flagged_labels(study, parameter, [*rows.method, *ranking.method])
        flag_note = flag_note or note
        drawn = band(canvas, labels, columns, left=left, row_height=0.16)
        rule_at(canvas, drawn.panels[0], 0)
        rule_at(canvas, drawn.panels[1], 1)
        if len(coverage):
            # A mean of S rates is as precise as one rate of S² / Σ(1 / n) replicates.
            sizes = (1 / coverage.n).groupby(coverage.method)
            nominal_band(canvas, drawn.panels[2], (sizes.size() ** 2 / sizes.sum()).max())
        for panel, found in zip(drawn.panels, marks, strict=True):
            spreads(canvas, drawn, panel, found.assign(row=found.index, colour=found.index.map(study.colour)))
    if not used:
        return None
    caption = (
        "Each value is a mean over the scenarios that all methods share. The MSE ratio is against the reference "
        f"method, and charges for failures. The green band is 95% ± 1.96 Monte Carlo SE. {flag_note}{BARS} "
    )
    return canvas.save(folder, FigureFile(name, title, caption + replicates(pd.concat(used))))
