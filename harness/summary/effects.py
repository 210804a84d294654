"""One scenario's random effects, read one method at a time."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from harness.store import RandomEffects, Results
from harness.summary.levels import LevelTotals
from harness.summary.measures import mean, without_infinities
from harness.summary.tables import REFERENCE
from hlik.errors import InputError

BLOCK = 32_768  # entries worked on at a time, so that the temporaries stay in the processor's cache
COLUMNS = ["method", "group", "parameter", "measure", "value", "mcse", "n"]
Reference = tuple[pd.Index, np.ndarray]  # replicates, and their estimates


def summarize_effects(
    results: Results, scenario: str, counted: pd.DataFrame, old: Mapping[str, pd.DataFrame]
) -> tuple[list[pd.DataFrame], list[pd.DataFrame]]:
    """Parts of the tables `summary` and `random_errors`, for the fits in `counted`."""
    measured, summaries, errors = [], [], []
    references: dict[str, Reference] = {}
    replicates = {str(method): rows.to_numpy() for method, rows in counted.groupby("method").replicate}
    for method in sorted(replicates, key=lambda name: name != REFERENCE):
        effects = results.random_effects(scenario, method)
        if effects is None:
            kept_summary, kept_errors = _published(results, method, replicates[method], old)
            summaries.append(kept_summary)
            errors.append(kept_errors)
        while effects:  # each factor is let go of before the next method is read
            factor, stored = effects.popitem()
            rows = np.flatnonzero(np.isin(stored.replicates, replicates[method]))
            if method == REFERENCE:
                references[factor] = pd.Index(stored.replicates[rows]), stored.estimate.astype(np.float32)[rows]
            totals = _add_up(stored, rows, references.get(factor))
            measured += [(method, "random", factor, *row) for row in totals.measures()]
            cell = {"method": method, "parameter": factor, "replicate": stored.replicates[rows]}
            errors.append(pd.DataFrame(cell | totals.by_replicate()))
            del stored
    summaries.append(pd.DataFrame(measured, columns=COLUMNS))
    return summaries, errors


def _add_up(stored: RandomEffects, rows: np.ndarray, reference: Reference | None) -> LevelTotals:
    totals, width = LevelTotals(len(rows)), max(BLOCK // len(rows), 16)
    theirs = np.full(len(rows), -1) if reference is None else reference[0].get_indexer(stored.replicates[rows])
    for start in range(0, stored.estimate.shape[1], width):
        levels = slice(start, start + width)
        estimate, se, truth = (
            np.asarray(array[rows, levels], dtype=float) for array in (stored.estimate, stored.se, stored.truth)
        )
        apart = np.full(estimate.shape, np.nan)
        if reference is not None:
            other = reference[1][theirs, levels][:, : estimate.shape[1]]  # it may have more levels, or fewer
            apart[:, : other.shape[1]] = estimate[:, : other.shape[1]] - other
            apart[theirs < 0] = np.nan
        totals.add(without_infinities(estimate - truth), se, apart)
    return totals


def _published(
    results: Results, method: str, replicates: np.ndarray, old: Mapping[str, pd.DataFrame]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Published fits have no random effects, so their earlier summaries are all that there is.

    For some of the replicates, those give only the measures that are means over replicates and levels alike.
    """
    summary, errors = (old[name][old[name].method == method] for name in ("summary", "random_errors"))
    summary = summary[summary.group == "random"]
    if set(summary.parameter) != set(errors.parameter[errors.error.notna()]):
        raise InputError(
            f"{results.folder} has lost summaries of random effects, which its published fits cannot give again. "
            "Copy summary.csv and random_errors.parquet from the published folder."
        )
    if errors.replicate.isin(replicates).all():
        return summary, errors
    errors, rows = errors[errors.replicate.isin(replicates)], []
    for factor, found in errors.groupby("parameter"):
        for name, column in {"bias": "error", "mse": "loss", "coverage": "hits"}.items():
            if (measure := mean(found[column].to_numpy(dtype=float))).n:
                rows.append((method, "random", factor, name, float(measure.value), float(measure.mcse), int(measure.n)))
    return pd.DataFrame(rows, columns=COLUMNS), errors
