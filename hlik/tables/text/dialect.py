"""What the first lines of a text file show: its separator, its header, and whether its rows have names."""

import re
from collections import Counter
from typing import NamedTuple

from hlik.errors import InputError
from hlik.tables.header import Header, Record, Request, find_header, is_blank, no_header
from hlik.tables.text.records import Dialect, holds_rows, records

SEPARATORS = (",", "\t", ";", "|", " ")
MOST_COLUMNS = 2**21


class TextFormat(NamedTuple):
    dialect: Dialect
    header: Header  # with an empty name in front if there are row names
    row_names: bool
    uses_quotes: bool  # whether the program that wrote the file is seen to quote cells


def find_format(top: list[str], request: Request, given: str | None, *, quoted: bool, backslashes: bool) -> TextFormat:
    """The separator is the one that reveals the most wanted names, or else splits the most lines evenly."""
    given = "\t" if given in ("tab", "\\t") else given
    if given is not None and (len(given) != 1 or given in '"\r\n\0'):
        raise InputError(f"The separator must be one character, or 'tab', not {given!r}.")
    declared = re.fullmatch(r'"?sep=([^"\r\n\0])"?\s*', top[0]) if top else None  # Excel's own hint
    if declared:
        given, top = given or declared[1], ["", *top[1:]]
    for row, line in enumerate(top, start=1):
        if len(line) > MOST_COLUMNS and max(map(line.count, given or SEPARATORS[:-1])) >= MOST_COLUMNS:
            raise InputError(f"Row {row} has more than {MOST_COLUMNS:,} cells, which is too large for a table.")
    choices = []
    for separator in (given,) if given else SEPARATORS:
        dialect = Dialect(separator, quoted, backslashes)
        found = list(records(top, dialect, strict=False))
        header = find_header(found, request)
        if header is None:
            continue
        by_spaces = separator == " " and not given
        if by_spaces and not _could_be_split_by_spaces(top[header.row - 1], header, request):
            continue
        row_names = _has_row_names(top, found, header, separator)
        if row_names:
            header = header._replace(names=["", *header.names])
        widths = Counter(len(cells) for _, cells in found if len(cells) > 1)
        even = widths[len(header.names)] + row_names
        rank = header.matches, not (by_spaces and header.matches), even, len(header.names)
        choices.append((rank, TextFormat(dialect, header, row_names, _uses_quotes(top, found, header, separator))))
    if not choices:
        raise no_header(request)
    return max(choices, key=lambda choice: choice[0])[1]


def _could_be_split_by_spaces(line: str, header: Header, request: Request) -> bool:
    """Any sentence has spaces. They separate columns only between quoted names, or between the wanted ones."""
    if re.fullmatch(r'"[^"]*"( "[^"]*")+\s*', line):
        return True
    return header.matches == len(request.columns or ()) > 1 and not any(mark in line for mark in SEPARATORS[:-1])


def _uses_quotes(top: list[str], found: list[Record], header: Header, separator: str) -> bool:
    needs_quotes = re.compile(f"[{re.escape(separator)}\r\n]")
    return top[header.row - 1].startswith('"') or any(
        row >= header.row and needs_quotes.search("".join(cells)) and not holds_rows(cells, separator)
        for row, cells in found[:-1]  # the sample may end within the last
    )


def _has_row_names(top: list[str], found: list[Record], header: Header, separator: str) -> bool:
    """R's write.table starts each row with a distinct name, for which the header has no cell.

    A decimal comma in every row, or a last column without a name, would also leave the header one cell short. So the
    row names must be quoted, or else be row numbers in a file that is not separated by commas.
    """
    body = [(row, cells) for row, cells in found if row > header.row and not is_blank(cells)]
    if body and re.search("[\r\n]", body[-1][1][-1]):  # the sample may end within a cell
        body = body[:-1] or body
    names = [cells[0] for _, cells in body]
    if {len(cells) for _, cells in body} != {len(header.names) + 1} or len(set(names)) < len(names):
        return False
    if is_blank([cells[-1] for _, cells in body]) or not all(header.names):  # only a separator at the end of each row
        return False
    if all(top[row - 1].startswith('"') for row in (header.row, *(row for row, _ in body))):
        return True
    return separator != "," and all(name.isdigit() for name in names)
