"""The tables about the paper's simulation study."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from harness.paper.findings.evidence import pooled
from harness.paper.findings.verdict import Check
from harness.paper.study import QUANTITIES, TOPICS, PaperStudy, with_quantity, within
from harness.report.parts import Table
from harness.report.tables import NOTHING, by_method
from harness.summary.measures import Z_95
from harness.summary.pooling import against, pool
from harness.summary.text import number, percent, span, with_error

ADDED = ("pagh", "agh25", "agh9")  # our quadrature methods for crossed factors
MOST_COMPARISONS = 12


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
    columns = ["Comparison", "Value", "n", f"{check.relation.capitalize()} {number(check.bound)}"]
    caption = f"The {len(rows)} least favourable of {len(check.rows)}. " if len(rows) < len(check.rows) else ""
    return Table("", f"{caption}n counts data sets.", pd.DataFrame(rows, columns=columns))


def averages(study: PaperStudy, measure: str) -> Iterator[Table]:
    """For each topic, a measure by method and quantity, averaged over the scenarios."""
    everything, write = study.by_quantity(measure), percent if measure == "coverage" else with_error
    for topic, members in study.topics():
        rows = within(everything, members)
        if len(means := pool(rows, ["method", "quantity"])):
            cells = _by_quantity([write(row.value, row.mcse) for row in means.itertuples()], means.index)
            fits = rows.groupby(["method", "quantity"]).n.sum().groupby("method")
            cells["n"] = fits.agg(lambda n: span(n, "{:,}".format))
            yield Table(TOPICS[topic], "", by_method(study, cells), f"{measure}_{topic}")


def mse_ratios(study: PaperStudy, method: str, versus: str) -> pd.DataFrame:
    """The paired log ratio of two methods' MSEs, by topic, size and quantity, averaged over the crossings."""
    pairs = within(with_quantity(against(study.tables.paired, versus)), study.scenarios)
    pairs = pairs[pairs.method == method]
    return pooled(pairs.assign(value=pairs.log_mse, mcse=pairs.log_mse_mcse), ["topic", "size", "quantity"])


def wins_and_losses(study: PaperStudy, method: str, versus: str) -> Iterator[Table]:
    if (ratios := mse_ratios(study, method, versus)).empty:
        return
    signs = np.sign(ratios.value).where(ratios.value.abs() > Z_95 * ratios.mcse, 0).tolist()
    texts = [
        {-1: "▼ ", 0: "", 1: "▲ "}[sign] + with_error(np.exp(row.value), np.exp(row.value) * row.mcse)
        for sign, row in zip(signs, ratios.itertuples(), strict=True)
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
    caption = (
        f"{name} wins (▼) {signs.count(-1)} of these {len(signs)} comparisons and loses (▲) {signs.count(1)}; the "
        f"other {signs.count(0)} are within Monte Carlo error, or rest on too few replicates."
    )
    yield Table(f"MSE of {name} over that of {reference}", caption, cells)


def _by_quantity(texts: list[str], index: pd.MultiIndex) -> pd.DataFrame:
    """Texts whose index ends in the quantity, with a column for each quantity."""
    return pd.Series(texts, index).unstack().reindex(columns=list(QUANTITIES))
