"""Refuse a table that cannot fit in memory before it is read, and tell a lack of memory from damage."""

import errno
import re
from functools import cached_property

from hlik.errors import InputError
from hlik.memory import available_bytes

CHECKED_FROM = 2**24  # bytes; asking the system would slow the reading of a small file
TOO_LARGE = "It is too large for the memory that is free"
ADVICE = "Use fewer rows or columns, or more memory."
# As Arrow, Zstandard, zlib, expat and ReadStat report it, in errors of other types than MemoryError.
_NO_MEMORY = re.compile(
    r"bad_alloc|(out of|not enough|allocate) memory|[mr]e?alloc of size|Error -4 |launch worker thread", re.IGNORECASE
)


class Budget:
    """The memory for reading one file."""

    @cached_property
    def available(self) -> int:
        return available_bytes()

    def check(self, needed: float, what: str) -> None:
        """`needed` counts all bytes since the reading began, and `what` is the subject of "need"."""
        if needed >= CHECKED_FROM and needed > self.available:
            raise InputError(f"{TOO_LARGE}, {_size(self.available)}: {what} need about {_size(needed)}. {ADVICE}")


def is_out_of_memory(error: BaseException | None) -> bool:
    if error is None or isinstance(error, InputError):
        return False
    if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
        return True
    return _NO_MEMORY.search(str(error)) is not None or is_out_of_memory(error.__cause__)


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"
