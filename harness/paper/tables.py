"""The tables about the paper's simulation study."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from harness.paper import coverage
from harness.paper.findings.evidence import pooled
from harness.paper.findings.verdict import Check, Finding
from harness.paper.study import QUANTITIES, Comparison, PaperStudy, with_quantity, within
from harness.report import tables as general_tables
from harness.report.parts import Narrow, Table
from harness.report.tables import NOTHING, by_method
from harness.summary.measures import Z_95
from harness.summary.pooling import against, pool
from harness.summary.text import number, percent, span, with_error

ADDED = ("pagh", "agh25", "agh9")  # our quadrature methods for crossed factors
MOST_COMPARISONS = 12
PENALTY_PEAK = 5**-0.5  # of pagh's ½ log σ − 1½ log(1 + σ²), whose slope is zero where 1 + σ² = 6σ²
FLATTERED = (
    f"These scenarios flatter PAGH: its penalty peaks at σ = {PENALTY_PEAK:.2f}, near their true σ facility of 0.5."
)
PARAMETERS = [name for name, (group, _) in QUANTITIES.items() if group != "random"]
BOTH_KINDS = [f"{name}, {kind}" for name in PARAMETERS for kind in (coverage.WALD, coverage.PROFILE)]
CONTEXT = "†"
HOW_TO_READ = (
    "In a finding's table, “Found” is the range of the comparisons, and “Holds in” counts those on the paper's side "
    "of the bound. The range in brackets is that count when all are moved by 1.96 Monte Carlo SEs. A row with "
    f"{CONTEXT} is context, and decides nothing. Simulated results are averaged over the crossings. The cohort is a "
    "single synthetic data set, so its numbers have no Monte Carlo error."
)


def methods(study: PaperStudy) -> Table:
    """Without mean times: those are over each method's own scenarios, and do not compare."""
    table = general_tables.methods(study)
    return replace(table, cells=table.cells.drop(columns="Mean time"))


def scenarios(study: PaperStudy) -> Table:
    rows = []
    for name in study.scenarios.index:
        found, fits = study.results.manifest["scenarios"][name], study.counts.fits[name]
        rows.append(
            {
                "Scenario": name,
                "Family": found["family"],
                "Patients": f"{found['patients']:,}",
                "Facilities": f"{found['facilities']:,}",
                "Intercept": number(found["intercept"]),
                **{f"σ {factor}": number(sd) for factor, sd in sorted(found["sd"].items(), reverse=True)},
                "Methods": str(len(fits)),
                "Replicates": span(fits, "{:,}".format),
            }
        )
    return Table("Scenarios", "", pd.DataFrame(rows))


def checks(finding: Finding) -> Table:
    """A row for each of a finding's checks."""
    rows = []
    for check in (check for check in finding.checks if len(check.rows)):
        fewest, most = check.count(-Z_95), check.count(Z_95)
        tally = check.tally + (f" ({fewest} to {most})" if fewest < most else "")
        rows.append((check.quantity + ("" if check.claim else f" {CONTEXT}"), check.sizes, check.target, tally))
    caption = f"In the paper: {finding.section}. {finding.scope}".strip()
    return _labelled(Table("", caption, pd.DataFrame(rows, columns=["Comparison", "Found", "Bound", "Holds in"])), 1)


def comparisons(check: Check) -> Table:
    """A check's comparisons, from the least to the most favourable to the paper."""
    order = np.argsort(check.margins.to_numpy(), kind="stable")[:MOST_COMPARISONS]
    rows = [
        (
            check.rows["where"][row],
            check.text(row),
            f"{check.rows.n[row]:,.0f}",
            "yes" if check.margins[row] > 0 else "no",
        )
        for row in order
    ]
    columns = ["Comparison", "Value", "n", check.target.capitalize()]
    caption = f"The {len(rows)} least favourable of {len(check.rows)}. " if len(rows) < len(check.rows) else ""
    return _labelled(Table(check.quantity, f"{caption}n counts data sets.", pd.DataFrame(rows, columns=columns)), 1)


def rankings(study: PaperStudy, found: Comparison) -> Iterator[Table]:
    """A comparison's rankings, with the kind of interval beside each flag for coverage."""
    methods = {found.study.label(method): method for method in found.study.methods}
    for table in general_tables.rankings(found.study, f"{found.name}_"):
        cells = table.cells
        if "Flag" in cells:
            kinds = coverage.reported(study, found.study, table.name.rpartition("_")[2])
            named = [f" ({kinds[methods[label]]} intervals)" for label in cells.Method]
            cells = cells.assign(Flag=(cells.Flag + named).where(cells.Flag.str.contains("coverage"), cells.Flag))
        yield replace(table, cells=cells)


def median_errors(study: PaperStudy) -> Iterator[Table]:
    """For each comparison, the median absolute error by method and quantity."""
    for found in study.comparisons:
        if len(cells := _averages(found.study.by_quantity("median_abs_error"), ["method"], with_error)):
            yield _labelled(Table(found.title, "", by_method(study, cells), f"median_abs_error_{found.name}"), 1)


def coverages(study: PaperStudy) -> Iterator[Table]:
    """For each comparison, the coverage by kind of interval, method and quantity."""
    for found in study.comparisons:
        rows = coverage.by_kind(study, found.study)
        if len(cells := _averages(rows, ["kind", "method"], percent)):
            order = [key for key in coverage.series(study, rows) if key in cells.index]
            cells = cells.loc[order].astype(object).fillna(NOTHING).reset_index(drop=True)
            cells.insert(0, "Method", [study.label(method) for _, method in order])
            cells.insert(0, "Interval", [kind for kind, _ in order])
            yield _labelled(Table(found.title, coverage.explained(cells.Interval), cells, f"coverage_{found.name}"), 2)


def wald_and_profile(study: PaperStudy) -> Iterator[Table]:
    """Both kinds side by side, on the scenarios in which two methods or more have both."""
    parts, errors = [], []
    for found in (found for found in study.comparisons if found.is_main):
        rows = within(coverage.by_kind(study, found.study), found.study.scenarios)
        rows = rows[rows.kind.isin([coverage.WALD, coverage.PROFILE]) & rows.quantity.isin(PARAMETERS)]
        rows = rows[rows.groupby(["scenario", "method"]).kind.transform("nunique") == 2]
        rows = rows[rows.groupby("scenario").method.transform("nunique") > 1]
        for size in found.study.scenarios["size"].unique():
            if (of_size := _complete(rows[rows["size"] == size], ["method", "kind"])).empty:
                continue
            means = pool(of_size, ["method", "quantity", "kind"])
            cells = means.value.map(percent).unstack(["quantity", "kind"])
            cells.columns = cells.columns.map(", ".join)
            parts.append(by_method(study, cells).assign(Scenarios=f"{found.name}, {size}"))
            errors.append(means.mcse.max())
    if parts:
        caption = (
            f"Averaged over the crossings, with Monte Carlo SEs of at most {percent(max(errors))}. A σ at zero has no "
            "Wald interval, and counts as a miss. A profile limit whose search failed is put at the estimate."
        )
        cells = pd.concat(parts).reindex(columns=["Scenarios", "Method", *BOTH_KINDS]).fillna(NOTHING)
        title = "Coverage (%) of Wald and profile intervals, on the same data sets"
        yield _labelled(Table(title, caption, cells, "both_kinds"), 2)


def _complete(rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """The rows of those `keys` and quantities that have every scenario, so that means over scenarios compare."""
    return rows[rows.groupby([*keys, "quantity"]).scenario.transform("size") == rows.scenario.nunique()]


def _averages(rows: pd.DataFrame, keys: list[str], write: Callable[[float, float], str]) -> pd.DataFrame:
    """Means over the scenarios, by `keys` and quantity."""
    if (rows := _complete(rows, keys)).empty:
        return rows
    means = pool(rows, [*keys, "quantity"])
    fits = rows.groupby([*keys, "quantity"]).n.sum().groupby(keys)
    cells = _by_quantity([write(row.value, row.mcse) for row in means.itertuples()], means.index)
    return cells.assign(n=fits.agg(lambda n: span(n, "{:,}".format)))


def mse_ratios(study: PaperStudy, method: str, versus: str) -> pd.DataFrame:
    """The paired log ratio of two methods' MSEs, by topic, size and quantity, averaged over the crossings.

    `sign` is −1 for a win and 1 for a loss, beyond Monte Carlo error.
    """
    pairs = within(with_quantity(against(study.tables.paired, versus)), study.scenarios)
    pairs = pairs[pairs.method == method]
    ratios = pooled(pairs.assign(value=pairs.log_mse, mcse=pairs.log_mse_mcse), ["topic", "size", "quantity"])
    return ratios.assign(sign=np.sign(ratios.value).where(ratios.value.abs() > Z_95 * ratios.mcse, 0))


def wins_and_losses(study: PaperStudy, method: str, versus: str) -> Iterator[Table]:
    if (ratios := mse_ratios(study, method, versus)).empty:
        return
    texts = [
        {-1: "▼ ", 0: "", 1: "▲ "}[row.sign] + with_error(np.exp(row.value), np.exp(row.value) * row.mcse)
        for row in ratios.itertuples()
    ]
    cells = _by_quantity(texts, ratios.index).assign(n=ratios.n.groupby(["topic", "size"]).max().map("{:,}".format))
    order = [
        key
        for key in dict.fromkeys(zip(study.scenarios.topic, study.scenarios["size"], strict=True))
        if key in cells.index
    ]
    cells = cells.loc[order].astype(object).fillna(NOTHING).reset_index(drop=True)
    cells.insert(0, "Scenarios", [", ".join(key) for key in order])
    name, reference = study.label(method), study.label(versus)
    signs = ratios.sign.tolist()
    caption = (
        f"{name} wins (▼) {signs.count(-1)} of these {len(signs)} comparisons and loses (▲) {signs.count(1)}, beyond "
        "Monte Carlo error."
    )
    caption += f" {FLATTERED}" if method == "pagh" else ""
    yield _labelled(Table(f"MSE of {name} over that of {reference}", caption, cells), 1)


def _labelled(table: Table, labels: int) -> Table:
    """On a narrow screen, the first `labels` columns stand above their row."""
    headings = [", ".join(row) for row in table.cells.to_numpy()[:, :labels]]
    return replace(table, narrow=Narrow(headings, labels))


def _by_quantity(texts: list[str], index: pd.MultiIndex) -> pd.DataFrame:
    """Texts whose index ends in the quantity, with a column for each quantity."""
    return pd.Series(texts, index).unstack().reindex(columns=list(QUANTITIES))
