"""The mode of the h-likelihood, h = Σ ℓ + Σ log N(u), by Newton's method on the Schur complement."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from hlik.core import passes
from hlik.core.dense import Cholesky, NumericalFailure
from hlik.core.layout import Indices
from hlik.core.rows import Rows
from hlik.model import Floats

MAX_STEPS = 200
MAX_HALVINGS = 30
ROUNDING = 1e-12  # of h, relative to its size
STALLED_BELOW = 1e-7  # a decrement this small that has stopped falling is rounding error


class Piece(NamedTuple):
    """One block's views of a mode's arrays."""

    arrays: tuple[Floats, ...]  # what every pass begins with: starts, levels, X, W, D, alone and u
    touches: tuple[Indices, Indices]
    outcome: tuple[Floats, Floats, Floats]  # y, trials and η
    moved: tuple[Floats, Floats, Floats]  # η, and u's last position and step
    rows: slice
    groups: slice


class Mode:
    """The effects that maximize h, and the factorization of H there.

    This is a workspace. `find` moves it to new parameters, starting from where it stood, and overwrites its arrays:
    ten million rows leave no room for copies. The effects are `u`, for the largest factor, and `dense`, which holds a
    coefficient for each column of X and then the levels of the other factors. The next Newton step is kept half
    solved: `step` is its dense part.
    """

    def __init__(self, rows: Rows, X: Floats, coef: Floats) -> None:
        layout = rows.layout
        self.rows = rows
        self.columns = X.shape[1]
        self.u, self.D, alone, self._u_before, self._u_step = np.zeros((5, layout.groups))
        self.dense = self._start = np.concatenate([coef, np.zeros(sum(layout.sizes))])
        self.step = np.zeros_like(self.dense)
        eta, W = np.empty(layout.rows), np.empty(layout.rows)
        self.pieces = [
            Piece(
                (starts, levels, X[some], W[some], self.D[groups], alone[groups], self.u[groups]),
                (touch_starts, touched),
                (rows.y[some], rows.trials[some], eta[some]),
                (eta[some], self._u_before[groups], self._u_step[groups]),
                *(some, groups),
            )
            for some, groups, starts, levels, touch_starts, touched in layout.blocks
        ]
        self._packed_size = passes.packed_size(self.columns, len(self.dense))
        self._found = False

    @property
    def coef(self) -> Floats:
        return self.dense[: self.columns]

    @property
    def v(self) -> Floats:
        return self.dense[self.columns :]

    def find(self, base: Floats, variances: Floats, dispersion: float, tolerance: float) -> None:
        """Move to the mode for η = base + effects, until the Newton decrement gᵀH⁻¹g is below `tolerance`."""
        warm, self._found = self._found, False
        swell = self._anticipate(base, variances) if warm else 0.0
        self._set(base, variances, dispersion)
        try:
            self._climb(self._longest() if warm else 0.0, swell, tolerance)
        except NumericalFailure:
            self.reset()
            raise
        self._found = True

    def restart(self, u: Floats, dense: Floats) -> None:
        """Make the next search start from these effects."""
        self.u[:], self.dense, self._found = u, dense, False

    def reset(self) -> None:
        """Make the next search start where the first did, with the random effects at zero."""
        self.restart(np.zeros_like(self.u), self._start)

    @contextmanager
    def thinned(self, stride: int) -> Iterator[None]:
        """Meanwhile the passes see only every so many blocks, as if the other groups did not exist."""
        pieces, self.pieces = self.pieces, self.pieces[::stride]
        try:
            yield
        finally:
            self.pieces, self._found = pieces, False

    def place(self, base: Floats, variances: Floats, dispersion: float, u: Floats, dense: Floats) -> None:
        """Factorize H at the given effects, which need not be the mode."""
        self.restart(u, dense)
        self._set(base, variances, dispersion)
        self._expand(0.0)

    def level_block(self) -> Floats:
        """S as it would be with the coefficients known."""
        return passes.unpack(self.sums, self.columns, len(self.dense))[-1] + np.diag(self.prior)

    def _set(self, base: Floats, variances: Floats, dispersion: float) -> None:
        self._base, self.variances, self.dispersion = base, variances, dispersion
        precisions = 1.0 / variances
        self.tau, self.prior = precisions.item(0), precisions[self.rows.layout.factor_of_level]

    def _anticipate(self, base: Floats, variances: Floats) -> float:
        """Add the mode's predicted move to the Newton step that is still due. Returns the `swell` of u."""

        def task(piece: Piece, rhs: Floats) -> None:
            passes.anticipate_base(*piece.arrays[:5], self._base[piece.rows], base[piece.rows], rhs)

        size, factors = len(self.dense), self.rows.layout.factor_of_level
        rhs = np.zeros(size) if base is self._base else self.rows.workers.sweep(task, self.pieces, size)[0]
        swell = passes.anticipate_variances(
            self.sums, self.factor.lower, self.dense, factors, self.variances, variances, rhs
        )
        self.step = self.step + self.factor.solve(rhs)
        return swell

    def _climb(self, length: float, swell: float, tolerance: float) -> None:
        concave, previous = self._expand(length, swell), np.inf
        for _ in range(MAX_STEPS):
            if concave and (self.decrement < tolerance or previous / 2 < self.decrement < STALLED_BELOW):
                return
            previous = self.decrement
            concave = self._search()
        raise NumericalFailure("the random effects did not reach their mode")

    def _longest(self) -> float:
        """The fraction of the step that keeps every dense effect within reach."""
        reach = self.rows.reach
        return 1.0 if self.step.dot(self.step) <= reach**2 else min(1.0, reach / np.abs(self.step).max())

    def _search(self) -> bool:
        """Take the Newton step, halving it until h does not fall."""
        floor = self.h - ROUNDING * (abs(self.h) + self.rows.layout.rows) - STALLED_BELOW
        dense, step, length, reach = self.dense, self.step, self._longest(), self.rows.reach
        for halvings in range(MAX_HALVINGS):
            if halvings:
                fraction = 0.5**halvings
                self.u[:] = self._u_before + np.clip(fraction * self._u_step, -reach / 2, reach / 2)
                self.dense = dense + fraction * length * step
            try:
                concave = self._expand(0.0 if halvings else length)
            except NumericalFailure:
                continue
            if self.h >= floor:
                return concave
        raise NumericalFailure("no step raises the h-likelihood")

    def _expand(self, length: float, swell: float = 0.0) -> bool:
        """Move, then build h's quadratic model. Returns whether h is concave here; if not, the model uses |W|."""
        try:
            self._sweep(length, swell, absolute=False)
        except NumericalFailure:
            self._sweep(0.0, 0.0, absolute=True)
            return False
        return True

    def _sweep(self, length: float, swell: float, *, absolute: bool) -> None:
        """One pass: move by `length` times the step, and gather h, S and the next step."""
        rows, size = self.rows, len(self.dense)
        if length:
            self.dense = self.dense + (self.step if length == 1 else length * self.step)

        def task(piece: Piece, sums: Floats) -> None:
            passes.move(*piece.arrays, *piece.moved, self._base[piece.rows], self.dense, length, swell, rows.reach)
            terms = rows.family.terms(*piece.outcome, self.dispersion)
            passes.gather(*piece.arrays, *piece.touches, terms, self.tau, absolute, size, sums)

        (self.sums,) = rows.workers.sweep(task, self.pieces, self._packed_size)
        S, rhs = np.empty((size, size)), np.empty(size)
        self.h, energy = passes.assemble(self.sums, self.prior, self.dense, S, rhs)  # h has no constants
        if not abs(self.h + energy) < np.inf:
            raise NumericalFailure("the likelihood is not finite")
        self.factor = Cholesky(S)
        self.step = self.factor.solve(rhs)
        self.decrement = energy + float(rhs.dot(self.step))
