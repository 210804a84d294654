"""The tables that any study has."""

from collections.abc import Iterator

import pandas as pd

from harness.report.parts import Narrow, Table
from harness.summary.calibration import flags, method_marks
from harness.summary.ranking import rank
from harness.summary.study import GROUP_TITLES, Parameter, Study
from harness.summary.tables import ALL_PARAMETERS, STATUSES
from harness.summary.text import duration, level_text, number, span, with_error

NOTHING = "–"
MOST_WARNINGS = 10
RANKING = (
    "Methods are ranked by Ratio: their mean squared error (MSE) over the reference method's, as a geometric mean over "
    "scenarios and parameters, so that no parameter's scale decides the order. All methods were given the same data "
    "sets. A failure is charged a worst-case error, so that failing on hard data sets does not help."
)


def rankings(study: Study, prefix: str = "") -> Iterator[Table]:
    """A table for each group of parameters, with the reason of each method that is flagged for any of them."""
    for group, title in GROUP_TITLES.items():
        if (ranking := rank(study, group)).empty:
            continue
        reference, whole = ranking.reference.iloc[0], Parameter(group, ALL_PARAMETERS)
        flagged, marked = flags(study, whole), method_marks(study, whole)
        cells = pd.DataFrame(
            {
                "#": number(row.rank),
                "Method": study.label(row.method),
                "Ratio": "1" if row.method == reference else with_error(row.ratio, row.ratio_mcse),
                "Failures": f"{row.failures:,}",
            }
            for row in ranking.itertuples()
        )
        notes = [marked[method] + flagged.get(method, "") for method in ranking.method]
        narrow = Narrow([""] * len(cells), 0, lines=[cells.shape[1]])
        caption = f"Against {study.label(reference)}. On {ranking.n.iloc[0]:,} data sets."
        yield Table(
            title, caption, cells.assign(Flag=notes) if any(notes) else cells, f"{prefix}ranking_{group}", narrow
        )


def outcomes(study: Study) -> Table:
    """Every fit by status, and the counted fits that lack a number which the method gave in others."""
    status, summary = study.tables.status, study.tables.summary
    counts = status.groupby(["method", "status"])["count"].sum().unstack(fill_value=0)
    counts = counts[[name for name in STATUSES if name in counts]]
    counts = counts.rename(columns=lambda name: name.replace("_", " ").capitalize())
    counts["No estimate"] = study.counts.no_estimate.groupby("method").sum()
    n = summary[summary.measure.isin(["bias", "model_se"])].pivot(
        index=["scenario", "method", "group", "parameter"], columns="measure", values="n"
    )
    n = n.reindex(columns=["bias", "model_se"]).fillna(0)
    counts["No SE"] = (n.bias - n.model_se).groupby(["scenario", "method"]).max().groupby("method").sum()
    caption = (
        "Only converged and boundary fits enter the measures. The last two columns count those among them whose "
        "estimate is infinite or missing, or that have no standard error, as with a σ at zero. Each is for the "
        "parameter that lacks it most often in a scenario, and such a gap costs only the measures that need the number."
    )
    return Table("Fits by status", caption, by_method(study, counts.fillna(0).map("{:,.0f}".format)), "fit_outcomes")


def warnings(study: Study) -> Iterator[Table]:
    """The commonest warnings and errors, if there are any."""
    found = study.tables.warnings
    commonest = found.groupby("warning")["count"].sum().sort_values(ascending=False, kind="stable")
    rows = [
        (f"{count:,}", text, ", ".join(map(study.label, study.in_order(found.method[found.warning == text]))))
        for text, count in commonest.head(MOST_WARNINGS).items()
    ]
    if rows:
        caption = f"{len(rows)} of {len(commonest):,}; all are in warnings.csv. A # stands for any number."
        yield Table(
            "The commonest warnings and errors", caption, pd.DataFrame(rows, columns=["Fits", "Text", "Methods"])
        )


def methods(study: Study) -> Table:
    fits = study.counts.fits.groupby("method").sum()
    seconds = study.tables.timing.groupby("method").total_seconds.sum()
    rows = [
        (study.label(name), name, found.get("description", ""), f"{fits[name]:,}", duration(seconds[name] / fits[name]))
        for name, found in study.methods.items()
    ]
    return Table("Methods", "", pd.DataFrame(rows, columns=["Method", "Name", "What it is", "Fits", "Mean time"]))


def scenarios(study: Study) -> Table:
    models = study.results.manifest.get("models", {})
    rows = [
        {"Scenario": name}
        | {str(factor): level_text(level) for factor, level in levels.items()}
        | {key.capitalize(): str(models[name][key]) for key in ("formula", "family") if key in models.get(name, {})}
        | {"Replicates": span(study.counts.fits[name], "{:,}".format)}
        for name, levels in study.design.astype(object).iterrows()
    ]
    return Table("Scenarios", "", pd.DataFrame(rows).fillna(NOTHING))


def runs(study: Study) -> Table:
    manifest = study.results.manifest
    rows = [
        {
            "Started": str(run.get("started", NOTHING)),
            "Scenarios": str(len(run.get("scenarios", []))),
            "Methods": _methods_run(study, run.get("methods", [])),
            **{key.capitalize(): str(run.get(key, NOTHING)) for key in ("replicates", "jobs", "python", "machine")},
        }
        for run in manifest["runs"]
    ]
    packages = ", ".join(f"{name} {version}" for name, version in manifest["packages"].items())
    return Table("Runs", f"Seed {manifest['seed']}. Packages: {packages or 'not recorded'}.", pd.DataFrame(rows))


def _methods_run(study: Study, names: list[str]) -> str:
    shown = [name for name in names if name in study.methods]
    return ", ".join(shown + ([f"{len(names) - len(shown)} not shown"] if len(shown) < len(names) else []))


def by_method(study: Study, cells: pd.DataFrame) -> pd.DataFrame:
    """Cells indexed by method, in order and under the methods' labels."""
    ordered = cells.loc[study.in_order(cells.index)].astype(object).fillna(NOTHING)
    return ordered.rename(index=study.label).rename_axis("Method").reset_index()
