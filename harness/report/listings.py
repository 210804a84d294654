"""The page's tables about the simulation study."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from harness.report.claims.verdict import FEWEST_REPLICATES
from harness.report.parts import Table
from harness.report.study import GROUP_TITLES, QUANTITIES, Study, by_quantity, within
from harness.summary.measures import Z_95
from harness.summary.ranking import REFERENCE, against, pool, rank
from harness.summary.tables import COUNTED, STATUSES
from harness.summary.text import duration, number, with_error

NOTHING = "–"


def scenarios(study: Study) -> Table:
    fits = study.tables.status.groupby(["scenario", "method"])["count"].sum().groupby("scenario")
    fewest, most, methods = fits.min(), fits.max(), fits.size()
    rows = []
    for name in study.scenarios.index:
        found = study.manifest["scenarios"][name]
        rows.append(
            {
                "Scenario": name,
                "Family": found["family"],
                "Patients": f"{found['patients']:,}",
                "Facilities": f"{found['facilities']:,}",
                "Intercept": number(found["intercept"]),
                **{f"σ {factor}": number(sd) for factor, sd in sorted(found["sd"].items(), reverse=True)},
                "Methods": str(methods[name]),
                "Replicates": " to ".join(dict.fromkeys(f"{count:,}" for count in (fewest[name], most[name]))),
            }
        )
    return Table("Scenarios", "", pd.DataFrame(rows))


def methods(study: Study) -> Table:
    fits = study.tables.status.groupby("method")["count"].sum()
    seconds = study.tables.timing.groupby("method").total_seconds.sum()
    rows = [
        (study.label(name), name, found.get("description", ""), f"{fits[name]:,}", duration(seconds[name]))
        for name, found in study.methods.items()
    ]
    return Table("Methods", "", pd.DataFrame(rows, columns=["Method", "Name", "What it is", "Fits", "Total time"]))


def rankings(study: Study) -> Iterator[tuple[str, list[Table]]]:
    """For each topic, a table for each group of parameters."""
    for title, members in study.topics():
        tables = []
        for group, name in GROUP_TITLES.items():
            if (ranking := rank(study.tables, members.index, group)).empty:
                continue
            reference = ranking.reference.iloc[0]
            rows = [
                {
                    "#": number(row.rank),
                    "Method": study.label(row.method) + (" †" if row.scenarios < ranking.scenarios.max() else ""),
                    "Ratio": "1" if row.method == reference else with_error(row.ratio, row.ratio_mcse),
                    "Difference": "" if row.method == reference else with_error(row.difference, row.difference_mcse),
                    "MSE": with_error(row.mse, row.mse_mcse),
                    "Fits": f"{row.fits:,}",
                }
                for row in ranking.itertuples()
            ]
            caption = f"Against {study.label(reference)}."
            caption += " † On fewer scenarios than the others." * (ranking.scenarios.nunique() > 1)
            tables.append(Table(name, caption, pd.DataFrame(rows)))
        if tables:
            yield title, tables


def averages(study: Study, measure: str, unit: float = 1) -> Iterator[Table]:
    """For each topic, a measure by method and quantity, averaged over the scenarios."""
    everything = study.measure(measure)
    for title, members in study.topics():
        pooled = pool(within(everything, members), ["method", "quantity"])
        if len(pooled):
            cells = _cells([with_error(unit * row.value, unit * row.mcse) for row in pooled.itertuples()], pooled.index)
            yield Table(title, "", _by_method(study, cells))


def outcomes(study: Study) -> Table:
    """Every fit by status, and the counted fits that lack a number which the method gave in others."""
    status, summary = study.tables.status, study.tables.summary
    counts = status.groupby(["method", "status"])["count"].sum().unstack(fill_value=0)
    counts = counts[[name for name in STATUSES if name in counts]].rename(
        columns=lambda s: s.replace("_", " ").capitalize()
    )
    counted = status[status.status.isin(COUNTED)].groupby(["scenario", "method"])["count"].sum()
    n = summary[summary.measure.isin(["bias", "model_se"])].pivot(
        index=["scenario", "method", "group", "parameter"], columns="measure", values="n"
    )
    n = n.reindex(columns=["bias", "model_se"]).fillna(0)
    gaps = {"No estimate": counted.reindex(n.index.droplevel(["group", "parameter"])).to_numpy() - n.bias}
    gaps["No SE"] = n.bias - n.model_se
    for name, gap in gaps.items():
        counts[name] = gap.groupby(["scenario", "method"]).max().groupby("method").sum()
    caption = (
        "Only converged and boundary fits enter the measures. The last two columns count those among them that lack "
        "an estimate or a standard error, for the parameter that lacks it most often in each scenario; typically the "
        "SE of a σ at zero. Such a gap costs only the measures that need the number."
    )
    return Table("Fits by status", caption, _by_method(study, counts.fillna(0).map("{:,.0f}".format)))


def quadrature(study: Study) -> Iterator[Table]:
    """Where quadrature with more than one node wins or loses against the reference."""
    pairs = by_quantity(against(study.tables.paired, REFERENCE))
    pairs = pairs.assign(log_mse_mcse=pairs.log_mse_mcse.where(pairs.n >= FEWEST_REPLICATES))
    for method in study.methods:
        if not re.fullmatch(r"agh([2-9]|\d\d+)", method):
            continue
        blocks, signs = [], []
        for title, members in study.topics():
            pooled = pool(within(pairs[pairs.method == method], members), ["size", "quantity"], "log_mse")
            if pooled.empty:
                continue
            clear = np.sign(pooled.value).where(pooled.value.abs() > Z_95 * pooled.mcse, 0)
            texts = [
                {-1: "▼ ", 0: "", 1: "▲ "}[sign] + with_error(np.exp(row.value), np.exp(row.value) * row.mcse)
                for sign, row in zip(clear, pooled.itertuples(), strict=True)
            ]
            cells = _cells(texts, pooled.index).reindex(members["size"].unique()).dropna(how="all")
            blocks.append(cells.rename(index=lambda size, title=title: f"{title}, {size}"))
            signs += list(clear)
        if blocks:
            name, reference = study.label(method), study.label(REFERENCE)
            caption = (
                f"{name} wins (▼) {signs.count(-1)} of these {len(signs)} comparisons and loses (▲) "
                f"{signs.count(1)}; the other {signs.count(0)} are within Monte Carlo error, or rest on too few "
                "replicates."
            )
            table = pd.concat(blocks).fillna(NOTHING).rename_axis("Scenarios").reset_index()
            yield Table(f"MSE of {name} over that of {reference}", caption, table)


def runs(study: Study) -> Table:
    rows = [
        {
            "Started": str(run.get("started", NOTHING)),
            "Scenarios": str(len(run.get("scenarios", []))),
            "Methods": ", ".join(run.get("methods", [])),
            **{key.capitalize(): str(run.get(key, NOTHING)) for key in ("replicates", "jobs", "python", "machine")},
        }
        for run in study.manifest["runs"]
    ]
    return Table("Runs", "", pd.DataFrame(rows))


def _cells(texts: list[str], index: pd.MultiIndex) -> pd.DataFrame:
    """Texts indexed by (row, quantity), with a column for each quantity."""
    return pd.Series(texts, index).unstack().reindex(columns=list(QUANTITIES))


def _by_method(study: Study, cells: pd.DataFrame) -> pd.DataFrame:
    ordered = cells.loc[study.in_order(cells.index)].astype(object).fillna(NOTHING)
    return ordered.rename(index=study.label).rename_axis("Method").reset_index()
