"""The table that ends a run on the terminal."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from harness.store import Results
from harness.summary.ranking import pool
from harness.summary.tables import COUNTED, load
from harness.summary.text import duration, with_error

if TYPE_CHECKING:
    from rich.table import Table


def closing_table(folder: str | Path) -> "Table":
    """For each outcome and method: the fits that count, the MSE of coefficients and of σ, and the typical time."""
    from rich import box
    from rich.table import Table
    from rich.text import Text

    results, tables = Results(Path(folder)), load(folder)
    outcomes = pd.Series({name: str(found["outcome"]) for name, found in results.manifest["scenarios"].items()})
    caption = "Means over scenarios and parameters ± Monte Carlo SE, of converged and boundary fits."
    table = Table(box=box.SIMPLE_HEAD, caption=caption, caption_justify="left", pad_edge=False, collapse_padding=True)
    for heading in ("Outcome", "Method"):
        table.add_column(heading, overflow="fold")
    for heading in ("Counted", "MSE of β", "MSE of σ", "Time"):
        table.add_column(heading, justify="right", overflow="fold")

    for outcome, scenarios in outcomes.groupby(outcomes, sort=False).groups.items():
        status, accuracy, timing = (
            t[t.scenario.isin(scenarios)] for t in (tables.status, tables.accuracy, tables.timing)
        )
        mse = pool(accuracy, ["method", "group"], "mse")
        present = [method for method in results.methods if method in set(status.method)]
        for method in present:
            fits = status[status.method == method]
            errors = (
                with_error(*mse.loc[(method, group), ["value", "mcse"]]) if (method, group) in mse.index else "–"
                for group in ("fixed", "variance")
            )
            cells = (
                outcome if method == present[0] else "",
                method,
                f"{fits['count'][fits.status.isin(COUNTED)].sum():,}/{fits['count'].sum():,}",
                *errors,
                duration(np.median(timing.median_seconds[timing.method == method])),
            )
            table.add_row(*map(Text, cells), end_section=method == present[-1])
    return table
