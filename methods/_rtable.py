"""A data set's table as hlik reads it, for a program that would read it otherwise."""

from typing import TYPE_CHECKING

import numpy as np

from hlik import InputError
from hlik.arrays import Floats

if TYPE_CHECKING:
    import pandas as pd


def r_column(name: str, column: "pd.Series") -> tuple[Floats, list[str]]:
    """Its values or codes, with NaN where missing, and its R type followed by any levels.

    The levels have hlik's order and spelling. No factor is ordered, which R would take as a call for other contrasts.
    """
    if column.dtype.kind in "biuf":
        return column.to_numpy(np.float64, na_value=np.nan), ["logical" if column.dtype.kind == "b" else "numbers"]
    from hlik.formula.columns.factor import Factor
    from hlik.formula.columns.labels import level_texts
    from hlik.formula.columns.rows import Rows

    rows = Rows(column.to_frame(name), [name])
    read = rows[name]
    values = np.full(len(column), np.nan)
    if isinstance(read, Factor):
        values[rows.used] = read.codes
        return values, ["factor", *level_texts(read.levels)]
    values[rows.used] = read
    return values, ["logical" if read.dtype == bool else "numbers"]


def by_table_row(values: Floats, table: "pd.DataFrame", formula: str) -> Floats:
    """Spread a value for each row of the model over the rows of its table. Those that are incomplete get NaN."""
    if len(values) == len(table):
        return values
    from hlik.formula import variables
    from hlik.formula.columns.rows import Rows

    complete = Rows(table, variables(formula).columns).used
    if complete.sum() != len(values):
        raise InputError(
            f"The table has {complete.sum():,} complete rows, and the model has {len(values):,}. "
            "Leave the rows whose weight is zero or missing out of the table."
        )
    spread = np.full(len(table), np.nan)
    spread[complete] = values
    return spread
