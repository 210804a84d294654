"""The sparsity of the random effects: rows sorted into groups, and groups cut into blocks.

A *group* is a level of the largest factor. The levels of all other factors are numbered together, and called *levels*.
A *cell* holds the rows of one group that also agree in every other factor.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hlik.core.compiler import kernel
from hlik.model import Integers

Indices = NDArray[np.uint32]  # unsigned, so that compiled loops skip the test for a negative index

BLOCK_ROWS = 16384  # few enough to stay in cache between the steps of a pass, enough to hide the interpreter
SORT_WINDOW = 8192
SIZE_CLASSES = 32


class Block(NamedTuple):
    """Consecutive whole groups. `starts` and `touch_starts` count from the block's own beginning."""

    rows: slice
    groups: slice
    starts: Indices
    levels: Indices
    touch_starts: Indices
    touched: Indices


@dataclass(frozen=True, eq=False)
class Layout:
    """Group j has rows starts[j] to starts[j + 1], and levels touched[touch_starts[j] : touch_starts[j + 1]]."""

    starts: Indices
    levels: Indices  # rows × other factors
    touch_starts: Indices
    touched: Indices
    sizes: tuple[int, ...]  # how many levels each other factor has

    @property
    def rows(self) -> int:
        return len(self.levels)

    @property
    def groups(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def blocks(self) -> list[Block]:
        return self.split(self.cuts(BLOCK_ROWS))

    @cached_property
    def factor_of_level(self) -> Integers:
        """Counting the largest factor as 0."""
        return np.arange(1, len(self.sizes) + 1).repeat(self.sizes)

    def cuts(self, rows: int) -> list[int]:
        """The groups at which to cut, for blocks of about `rows` rows."""
        if self.rows <= rows:
            return [0, self.groups]
        inner = np.searchsorted(self.starts, np.arange(rows, self.rows - rows // 2, rows, dtype=np.uint32))
        return sorted({0, *inner.tolist(), self.groups})

    def split(self, cuts: Sequence[int]) -> list[Block]:
        blocks = []
        for first, last in pairwise(cuts):
            starts = self.starts[first : last + 1]
            rows = slice(int(starts[0]), int(starts[-1]))
            touches = self.touch_starts[first : last + 1]
            touched = self.touched[touches[0] : touches[-1]]
            blocks.append(
                Block(rows, slice(first, last), starts - starts[0], self.levels[rows], touches - touches[0], touched)
            )
        return blocks

    def cells(self) -> tuple["Layout", Indices]:
        """The layout that has one row per cell, and each row's cell."""
        key, keys = np.zeros(self.rows, dtype=np.uint32), 1
        for factor, (size, end) in enumerate(zip(self.sizes, accumulate(self.sizes), strict=True)):
            if factor == 0:
                key, keys = np.ascontiguousarray(self.levels[:, 0]), size
            else:
                distinct, inverse = np.unique(key * np.int64(end) + self.levels[:, factor], return_inverse=True)
                key, keys = inverse.astype(np.uint32), len(distinct)
        starts, cell_of_row, first_row = _number_cells(self.starts, key, keys)
        return Layout(starts, self.levels[first_row], self.touch_starts, self.touched, self.sizes), cell_of_row


def arrange(codes: Sequence[Integers], sizes: Sequence[int]) -> tuple[Layout, Indices, Indices]:
    """Sort the rows by the first factor. Returns the layout, each row's new position, and each code's group.

    Nearby groups are also put in order of size: loops over a group's rows then have a length that the processor
    predicts, while rows that were close in memory stay close.
    """
    lead = codes[0].astype(np.uint32)
    counts = _count(lead, sizes[0])
    size_class = (np.arange(sizes[0], dtype=np.uint32) // SORT_WINDOW) * SIZE_CLASSES + np.minimum(
        counts, SIZE_CLASSES - 1
    )
    _, group_of_code = _counting_sort(size_class, int(size_class.max()) + 1)
    starts, position = _counting_sort(group_of_code[lead], sizes[0])
    levels = np.empty((len(lead), len(codes) - 1), dtype=np.uint32)
    for factor in range(1, len(codes)):
        levels[position, factor - 1] = codes[factor].astype(np.uint32) + sum(sizes[1:factor])
    touch_starts, touched = _list_touched(starts, levels, sum(sizes[1:]))
    return Layout(starts, levels, touch_starts, touched, tuple(sizes[1:])), position, group_of_code


@kernel
def _count(keys: Indices, distinct: int) -> Indices:
    counts = np.zeros(distinct, dtype=np.uint32)
    for key in keys:
        counts[key] += 1
    return counts


@kernel
def _counting_sort(keys: Indices, distinct: int) -> tuple[Indices, Indices]:
    """Where each key's run starts, and each item's position, in a stable sort."""
    free = _count(keys, distinct)
    starts = np.zeros(distinct + 1, dtype=np.uint32)
    for key in range(distinct):
        starts[key + 1] = starts[key] + free[key]
        free[key] = starts[key]
    position = np.zeros(len(keys), dtype=np.uint32)
    for i in range(len(keys)):
        position[i] = free[keys[i]]
        free[keys[i]] += 1
    return starts, position


@kernel
def _list_touched(starts: Indices, levels: Indices, distinct: int) -> tuple[Indices, Indices]:
    touch_starts = np.zeros(len(starts), dtype=np.uint32)
    touched = np.zeros(levels.size, dtype=np.uint32)
    seen_before = np.zeros(distinct, dtype=np.uint32)  # one more than the last group that touched the level
    count = 0
    for j in range(len(starts) - 1):
        for i in range(starts[j], starts[j + 1]):
            for f in range(levels.shape[1]):
                if seen_before[levels[i, f]] <= j:
                    seen_before[levels[i, f]] = j + 1
                    touched[count] = levels[i, f]
                    count += 1
        touch_starts[j + 1] = count
    return touch_starts, touched[:count].copy()


@kernel
def _number_cells(starts: Indices, key: Indices, distinct: int) -> tuple[Indices, Indices, Indices]:
    cell_starts = np.zeros(len(starts), dtype=np.uint32)
    cell_of_row = np.zeros(len(key), dtype=np.uint32)
    first_row = np.zeros(len(key), dtype=np.uint32)
    after_latest = np.zeros(distinct, dtype=np.uint32)  # one more than the latest cell that has the key
    count = 0
    for j in range(len(starts) - 1):
        for i in range(starts[j], starts[j + 1]):
            if after_latest[key[i]] <= cell_starts[j]:
                first_row[count] = i
                count += 1
                after_latest[key[i]] = count
            cell_of_row[i] = after_latest[key[i]] - 1
        cell_starts[j + 1] = count
    return cell_starts, cell_of_row, first_row[:count].copy()
