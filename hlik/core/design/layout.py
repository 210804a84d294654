"""The random effects' design Z: rows sorted into groups, and groups cut into blocks. `block` defines the words.

A *cell* holds the rows of one group that also agree in every other factor.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats, Integers
from hlik.core.design.block import Block, ColumnIndex, Indices
from hlik.jit.compiler import kernel
from hlik.jit.rowops import prefetch

SORT_WINDOW = 8192  # groups that are put in order of size together
SIZE_CLASSES = 32
CACHED_LEVELS = 4096  # of the second factor; with more, groups are first put in order of the smallest factor
LOOK_AHEAD = 16  # rows; a row is fetched from memory while so many others are moved
PLAIN_GROUP = 256  # rows, in a model with no random effect


class Span(NamedTuple):
    """A block, and where it lies in the whole."""

    block: Block
    rows: slice
    groups: slice


@dataclass(frozen=True, kw_only=True, eq=False)
class Layout:
    """The arrays are those of a `Block`, for all rows. Effects are numbered factor by factor, the largest first."""

    starts: Indices
    touch_starts: Indices
    touched: Indices
    columns: Indices
    Z_group: Floats | None
    Z_other: Floats | None  # None only if Z_group is too
    levels: tuple[int, ...]  # how many each factor has
    widths: tuple[int, ...]  # how many effects each factor has

    @property
    def rows(self) -> int:
        return len(self.columns)

    @property
    def groups(self) -> int:
        return len(self.starts) - 1

    @property
    def column_count(self) -> int:
        return len(self.effect_of_column)

    @property
    def has_slopes(self) -> bool:
        return self.Z_other is not None

    @cached_property
    def levels_of_effect(self) -> Floats:
        return np.array(self.levels, dtype=np.float64).repeat(self.widths)

    @cached_property
    def effect_of_column(self) -> Integers:
        effects, first = np.empty(sum(map(int.__mul__, self.levels[1:], self.widths[1:])), np.intp), self.widths[0]
        for columns, k in self.column_spans:
            effects[columns].reshape(-1, k)[:] = np.arange(first, first + k)
            first += k
        return effects

    @cached_property
    def column_spans(self) -> list[tuple[slice, int]]:
        """The columns of each factor but the largest, and its number of effects."""
        spans, first = [], 0
        for levels, k in zip(self.levels[1:], self.widths[1:], strict=True):
            spans.append((slice(first, first + levels * k), k))
            first += levels * k
        return spans

    @cached_property
    def column_pairs(self) -> tuple[Integers, Integers]:
        """Each pair of columns a ≥ b that belong to one level, in the order of a and then b."""
        every = np.arange(self.column_count)
        if max(self.widths[1:], default=1) == 1:
            return every, every
        parts = [
            every[columns].reshape(-1, k)[:, np.tril_indices(k)].swapaxes(0, 1) for columns, k in self.column_spans
        ]
        high, low = np.concatenate([part.reshape(2, -1) for part in parts], axis=1)
        return high, low

    @cached_property
    def column_index(self) -> ColumnIndex:
        return ColumnIndex(self.effect_of_column, *self.column_pairs)

    def cuts(self, rows: int) -> list[int]:
        """The groups at which to cut, for blocks of about `rows` rows."""
        if self.rows <= rows:
            return [0, self.groups]
        inner = np.searchsorted(self.starts, np.arange(rows, self.rows - rows // 2, rows, dtype=np.uint32))
        return sorted({0, *inner.tolist(), self.groups})

    def split(self, cuts: Sequence[int], X: Floats | None = None) -> list[Span]:
        spans = []
        for first, last in pairwise(cuts):
            starts, touches = self.starts[first : last + 1], self.touch_starts[first : last + 1]
            rows = slice(starts.item(0), starts.item(-1))
            touched, columns = self.touched[touches.item(0) : touches.item(-1)], self.columns[rows]
            if first:
                starts, touches = starts - starts[0], touches - touches[0]
            slots = _find_slots(starts, touches, touched, columns, self.column_count)
            Z_group, Z_other = (None if Z is None else Z[rows] for Z in (self.Z_group, self.Z_other))
            own_X = np.empty((len(columns), 0)) if X is None else X[rows]
            block = Block(
                starts=starts,
                touch_starts=touches,
                touched=touched,
                columns=columns,
                slots=slots,
                Z_group=Z_group,
                Z_other=Z_other,
                X=own_X,
            )
            spans.append(Span(block, rows, slice(first, last)))
        return spans

    def cells(self) -> tuple["Layout", Indices]:
        """The layout that has one row per cell, and each row's cell. For a model without slopes."""
        starts, cell_of_row, first_row = _number_cells(self.starts, *self.column_keys())
        return replace(self, starts=starts, columns=self.columns[first_row]), cell_of_row

    def rearranged(self) -> tuple["Layout", Indices, Indices]:
        """As `arrange`, with this layout's groups for the first factor's codes. For a model without slopes."""
        codes = [np.arange(self.groups).repeat(np.diff(self.starts))]
        codes += [self.columns[:, f] - columns.start for f, (columns, _) in enumerate(self.column_spans)]
        return arrange(self.rows, codes, self.levels, [None] * len(codes))

    def column_keys(self) -> tuple[Indices, int]:
        """A number for each row that tells its combination of columns, and a bound on those numbers."""
        key, keys, f = np.zeros(self.rows, dtype=np.uint32), 1, 0
        for columns, k in self.column_spans:
            if f == 0:
                key, keys = np.ascontiguousarray(self.columns[:, 0]), columns.stop
            else:
                distinct, inverse = np.unique(key * np.int64(columns.stop) + self.columns[:, f], return_inverse=True)
                key, keys = inverse.astype(np.uint32), len(distinct)
            f += k
        return key, keys


def arrange(
    rows: int, codes: Sequence[Integers], levels: Sequence[int], designs: Sequence[Floats | None]
) -> tuple[Layout, Indices, Indices]:
    """Sort the rows by the first factor. Returns the layout, each row's new position, and each code's group.

    `designs` holds each factor's columns of Z, or None for an intercept alone.
    """
    if not codes:
        return _without_effects(rows), np.arange(rows, dtype=np.uint32), np.empty(0, dtype=np.uint32)
    if len(codes) > 2 and levels[1] > CACHED_LEVELS:
        # Patients of one facility meet the same practitioners, whose numbers then stay in cache.
        home = np.full(levels[0], levels[-1] - 1, dtype=np.uint32)
        np.minimum.at(home, codes[0], codes[-1].astype(np.uint32))
        rank = _counting_sort(home, levels[-1])[1]
        starts, position, group_of_rank = _sort(rank[codes[0]], levels[0])
        group_of_code = group_of_rank[rank]
    else:
        starts, position, group_of_code = _sort(codes[0].astype(np.uint32), levels[0])
    widths = [1 if Z is None else Z.shape[1] for Z in designs]
    columns = np.empty((rows, sum(widths[1:])), dtype=np.uint32)
    Z_group = None if designs[0] is None else np.empty((rows, widths[0]))
    Z_other = None if all(Z is None for Z in designs) else np.ones(columns.shape)
    if Z_group is not None:
        scatter(np.ascontiguousarray(designs[0]), position, Z_group)
    first = f = 0
    for factor in range(1, len(codes)):
        k = widths[factor]
        _place_columns(codes[factor].astype(np.uint32), position, first, f, k, columns)
        if Z_other is not None and designs[factor] is not None:
            Z_other[position, f : f + k] = designs[factor]
        first, f = first + levels[factor] * k, f + k
    touch_starts, touched = _list_touched(starts, columns, first)
    layout = Layout(
        starts=starts,
        touch_starts=touch_starts,
        touched=touched,
        columns=columns,
        Z_group=Z_group,
        Z_other=Z_other,
        levels=tuple(levels),
        widths=tuple(widths),
    )
    return layout, position, group_of_code


def _without_effects(rows: int) -> Layout:
    """Runs of rows stand in for the groups, and have no effects."""
    starts = np.append(np.arange(0, rows, PLAIN_GROUP), rows).astype(np.uint32)
    Z, columns = np.empty((rows, 0)), np.empty((rows, 0), dtype=np.uint32)
    return Layout(
        starts=starts,
        touch_starts=np.zeros_like(starts),
        touched=starts[:0],
        columns=columns,
        Z_group=Z,
        Z_other=Z,
        levels=(0,),
        widths=(0,),
    )


def rotate(block: Block, axes: Floats) -> Block:
    """The same block with Z·axes for Z. `axes` is block diagonal, over all effects."""
    k = len(axes) - block.columns.shape[1]
    return block._replace(
        Z_group=None if block.Z_group is None else block.Z_group.dot(axes[:k, :k]),
        Z_other=block.Z_other.dot(axes[k:, k:]),
    )


@kernel
def scatter(rows: Floats, position: Indices, out: Floats) -> None:
    """out[position] = rows"""
    for i in range(len(rows)):
        prefetch(out, position[min(i + LOOK_AHEAD, len(rows) - 1)])
        for a in range(rows.shape[1]):
            out[position[i], a] = rows[i, a]


@kernel
def _sort(codes: Indices, levels: int) -> tuple[Indices, Indices, Indices]:
    """The groups' starts, each row's position, and each code's group.

    Nearby groups are put in order of size: loops over a group's rows then have a length that the processor predicts,
    while rows that were close in memory stay close.
    """
    size_class = _count(codes, levels)
    for code in range(levels):
        size_class[code] = code // SORT_WINDOW * SIZE_CLASSES + min(size_class[code], SIZE_CLASSES - 1)
    _, group_of_code = _counting_sort(size_class, (levels // SORT_WINDOW + 1) * SIZE_CLASSES)
    groups = np.empty(len(codes), dtype=np.uint32)
    for i in range(len(codes)):
        groups[i] = group_of_code[codes[i]]
    starts, position = _counting_sort(groups, levels)
    return starts, position, group_of_code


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
def _place_columns(codes: Indices, position: Indices, first: int, f: int, k: int, columns: Indices) -> None:
    for c in range(k):
        for i in range(len(codes)):
            columns[position[i], f + c] = first + codes[i] * k + c


@kernel
def _list_touched(starts: Indices, columns: Indices, distinct: int) -> tuple[Indices, Indices]:
    touch_starts = np.zeros(len(starts), dtype=np.uint32)
    touched = np.empty(columns.size, dtype=np.uint32)
    seen_before = np.zeros(distinct, dtype=np.uint32)  # one more than the last group that touched the column
    count = 0
    for j in range(len(starts) - 1):
        first = count
        for i in range(starts[j], starts[j + 1]):
            for f in range(columns.shape[1]):
                column = columns[i, f]
                if seen_before[column] <= j:
                    seen_before[column], place = j + 1, count
                    while place > first and touched[place - 1] > column:  # S costs the square of this count anyway
                        touched[place] = touched[place - 1]
                        place -= 1
                    touched[place] = column
                    count += 1
        touch_starts[j + 1] = count
    return touch_starts, touched[:count].copy()


@kernel
def _find_slots(starts: Indices, touch_starts: Indices, touched: Indices, columns: Indices, distinct: int) -> Indices:
    slots, slot_of_column = np.empty_like(columns), np.empty(distinct, dtype=np.uint32)
    for j in range(len(starts) - 1):
        for s in range(touch_starts[j], touch_starts[j + 1]):
            slot_of_column[touched[s]] = s
        for f in range(columns.shape[1]):
            for i in range(starts[j], starts[j + 1]):
                slots[i, f] = slot_of_column[columns[i, f]]
    return slots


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
