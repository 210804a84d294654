"""The rows of a two-factor model without their repeats. With rare events and few covariates, most are repeats.

Groups with equal rows in the same levels have one integral. All groups without an event share one grid of nodes, and
each other group has its own. Cells that have equal rows, the same level and the same grid then share one *table* of
the log-likelihood at the nodes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hlik.arrays import Floats, Integers


class Patterns(NamedTuple):
    """Groups and cells are the distinct ones. Item i of a list has entries `starts[i]` to `starts[i + 1]`."""

    copies: Floats  # how many of the model's groups each distinct one stands for
    grid_of_group: Integers
    cell_starts: Integers  # by group
    table_of_cell: Integers
    level_of_table: Integers
    grid_of_table: Integers
    user_starts: Integers  # by table
    users: Integers  # the groups that have a cell with that table
    row_starts: Integers  # by table
    rows: Integers  # the rows of one of those cells, as positions in the model


def find_patterns(group: Integers, level: Integers, y: Floats, others: Sequence[Floats]) -> Patterns:
    """`group` and `level` are each row's codes. Two rows are equal if they agree in `y` and in all of `others`."""
    levels = int(level.max()) + 1
    order = np.argsort(key := group.astype(np.int64) * levels + level, kind="stable")
    row_starts = _run_starts(key[order])
    cell_group, cell_level = np.divmod(key[order[row_starts[:-1]]], levels)
    cell_starts = _run_starts(cell_group)
    present = cell_group[cell_starts[:-1]]

    # A sum of hashes does not depend on the order of the rows in a cell, or of the cells in a group.
    row_hash = np.zeros(len(y), dtype=np.uint64)
    for column in (y, *others):
        row_hash = _hash(row_hash + (column + 0.0).view(np.uint64))
    cell_hash = _hash(_hash(np.add.reduceat(row_hash[order], row_starts[:-1])) + cell_level.astype(np.uint64))
    kept, inverse = _distinct(np.add.reduceat(cell_hash, cell_starts[:-1]))

    has_event = np.bincount(group, y != 0)[present[kept]] > 0
    grid_of_group = _distinct(np.where(has_event, np.cumsum(has_event), 0))[1]
    kept_starts, cells = _select(cell_starts, kept)
    group_of_cell = np.arange(len(kept)).repeat(np.diff(kept_starts))
    grid_of_cell = grid_of_group[group_of_cell]
    first_cell, table_of_cell = _distinct(cell_hash[cells] + grid_of_cell.astype(np.uint64))
    users = np.argsort(table_of_cell, kind="stable")
    table_starts, rows = _select(row_starts, cells[first_cell])
    return Patterns(
        copies=np.bincount(inverse).astype(np.float64),
        grid_of_group=grid_of_group,
        cell_starts=kept_starts,
        table_of_cell=table_of_cell,
        level_of_table=cell_level[cells[first_cell]],
        grid_of_table=grid_of_cell[first_cell],
        user_starts=_run_starts(table_of_cell[users]),
        users=group_of_cell[users],
        row_starts=table_starts,
        rows=order[rows],
    )


def _hash(x: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """SplitMix64. Among a million different items, two share a hash with probability 3 in 10⁸."""
    x = x + np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


def _distinct(keys: NDArray[np.integer]) -> tuple[Integers, Integers]:
    """The first item with each key, and each item's place in that list. The list keeps the items' order."""
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return np.sort(first), np.argsort(np.argsort(first))[inverse]


def _run_starts(keys: Integers) -> Integers:
    return np.flatnonzero(np.concatenate(([True], keys[1:] != keys[:-1], [True])))


def _select(starts: Integers, items: Integers) -> tuple[Integers, Integers]:
    """The starts and the entries of a list that holds only these items."""
    sizes = np.diff(starts)[items]
    kept = np.concatenate(([0], sizes.cumsum()))
    return kept, np.arange(kept[-1]) + (starts[items] - kept[:-1]).repeat(sizes)
