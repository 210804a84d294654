"""Excel workbooks: the sheet that holds the table, and the cells of the wanted columns."""

import warnings
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import pyarrow as pa

from hlik.errors import InputError, did_you_mean
from hlik.tables.cells import Cells
from hlik.tables.header import SEARCHED_ROWS, Header, Request, find_header, is_blank, locate, no_header


def read_workbook(file: Path, request: Request, sheet: str | None) -> Cells:
    import openpyxl

    with file.open("rb") as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, which hold no values
        try:
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
            chosen, header = _choose_sheet(book.worksheets, request, sheet)
            return _read_cells(chosen, header, locate(header.names, request.columns))
        except InputError:
            raise
        except (BadZipFile, IndexError, KeyError, OSError, SyntaxError, TypeError, ValueError) as error:
            raise InputError(f"It is a damaged xlsx workbook, or another kind of zip archive: {error}") from error


def _choose_sheet(sheets: list[Any], request: Request, name: str | None) -> tuple[Any, Header]:
    candidates = [s for s in sheets if (s.sheet_state == "visible" if name is None else s.title == name)]
    if name is not None and not candidates:
        raise InputError(f"It has no sheet {name!r}. {did_you_mean(str(name), [s.title for s in sheets])}")
    found = []
    for sheet in candidates:
        top = islice(_rows(sheet), max(SEARCHED_ROWS, request.header_row or 0))
        header = find_header([(row, list(map(_text, values))) for row, values in top], request)
        if header is not None:
            found.append((sheet, header))
    if not found:
        raise no_header(request)
    most = max(header.matches for _, header in found)
    best = [(sheet, header) for sheet, header in found if header.matches == most]
    if len(best) > 1 and most == len(request.columns or ()):
        titles = ", ".join(repr(sheet.title) for sheet, _ in best)
        raise InputError(f"The table could be on any of the sheets {titles}. Choose one with --sheet.")
    return best[0]


def _rows(sheet: Any) -> Iterator[tuple[int, tuple[Any, ...]]]:
    sheet.reset_dimensions()  # some programs record a wrong size, which would cut the table short
    return enumerate(sheet.iter_rows(values_only=True), start=1)


def _read_cells(sheet: Any, header: Header, positions: dict[str, int]) -> Cells:
    rows = []
    columns: dict[str, list[Any]] = {name: [] for name in positions}
    for row, values in islice(_rows(sheet), header.row, None):
        if not is_blank(list(map(_text, values))):
            rows.append(row)
            for name, position in positions.items():
                columns[name].append(values[position] if position < len(values) else None)
    return Cells(
        {name: pa.chunked_array([list(map(_text, values))], pa.string()) for name, values in columns.items()},
        np.array(rows, dtype=np.int64),
        {name: np.array([type(v) in (int, float) for v in values], dtype=bool) for name, values in columns.items()},
    )


def _text(value: Any) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else str(value)
