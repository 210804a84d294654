"""How a file stores a column, where the table does not show that. The command adds it to an error about the column."""

from collections.abc import Mapping
from typing import Self

import pandas as pd

_KEY = "how_stored"  # among a table's attrs


class _Remarks(dict[str, str]):
    def __deepcopy__(self, memo: object) -> Self:
        return self  # pandas would copy it for every column that is taken from the table


def with_remarks(table: pd.DataFrame, remarks: Mapping[str, str]) -> pd.DataFrame:
    if remarks:
        table.attrs[_KEY] = _Remarks(remarks)
    return table


def remarks_of(table: pd.DataFrame) -> Mapping[str, str]:
    """Column -> remark."""
    return dict(table.attrs.get(_KEY, {}))
