"""Excel workbooks: the sheet that holds the table, and the cells of the wanted columns."""

import warnings
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from hlik.errors import InputError, did_you_mean
from hlik.tables.budget import Budget, is_out_of_memory
from hlik.tables.cells import COPIES, Cells
from hlik.tables.excel.archive import check_archive
from hlik.tables.excel.sheet_times import NO_DATE, as_durations, column_format, refuse_impossible_dates
from hlik.tables.excel.worksheet import Area, merged_areas, uncalculated_areas
from hlik.tables.header import PADDING, SEARCHED_ROWS, Header, Request, find_header, locate, no_header

MOST_ROWS = 1_048_576  # that a sheet can have
VALUE_BYTES = 40  # a Python number in a list


class Table(NamedTuple):
    sheet: Any
    header: Header
    merged: list[Area]


def read_workbook(file: Path, request: Request, sheet: str | None, *, dates: bool) -> Cells:
    from openpyxl.reader.excel import ExcelReader

    budget = Budget()
    with file.open("rb") as stream, warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, which hold no values
        warnings.filterwarnings("always", NO_DATE)
        try:
            book = ExcelReader(stream, read_only=True, data_only=True, keep_links=False)
            check_archive(book.archive, budget)
            if dates:
                book.read()
            else:
                _read_without_styles(book)
            parts = {found.name: link.target for found, link in book.parser.find_sheets()}
            tables = [
                _find_table(candidate, merged_areas(book.archive, parts[candidate.title]), request)
                for candidate in _candidates(book.wb.worksheets, sheet)
            ]
            table = _choose([table for table in tables if table is not None], request)
            positions = locate(table.header.names, request.columns)
            uncalculated = uncalculated_areas(book.archive, book.parser.workbook_part_name, parts[table.sheet.title])
            _refuse_uncalculated(uncalculated, table.header, positions)
            caught.clear()  # those of other sheets
            cells = _read_cells(table, positions, budget)
            refuse_impossible_dates(caught, positions, table.header.row)
            return cells
        except InputError:
            raise
        except Exception as error:  # a damaged file raises errors of many kinds
            if is_out_of_memory(error):
                raise MemoryError from error
            raise InputError(f"It is a damaged xlsx workbook: {error}") from error


def _read_without_styles(book: Any) -> None:
    """Only its style makes a number a date."""
    book.read_manifest()
    book.read_strings()
    book.read_workbook()
    book.read_worksheets()


def _candidates(sheets: list[Any], name: str | None) -> list[Any]:
    candidates = [s for s in sheets if (s.sheet_state == "visible" if name is None else s.title == name)]
    if name is not None and not candidates:
        raise InputError(f"It has no sheet {name!r}. {did_you_mean(str(name), [s.title for s in sheets])}")
    return candidates


def _find_table(sheet: Any, merged: list[Area], request: Request) -> Table | None:
    top = islice(_rows(sheet, merged), max(SEARCHED_ROWS, request.header_row or 0))
    header = find_header([(row, list(map(_text, values))) for row, values, _ in top], request)
    return None if header is None else Table(sheet, header, [area for area in merged if area.top > header.row])


def _choose(tables: list[Table], request: Request) -> Table:
    if not tables:
        raise no_header(request)
    most = max(table.header.matches for table in tables)
    best = [table for table in tables if table.header.matches == most]
    if len(best) > 1 and most == len(request.columns or ()):
        titles = ", ".join(repr(table.sheet.title) for table in best)
        raise InputError(f"The table could be on any of the sheets {titles}. Choose one with --sheet.")
    return best[0]


def _rows(sheet: Any, merged: list[Area], width: int | None = None) -> Iterator[tuple[int, list[Any], list[Area]]]:
    """Each row's number, its values up to `width`, and the merged areas that start in it and are not empty.

    The value of a merged area is repeated down its first column, in the rows that hold anything else.
    """
    sheet.reset_dimensions()  # some programs record a wrong size, which would cut the table short
    waiting = sorted(merged, key=lambda area: area.top, reverse=True)
    spread: dict[Area, Any] = {}
    for row, stored in enumerate(sheet.iter_rows(max_col=width, values_only=True), start=1):
        if row > MOST_ROWS:
            raise ValueError("a row lies beyond the end of the sheet")
        values = _trimmed(stored)
        starting = []
        spread = {area: value for area, value in spread.items() if area.bottom >= row}
        while waiting and waiting[-1].top <= row:
            area = waiting.pop()
            if area.left <= len(values) and not _is_empty([values[area.left - 1]]):
                spread[area] = values[area.left - 1]
                starting.append(area)
        if spread and not _is_empty(values):
            for area, value in spread.items():
                values += [None] * (area.left - len(values))
                values[area.left - 1] = value
        yield row, values, starting


def _trimmed(values: Sequence[Any]) -> list[Any]:
    """Up to the last value. A cell that is formatted but empty lengthens its row, to as much as 16,384 cells."""
    filled = len(values) - values.count(None)
    ends = (end for end, value in enumerate(values, start=1) if value is not None)
    return list(values[: max(islice(ends, filled), default=0)])


def _read_cells(table: Table, positions: dict[str, int], budget: Budget) -> Cells:
    width = max((end for end, name in enumerate(table.header.names, start=1) if name), default=1)
    rows = []
    columns: dict[str, list[Any]] = {name: [] for name in positions}
    for row, values, merged in islice(_rows(table.sheet, table.merged, width), table.header.row, None):
        if _is_empty(values):
            continue
        rows.append(row)
        budget.check(VALUE_BYTES * len(rows) * len(positions), "its first rows alone")
        for name, position in positions.items():
            columns[name].append(values[position] if position < len(values) else None)
            for area in merged:
                if area.left <= position < area.right:
                    raise InputError(
                        f"Column {name!r}, row {row}: the cell is merged with one to its left, which holds "
                        f"{_text(values[area.left - 1])!r}. Give each column its own value, or remove the row."
                    )
    characters = sum(len(value) for values in columns.values() for value in values if isinstance(value, str))
    budget.check(COPIES * characters, "its texts")  # any number of cells can share one stored text
    epoch = table.sheet.parent.epoch
    forms = {name: form for name, values in columns.items() if (form := column_format(values, epoch))}
    return Cells(
        {name: pa.chunked_array([list(map(_text, values))], pa.large_string()) for name, values in columns.items()},
        np.array(rows, dtype=np.int64),
        {name: np.array([type(v) in (int, float) for v in values], dtype=bool) for name, values in columns.items()},
        durations={
            name: as_durations(name, columns[name], form, epoch, rows)
            for name, form in forms.items()
            if form.kind != "instant"
        },
        remarks={name: form.remark(name) for name, form in forms.items()},
    )


def _refuse_uncalculated(areas: list[Area], header: Header, positions: dict[str, int]) -> None:
    for area in areas:
        for name, position in positions.items():
            if area.left <= position + 1 <= area.right and area.bottom > header.row:
                raise InputError(
                    f"Column {name!r}, row {max(area.top, header.row + 1)}: the cell has a formula that was never "
                    "calculated. Open the workbook in a spreadsheet program, recalculate it and save it."
                )


def _is_empty(values: list[Any]) -> bool:
    return not any(value is not None and _text(value).strip(PADDING) for value in values)


def _text(value: Any) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else str(value)
