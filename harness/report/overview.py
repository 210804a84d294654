"""Figures that the paper does not have: coverage, fit outcomes, and accuracy against time."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from harness.report import scales
from harness.report.parts import Plate
from harness.report.sheet import EDGE, LINE, SMALL, Panel, Sheet, shorten
from harness.report.strips import LANE, SHAPES, STRIPE, band, label_room, pages, spreads
from harness.report.study import GROUP_TITLES, QUANTITIES, Study, within
from harness.report.style import INK, MUTED, PAGE_WIDTH, RULE
from harness.summary.measures import Z_95
from harness.summary.ranking import rank
from harness.summary.tables import COUNTED, STATUSES
from hlik.model import Floats

# Quiet shades for fits that count, and strong ones for those that do not.
STATUS_COLOURS = dict(
    zip(STATUSES, ["#c3ced9", "#8497ab", "#f0d442", "#e8743b", "#3b3b3b", "#7b5cc4", "#b0173a", "#e79ac4"], strict=True)
)
NOMINAL = "#d5e6d0"
LARGEST_RATIO = 10
HEADROOM = 0.92  # the share of a panel's height that its axis takes; larger ratios go above it
COVERAGE = Plate(
    "coverage",
    "Coverage of 95% intervals (%)",
    "The share of intervals that hold the truth, one mark for each scenario, averaged over the coefficients or the "
    "levels. The green band is 95% ± 1.96 Monte Carlo SE for one parameter. A fit with σ = 0 has no standard error "
    "for it and so no interval: the σ columns leave such fits out, which flatters methods that often end there. Their "
    "random effects are zero with a standard error of zero, and so count as misses.",
)
OUTCOMES = Plate(
    "fit_outcomes",
    "Fit outcomes (%)",
    "How the fits ended, pooled over crossings. Converged fits and boundary fits (a variance at "
    "zero) enter the measures. The number beside a bar counts the others, which are left out.",
)
TIME = Plate(
    "accuracy_time",
    "Accuracy against time",
    "Each method's MSE relative to the reference method, as in the ranking, with its 95% Monte Carlo interval, "
    "against its median time for a fit (geometric mean over scenarios). Lower left is better. Both axes are "
    f"logarithmic; an open mark at the top stands for a ratio above {LARGEST_RATIO}.",
)


def figures(study: Study) -> Iterator[tuple[Plate, Sheet]]:
    """Each figure has a band for each topic, or for each run of three sizes if a topic has more."""
    topics = list(study.topics())
    narrow = [
        (title, members[members["size"].isin(sizes)])
        for title, members in topics
        for sizes in pages(list(members["size"].unique()), 3)
    ]
    seen = set(study.tables.status.status)
    statuses = [(name.replace("_", " "), "s", colour) for name, colour in STATUS_COLOURS.items() if name in seen]
    methods = [(study.label(name), _shape(study, name), study.colour(name)) for name in study.methods]
    kinds: list[tuple[Plate, list, Callable[[Sheet, Study, str, pd.DataFrame], None], list]] = [
        (COVERAGE, narrow, _coverage, []),
        (OUTCOMES, narrow, _outcomes, statuses),
        (TIME, topics, _accuracy_and_time, methods),
    ]
    for plate, bands, draw, legend in kinds:
        for page, chosen in enumerate(pages(bands, 4)):
            sheet = Sheet()
            sheet.heading(plate.title, 9)
            if legend:
                sheet.legend(legend)
            start = sheet.y
            for title, members in chosen:
                draw(sheet, study, title, members)
            if sheet.y > start:
                yield plate.on_page(page), sheet


def _shape(study: Study, method: str) -> str:
    return SHAPES[list(study.methods).index(method) % len(SHAPES)]


def _method_rows(study: Study, table: pd.DataFrame) -> tuple[dict[str, str], float]:
    rows = {method: study.label(method) for method in study.in_order(table.method)}
    return rows, label_room([study.label(method) for method in study.methods])


def _coverage(sheet: Sheet, study: Study, title: str, members: pd.DataFrame) -> None:
    found = within(study.measure("coverage"), members)
    if found.empty:
        return
    sizes = list(members["size"].unique())
    found = found.assign(
        value=100 * found.value,
        row=found.method,
        lane=found["size"].map(sizes.index),
        colour=found.method.map(study.colour),
    )
    sheet.heading(title, 7.5)
    sheet.legend((size, shape, INK) for size, shape in zip(sizes, SHAPES, strict=False))
    rows, left = _method_rows(study, found)
    lowest = found.groupby("quantity").value.min().reindex(list(QUANTITIES)).fillna(0)
    columns = [(name, scales.linear(min(80, low // 20 * 20), 100)) for name, low in lowest.items()]
    drawn = band(sheet, rows, columns, left=left, row_height=max(LANE * len(sizes), 0.125))
    margin = 100 * Z_95 * np.sqrt(0.95 * 0.05 / found.n.max())
    for quantity, panel in zip(QUANTITIES, drawn.panels, strict=True):
        low, high = panel.x([95 - margin, 95 + margin])
        sheet.box(low, panel.top, high, panel.bottom, NOMINAL, behind=True)
        spreads(sheet, drawn, panel, found[found.quantity == quantity], len(sizes))


def _outcomes(sheet: Sheet, study: Study, title: str, members: pd.DataFrame) -> None:
    found, sizes = within(study.tables.status, members), members["size"].unique()
    sheet.heading(title, 7.5)
    rows, left = _method_rows(study, found)
    drawn = band(sheet, rows, [(size, scales.linear(0, 100)) for size in sizes], left=left, note_room=0.22)
    for size, panel in zip(sizes, drawn.panels, strict=True):
        counts = found[found["size"] == size].groupby(["method", "status"])["count"].sum().unstack()
        for method, row in counts.reindex(columns=list(STATUSES)).fillna(0).iterrows():
            y, edges = drawn.y(method), panel.x(100 * np.append(0, row.cumsum()) / row.sum())
            for start, end, colour in zip(edges[:-1], edges[1:], STATUS_COLOURS.values(), strict=True):
                if end > start:
                    sheet.box(start, y - 0.045, end, y + 0.045, colour)
            if excluded := row.drop(list(COUNTED)).sum():
                sheet.text(panel.right + 0.02, y, f"{excluded:,.0f}", size=SMALL, color=MUTED)


def _accuracy_and_time(sheet: Sheet, study: Study, title: str, members: pd.DataFrame) -> None:
    timing = within(study.tables.timing, members)
    seconds = np.exp(np.log(timing.median_seconds.clip(lower=1e-6)).groupby(timing.method).mean())
    rankings = {group: rank(study.tables, members.index, group) for group in GROUP_TITLES}
    if all(ranking.empty for ranking in rankings.values()):
        return
    sheet.heading(title, 7.5)
    pitch, top, height = (PAGE_WIDTH - 2 * EDGE) / len(rankings), sheet.y + LINE, 1.35
    for place, (group, ranking) in enumerate(rankings.items()):
        if len(ranking):
            panel = Panel(EDGE + place * pitch + 0.5, top, pitch - 0.58, height, scales.logarithmic(seconds))
            sheet.text(panel.left + panel.width / 2, top - LINE / 2, GROUP_TITLES[group], "center", 6.5)
            _scatter(sheet, study, panel, ranking.assign(seconds=ranking.method.map(seconds)))
    sheet.y = top + height + 0.33


def _scatter(sheet: Sheet, study: Study, panel: Panel, ranking: pd.DataFrame) -> None:
    spread = np.exp((Z_95 * ranking.ratio_mcse / ranking.ratio).clip(upper=10))
    ranking = ranking.assign(low=ranking.ratio / spread, high=ranking.ratio * spread)
    kept = ranking[ranking.ratio <= LARGEST_RATIO]
    ends = kept.low.clip(lower=kept.ratio / 2), kept.high.clip(upper=np.minimum(2 * kept.ratio, LARGEST_RATIO))
    vertical = scales.logarithmic([kept.ratio, *ends])

    def y(ratios: list[float]) -> Floats:
        return panel.bottom - HEADROOM * panel.height * vertical(ratios)

    sheet.axis(panel)
    sheet.text(panel.left + panel.width / 2, panel.bottom + 0.21, "Seconds per fit", "center", 6.5)
    axis_top = panel.bottom - HEADROOM * panel.height
    sheet.line((panel.left, axis_top), (panel.left, panel.bottom))
    if len(kept) < ranking.ratio.count():
        sheet.box(panel.left, panel.top, panel.right, axis_top, STRIPE, behind=True)
        sheet.text(panel.left - 0.04, (panel.top + axis_top) / 2, f">{LARGEST_RATIO}", "right", SMALL)
    name = f"MSE relative to {shorten(study.label(ranking.reference.iloc[0]), 0.65, 6.5)}"
    sheet.text(panel.left - 0.4, panel.top + panel.height / 2, name, "center", 6.5, rotation=90, va="center")
    for place, label in vertical.ticks(1.3 * panel.height):
        at = panel.bottom - HEADROOM * panel.height * place
        sheet.line((panel.left, at), (panel.right, at), RULE, 0.4)
        sheet.text(panel.left - 0.04, at, label, "right", SMALL)
    # Where marks coincide, the method that is listed first is drawn on top.
    ranking = ranking.set_index("method").loc[study.in_order(ranking.method)[::-1]].reset_index()
    for row in ranking.dropna(subset=["ratio", "seconds"]).itertuples():
        x, shape, colour = float(panel.x(row.seconds)), _shape(study, row.method), study.colour(row.method)
        if row.ratio > LARGEST_RATIO:
            sheet.mark((x, (panel.top + axis_top) / 2), shape, colour, 4.2, "white")
            continue
        low, middle, high = y([row.low, row.ratio, row.high])
        sheet.line((x, low), (x, high), colour, 0.6)
        sheet.mark((x, middle), shape, colour, 4.2)
