"""Bring a folder's summary tables up to date with its fits."""

import hashlib
import json
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from harness.own_measures import OwnMeasure
from harness.store import Results, summary_index
from harness.summary import tables
from harness.summary.hypothesis import Hypothesis
from harness.summary.ranking import rankings
from harness.summary.resampling import own_rows
from harness.summary.scenario import Tables, diagnostics, summarize_scenario
from harness.summary.study import Study
from harness.summary.tables import TABLE_FILES


def summarize(folder: str | Path, measures: Iterable[OwnMeasure] = ()) -> None:
    """Write summary.csv, status.csv and the other tables, computing only the scenarios whose fits have changed.

    `measures` are the user's own, which are always computed afresh. The stored rows of any that is not given stay
    until their scenario's fits change.
    """
    folder, measures = Path(folder), list(measures)
    results = Results(folder)
    hypothesis = Hypothesis.of(results.manifest)
    readable, summarized = tables.read(folder)
    stored = {name: readable.get(name, table_file.join([])) for name, table_file in TABLE_FILES.items()}
    parts: dict[str, list[pd.DataFrame]] = {name: [] for name in TABLE_FILES}
    fingerprints = {}
    for scenario in results.scenarios:
        fits = results.fits(scenario).sort_values(["method", "replicate"])
        if fits.empty:
            continue
        settings = [results.manifest["seed"], results.manifest["scenarios"][scenario], *hypothesis.stored().values()]
        fingerprints[scenario] = _fingerprint(fits, settings)
        rows: Tables = {name: table[table.scenario == scenario] for name, table in stored.items()}
        if fingerprints[scenario] != summarized.get(scenario):
            rows = summarize_scenario(results, scenario, fits, rows)
        elif "diagnostics" not in readable:  # of an earlier format, whose other rows stay
            rows = {**rows, "diagnostics": diagnostics(fits).assign(scenario=scenario)}
        if measures and "summary" in rows:
            kept = rows["summary"][~rows["summary"].measure.isin([own.name for own in measures])]
            rows = {**rows, "summary": kept}
            parts["summary"].append(own_rows(results.estimates(scenario), measures, hypothesis))
        for name, found in rows.items():
            parts[name].append(found)
    is_old = summary_index.read(folder).get("format_version") != summary_index.FORMAT
    if fingerprints != summarized or measures or not fingerprints or is_old:
        tables.write(
            folder, {name: table_file.join(parts[name]) for name, table_file in TABLE_FILES.items()}, fingerprints
        )
    tables.write_ranking(folder, rankings(Study.read(folder, measures=measures).of_grid()))


def _fingerprint(fits: pd.DataFrame, settings: object) -> str:
    """Changes when a fit is added, removed or done again, since no two runs of a fit take the same time."""
    rows = sorted(zip(fits.replicate.tolist(), fits.method, fits.status, fits.seconds.tolist(), strict=True))
    return hashlib.sha256(json.dumps([settings, rows], sort_keys=True).encode()).hexdigest()[:32]
