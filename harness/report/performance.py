"""Figures 1 to 3: standardized bias and MSE by method, patients and crossing."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd

from harness.report import scales
from harness.report.parts import Plate
from harness.report.scales import Scale
from harness.report.sheet import LINE, Sheet
from harness.report.strips import LANE, SHAPES, band, label_room, pages, spreads
from harness.report.study import FACTORS, PAPER_TOPICS, Study, within
from harness.report.style import INK, MUTED
from harness.summary.measures import Z_95

MEASURES = {"std_bias": "Standardized bias (%)", "mse": "Mean squared error"}
BANDS = [
    ("fixed", None, "A  Fixed effects"),
    *(("variance", factor, f"B  Variance components: σ {factor}") for factor in FACTORS),
    *(("random", factor, f"C  Random effects: {factor}") for factor in FACTORS),
]
RUNAWAY = 8  # times the median over methods: a value beyond this does not stretch the axis
LARGEST_BIAS = 5000  # percent: an axis that is logarithmic has room for this much anyway
CAPTION = (
    "Standardized bias (100 × |mean error| / SD of the errors) and mean squared error of the fixed effects (A), the "
    "standard deviations of the random effects (B) and the random effects (C). A filled mark is one parameter, with "
    "its 95% Monte Carlo interval. An open mark is a median with its quartiles: over the coefficients in A, where the "
    "thin line is their range, and over the levels in C, where it runs from the 5th to the 95th percentile. MSE axes "
    "are logarithmic, and so are bias axes above 10%. An arrow is a value past the end of its axis, and the number "
    "beside it is the largest in its row; lines are cut at the ends of their axis. Only converged and boundary fits "
    "count. Chance alone gives an unbiased method a standardized bias of about 80/√n for n replicates, which is 6% at "
    "200; it has no value where every fit gave σ = 0."
)


def figures(study: Study) -> Iterator[tuple[Plate, Sheet]]:
    """One figure for each topic, or several if it has more than three sizes or four series."""
    caption = CAPTION
    for title, members in study.topics():
        topic = members.topic.iloc[0]
        name, heading = topic, title
        if topic in PAPER_TOPICS:
            figure = list(PAPER_TOPICS).index(topic) + 1
            name, heading = f"figure{figure}_{topic}", f"Figure {figure}. {title}"
        blocks = product(pages(list(members["size"].unique()), 3), pages(list(members.series.unique()), 4))
        parts = (members[members["size"].isin(sizes) & members.series.isin(series)] for sizes, series in blocks)
        for page, part in enumerate(part for part in parts if len(part)):
            rows = within(study.tables.summary, part)
            if len(rows):
                plate = Plate(name, heading, caption).on_page(page)
                yield plate, _draw(study, plate.title, part, rows)
                caption = f"Marks and axes are as in “{plate.title}”." if caption == CAPTION else caption


def _draw(study: Study, title: str, members: pd.DataFrame, rows: pd.DataFrame) -> Sheet:
    sizes, series = list(members["size"].unique()), list(members.series.unique())
    left = label_room([study.label(method) for method in rows.method.unique()])
    sheet = Sheet()
    sheet.heading(title, 9)
    sheet.legend((name, shape, INK) for name, shape in zip(series, SHAPES, strict=False))
    for group, factor, heading in BANDS:
        chosen = rows[(rows.group == group) & ((rows.parameter == factor) | (factor is None))]
        if chosen.empty:
            continue
        marks = {measure: _marks(chosen, group, measure) for measure in MEASURES}
        axes = {measure: _scale(found, measure) for measure, found in marks.items()}
        sheet.heading(heading + (": intercept" if set(chosen.parameter) == {"(Intercept)"} else ""), 7.5)
        titles = sheet.y + 0.03
        sheet.y += LINE - 0.03
        columns = list(product(MEASURES, sizes))
        drawn = band(
            sheet,
            {method: study.label(method) for method in study.in_order(chosen.method)},
            [(size, axes[measure]) for measure, size in columns],
            left=left,
            row_height=max(LANE * len(series), 0.125),
            gutters=[place for place, (name, _) in enumerate(columns) if marks[name].value.max() > axes[name].high],
        )
        for (measure, size), panel in zip(columns, drawn.panels, strict=True):
            found = marks[measure][marks[measure]["size"] == size]
            found = found.assign(
                row=found.method, lane=found.series.map(series.index), colour=found.method.map(study.colour)
            )
            spreads(sheet, drawn, panel, found, len(series))
        for name, panels in zip(MEASURES.values(), pages(drawn.panels, len(sizes)), strict=True):
            start, end = panels[0].left, panels[-1].right
            sheet.text((start + end) / 2, titles, name, "center")
            sheet.line((start, titles + 0.07), (end, titles + 0.07), MUTED, 0.4)
    return sheet


def _marks(rows: pd.DataFrame, group: str, measure: str) -> pd.DataFrame:
    """The value and the extent of each mark, by size, series and method."""
    keys = ["size", "series", "method"]
    if group == "random":
        names = {"q05": "low", "q25": "q25", "q50": "value", "q75": "q75", "q95": "high"}
        wanted = {f"{measure}_{quantile}": name for quantile, name in names.items()}
        found = rows[rows.measure.isin(wanted)].pivot(index=keys, columns="measure", values="value")
        return found.reindex(columns=list(wanted)).rename(columns=wanted).reset_index()
    rows = rows[rows.measure == measure]
    by_parameter = rows.groupby(keys).value
    box = {"low": 0, "q25": 0.25, "value": 0.5, "q75": 0.75, "high": 1}
    boxes = pd.DataFrame({name: by_parameter.quantile(share) for name, share in box.items()})
    single = rows[by_parameter.transform("size") == 1].set_index(keys)
    single = single.assign(low=single.value - Z_95 * single.mcse, high=single.value + Z_95 * single.mcse)
    return pd.concat([boxes.drop(single.index), single[["low", "value", "high"]]]).reset_index()


def _scale(marks: pd.DataFrame, measure: str) -> Scale:
    """An axis for all sizes that holds the marks that have not run away, and most of their lines."""
    typical = marks.groupby(["size", "series"]).value.transform("median")
    if measure == "std_bias":
        kept = marks[marks.value <= np.maximum(RUNAWAY * typical, LARGEST_BIAS)]
        return scales.log_from_zero([kept.value, kept.high.clip(upper=3 * kept.value.max())], knee=10)
    kept = marks[marks.value <= RUNAWAY * typical]
    boxed = kept.q25.notna()
    # The interval of an MSE can reach below zero, and one method's line far past the others'.
    usual_high = kept.groupby(["size", "series"]).high.transform("median")
    low, high = kept.low.where(boxed, kept.low.clip(lower=kept.value / 1.5)), kept.high.clip(upper=usual_high * 2)
    return scales.logarithmic([low, kept.value, high])
