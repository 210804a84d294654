"""Which of its rows each group gets once more, when its new size is no multiple of its old one.

A *trait* parts the rows into cells: by treatment, by visit, by item. A group that takes r of its n rows is due r/n of
its rows in each cell. It takes that number, rounded up or down, as nearly as the traits allow together. What the
rounding leaves over is carried to the next groups, both of its own arm or sequence and of the whole study.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from hlik.arrays import Floats, Integers, Mask
from scenarios.resizing.allocation import COMBINATION, STRATUM, Columns, strata_of
from scenarios.resizing.balance import DECIMALS
from scenarios.resizing.copies import determines, joined

OWN = 8.0  # what a row too many or too few in a group costs, against one that is carried over
RARE = 1e6  # the gain from the first row of a needed value that is due one at most
GOLDEN = (5**0.5 - 1) / 2  # its multiples, modulo 1, spread evenly


def remainders(columns: Columns, wanted: Integers, inner: Sequence[Integers]) -> Mask:
    """`wanted` rows of each group. The `inner` groups, the outermost first, are taken whole but for the last."""
    group = columns.group
    sizes = np.bincount(group)
    due = (wanted / sizes)[group]
    inner = [codes for codes in inner if codes.max() + 1 < len(codes)]
    chooser = _Chooser(columns, due, inner)
    # Ties go to the first row, which must not be the one with the least of every covariate.
    order = np.lexsort([np.arange(len(group)) * GOLDEN % 1, group])
    taken = np.zeros(len(group), dtype=bool)
    for rows, count in zip(np.split(order, np.cumsum(sizes)[:-1]), wanted, strict=True):
        if count:
            taken[rows] = chooser.choose(rows, count)
    return taken


class _Chooser:
    """`cells` has a column for each trait within each scope: the group, a way to part the groups, or the study."""

    def __init__(self, columns: Columns, due: Floats, inner: Sequence[Integers]) -> None:
        group = columns.group
        strata = [np.unique(codes, return_inverse=True)[1][group] for codes in strata_of(columns).values()]
        cells = []
        rare = []
        settings: list[tuple[float, float, bool]] = []  # each cell's weight and lump, and whether it is a group's own
        for codes, weight, is_needed in _traits(columns, inner):
            # What is constant in an inner group comes in lumps of its size.
            lump = next((len(units) / (units.max() + 1) for units in inner if determines(units, codes)), 1)
            for scope in (group, *strata * (weight == STRATUM), np.zeros_like(group)):
                cell = joined([scope, codes])
                cells.append(cell + len(settings))
                settings += [(weight, lump, scope is group)] * (cell.max() + 1)
                rare.append((np.bincount(cell, due) <= 1) & (is_needed and not scope.any()))
        self.cells = np.column_stack(cells)
        self.settings = np.array(settings)
        self.is_rare = np.concatenate(rare)
        self.counts = np.zeros(len(settings))
        self.owed = np.zeros(len(settings))
        self.due = due
        self.inner = inner

    def choose(self, rows: Integers, count: int) -> Mask:
        """Add the cheapest row each time, and then exchange rows for as long as that lowers the cost."""
        met, cells = np.unique(self.cells[rows], return_inverse=True)
        cells = cells.reshape(len(rows), -1)
        self.owed[met] += np.bincount(cells.ravel()) * self.due[rows[0]]
        counts, owed, is_rare = self.counts[met], self.owed[met], self.is_rare[met]
        weights, lumps, is_own = self.settings[met].T
        inner = [np.unique(codes[rows], return_inverse=True)[1] for codes in self.inner]
        taken = np.zeros(len(rows), dtype=bool)

        def costs(allowed: Mask) -> Floats:
            excess = ((counts - owed) / lumps).round(DECIMALS)
            beyond_rounding = np.trunc(excess) + (excess >= 0)
            prices = weights * np.where(is_own, OWN * beyond_rounding, excess) - RARE * (is_rare & (counts == 0))
            return np.where(allowed, prices[cells].sum(axis=1).round(DECIMALS // 2), np.inf)

        def mark(row: int, *, is_taken: bool) -> None:
            taken[row] = is_taken
            counts[cells[row]] += 1 if is_taken else -1

        for _ in range(count):
            allowed = ~taken
            for codes in inner:
                begun = allowed & (np.bincount(codes, taken) > 0)[codes]
                allowed = begun if begun.any() else allowed
            mark(int(costs(allowed).argmin()), is_taken=True)
        is_settled = False
        while not is_settled:
            is_settled = True
            for row in np.flatnonzero(taken).tolist():
                mark(row, is_taken=False)
                found = costs(np.all([~taken, *(codes == codes[row] for codes in inner)], axis=0))
                best = int(found.argmin()) if found.min() < found[row] else row
                mark(best, is_taken=True)
                is_settled &= best == row
        self.counts[met] = counts
        return taken


def _traits(columns: Columns, inner: Sequence[Integers]) -> list[tuple[Integers, float, bool]]:
    """Each has a code for each row, a weight, and whether the model needs all its values."""
    group = columns.group
    main = columns.varying({**columns.categories, **columns.slots, **columns.factors})
    traits = [(codes, STRATUM, name in columns.nominal) for name, codes in main.items()]
    coarse = [codes for name, codes in main.items() if name not in columns.numbers or name in columns.categories]
    for values in (*columns.numbers.values(), *(np.bincount(codes)[codes] for codes in inner)):
        by_group = pd.Series(values).groupby(group)
        place = ((by_group.rank() - 0.5) / by_group.transform("size")).to_numpy()
        halves, quarters, eighths = ((place * parts).astype(np.intp) for parts in (2, 4, 8))
        traits += [(halves, STRATUM / 2, False), (quarters, COMBINATION, False), (eighths, COMBINATION, False)]
        coarse.append(halves)
    traits += [(joined(pair), COMBINATION, False) for pair in combinations(coarse, 2)]
    return traits or [(group, STRATUM, False)]  # the rows of a group are all alike
