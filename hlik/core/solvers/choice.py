"""The choice of a solver from the design's structure, and the refusal of one that would not fit in memory.

Costs are in multiply-adds of a dense matrix product, of which one core does about ten billion a second.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from hlik.core.design.layout import Layout
from hlik.core.solvers.base import Solver
from hlik.core.solvers.dense import DenseSolver
from hlik.errors import InputError
from hlik.jit.workers import Workers
from hlik.memory import available_bytes
from hlik.support import NEEDS_EXACT

if TYPE_CHECKING:
    from hlik.core.solvers.ordering import Supernodes

# A dense factorization this cheap is not worth an analysis: that of 400 columns, or a small part of a pass.
TRIVIAL_COST, TRIVIAL_COST_PER_ROW = 1.1e7, 20.0
# An exact answer is worth a few times the iterative solver's time, which grows with the touches.
EXACT_COST, EXACT_COST_PER_TOUCH = 2e9, 2000.0
SPARSE_GAIN = 3.0  # how many times cheaper than the dense factorization the sparse one must be

COPIES = 5  # of S's entries: the factor and inverse at the last point and the next, and a working copy
SUMS = 2  # threads that have their own S, however large it is
ITERATIVE_NUMBERS = 200  # for each column: the vectors of conjugate gradients, and the first probes
COEF_COPIES = 6  # of the coefficients' columns of S
MOST_ENTRIES = 2**32  # that `Positions` can address
UNCHECKED_BYTES = 50e6


def choose_solver(
    layout: Layout,
    factors: Sequence[str],
    coef_count: int,
    requested: str | None,
    workers: Workers,
    *,
    exact: bool = False,
) -> Solver:
    """`requested`, or else the cheapest exact solver, unless that is too slow or too large and `exact` is not set.

    `factors` names the layout's factors, and `coef_count` counts the columns of X.
    """
    size = layout.column_count
    memory = _Memory(layout, factors, coef_count, exact)
    if (
        requested == "dense"
        or size == 0
        or (not requested and size**3 / 6 <= TRIVIAL_COST + TRIVIAL_COST_PER_ROW * layout.rows)
    ):
        memory.require("dense", memory.of_entries(size**2))
        return DenseSolver(size)
    if requested != "iterative" and (solver := _exact_solver(layout, memory, requested, exact or bool(requested))):
        return solver
    from hlik.core.solvers.iterative import IterativeSolver

    memory.require(
        "iterative", 8.0 * ITERATIVE_NUMBERS * size + 2.0 * layout.columns.size * (layout.columns.shape[1] + 1)
    )
    return IterativeSolver(layout, workers)


def _exact_solver(layout: Layout, memory: "_Memory", requested: str | None, needed: bool) -> Solver | None:
    """None if both are too slow or too large, and neither is `needed`."""
    from hlik.core.solvers.sparse import SparseSolver
    from hlik.core.solvers.supernodal import Pattern

    size, touches = layout.column_count, np.diff(layout.touch_starts).astype(float)
    pairs, dense_cost = float(touches @ (touches + 1)) / 2, size**3 / 6
    largest_dense = (memory.available / memory.of_entries(1)) ** 0.5
    budget = largest_dense**3 / 6 if needed else EXACT_COST + EXACT_COST_PER_TOUCH * len(layout.touched)
    dense_serves = not requested and dense_cost <= budget and memory.holds(memory.of_entries(size**2))
    if (supernodes := _order(layout, dense_cost / SPARSE_GAIN if dense_serves else budget)) is None:
        if dense_serves:
            return DenseSolver(size)
        if needed:
            memory.refuse("an exact", memory.of_entries(size**2), "up to")
        return None
    tables = 2 * 4.0 * (pairs + layout.columns.size * (layout.columns.shape[1] + 1) / 2)  # with X, and without
    need = memory.of_entries(supernodes.entries) + tables if supernodes.entries < MOST_ENTRIES else np.inf
    if not needed and not memory.holds(need):
        return None
    memory.require("sparse", need)
    return SparseSolver(Pattern(supernodes))


def _order(layout: Layout, budget: float) -> "Supernodes | None":
    """S couples the columns that a group touches, and those of one level."""
    from hlik.core.solvers.ordering import Cliques, minimum_degree, pairs_as_cliques

    own = pairs_as_cliques(*layout.column_pairs)
    starts = np.concatenate([layout.touch_starts, own.starts[1:] + len(layout.touched)])
    return minimum_degree(
        Cliques(starts, np.append(layout.touched.view(np.int32), own.members)), layout.column_count, budget
    )


class _Memory:
    """What a solver may take, in bytes, after the coefficients' part of S."""

    def __init__(self, layout: Layout, factors: Sequence[str], coef_count: int, exact: bool) -> None:
        self._layout, self._factors, self._coef_count, self._exact = layout, factors, coef_count, exact
        self._of_coef = 8.0 * COEF_COPIES * coef_count * (coef_count + layout.column_count)

    @property
    def available(self) -> float:
        return max(available_bytes() - self._of_coef, 0.0)

    @staticmethod
    def of_entries(entries: float) -> float:
        return 8.0 * (COPIES + SUMS - 1) * entries

    def holds(self, need: float) -> bool:
        return need + self._of_coef < UNCHECKED_BYTES or need < self.available

    def require(self, solver: str, need: float) -> None:
        if not self.holds(need):
            self.refuse(f"the {solver}", need, "about")

    def refuse(self, solver: str, need: float, qualifier: str) -> None:
        layout, advice = self._layout, ""
        if self._of_coef > need:
            cause = f"X has {self._coef_count:,} columns"
            advice = " A factor with many levels costs far less as a random effect than as columns of X."
        else:
            widest = max(range(1, len(self._factors)), key=lambda f: layout.levels[f] * layout.widths[f])
            effects = f" of {layout.widths[widest]} effects" if layout.widths[widest] > 1 else ""
            cause = f"The factor {self._factors[widest]!r} has {layout.levels[widest]:,} levels{effects}"
            if self._exact:
                advice = f" {NEEDS_EXACT}"
            elif "iterative" not in solver:
                advice = " The iterative solver needs far less, and is chosen when no solver is named."
        raise InputError(
            f"{cause}. With {solver} solver the fit would need {qualifier} {(need + self._of_coef) / 1e9:,.2f} GB, "
            f"and {available_bytes() / 1e9:,.2f} GB of memory is free.{advice}"
        )
