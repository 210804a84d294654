"""From one scenario's stored fits to its rows of every summary table."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from harness.store import Results
from harness.summary.levels import over_levels
from harness.summary.measures import performance, wald_hits
from harness.summary.paired import Errors, accuracy, differences
from harness.summary.ranking import REFERENCE
from harness.summary.tables import COUNTED, LAYOUTS
from hlik.errors import InputError
from hlik.model import Floats

Parts = dict[str, list[pd.DataFrame]]  # by table


def summarize_scenario(results: Results, scenario: str, fits: pd.DataFrame, old: Mapping[str, pd.DataFrame]) -> Parts:
    """`old` holds the scenario's earlier rows, which stand in for random effects that are no longer stored."""
    parts: Parts = defaultdict(list)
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

    _add_random_effects(parts, results, scenario, fits[fits.status.isin(COUNTED)], old)
    if parts["random_errors"]:
        methods, factors, arrays = _arrays(pd.concat(parts["random_errors"]), ["error", "loss", "hits"])
        comparable.append(Errors("random", methods, factors, *arrays))

    parts["accuracy"] += map(accuracy, comparable)
    parts["paired"] += map(differences, comparable)
    return {name: [table.assign(scenario=scenario) for table in tables] for name, tables in parts.items()}


def _arrays(rows: pd.DataFrame, columns: list[str]) -> tuple[pd.Index, pd.Index, list[Floats]]:
    """Columns of a tidy table as replicates × methods × parameters, each sorted, so that row order cannot matter."""
    keys = (rows.replicate, rows.method.astype(str), rows.parameter.astype(str))
    codes, labels = zip(*(pd.factorize(key, sort=True) for key in keys), strict=True)
    arrays = np.full((len(columns), *map(len, labels)), np.nan)
    arrays[:, *codes] = rows.reindex(columns=columns).to_numpy(dtype=float).T
    return labels[1], labels[2], list(_finite(arrays))


def _finite(array: Floats) -> Floats:
    array[np.isinf(array)] = np.nan
    return array


def _measure(group: str, rows: pd.DataFrame) -> tuple[Errors, pd.DataFrame]:
    """The measures of fixed effects or variance components. A method's own interval takes the place of Wald's."""
    methods, parameters, (estimate, se, truth, lower, upper) = _arrays(
        rows, ["estimate", "se", "truth", "lower", "upper"]
    )
    error = estimate - truth
    own_interval = np.isfinite(error + lower + upper)
    hits = np.where(own_interval, (lower <= truth) & (truth <= upper), wald_hits(error, se))
    cells = pd.MultiIndex.from_product([methods, parameters], names=["method", "parameter"])
    table = pd.concat(
        pd.DataFrame({"measure": name, "value": m.value.ravel(), "mcse": m.mcse.ravel(), "n": m.n.ravel()}, cells)
        for name, m in performance(error, se, hits).items()
    )
    with np.errstate(over="ignore"):
        errors = Errors(group, methods, parameters, error, np.square(error), hits)
    return errors, table[table.n > 0].reset_index().assign(group=group)


def _add_random_effects(
    parts: Parts, results: Results, scenario: str, counted: pd.DataFrame, old: Mapping[str, pd.DataFrame]
) -> None:
    """One method at a time; only the reference method's errors stay in memory, to measure the others' distance."""
    reference: dict[str, pd.DataFrame] = {}
    for method in sorted(set(counted.method), key=lambda name: name != REFERENCE):
        effects = results.random_effects(scenario, method)
        if effects is None:
            _keep_random_effects(parts, results, method, old)
            continue
        for factor, stored in effects.items():
            rows = np.flatnonzero(np.isin(stored.replicates, counted.replicate[counted.method == method]))
            if not rows.size:
                continue
            rows = rows[np.argsort(stored.replicates[rows])]
            error = pd.DataFrame(
                _finite(np.subtract(stored.estimate[rows], stored.truth[rows], dtype=float)),
                index=pd.Index(stored.replicates[rows], name="replicate"),
                copy=False,
            )
            if method == REFERENCE:
                reference[factor] = error
            se = stored.se[rows]
            measured = over_levels(error.to_numpy(), se)
            cell = {"method": method, "group": "random", "parameter": factor}
            parts["summary"].append(pd.DataFrame(measured, columns=["measure", "value", "mcse", "n"]).assign(**cell))
            parts["random_errors"].append(_by_replicate(error, se, reference.get(factor)).assign(**cell))


def _keep_random_effects(parts: Parts, results: Results, method: str, old: Mapping[str, pd.DataFrame]) -> None:
    """Published fits have no random effects, so their summaries are all that there is."""
    summary, errors = (old[name][old[name].method == method] for name in ("summary", "random_errors"))
    summary = summary[summary.group == "random"]
    if set(summary.parameter) != set(errors.parameter):
        raise InputError(
            f"{results.folder} has lost summaries of random effects, which its published fits cannot give again. "
            "Copy summary.csv and random_errors.parquet from the published folder."
        )
    if len(errors):
        parts["summary"].append(summary)
        parts["random_errors"].append(errors)


def _by_replicate(error: pd.DataFrame, se: Floats, reference: pd.DataFrame | None) -> pd.DataFrame:
    """Each replicate's means over levels: error, squared error, hits, and squared difference from the reference.

    They are rounded as they will be stored, so that stored and fresh rows give the same comparisons.
    """
    values = error.to_numpy()
    with np.errstate(all="ignore"):
        columns = {
            "error": _row_means(values),
            "loss": _row_means(np.square(values)),
            "hits": _row_means(wald_hits(values, se)),
            "distance": np.nan
            if reference is None
            else _row_means(np.square(values - reference.reindex_like(error).to_numpy())),
        }
        return pd.DataFrame(columns, error.index).reset_index().astype(dict(LAYOUTS["random_errors"].numbers))


def _row_means(values: Floats) -> Floats:
    known = ~np.isnan(values)
    return values.sum(axis=1, where=known) / np.count_nonzero(known, axis=1)


def _structure(datasets: list[dict[str, Any]]) -> pd.DataFrame:
    """How often each quantity took each value, over all of the scenario's data sets."""
    counts: dict[str, Counter[float]] = defaultdict(Counter)
    for dataset in datasets:
        for quantity, found in dataset.items():
            if quantity not in ("replicate", "rows"):
                counts[quantity].update(found if isinstance(found, dict) else [found])
    rows = [(quantity, value, count) for quantity, found in counts.items() for value, count in found.items()]
    return pd.DataFrame(rows, columns=["quantity", "value", "count"])
