"""From one scenario's stored fits to its rows of every summary table."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from harness.store import Results
from harness.summary.effects import summarize_effects
from harness.summary.hypothesis import Hypothesis
from harness.summary.intervals import scored
from harness.summary.measures import mean, mean_width, performance, share, without_infinities
from harness.summary.paired import Errors, accuracy, differences
from harness.summary.tables import COUNTED
from hlik.arrays import Floats

Tables = Mapping[str, pd.DataFrame]
NUMBER = re.compile(r"(?<![\w.])\d+(?:[.,]\d+)*(?:e[-+]?\d+)?(?!\w)")


@np.errstate(all="ignore")  # what cannot be computed is NaN
def summarize_scenario(results: Results, scenario: str, fits: pd.DataFrame, old: Tables) -> Tables:
    """The rows for these `fits`. `old` has the earlier ones, which stand in for random effects that are not stored."""
    parts: dict[str, list[pd.DataFrame]] = defaultdict(list)
    by_status, by_method = (fits.groupby(keys, observed=True).seconds for keys in (["method", "status"], "method"))
    parts["status"].append(by_status.agg(count="size", median_seconds="median").reset_index())
    parts["timing"].append(by_method.agg(median_seconds="median", total_seconds="sum").reset_index())
    parts["structure"].append(_structure(results.structure(scenario)))
    parts["warnings"].append(_warnings(fits))
    parts["diagnostics"].append(diagnostics(fits))

    comparable = []
    estimates = estimates_of(results, scenario, fits)
    parts["truth"].append(_truth(estimates))
    for group, rows in scored(estimates, Hypothesis.of(results.manifest)).groupby("group", observed=True):
        errors, measured = _measure(str(group), rows)
        parts["summary"].append(measured)
        comparable.append(errors)

    summaries, parts["random_errors"] = summarize_effects(results, scenario, fits[fits.status.isin(COUNTED)], old)
    parts["summary"] += summaries
    if any(map(len, parts["random_errors"])):
        methods, factors, arrays = as_arrays(pd.concat(parts["random_errors"]), ["error", "loss", "hits"])
        comparable.append(Errors("random", methods, factors, *arrays))

    parts["accuracy"] += map(accuracy, comparable)
    parts["paired"] += (differences(errors) for errors in comparable if len(errors.methods) > 1)
    filled = {name: [table for table in tables if len(table)] for name, tables in parts.items()}
    return {name: pd.concat(tables).assign(scenario=scenario) for name, tables in filled.items() if tables}


def estimates_of(results: Results, scenario: str, fits: pd.DataFrame) -> pd.DataFrame:
    """The rows of `Results.estimates` that belong to these fits."""
    return results.estimates(scenario).merge(fits[["method", "replicate"]])


def as_arrays(rows: pd.DataFrame, columns: list[str]) -> tuple[pd.Index, pd.Index, list[Floats]]:
    """Columns of a tidy table as replicates × methods × parameters, each sorted, so that row order cannot matter."""
    keys = (rows.replicate, rows.method.astype(str), rows.parameter.astype(str))
    codes, labels = zip(*(pd.factorize(key, sort=True) for key in keys), strict=True)
    arrays = np.full((len(columns), *map(len, labels)), np.nan)
    arrays[:, *codes] = rows.reindex(columns=columns).to_numpy(dtype=float).T
    return labels[1], labels[2], list(arrays)


def _measure(group: str, rows: pd.DataFrame) -> tuple[Errors, pd.DataFrame]:
    """The measures of one group of parameters, from its scored rows."""
    methods, parameters, (estimate, se, truth, hit, reject, width) = as_arrays(
        rows, ["estimate", "se", "truth", "hit", "reject", "width"]
    )
    error = without_infinities(estimate - truth)
    found = performance(error, se, hit) | {
        "relative_bias": mean(error / truth),
        "rejection": share(reject),
        "width": mean_width(width),
    }
    # Infinite and missing estimates are in no mean, so their share is kept wherever a method has some.
    lost = share(np.where(np.isnan(truth), np.nan, np.isnan(error)))
    found["no_estimate"] = replace(lost, n=np.where((lost.value > 0) & ~np.isnan(estimate).all(axis=0), lost.n, 0))
    cells = pd.MultiIndex.from_product([found, methods, parameters], names=["measure", "method", "parameter"])
    columns = {name: np.ravel([getattr(m, name) for m in found.values()]) for name in ("value", "mcse", "n")}
    table = pd.DataFrame({"group": group, **columns}, cells)[columns["n"] > 0].reset_index()
    return Errors(group, methods, parameters, error, np.square(error), hit), table


def _truth(estimates: pd.DataFrame) -> pd.DataFrame:
    """Each scored parameter's true value, or its mean if the data sets differ, and its place in the model."""
    given = estimates[np.isfinite(estimates.truth)].drop_duplicates(["replicate", "group", "parameter"])
    found = given.groupby(["group", "parameter"], sort=False, observed=True).truth.mean().reset_index()
    return found.assign(position=found.index)


def _warnings(fits: pd.DataFrame) -> pd.DataFrame:
    """How many fits gave each warning or error. Texts that differ only in their numbers count as one."""
    counts: Counter[tuple[str, str]] = Counter()
    for (method, warnings, message), repeats in Counter(
        zip(fits.method, fits.warnings, fits.message, strict=True)
    ).items():
        for line in {NUMBER.sub("#", line) for line in (*warnings.splitlines(), *message.splitlines()[:1])}:
            counts[method, line] += repeats
    return pd.DataFrame([(*key, count) for key, count in counts.items()], columns=["method", "warning", "count"])


def diagnostics(fits: pd.DataFrame) -> pd.DataFrame:
    """Each number that methods report about their own fits, over all fits that gave it, counted or not."""
    pairs = zip(fits.method, fits.diagnostics, strict=True)
    rows = [(method, name, value) for method, found in pairs for name, value in found.items()]
    values = pd.DataFrame(rows, columns=["method", "diagnostic", "value"]).astype({"value": float}).dropna()
    by_name = values.groupby(["method", "diagnostic"]).value
    return by_name.agg(n="size", mean="mean", mcse="sem", median="median", minimum="min", maximum="max").reset_index()


def _structure(datasets: list[dict[str, Any]]) -> pd.DataFrame:
    """How often each quantity took each value, over all of the scenario's data sets."""
    counts: dict[str, Counter[float]] = defaultdict(Counter)
    for dataset in datasets:
        for quantity, found in dataset.items():
            if quantity not in ("replicate", "rows"):
                counts[quantity].update(found if isinstance(found, dict) else [found])
    rows = [(quantity, value, count) for quantity, found in counts.items() for value, count in found.items()]
    return pd.DataFrame(rows, columns=["quantity", "value", "count"])
