"""From one scenario's stored fits to its rows of every summary table."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from harness.store import Results
from harness.summary.effects import summarize_effects
from harness.summary.measures import performance, wald_hits, without_infinities
from harness.summary.paired import Errors, accuracy, differences
from harness.summary.tables import COUNTED
from hlik.model import Floats

Tables = Mapping[str, pd.DataFrame]


@np.errstate(all="ignore")  # what cannot be computed is NaN
def summarize_scenario(results: Results, scenario: str, fits: pd.DataFrame, old: Tables) -> Tables:
    """`old` holds the scenario's earlier rows, which stand in for random effects that are no longer stored."""
    parts: dict[str, list[pd.DataFrame]] = defaultdict(list)
    by_status, by_method = (fits.groupby(keys, observed=True).seconds for keys in (["method", "status"], "method"))
    parts["status"].append(by_status.agg(count="size", median_seconds="median").reset_index())
    parts["timing"].append(by_method.agg(median_seconds="median", total_seconds="sum").reset_index())
    parts["structure"].append(_structure(results.structure(scenario)))

    comparable = []
    estimates = results.estimates(scenario)
    for group, rows in estimates[estimates.status.isin(COUNTED)].groupby("group", observed=True):
        errors, measured = _measure(str(group), rows)
        parts["summary"].append(measured)
        comparable.append(errors)

    summaries, parts["random_errors"] = summarize_effects(results, scenario, fits[fits.status.isin(COUNTED)], old)
    parts["summary"] += summaries
    if any(map(len, parts["random_errors"])):
        methods, factors, arrays = _arrays(pd.concat(parts["random_errors"]), ["error", "loss", "hits"])
        comparable.append(Errors("random", methods, factors, *arrays))

    parts["accuracy"] += map(accuracy, comparable)
    parts["paired"] += map(differences, comparable)
    filled = {name: [table for table in tables if len(table)] for name, tables in parts.items()}
    return {name: pd.concat(tables).assign(scenario=scenario) for name, tables in filled.items() if tables}


def _arrays(rows: pd.DataFrame, columns: list[str]) -> tuple[pd.Index, pd.Index, list[Floats]]:
    """Columns of a tidy table as replicates × methods × parameters, each sorted, so that row order cannot matter."""
    keys = (rows.replicate, rows.method.astype(str), rows.parameter.astype(str))
    codes, labels = zip(*(pd.factorize(key, sort=True) for key in keys), strict=True)
    arrays = np.full((len(columns), *map(len, labels)), np.nan)
    arrays[:, *codes] = rows.reindex(columns=columns).to_numpy(dtype=float).T
    return labels[1], labels[2], list(without_infinities(arrays))


def _measure(group: str, rows: pd.DataFrame) -> tuple[Errors, pd.DataFrame]:
    """The measures of fixed effects or variance components. A method's own interval takes the place of Wald's."""
    methods, parameters, (estimate, se, truth, lower, upper) = _arrays(
        rows, ["estimate", "se", "truth", "lower", "upper"]
    )
    error = estimate - truth
    own_interval = np.isfinite(error + lower + upper)
    hits = np.where(own_interval, (lower <= truth) & (truth <= upper), wald_hits(error, se))
    found = performance(error, se, hits)
    cells = pd.MultiIndex.from_product([found, methods, parameters], names=["measure", "method", "parameter"])
    columns = {name: np.ravel([getattr(m, name) for m in found.values()]) for name in ("value", "mcse", "n")}
    table = pd.DataFrame({"group": group, **columns}, cells)[columns["n"] > 0].reset_index()
    return Errors(group, methods, parameters, error, np.square(error), hits), table


def _structure(datasets: list[dict[str, Any]]) -> pd.DataFrame:
    """How often each quantity took each value, over all of the scenario's data sets."""
    counts: dict[str, Counter[float]] = defaultdict(Counter)
    for dataset in datasets:
        for quantity, found in dataset.items():
            if quantity not in ("replicate", "rows"):
                counts[quantity].update(found if isinstance(found, dict) else [found])
    rows = [(quantity, value, count) for quantity, found in counts.items() for value, count in found.items()]
    return pd.DataFrame(rows, columns=["quantity", "value", "count"])
