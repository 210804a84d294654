"""The mode of the h-likelihood, h = Σ ℓ + Σ log N(u), by Newton's method on the Schur complement."""

from typing import NamedTuple

import numpy as np

from hlik.core import passes
from hlik.core.dense import Cholesky, NumericalFailure, widen
from hlik.core.layout import Indices
from hlik.core.rows import Rows
from hlik.model import Floats

MAX_STEPS = 200
MAX_HALVINGS = 30
ROUNDING = 1e-12  # of h, relative to its size
STALLED_BELOW = 1e-7  # a decrement this small that has stopped falling is rounding error


class Piece(NamedTuple):
    """One block's views of a mode's arrays."""

    sparsity: tuple[Indices, Indices]  # starts and levels
    X: Floats
    state: tuple[Floats, Floats, Floats, Floats]  # W, D, alone and u
    touches: tuple[Indices, Indices]
    outcome: tuple[Floats, Floats, Floats]  # y, trials and η
    rows: slice
    groups: slice

    def arrays(self) -> tuple[Floats, ...]:
        """What every function of `passes` begins with."""
        return *self.sparsity, widen(self.X), *self.state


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
                *((starts, levels), X[some], (W[some], self.D[groups], alone[groups], self.u[groups])),
                (touch_starts, touched),
                (rows.y[some], rows.trials[some], eta[some]),
                *(some, groups),
            )
            for some, groups, starts, levels, touch_starts, touched in layout.blocks
        ]
        # Each dense effect's factor. The coefficients borrow the largest one's, and a prior weight of zero.
        self._factor = np.concatenate([np.zeros(self.columns, dtype=np.intp), layout.factor_of_level])
        self._has_prior = (self._factor > 0).astype(np.float64)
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
        if warm:
            self._anticipate(base, variances)
        self._set(base, variances, dispersion)
        try:
            self._climb(self._longest() if warm else 0.0, tolerance)
        except NumericalFailure:
            self.restart(np.zeros_like(self.u), self._start)
            raise
        self._found = True

    def restart(self, u: Floats, dense: Floats) -> None:
        """Make the next search start from these effects."""
        self.u[:], self.dense, self._found = u, dense, False

    def place(self, base: Floats, variances: Floats, dispersion: float, u: Floats, dense: Floats) -> None:
        """Factorize H at the given effects, which need not be the mode."""
        self.restart(u, dense)
        self._set(base, variances, dispersion)
        self._expand(0.0)

    def level_block(self) -> Floats:
        """S as it would be with the coefficients known."""
        S = passes.unpack(self._sums, self.columns, len(self.v))[-1]
        return S + np.diag(self.prior[self.columns :])

    def _set(self, base: Floats, variances: Floats, dispersion: float) -> None:
        self._base, self.variances, self.dispersion = base, variances, dispersion
        self.tau = 1.0 / float(variances[0])
        self.prior = self._has_prior / variances[self._factor]

    def _anticipate(self, base: Floats, variances: Floats) -> None:
        """Add the mode's first-order move, H⁻¹(τu ⊙ Δσ²/σ² − AᵀW Δbase), to the Newton step that is still due."""
        growth = variances / self.variances - 1.0

        def task(piece: Piece, rhs: Floats) -> None:
            passes.anticipate(*piece.arrays(), self.tau, growth[0], self._base[piece.rows], base[piece.rows], rhs)

        (rhs,) = self.rows.workers.sweep(task, self.pieces, len(self.dense))
        self.step = self.step + self.factor.solve(rhs + growth[self._factor] * self.prior * self.dense)

    def _climb(self, length: float, tolerance: float) -> None:
        concave, previous = self._expand(length), np.inf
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

    def _expand(self, length: float) -> bool:
        """Move, then build h's quadratic model. Returns whether h is concave here; if not, the model uses |W|."""
        try:
            self._sweep(length, absolute=False)
        except NumericalFailure:
            self._sweep(0.0, absolute=True)
            return False
        return True

    def _sweep(self, length: float, *, absolute: bool) -> None:
        """One pass: move by `length` times the step, and gather h, S and the next step."""
        rows, size = self.rows, len(self.dense)
        if length:
            self.dense = self.dense + length * self.step

        def task(piece: Piece, sums: Floats) -> None:
            undo = self._u_before[piece.groups], self._u_step[piece.groups]
            arrays, base, eta = piece.arrays(), self._base[piece.rows], piece.outcome[2]
            passes.move(*arrays, self.step, length, rows.reach, *undo, base, self.dense, eta)
            terms = rows.family.terms(*piece.outcome, self.dispersion)
            passes.gather(*arrays, *piece.touches, terms, self.tau, absolute, size, sums)

        (self._sums,) = rows.workers.sweep(task, self.pieces, passes.packed_size(self.columns, size - self.columns))
        S, rhs = np.empty((size, size)), np.empty(size)
        self.h, energy = passes.assemble(self._sums, self.prior, self.dense, self.columns, S, rhs)  # h has no constants
        if not abs(self.h + energy) < np.inf:
            raise NumericalFailure("the likelihood is not finite")
        self.factor = Cholesky(S)
        self.step = self.factor.solve(rhs)
        self.decrement = energy + rhs.dot(self.step)
