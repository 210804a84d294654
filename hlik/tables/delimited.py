"""Delimited text: its encoding, its separator, and the cells of the wanted columns."""

import codecs
import csv
import gzip
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import IO, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from hlik.errors import InputError
from hlik.tables.cells import Cells
from hlik.tables.header import PADDING, SEARCHED_ROWS, Header, Record, Request, find_header, is_blank, locate, no_header

SEPARATORS = (",", "\t", ";", "|")
BATCH_ROWS = 2_000
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_delimited(file: Path, request: Request, encoding: str | None, separator: str | None) -> Cells:
    encoding = _encoding(file, encoding)
    try:
        with _open_text(file, encoding) as text:
            top = list(islice(text, max(SEARCHED_ROWS, request.header_row or 0)))
        separator, header = _layout(top, request, separator)
        positions = locate(header.names, request.columns)
        cells = _read_regular(file, separator, header, positions) if encoding == "utf-8" else None
        if cells is None:
            with _open_text(file, encoding) as text:
                cells = _read_by_row(text, separator, header, positions)
    except UnicodeError as error:
        raise InputError(f"It is not valid {encoding} text. Give its encoding with --encoding.") from error
    return cells


def _open_bytes(file: Path) -> IO[bytes]:
    with file.open("rb") as stream:
        compressed = stream.read(2) == b"\x1f\x8b"
    return cast(IO[bytes], gzip.open(file)) if compressed else file.open("rb")


def _open_text(file: Path, encoding: str) -> IO[str]:
    if encoding == "utf-8":  # bytes of another encoding are kept, and matter only if a wanted cell has one
        return io.TextIOWrapper(_open_bytes(file), "utf-8-sig", "surrogateescape", newline="")
    return io.TextIOWrapper(_open_bytes(file), encoding, newline="")


def _encoding(file: Path, given: str | None) -> str:
    try:
        b"x".decode(given or "utf-8", "ignore")
    except LookupError:
        raise InputError(f"{given!r} is not a known encoding. Common ones are utf-8, cp1252 and utf-16.") from None
    with _open_bytes(file) as stream:
        start = stream.read(4096)
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    if given is not None:
        return codecs.lookup(given).name
    even, odd = start[0::2].count(0), start[1::2].count(0)  # UTF-16 pads each ASCII character with a zero
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", start)) > len(start) / 50:
        raise InputError("It is not CSV, Parquet or xlsx.")
    return "utf-8"


def _layout(top: list[str], request: Request, given: str | None) -> tuple[str, Header]:
    """The separator that reveals the most wanted names, or else splits the most lines evenly, and the header."""
    given = "\t" if given in ("tab", "\\t") else given
    if given is not None and (len(given) != 1 or given in '"\r\n'):
        raise InputError(f"The separator must be one character, or 'tab', not {given!r}.")
    declared = re.fullmatch(r'"?sep=([^"\r\n])"?\s*', top[0]) if top else None  # Excel's own hint
    if declared:
        given, top = given or declared[1], ["", *top[1:]]
    choices = []
    for separator in (given,) if given else SEPARATORS:
        records = list(_records(top, separator, strict=False))
        header = find_header(records, request)
        if header is not None:
            widths = Counter(len(cells) for _, cells in records if len(cells) > 1)
            choices.append(((header.matches, widths[len(header.names)], len(header.names)), separator, header))
    if not choices:
        raise no_header(request)
    return max(choices, key=lambda choice: choice[0])[1:]


def _records(lines: Iterable[str], separator: str, *, strict: bool, skip: int = 0) -> Iterator[Record]:
    # Strict parsing is what notices a quote left open, but it would also object to spaces after a closing quote.
    padded_quote = re.compile(f'" +(?=[{re.escape(separator)}\r\n]|$)' if separator != " " else '" +(?=[\r\n]|$)')
    trimmed = (padded_quote.sub('"', line) if '" ' in line else line for line in islice(lines, skip, None))
    reader = csv.reader(trimmed, delimiter=separator, skipinitialspace=True, strict=strict)
    row = skip + 1
    try:
        for cells in reader:
            yield row, cells
            row = skip + reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise InputError(
                f"Row {row} has a quote that is not closed, or a cell that is too long ({error})."
            ) from None


def _read_by_row(text: IO[str], separator: str, header: Header, positions: dict[str, int]) -> Cells:
    records = _records(text, separator, strict=True, skip=header.row - 1)
    next(records)
    full_rows = _checked_widths(records, header)
    rows = [np.empty(0, dtype=np.int64)]
    chunks: dict[str, list[pa.Array]] = {name: [] for name in positions}
    while batch := list(islice(full_rows, BATCH_ROWS)):
        rows.append(np.array([row for row, _ in batch]))
        for name, position in positions.items():
            try:
                chunks[name].append(pa.array([cells[position] for _, cells in batch], pa.string()))
            except UnicodeEncodeError as error:
                raise _not_utf8(name, next(r for r, cells in batch if cells[position] == error.object), error) from None
    text_columns = {name: pa.chunked_array(parts, pa.string()) for name, parts in chunks.items()}
    return Cells(text_columns, np.concatenate(rows), {}, separator)


def _checked_widths(records: Iterable[Record], header: Header) -> Iterator[Record]:
    """The rows that are not blank. Too few or too many cells would put values under the wrong names."""
    width = max(i for i, name in enumerate(header.names) if name) + 1
    for row, cells in records:
        if is_blank(cells):
            continue
        if len(cells) < width or (len(cells) > len(header.names) and not is_blank(cells[len(header.names) :])):
            shown = ", ".join(cells)[:60].encode(errors="replace").decode()
            raise InputError(
                f"Row {row} has {len(cells)} cell(s), but the header in row {header.row} has {width}: {shown!r}. "
                "Remove any note from the table, and put quotes around values that contain the separator."
            )
        yield row, cells


def _not_utf8(name: str, row: int, error: UnicodeEncodeError) -> InputError:
    guess = error.object.encode(errors="surrogateescape").decode("cp1252", "replace")
    return InputError(
        f"Column {name!r}, row {row}: the text is not UTF-8, and the file does not say which encoding it is. In the "
        f"Western Windows code page it reads {guess[:60]!r}. Give --encoding cp1252, or the right one."
    )


def _read_regular(file: Path, separator: str, header: Header, positions: dict[str, int]) -> Cells | None:
    """Arrow's much faster parser, for a file with one full row on each line. None if the file is anything else."""
    names = [str(i) for i in range(len(header.names))]
    wanted = [names[position] for position in positions.values()]
    if not separator.isascii() or separator == " " or not wanted:
        return None
    try:
        with _open_bytes(file) as stream:
            table = pyarrow.csv.read_csv(
                stream,
                pyarrow.csv.ReadOptions(skip_rows=header.row - 1, column_names=names, use_threads=False),
                pyarrow.csv.ParseOptions(delimiter=separator),
                pyarrow.csv.ConvertOptions(include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string())),
            )
    except pa.ArrowInvalid:
        return None
    table = table.slice(1)  # the header was read as a row, since it too may span lines
    if table.num_rows != _count_lines(file) - header.row:
        return None
    maybe_blank = pc.equal(pc.utf8_trim(table.column(0), PADDING), "")
    for column in table.columns:
        if pc.any(pc.match_substring(column, '"')).as_py():  # perhaps quotes behind a space, which Arrow keeps
            return None
    if all(pc.any(pc.equal(pc.utf8_trim(c.filter(maybe_blank), PADDING), "")).as_py() for c in table.columns):
        return None
    rows = range(header.row + 1, header.row + 1 + table.num_rows)
    return Cells(dict(zip(positions, table.columns, strict=True)), rows, {}, separator)


def _count_lines(file: Path) -> int:
    """Up to the last that is not empty. A lone carriage return ends a line too."""
    ends = trailing = 0
    with _open_text(file, "latin-1") as text:
        cast(io.TextIOWrapper, text).reconfigure(newline=None)
        while block := text.read(1 << 22):
            ends += block.count("\n")
            content = block.rstrip("\n")
            trailing = len(block) - len(content) + (0 if content else trailing)
    return ends - trailing + 1
