"""The dates and durations of a workbook, which openpyxl makes from numbers of days by each cell's format."""

import re
from collections.abc import Iterable
from datetime import datetime, time, timedelta
from typing import Any
from warnings import WarningMessage

import numpy as np
import pandas as pd

from hlik.errors import InputError
from hlik.tables.times import KEEP_NUMBERS, TimeFormat, as_times

NO_DATE = r"Cell (\w+) is marked as a date but the serial value (\S+)"  # openpyxl's warning; the cell becomes #VALUE!
LAST_EPOCH_YEAR = 1904


def column_format(values: list[Any], epoch: datetime) -> TimeFormat | None:
    """None if the column has no dates or durations."""
    kind = _kind(values)
    return None if kind is None else TimeFormat("", kind, "days", epoch.date().isoformat())


def _kind(values: list[Any]) -> str | None:
    """In a format such as h:mm, 25 hours come as 1:00 on the first day of the calendar."""
    types = set(map(type, values))
    if datetime in types and any(type(value) is datetime and value.year > LAST_EPOCH_YEAR for value in values):
        return "instant"
    if timedelta in types:
        return "duration"
    if time in types:
        return "clock"
    return "instant" if datetime in types else None


def as_durations(name: str, values: list[Any], form: TimeFormat, epoch: datetime, rows: list[int]) -> pd.Series:
    from openpyxl.utils.datetime import to_excel

    days = [to_excel(value, epoch) if isinstance(value, datetime | time | timedelta) else np.nan for value in values]
    return pd.Series(as_times(name, np.array(days, dtype=np.float64), form, rows))


def refuse_impossible_dates(caught: Iterable[WarningMessage], positions: dict[str, int], header_row: int) -> None:
    from openpyxl.utils.cell import coordinate_to_tuple

    names = {position + 1: name for name, position in positions.items()}
    for warning in caught:
        if found := re.match(NO_DATE, str(warning.message)):
            row, column = coordinate_to_tuple(found[1])
            if column in names and row > header_row:
                raise InputError(
                    f"Column {names[column]!r}, row {row}: {found[2]} is formatted as a date, but is not in the years "
                    f"1 to 9999. {KEEP_NUMBERS}"
                )
