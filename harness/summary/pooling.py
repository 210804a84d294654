"""Measures and paired differences pooled over scenarios."""

import numpy as np
import pandas as pd

from harness.summary.tables import DIFFERENCES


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
