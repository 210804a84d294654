"""Paired differences pooled over scenarios, and the ranking that follows from them."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from harness.summary.tables import ALL_PARAMETERS, DIFFERENCES, Summary

REFERENCE = "hl11"  # the default of hlik.fit


def against(paired: pd.DataFrame, versus: str) -> pd.DataFrame:
    """Every other method minus `versus`, whichever way round the pair is stored."""
    turned = paired[paired.method == versus].rename(columns={"method": "versus", "versus": "method"})
    turned[list(DIFFERENCES)] *= -1
    return pd.concat([paired[paired.versus == versus], turned], ignore_index=True)


def pool(table: pd.DataFrame, by: str | list[str], value: str = "value") -> pd.DataFrame:
    """The mean of a measure over scenarios, one row each, whose replicates are independent."""
    known = table[np.isfinite(table[value])]
    mcse = "mcse" if value == "value" else f"{value}_mcse"
    groups = known.assign(variance=known[mcse] ** 2).groupby(by)
    count = groups.size()
    error = np.sqrt(groups["variance"].sum(skipna=False)) / count
    return pd.DataFrame({"value": groups[value].mean(), "mcse": error, "scenarios": count})


def shared(rows: pd.DataFrame) -> pd.DataFrame:
    """One measure's rows for the scenarios in which every method has a value, so that means over them compare."""
    rows = rows[np.isfinite(rows.value)]
    return rows[rows.groupby("scenario").method.transform("nunique") == rows.method.nunique()]


def rank(
    tables: Summary, scenarios: Collection[str], group: str, reference: str = REFERENCE, parameter: str = ALL_PARAMETERS
) -> pd.DataFrame:
    """Methods from best to worst by `ratio`: the geometric mean over scenarios and parameters of their MSE divided
    by the reference method's, each on the replicates that both fitted.

    If `reference` has no fit here, the method with the most takes its place. Methods whose ratios agree to three
    decimals share a rank, and one that shares no replicate with the reference has none.
    """
    accuracy = tables.accuracy[tables.accuracy.scenario.isin(scenarios) & (tables.accuracy.group == group)]
    if parameter != ALL_PARAMETERS:
        rows = tables.summary[tables.summary.scenario.isin(scenarios) & (tables.summary.measure == "mse")]
        accuracy = rows[(rows.group == group) & (rows.parameter == parameter)]
        accuracy = accuracy.rename(columns={"value": "mse", "mcse": "mse_mcse"})
    if accuracy.empty:
        return pd.DataFrame()
    fits = accuracy.groupby("method").n.sum()
    reference = reference if reference in fits.index else fits.idxmax()
    paired = tables.paired
    chosen = paired.scenario.isin(scenarios) & (paired.group == group) & (paired.parameter == parameter)
    pairs = against(paired[chosen], reference)
    mse = pool(accuracy, "method", "mse")
    difference, log_ratio = (pool(pairs, "method", name) for name in ("mse", "log_mse"))
    with np.errstate(over="ignore"):
        ratio = np.exp(log_ratio.value)
    table = pd.DataFrame(
        {
            "reference": reference,
            "scenarios": mse.scenarios,
            "fits": fits,
            "mse": mse.value,
            "mse_mcse": mse.mcse,
            "difference": difference.value,
            "difference_mcse": difference.mcse,
            "ratio": ratio,
            "ratio_mcse": ratio * log_ratio.mcse,
        }
    )
    table.loc[reference, ["difference", "difference_mcse", "ratio", "ratio_mcse"]] = [0.0, 0.0, 1.0, 0.0]
    table["rank"] = table.ratio.round(3).rank(method="min")
    return table.rename_axis("method").reset_index().sort_values(["rank", "method"], ignore_index=True)
