"""Split lines of text into cells, and notice a quote that was not meant to open one."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple

from hlik.errors import InputError
from hlik.tables.cells import MISSING
from hlik.tables.header import Record

NO_QUOTES = "If quotes are ordinary characters in this file, give --quote none."
_LINE_END = re.compile("\r\n|\r|\n")
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")


class QuoteError(InputError):
    """The quotes of a file do not pair up in the dialect that was tried."""


class Dialect(NamedTuple):
    separator: str
    quoted: bool
    backslashes: bool  # a quote within quotes is \", as R's write.table has it, and not ""


def records(lines: Iterable[str], dialect: Dialect, *, strict: bool, skip: int = 0) -> Iterator[Record]:
    """The cells as the csv module reads them. If `strict`, a cell may span lines only within well-formed quotes."""
    taken: list[str] = []  # the lines of the current record

    if dialect.backslashes:
        lines = (line.replace('\\"', '""') for line in lines)

    def feed() -> Iterator[str]:
        for line in islice(lines, skip, None):
            taken.append(line)
            yield line
        taken.append("")  # only an open quote makes a record ask for a line beyond the last

    # The csv module's own strict mode would also object to a space after a closing quote.
    separator = re.escape(dialect.separator)
    cell = rf'(?>[ ]*"(?:[^"]|"")*+"(?:(?!{separator})[ \t])*|[^"{separator}\r\n]*)'
    well_formed = re.compile(rf"{cell}(?:{separator}{cell})*+[\r\n\x1a]*")
    quoting: Any = csv.QUOTE_MINIMAL if dialect.quoted else csv.QUOTE_NONE
    row, checked = skip + 1, strict and dialect.quoted
    try:
        for cells in csv.reader(feed(), delimiter=dialect.separator, skipinitialspace=True, quoting=quoting):
            in_doubt = checked and (len(taken) > 1 or '\\"' in taken[0])
            if in_doubt and not well_formed.fullmatch("".join(taken)):
                raise QuoteError(f"Row {row} has a quote that is not closed. {NO_QUOTES}")
            yield row, cells
            row += len(taken)
            taken.clear()
    except csv.Error as error:
        if strict:
            raise QuoteError(
                f"Row {row} has a quote that is not closed, or a cell that is too long ({error}). {NO_QUOTES}"
            ) from None


def holds_rows(cells: list[str], separator: str, *, uses_quotes: bool = False) -> int:
    """How many further lines this record spans, if each of its lines would also pass as a row. Otherwise 0.

    Two stray quotes make one valid record of the start of one row and the end of another. Each line then has as many
    cells as the record, and mostly numbers where the record has them. A real note of several lines does not. In a
    file that `uses_quotes` properly elsewhere stray ones are unlikely, so it takes two such numbers to raise a doubt.
    """
    joined = "".join(cells)
    if separator not in joined or ("\n" not in joined and "\r" not in joined):
        return 0
    lines: list[list[str]] = [[]]
    for cell in cells:
        first, *others = _LINE_END.split(cell)
        lines[-1] += first.split(separator) if others else [first]
        lines += [other.split(separator) for other in others]
    rows = [line for line in lines if len(line) > 1 or line[0].strip()]
    if len(rows) < 2 or any(len(row) != len(cells) for row in rows):
        return 0
    numeric = [i for i, cell in enumerate(cells) if _NUMBER.fullmatch(cell.strip())]
    values = [row[i].strip() for row in rows for i in numeric]
    numbers = sum(bool(_NUMBER.fullmatch(value)) for value in values) - len(numeric)  # besides the record's own
    words = sum(value not in MISSING and not _NUMBER.fullmatch(value) for value in values)
    return 0 if words > numbers or (uses_quotes and numbers < 2) else len(lines) - 1
