"""The part of S that the iterative solver stores, and the matrix M near S that it makes from that.

Write S = R − K + diag(prior), with R the sum over rows and K the sum over groups. R is as sparse as the rows are, but
K couples all columns that share a group. Only its *own blocks* are stored: those among the effects of one level.

The own blocks of S make a good M for factors that are crossed at random. They do not for nested ones, since a rise in a
facility's effect and a fall in all its practitioners' leaves every row as it was, and only the prior resists it. So
factors whose part of R has a cheap Cholesky factor are *joined*, and among them M = ΓRΓ + diag(prior). The diagonal Γ
shrinks each level of the largest of them as K does, and each other level as much as those that share its rows.
"""

from contextlib import suppress
from itertools import combinations
from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats, Integers, Mask
from hlik.core.design.layout import Layout
from hlik.core.solvers.ordering import minimum_degree, pairs_as_cliques
from hlik.core.solvers.supernodal import Columns, Pattern, SparseCholesky
from hlik.jit.cholesky import NumericalFailure

# What M's factorization may cost, in the units of `Supernodes.cost`. Beyond it, a solve with M rivals a product with S.
JOINING_COST, JOINING_COST_PER_TOUCH = 1e7, 200.0


class Selection(NamedTuple):
    """Some of the stored entries, and their places in a Cholesky factor."""

    entries: Integers
    pattern: Pattern
    places: Integers

    def factorize(self, values: Floats) -> SparseCholesky:
        placed = np.zeros(self.pattern.entries)
        placed[self.places] = values[self.entries]
        return SparseCholesky(self.pattern, placed)


class Preconditioner(NamedTuple):
    factor: SparseCholesky  # of M
    own_of_M: SparseCholesky  # of M's own blocks
    own_of_S: SparseCholesky
    joined: Mask  # by column: whether M couples it to another factor


class RowPattern:
    """The lower triangle of R, column by column. Entry e is in the row `high[e]` and the column `low[e]`."""

    def __init__(self, layout: Layout) -> None:
        self.size = size = layout.column_count
        levels, widths = np.array(layout.levels[1:]), np.array(layout.widths[1:])
        self.low, self.high = (part.astype(np.int32) for part in np.divmod(_distinct_pairs(layout), size))
        bounds = np.searchsorted(self.low, np.arange(size + 1))
        self.columns = Columns(bounds[:-1], bounds[:-1], bounds[1:], self.high)
        self.level = np.arange(levels.sum()).repeat(widths.repeat(levels)).astype(np.int32)
        self.effect = layout.effect_of_column - layout.widths[0]  # of each column, counted from the second factor
        self._factor = np.arange(len(levels)).repeat(levels * widths)

        is_own = self.level[self.low] == self.level[self.high]
        own = self._select(is_own, np.inf)
        assert own is not None  # there is no budget to pass
        self.own = self._kept = own
        leader, budget = np.arange(len(levels)), JOINING_COST + JOINING_COST_PER_TOUCH * len(layout.touched)
        for factor in range(len(levels) - 2, -1, -1):  # each joins the first set of smaller factors that stays cheap
            for other in np.unique(leader[factor + 1 :]):
                trial = np.where(leader == other, factor, leader)
                set_of = trial[self._factor]
                if selection := self._select(set_of[self.low] == set_of[self.high], budget):
                    leader, self._kept = trial, selection
                    break
        self._joined = (np.bincount(leader) > 1)[leader][self._factor]
        set_of = leader[self._factor]
        self._leads = set_of == self._factor
        self._links = np.flatnonzero(self._leads[self.low] & ~is_own & (set_of[self.low] == set_of[self.high]))

    def precondition(self, R: Floats, K: Floats, prior: Floats) -> Preconditioner:
        """Raises `NumericalFailure` if an own block shows that S is not positive definite."""
        diagonal, stored = self.columns.diagonal, R - K
        stored[diagonal] += prior
        own_of_S = self.own.factorize(stored)
        if self._joined.any():
            shrinkage = self._shrinkage(R, K)
            M = np.where(self._joined[self.low], shrinkage[self.low] * R * shrinkage[self.high], R - K)
            M[diagonal] += prior
            with suppress(NumericalFailure):  # negative weights can leave R indefinite
                return Preconditioner(self._kept.factorize(M), self.own.factorize(M), own_of_S, self._joined)
        return Preconditioner(own_of_S, own_of_S, own_of_S, np.zeros(self.size, dtype=bool))

    def _shrinkage(self, R: Floats, K: Floats) -> Floats:
        """Γ's diagonal."""
        whole, lost = (np.bincount(self.level, part[self.columns.diagonal]) for part in (R, K))
        own = np.sqrt(1.0 - np.minimum(lost / np.maximum(whole, 1e-300), 1.0))
        weight, lower, upper = (
            np.abs(R[self._links]),
            self.level[self.low[self._links]],
            self.level[self.high[self._links]],
        )
        shared, total = (np.bincount(upper, part, len(own)) for part in (weight * own[lower], weight))
        return np.where(self._leads, own[self.level], (shared / np.maximum(total, 1e-300))[self.level])

    def _select(self, wanted: Mask, budget: float) -> Selection | None:
        entries = np.flatnonzero(wanted)
        low, high = self.low[entries], self.high[entries]
        if (supernodes := minimum_degree(pairs_as_cliques(low, high), self.size, budget)) is None:
            return None
        pattern = Pattern(supernodes)
        return Selection(entries, pattern, pattern.locate(low, high))


def _distinct_pairs(layout: Layout) -> Integers:
    """low · size + high, ascending, for the own blocks and for the columns of different factors that share a row."""

    def distinct(keys: Integers) -> Integers:
        keys.sort()
        return keys[np.append(True, keys[1:] != keys[:-1])]

    size, widths = np.int64(layout.column_count), layout.widths[1:]
    firsts = np.cumsum([0, *widths[:-1]])
    high, low = layout.column_pairs
    keys = [low * size + high]
    for f, g in combinations(range(len(widths)), 2):
        corners = distinct(layout.columns[:, firsts[f]] * size + layout.columns[:, firsts[g]])
        keys += [corners + a * size + b for a in range(widths[f]) for b in range(widths[g])]
    return distinct(np.concatenate(keys))
