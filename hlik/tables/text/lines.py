"""The lines of a text file, which a small gzipped one can hold more of, or longer, than any memory."""

import io
import os
import random
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import cast

from hlik.errors import InputError
from hlik.tables.budget import Budget
from hlik.tables.header import SEARCHED_ROWS
from hlik.tables.text.encoding import open_text

LONGEST_LINE = 2**25  # characters
SAMPLE = 2**20  # characters; of a very wide table, a few rows are enough to show the layout
FEWEST_LINES = 3
LINE_BYTES = 64  # for a string in a list, besides its text
_BLOCK = 2**21
_JUDGED_LINES = 5  # of each block
# Real tables shrink less than this under gzip, unless their rows repeat. Once a fair share of a file has expanded more,
# the rest is taken to do the same, since only unpacking gigabytes would tell.
_ORDINARY_RATIO = 100
_FAIR_SHARE = 0.02


def first_lines(file: Path, encoding: str, header_row: int | None, budget: Budget) -> list[str]:
    """Those that are searched for the header, and some rows below it."""
    lines: list[str] = []
    above = (header_row or 1) - 1
    held = sampled = wide = 0
    with open_text(file, encoding) as text:
        while len(lines) < SEARCHED_ROWS + (header_row or 0) and (line := text.readline(LONGEST_LINE + 1)):
            lines.append(line)
            if len(line) > LONGEST_LINE:
                raise _too_long(len(lines))
            held += LINE_BYTES + len(line)
            budget.check(held, f"its first {len(lines):,} lines")
            if len(lines) > above:
                sampled += len(line)
                wide += sampled > SAMPLE
            if wide == FEWEST_LINES:
                break
    return lines


def count_lines(file: Path, encoding: str, line_bytes: Callable[[str], int], budget: Budget) -> int:
    """Up to the last that is not empty. A lone carriage return ends a line too.

    `line_bytes` is the memory that a line needs, and the count stops once that would run out.
    """
    size = file.stat().st_size
    ends = trailing = characters = 0
    needed = 0.0
    with open_text(file, "latin-1" if encoding == "utf-8" else encoding) as text:
        cast(io.TextIOWrapper, text).reconfigure(newline=None)
        while block := text.read(_BLOCK):
            block += text.readline(LONGEST_LINE + 1)
            ends += block.count("\n")
            if len(block) - 1 - block.rfind("\n", 0, _BLOCK) > LONGEST_LINE:
                raise _too_long(ends + 1 - block.endswith("\n"))
            content = block.rstrip("\n")
            trailing = len(block) - len(content) + (0 if content else trailing)
            if len(block) > _BLOCK:
                needed += _block_bytes(block, line_bytes, seed=characters)
                budget.check(needed, f"its first {ends:,} lines alone")
                characters += len(block)
                packed = os.lseek(text.fileno(), 0, os.SEEK_CUR)
                if packed >= _FAIR_SHARE * size and characters > _ORDINARY_RATIO * packed:
                    budget.check(needed * size / packed, f"its lines, to judge by the first {ends:,},")
    return ends - trailing + 1


def _block_bytes(block: str, line_bytes: Callable[[str], int], seed: int) -> float:
    """Lines are sampled in proportion to their length, so a few long ones count for neither too much nor too little."""
    offsets = random.Random(seed).sample(range(len(block)), _JUDGED_LINES)  # even steps could match a pattern of rows
    lines = Counter(block[block.rfind("\n", 0, at) + 1 : block.find("\n", at) + 1 or None] for at in offsets)
    return len(block) * sum(count * line_bytes(line) / len(line) for line, count in lines.items()) / _JUDGED_LINES


def _too_long(row: int) -> InputError:
    return InputError(f"Row {row} has more than {LONGEST_LINE:,} characters, which is too large for a row of a table.")
