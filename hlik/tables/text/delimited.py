"""Delimited text: the cells of the wanted columns."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from operator import itemgetter
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from hlik.errors import InputError
from hlik.tables.budget import Budget
from hlik.tables.cells import CELL_BYTES, COPIES, Cells
from hlik.tables.header import PADDING, Record, Request, is_blank, locate
from hlik.tables.text.dialect import TextFormat, find_format
from hlik.tables.text.encoding import find_encoding, open_bytes, open_text
from hlik.tables.text.lines import count_lines, first_lines
from hlik.tables.text.records import NO_QUOTES, QuoteError, holds_rows, records

BATCH_ROWS = 2_000


def read_delimited(
    file: Path, request: Request, encoding: str | None, separator: str | None, quote: str | None
) -> Cells:
    encoding = find_encoding(file, encoding)
    try:
        return _read(file, request, encoding, separator, quote, backslashes=False)
    except QuoteError:
        with suppress(InputError):
            return _read(file, request, encoding, separator, quote, backslashes=True)
        raise


def _read(
    file: Path, request: Request, encoding: str, separator: str | None, quote: str | None, *, backslashes: bool
) -> Cells:
    budget = Budget()
    try:
        top = first_lines(file, encoding, request.header_row, budget)
        form = find_format(top, request, separator, quoted=quote != "none", backslashes=backslashes)
        positions = locate(form.header.names, request.columns)
        lines = count_lines(file, encoding, partial(_line_bytes, form, positions), budget)
        is_plain = encoding == "utf-8" and not backslashes
        cells = _read_regular(file, form, positions, lines, budget) if is_plain else None
        if cells is not None:
            return cells
        with open_text(file, encoding) as text:
            found = records(text, form.dialect, strict=True, skip=form.header.row - 1)
            rows = _checked_rows(islice(found, 1, None), form, trust_quotes=quote is not None)
            return _collect(rows, form, positions, budget)
    except UnicodeError as error:
        raise InputError(f"It is not valid {encoding} text. Give its encoding with --encoding.") from error


def _line_bytes(form: TextFormat, positions: dict[str, int], line: str) -> int:
    """A line that is not a whole row counts as one empty cell."""
    record = next(records([line], form.dialect, strict=False), None)  # none if a cell is too long for the csv module
    cells = line.split(form.dialect.separator) if record is None else record[1]
    if len(cells) < len(form.header.names):
        return COPIES * CELL_BYTES
    return COPIES * sum(CELL_BYTES + len(cells[i]) for i in positions.values())


def _collect(full_rows: Iterator[Record], form: TextFormat, positions: dict[str, int], budget: Budget) -> Cells:
    rows = [np.empty(0, dtype=np.int64)]
    chunks: dict[str, list[pa.Array]] = {name: [] for name in positions}
    held = 0
    pick = itemgetter(*positions.values(), 0)  # the extra cell makes it a tuple, even for one column
    wanted = ((row, pick(cells)) for row, cells in full_rows)
    while batch := list(islice(wanted, BATCH_ROWS)):
        rows.append(np.array([row for row, _ in batch]))
        for i, name in enumerate(positions):
            try:
                chunks[name].append(pa.array([cells[i] for _, cells in batch], pa.string()))
            except UnicodeEncodeError as error:
                raise _not_utf8(name, next(row for row, cells in batch if cells[i] == error.object), error) from None
            held += chunks[name][-1].nbytes
        budget.check(COPIES * held, f"its first {batch[-1][0]:,} lines alone")
    text_columns = {name: pa.chunked_array(parts, pa.string()) for name, parts in chunks.items()}
    return Cells(text_columns, np.concatenate(rows), {}, form.dialect.separator)


def _checked_rows(found: Iterable[Record], form: TextFormat, *, trust_quotes: bool) -> Iterator[Record]:
    """The rows that are not blank. Too few or too many cells would put values under the wrong names."""
    names = form.header.names
    width = max((i + 1 for i, name in enumerate(names) if name), default=0)
    separator = form.dialect.separator
    for row, cells in found:
        content = "".join(cells)
        if not content.strip(PADDING):
            continue
        if len(cells) < width or (len(cells) > len(names) and not is_blank(cells[len(names) :])):
            raise _wrong_width(row, cells, form, width)
        swallowed = separator in content and holds_rows(cells, separator, uses_quotes=form.uses_quotes)
        if swallowed and not trust_quotes:
            raise InputError(
                f"A quote in row {row} is closed only in row {row + swallowed}, and the lines between look like rows "
                f"of the table. {NO_QUOTES} If they really are one cell, give --quote double."
            )
        yield row, cells


def _wrong_width(row: int, cells: list[str], form: TextFormat, width: int) -> InputError:
    shown = ", ".join(cells)[:60].encode(errors="replace").decode()
    problem = (
        f"Row {row} has {len(cells) - form.row_names} cell(s), but the header in row {form.header.row} has "
        f"{width - form.row_names}: {shown!r}. Remove any note from the table, and put quotes around values that "
        "contain the separator."
    )
    if len(cells) == width + 1 and row == form.header.row + 1:
        problem += " If the first column holds row names, give it a name in the header."
    if any(mark in cell for cell in cells for mark in (form.dialect.separator, "\n", "\r", '"')):
        return QuoteError(f"{problem} {NO_QUOTES}")
    return InputError(problem)


def _not_utf8(name: str, row: int, error: UnicodeEncodeError) -> InputError:
    guess = error.object.encode(errors="surrogateescape").decode("cp1252", "replace")
    return InputError(
        f"Column {name!r}, row {row}: the text is not UTF-8, and the file does not say which encoding it is. In the "
        f"Western Windows code page it reads {guess[:60]!r}. Give --encoding cp1252, or the right one."
    )


def _read_regular(file: Path, form: TextFormat, positions: dict[str, int], lines: int, budget: Budget) -> Cells | None:
    """Arrow's much faster parser, for a file with one full row on each line. None if the file is anything else."""
    (separator, quoted, _), header, row_names, _ = form
    names = [str(i) for i in range(len(header.names))]
    wanted = [names[position] for position in positions.values()]
    if not separator.isascii() or separator == " " or not wanted:
        return None
    batches = []
    held = count = 0
    try:
        with open_bytes(file) as stream:
            reader = pyarrow.csv.open_csv(
                stream,
                pyarrow.csv.ReadOptions(skip_rows=header.row - 1 + row_names, column_names=names, use_threads=False),
                pyarrow.csv.ParseOptions(delimiter=separator, quote_char=quoted and '"'),
                pyarrow.csv.ConvertOptions(include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string())),
            )
            for batch in reader:
                batches.append(batch)
                held += batch.nbytes
                count += len(batch)
                budget.check(COPIES * held, f"its first {count:,} rows alone")
    except pa.ArrowInvalid:
        return None
    table = pa.Table.from_batches(batches, reader.schema)
    if not row_names:
        table = table.slice(1)  # the header was read as a row, since it too may span lines
    if table.num_rows != lines - header.row:
        return None
    maybe_blank = pc.equal(pc.utf8_trim(table.column(0), PADDING), "")
    for column in table.columns:
        if pc.any(pc.match_substring(column, '"')).as_py():  # perhaps quotes behind a space, which Arrow keeps
            return None
    if all(pc.any(pc.equal(pc.utf8_trim(c.filter(maybe_blank), PADDING), "")).as_py() for c in table.columns):
        return None
    rows = range(header.row + 1, header.row + 1 + table.num_rows)
    return Cells(dict(zip(positions, table.columns, strict=True)), rows, {}, separator)
