"""Standardized bias and MSE by method, patients and crossing: Figures 1 to 3, and the same for the other methods."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from harness.paper.figures import crossings
from harness.paper.study import FACTORS, PAPER_METHODS, TOPICS, PaperStudy, within
from harness.report import scales
from harness.report.canvas import EDGE, LINE, Canvas
from harness.report.parts import FigureFile
from harness.report.row_panels import band, highlight, label_room, method_labels, pages
from harness.report.scales import Scale
from harness.report.style import MUTED
from harness.summary.measures import Z_95
from harness.summary.study import GROUP_TITLES
from harness.summary.text import span
from hlik.errors import listed

MEASURES = {"std_bias": "Standardized bias (%, log scale above 10)", "mse": "Mean squared error (log scale)"}
# Each lettered panel's group, and the title of each of its parts by parameter.
PANELS: dict[str, tuple[str, dict[str | None, str]]] = {
    "A": ("fixed", {None: ""}),
    "B": ("variance", {factor: f"σ {factor}" for factor in FACTORS}),
    "C": ("random", {factor: factor.capitalize() for factor in FACTORS}),
}
RUNAWAY = 1000  # times the median over methods: a value beyond this does not stretch the axis
KEY = (
    "Standardized bias is 100 × |mean error| / SD of the errors. Chance alone gives an unbiased method about 80/√n, "
    "which is 6% at 200 replicates. A filled mark is one parameter, with its 95% Monte Carlo interval. An open mark is "
    "a median with its quartiles: over the coefficients in A, where the thin line is their range, and over the levels "
    "in C, where it runs from the 5th to the 95th percentile. Lines are cut at the ends of their axis."
)
WITHOUT_LEVELS = (
    "Published results keep the quantiles over levels only for all of their replicates. So here C pools the levels' "
    "errors, for every method alike."
)


def paper_figures(study: PaperStudy, folder: Path) -> Iterator[FigureFile]:
    """Figures 1 to 3, with the methods that the paper's legends name, and the new ones of an --against run."""
    for topic, members in study.topics():
        part = study.only(members.index)
        if named := part.in_order(PAPER_METHODS.get(topic, ())):
            number = list(PAPER_METHODS).index(topic) + 1
            title = f"Figure {number}. {TOPICS[topic]}"
            title += f", with {listed(map(study.label, part.newcomers))} added" if part.newcomers else ""
            shown, runaway = part.matched(named + part.newcomers), RUNAWAY if part.newcomers else np.inf
            yield from _draw(shown, folder, f"figure{number}_{topic}", title, runaway)


def other_figures(study: PaperStudy, folder: Path) -> Iterator[FigureFile]:
    """The methods that Figures 1 to 3 leave out, beside the reference, and the scenarios that the paper lacks.

    Methods with another number of replicates get a figure of their own, so that they do not cut the others' short.
    """
    for topic, members in study.topics():
        part = study.only(members.index)
        others = set(part.estimators) - {*PAPER_METHODS.get(topic, ()), *part.newcomers}
        groups = [found for group in part.by_replicates() if (found := others.intersection(group))]
        for place, group in enumerate(groups):
            name, title = topic, TOPICS[topic]
            if topic in PAPER_METHODS:
                name, title = f"other_methods_{topic}", f"{title}: methods that the paper's figure lacks"
            shown = part.only(part.matched(group).design.index).matched({*group, *part.newcomers, study.reference})
            if place:
                name, title = f"{name}_{place + 1}", f"{title}, on {shown.counts.fits.max():,} replicates"
            yield from _draw(shown, folder, name, title, RUNAWAY)


def _draw(study: PaperStudy, folder: Path, name: str, title: str, runaway: float) -> Iterator[FigureFile]:
    """A figure of a matched study, unless it has no estimates."""
    rows = within(study.tables.summary, study.scenarios)
    if not (rows.measure == "mse").any():
        return
    sizes = list(study.scenarios["size"][study.scenarios.index.isin(rows.scenario)].unique())
    left = label_room(method_labels(study, rows.method).values())
    canvas, has_arrows = Canvas(), False
    canvas.heading(title, 9)
    crossings.legend(canvas, rows.crossing)
    for letter, (group, parts) in PANELS.items():
        if (of_group := rows[rows.group == group]).empty:
            continue
        only_intercept = set(of_group.parameter) == {"(Intercept)"}
        canvas.heading(f"{letter}. {GROUP_TITLES[group]}" + (": the intercept" if only_intercept else ""), 7.5)
        for factor, part in parts.items():
            if len(chosen := of_group if factor is None else of_group[of_group.parameter == factor]):
                canvas.text(EDGE, canvas.y + 0.03, part, weight="bold", color=MUTED)
                has_arrows |= _band(canvas, study, chosen, sizes, left, runaway)
    caption = (
        f"n = {span(rows.n[rows.measure == 'mse'], '{:,}'.format)} converged or boundary fits behind each mark. {KEY}"
    )
    caption += " An arrow is a value past the end of its axis, with the largest of its row." if has_arrows else ""
    caption += "" if _has_levels(rows) else f" {WITHOUT_LEVELS}"
    yield canvas.save(folder, FigureFile(name, title, caption))


def _band(canvas: Canvas, study: PaperStudy, rows: pd.DataFrame, sizes: list[str], left: float, runaway: float) -> bool:
    """Draw both measures of one part, and say whether any value is off its scale."""
    marks = {measure: _marks(rows, measure) for measure in MEASURES}
    axes = {measure: _scale(found, measure, runaway) for measure, found in marks.items()}
    titles = canvas.y + 0.03
    canvas.y += LINE - 0.03
    columns = list(product(MEASURES, sizes))
    gutters = [place for place, (name, _) in enumerate(columns) if marks[name].value.max() > axes[name].high]
    labels = method_labels(study, rows.method)
    drawn = band(
        canvas,
        labels,
        [(size, axes[measure]) for measure, size in columns],
        left=left,
        row_height=crossings.ROW_HEIGHT * (1.4 if len(labels) <= 3 else 1),
        gutters=gutters,
    )
    highlight(canvas, drawn, study.newcomers)
    for (measure, size), panel in zip(columns, drawn.panels, strict=True):
        found = marks[measure][marks[measure]["size"] == size]
        crossings.draw(canvas, study, drawn, panel, found)
    for name, panels in zip(MEASURES.values(), pages(drawn.panels, len(sizes)), strict=True):
        start, end = panels[0].left, panels[-1].right
        canvas.text((start + end) / 2, titles, name, "center")
        canvas.line((start, titles + 0.07), (end, titles + 0.07), MUTED, 0.4)
    return bool(gutters)


def _has_levels(rows: pd.DataFrame) -> bool:
    """Whether all random effects have their quantiles over the levels."""
    measures = rows.measure[rows.group == "random"]
    return bool((measures == "mse_q50").sum() == (measures == "mse").sum())


def _over_levels(rows: pd.DataFrame) -> pd.DataFrame:
    """Rows of the random effects' MSE, and of the standardized bias of all levels' errors taken together."""
    cell = ["scenario", "method", "parameter"]
    mse = rows[rows.measure == "mse"]
    bias = rows[rows.measure == "bias"].merge(mse[[*cell, "value"]], on=cell, suffixes=("", "_mse"))
    unit = 100 / (bias.value_mse - bias.value**2) ** 0.5
    return pd.concat([mse, bias.assign(measure="std_bias", value=unit * bias.value.abs(), mcse=unit * bias.mcse)])


def _marks(rows: pd.DataFrame, measure: str) -> pd.DataFrame:
    """The value and the extent of each mark, by size, crossing and method."""
    keys = ["size", "crossing", "method"]
    if not _has_levels(rows):
        rows = _over_levels(rows)
    elif rows.group.iloc[0] == "random":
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


def _scale(marks: pd.DataFrame, measure: str, runaway: float) -> Scale:
    """An axis for all sizes that holds the marks that have not run away, and most of their lines."""
    typical = marks.groupby(["size", "crossing"]).value.transform("median")
    kept = marks[~(marks.value > runaway * typical.where(typical > 0))]
    if measure == "std_bias":
        return scales.log_from_zero([kept.value, kept.high.clip(upper=3 * kept.value.max())], knee=10)
    boxed = kept.q25.notna()
    # The interval of an MSE can reach below zero, and one method's line far past the others'.
    usual_high = kept.groupby(["size", "crossing"]).high.transform("median")
    low, high = kept.low.where(boxed, kept.low.clip(lower=kept.value / 1.5)), kept.high.clip(upper=usual_high * 2)
    return scales.logarithmic([low, kept.value, kept.q75, high])
