"""Find the row of column names, and the wanted columns in it."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from hlik.errors import InputError, did_you_mean

Record = tuple[int, list[str]]  # the number of a row in the file, from 1, and its cells

SEARCHED_ROWS = 200
COMPARED_NAMES = 20_000  # in the search for a misspelt one
# Besides white space: NUL from fixed-width exports, the DOS end-of-file mark, zero-width space and byte-order mark.
PADDING = " \t\r\n\x00\x1a\u00a0\u2009\u202f\u3000\u200b\ufeff"
_NOT_UTF8 = re.compile("[\ud800-\udfff]")  # what decoding leaves in place of such bytes


@dataclass(frozen=True)
class Request:
    columns: tuple[str, ...] | None
    labels: tuple[str, ...]
    header_row: int | None

    @cached_property
    def folded(self) -> set[str]:
        """The wanted names as they are compared."""
        return {tidy(name).casefold() for name in self.columns or ()}


class Header(NamedTuple):
    row: int
    names: list[str]
    matches: int  # how many of the wanted columns it has


def tidy(text: str) -> str:
    """One spelling for what looks the same: no padding, plain spaces, and accents joined to their letters."""
    text = text.strip(PADDING)
    return text if text.isascii() else unicodedata.normalize("NFC", re.sub("[\u00a0\u2009\u202f]", " ", text))


def is_blank(cells: Sequence[str]) -> bool:
    return not "".join(cells).strip(PADDING)


def matches(names: Sequence[str], request: Request) -> int:
    """How many of the wanted columns are among the tidy `names`."""
    return len(request.folded.intersection(map(str.casefold, names)))


def find_header(records: Sequence[Record], request: Request) -> Header | None:
    """The first row with the most wanted names. Failing any, the fullest row above the numbers."""
    headers = []
    for row, cells in records:
        if request.header_row in (None, row) and not is_blank(cells):
            names = [tidy(cell) for cell in cells]
            headers.append(Header(row, names, matches(names, request)))
    if not headers:
        return None
    best = max(headers, key=lambda header: header.matches)
    if best.matches:
        return best
    fullest = max(map(_filled, headers))
    candidates = [header for header in headers if 2 * _filled(header) > fullest]
    numeric = (i for i, header in enumerate(candidates) if any(re.fullmatch(r"-?[\d.,]+", n) for n in header.names))
    return max(candidates[: next(numeric, 1) or 1], key=_filled)


def no_header(request: Request) -> InputError:
    if request.header_row is not None:
        return InputError(f"Row {request.header_row} has no column names.")
    return InputError(f"It is empty, or has nothing in its first {SEARCHED_ROWS} rows.")


def locate(names: Sequence[str], wanted: Sequence[str] | None) -> dict[str, int]:
    """The position of each wanted column. Letter case matters only where it tells two columns apart."""
    names = [tidy(name) for name in names]
    if wanted is None and _NOT_UTF8.search("".join(names)):
        raise InputError(_hint(names).strip())
    alike = defaultdict(list)
    for position, name in enumerate(names):
        alike[name.casefold()].append(position)
    positions = {}
    for name in [name for name in names if name] if wanted is None else wanted:
        spelling = tidy(name)
        candidates = alike[spelling.casefold()]
        exact = [i for i in candidates if names[i] == spelling]
        found = exact or [i for i in candidates if names[i] not in (wanted or ())]
        if not found:
            shown = [other[:60].encode(errors="replace").decode() for other in names[:COMPARED_NAMES] if other]
            raise InputError(f"It has no column {name!r}. {did_you_mean(name, shown)}{_hint(names)}")
        if len(found) > 1:
            raise InputError(f"It has {len(found)} columns named {name!r}. Rename all but one.")
        positions[name] = found[0]
    return positions


def _hint(names: Sequence[str]) -> str:
    if _NOT_UTF8.search("".join(names)):
        return " The names are not UTF-8: give the encoding, such as --encoding cp1252."
    return " If its columns were not told apart, give --separator." if len(names) == 1 else ""


def _filled(header: Header) -> int:
    return sum(map(bool, header.names))
