"""The mode of the h-likelihood, h = Σ ℓ + Σ log N(u), by Newton's method on the Schur complement."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from hlik.core import elimination
from hlik.core.dense import Cholesky, NumericalFailure, cross_product
from hlik.core.layout import Block
from hlik.core.rows import Rows
from hlik.families.base import LOGLIK, SCORE, WEIGHT
from hlik.model import Floats

MAX_STEPS = 200
MAX_HALVINGS = 30
ROUNDING = 1e-12  # of h, relative to its size
STALLED_BELOW = 1e-7  # a decrement this small that has stopped falling is rounding error


class Direction(NamedTuple):
    """A solution of H x = b, before back substitution has given its entries for the groups."""

    alone: Floats
    dense: Floats
    rhs: Floats  # S · dense


class Mode:
    """The effects that maximize h, and the factorization of H there.

    This is a workspace. `find` moves it to new parameters, starting from where it stood, and overwrites its arrays:
    ten million rows leave no room for copies. The effects are `u`, for the largest factor, and `dense`, which holds a
    coefficient for each column of X and then the levels of the other factors.
    """

    def __init__(self, rows: Rows, X: Floats, coef: Floats) -> None:
        layout = rows.layout
        self.rows = rows
        self.X = X
        self.columns = X.shape[1]
        self.u = np.zeros(layout.groups)
        self.dense = np.concatenate([coef, np.zeros(sum(layout.sizes))])
        self.eta, self.W, self.D = np.empty(layout.rows), np.empty(layout.rows), np.empty(layout.groups)
        self._start = self.dense.copy()
        self._found = False

    @property
    def coef(self) -> Floats:
        return self.dense[: self.columns]

    @property
    def v(self) -> Floats:
        return self.dense[self.columns :]

    def find(self, base: Floats, variances: Floats, dispersion: float, tolerance: float) -> None:
        """Move to the mode for η = base + effects, until the Newton decrement gᵀH⁻¹g is below `tolerance`."""
        guess = self._predict(base, variances) if self._found else None
        self._found = False
        self._set(base, variances, dispersion)
        try:
            self._climb(guess, tolerance)
        except NumericalFailure:
            self.restart(np.zeros_like(self.u), self._start)
            raise
        self._found = True

    def restart(self, u: Floats, dense: Floats) -> None:
        """Make the next search start from these effects."""
        self.u, self.dense, self._found = u.copy(), dense.copy(), False

    def place(self, base: Floats, variances: Floats, dispersion: float, u: Floats, dense: Floats) -> None:
        """Factorize H at the given effects, which need not be the mode."""
        self.restart(u, dense)
        self._set(base, variances, dispersion)
        self._expand(None, 0.0)

    def condense(self, block: Block, by_row: Floats, u_factor: float, alone: Floats, rhs: Floats) -> float:
        """One block's share of the first half of a solve: see `elimination.condense`."""
        rows, groups = block.rows, block.groups
        return elimination.condense(
            *(block.starts, block.levels, self.X[rows], self.W[rows], self.tau, by_row, self.u[groups], u_factor),
            *(self.D[groups], alone[groups], *self._split(rhs)),
        )

    def back_substitute(self, block: Block, direction: Direction, u: Floats) -> None:
        """Write one block's entries of the solution into `u`."""
        rows, groups = block.rows, block.groups
        elimination.back_substitute(
            *(block.starts, block.levels, self.X[rows], self.W[rows], self.D[groups], direction.alone[groups]),
            *(*self._split(direction.dense), u[groups]),
        )

    def predict(self, block: Block, base: Floats, u: Floats, dense: Floats, eta: Floats) -> None:
        """Write base + the given effects into `eta`. Both have the block's length."""
        elimination.predict(
            block.starts, block.levels, self.X[block.rows], base, *self._split(dense), u[block.groups], eta
        )

    def _set(self, base: Floats, variances: Floats, dispersion: float) -> None:
        self.base, self.variances, self.dispersion = base, variances, dispersion
        self.tau = 1.0 / variances[0]
        self.prior = np.concatenate([np.zeros(self.columns), 1.0 / variances[self.rows.layout.factor_of_level]])

    def _split(self, dense: Floats) -> tuple[Floats, Floats]:
        return dense[None, : self.columns], dense[self.columns :]

    def _predict(self, base: Floats, variances: Floats) -> Direction:
        """The first-order move of the mode: H⁻¹(τu ⊙ Δσ²/σ² − AᵀW Δbase), on top of the Newton step still due."""
        growth = variances / self.variances - 1.0
        alone = np.empty_like(self.u)

        def task(block: Block, rhs: Floats) -> None:
            by_row = self.W[block.rows] * (self.base[block.rows] - base[block.rows])
            self.condense(block, by_row, self.tau * growth[0], alone, rhs)

        (rhs,) = self.rows.workers.sweep(task, self.rows.layout.blocks, len(self.dense))
        rhs[self.columns :] += growth[self.rows.layout.factor_of_level] * (self.prior * self.dense)[self.columns :]
        rhs += self.step.rhs
        return Direction(alone + self.step.alone, self.factor.solve(rhs), rhs)

    def _climb(self, guess: Direction | None, tolerance: float) -> None:
        concave = self._expand(guess, self._longest(guess))
        previous = np.inf
        for _ in range(MAX_STEPS):
            if concave and (self.decrement < tolerance or previous / 2 < self.decrement < STALLED_BELOW):
                return
            previous = self.decrement
            concave = self._search(self.step)
        raise NumericalFailure("the random effects did not reach their mode")

    def _longest(self, direction: Direction | None) -> float:
        """The fraction of a step that keeps every dense effect within reach."""
        largest = 0.0 if direction is None else np.abs(direction.dense).max(initial=0.0)
        return 1.0 if largest <= self.rows.reach else self.rows.reach / largest

    def _search(self, direction: Direction) -> bool:
        """Take a Newton step, halving it until h does not fall."""
        floor = self.h - ROUNDING * (abs(self.h) + self.rows.layout.rows) - STALLED_BELOW
        u, dense, length, reach = self.u, self.dense, self._longest(direction), self.rows.reach
        for halvings in range(MAX_HALVINGS):
            if halvings:
                fraction = 0.5**halvings
                self.u = u + np.clip(fraction * self._u_step, -reach / 2, reach / 2)
                self.dense = dense + fraction * length * direction.dense
            with suppress(NumericalFailure):
                concave = self._expand(None if halvings else direction, length)
                if self.h >= floor:
                    return concave
        raise NumericalFailure("no step raises the h-likelihood")

    def _expand(self, direction: Direction | None, length: float) -> bool:
        """Move, then build h's quadratic model. Returns whether h is concave here; if not, the model uses |W|."""
        try:
            self._sweep(direction, length, absolute=False)
        except NumericalFailure:
            self._sweep(None, 0.0, absolute=True)
            return False
        return True

    def _sweep(self, direction: Direction | None, length: float, *, absolute: bool) -> None:
        """One pass: finish the last solve, move by it, and gather h, S and the first half of the next Newton step."""
        rows, columns, size = self.rows, self.columns, len(self.dense)
        alone, u_before = np.empty_like(self.u), self.u
        if direction is not None:
            self.u, self._u_step = np.empty_like(u_before), np.empty_like(u_before)
            self.dense = self.dense + length * direction.dense

        def task(block: Block, totals: Floats, rhs: Floats, S_coef: Floats, S_mixed: Floats, S_levels: Floats) -> None:
            eta, W, D = self.eta[block.rows], self.W[block.rows], self.D[block.groups]
            if direction is not None:
                self.back_substitute(block, direction, self._u_step)
                elimination.advance(
                    u_before[block.groups], self._u_step[block.groups], length, rows.reach, self.u[block.groups]
                )
            self.predict(block, self.base[block.rows], self.u, self.dense, eta)
            terms = rows.terms(block.rows, eta, self.dispersion)
            W[:] = np.abs(terms[WEIGHT]) if absolute else terms[WEIGHT]
            u = self.u[block.groups]
            totals[0] += terms[LOGLIK].sum() - 0.5 * self.tau * (u @ u)
            totals[1] += self.condense(block, terms[SCORE], -self.tau, alone, rhs)
            if size > columns:
                elimination.add_level_block(
                    block.starts, block.levels, block.touch_starts, block.touched, W, D, S_levels
                )
            if columns:
                X = self.X[block.rows]
                centred = np.empty_like(X)
                elimination.centre_rows(block.starts, block.levels, X, W, D, centred, S_mixed)
                S_coef += cross_product(X, centred)

        levels = size - columns
        shapes = (2, size, (columns, columns), (levels, columns), (levels, levels))
        (value, energy), rhs, S_coef, S_mixed, S = rows.workers.sweep(task, rows.layout.blocks, *shapes)
        penalty = self.prior * self.dense
        self.h = value - 0.5 * (penalty @ self.dense)  # without its constants
        if not np.isfinite(self.h + energy):
            raise NumericalFailure("the likelihood is not finite")
        S.flat[:: levels + 1] += self.prior[columns:]
        if columns:
            self.S_levels, S = S, np.empty((size, size))
            S[:columns, :columns], S[columns:, :columns], S[columns:, columns:] = S_coef, S_mixed, self.S_levels
        self.factor = Cholesky(S)
        rhs -= penalty
        self.step = Direction(alone, self.factor.solve(rhs), rhs)
        self.decrement = energy + rhs @ self.step.dense
