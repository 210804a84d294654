"""Numbers as files spell them: with a decimal point or comma, and perhaps marks between thousands."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from hlik.arrays import Floats

_THOUSANDS = {".": "[, '’]", ",": "[. '’]"}  # by decimal mark
_PATTERNS = {
    mark: rf"^[-+−]?((\d+|[1-9]\d{{0,2}}({between}\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?$"
    for mark, between in _THOUSANDS.items()
}
_FIRST_CELLS = 1_000


@dataclass(frozen=True)
class Spelling:
    """What the cells of one column show about its decimal mark."""

    text: pa.ChunkedArray
    stored_as_number: NDArray[np.bool_] | None
    mark: str | None  # the one that more cells need, if any needs one
    doubtful: int | None  # the position of a cell that each mark gives another value

    @classmethod
    def of(cls, text: pa.ChunkedArray, stored_as_number: NDArray[np.bool_] | None) -> "Spelling":
        typed = text if stored_as_number is None else pc.if_else(stored_as_number, None, text)
        marked = pc.or_(pc.match_substring(typed, "."), pc.match_substring(typed, ","))
        cells = typed.filter(marked)
        for sample in (cells[:_FIRST_CELLS], cells):  # the first cells nearly always settle it
            point, comma = (pc.sum(_fits(sample, mark), min_count=0).as_py() for mark in ".,")
            if 2 * max(point, comma) <= len(sample):
                return cls(text, stored_as_number, None, None)
            if point != comma:
                return cls(text, stored_as_number, "." if point > comma else ",", None)
        doubtful = first_true(pc.and_(marked, pc.and_(_fits(typed, "."), _fits(typed, ","))))
        return cls(text, stored_as_number, None, doubtful)

    def standard(self, mark: str) -> pa.ChunkedArray:
        """The text, with its numbers respelled as 1234.5 if they are the greater part of it."""
        if mark == "." and to_floats(self.text) is not None:
            return self.text
        fits = _fits(self.text, mark)
        if self.stored_as_number is not None:
            fits = pc.or_(fits, self.stored_as_number)
        if 2 * pc.sum(fits, min_count=0).as_py() < len(fits) - fits.null_count:
            return self.text
        plain = pc.replace_substring_regex(self.text, _THOUSANDS[mark], "")
        plain = pc.replace_substring(pc.replace_substring(plain, mark, "."), "−", "-")
        if self.stored_as_number is not None:
            plain = pc.if_else(self.stored_as_number, self.text, plain)
        return pc.if_else(fits, plain, self.text)


def to_floats(text: pa.ChunkedArray) -> Floats | None:
    """None unless every cell is a plain number or missing."""
    try:
        text[:_FIRST_CELLS].cast(pa.float64())  # to fail early
        return np.array(text.cast(pa.float64()).to_numpy(), dtype=np.float64)
    except pa.ArrowInvalid:
        return None


def first_true(flags: Any) -> int | None:
    position = pc.index(flags, True).as_py()
    return None if position < 0 else position


def _fits(text: pa.ChunkedArray, mark: str) -> pa.ChunkedArray:
    return pc.match_substring_regex(text, _PATTERNS[mark])
