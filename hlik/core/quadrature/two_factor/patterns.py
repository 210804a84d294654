"""The rows of a two-factor model without their repeats. With rare events and few covariates, most are repeats.

Groups with equal rows in the same levels have one integral. All groups without an event share one grid of nodes, and
each other group has its own. Cells that have equal rows, the same level and the same grid then share one *table* of
the log-likelihood at the nodes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats, Integers
from hlik.core.quadrature.hashing import distinct, hash_rows, mix, select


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
    row_hash = hash_rows([y, *others])
    cell_hash = mix(mix(np.add.reduceat(row_hash[order], row_starts[:-1])) + cell_level.astype(np.uint64))
    kept, inverse = distinct(np.add.reduceat(cell_hash, cell_starts[:-1]))

    has_event = np.bincount(group, y != 0)[present[kept]] > 0
    grid_of_group = distinct(np.where(has_event, np.cumsum(has_event), 0))[1]
    kept_starts, cells = select(cell_starts, kept)
    group_of_cell = np.arange(len(kept)).repeat(np.diff(kept_starts))
    grid_of_cell = grid_of_group[group_of_cell]
    first_cell, table_of_cell = distinct(cell_hash[cells] + grid_of_cell.astype(np.uint64))
    users = np.argsort(table_of_cell, kind="stable")
    table_starts, rows = select(row_starts, cells[first_cell])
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


def _run_starts(keys: Integers) -> Integers:
    return np.flatnonzero(np.concatenate(([True], keys[1:] != keys[:-1], [True])))
