"""A study's tables as CSV files in which text stays text, and the way back."""

import csv
from numbers import Number
from typing import Any

import pandas as pd

from hlik.result.display.cells import inert, original


def to_csv(table: pd.DataFrame, **options: Any) -> bytes:
    """With an apostrophe before any name or text that a spreadsheet would evaluate. `options` are pandas'."""
    texts = [str(name) for name in table.columns]
    table = table.set_axis([inert(name) for name in texts], axis="columns")
    for position, (_, column) in enumerate(table.items()):
        if column.dtype.kind in "biufc":
            continue
        found = {value: str(value) for value in _distinct(column) if not isinstance(value, Number)}
        texts += found.values()
        if changed := {value: inert(text) for value, text in found.items() if inert(text) != text}:
            table.isetitem(position, column.astype(object).replace(changed))
    # Before Python 3.13, a carriage return alone is not quoted, and would start a row.
    quoting = csv.QUOTE_NONNUMERIC if any("\r" in text for text in texts) else csv.QUOTE_MINIMAL
    return table.to_csv(index=False, lineterminator="\n", quoting=quoting, **options).encode()


def with_original_text(table: pd.DataFrame) -> pd.DataFrame:
    """A table as read from such a file, without the apostrophes that were added to its cells."""
    guarded = [name for name, column in table.items() if column.dtype == "str" and column.str.startswith("'").any()]
    return table.assign(**{str(name): table[name].map(original) for name in guarded})


def _distinct(column: pd.Series) -> list[Any]:
    try:
        return column.dropna().drop_duplicates().tolist()
    except TypeError:  # lists and the like, which are written in brackets
        return [value for value in column if isinstance(value, str)]
