"""The likelihood by quadrature over the largest factor and Laplace over the others, with its exact gradient.

Given the other factors' effects v, the groups are independent, and g(v) is the sum of their log-integrals. With v̂ the
root of score(v) = τv, and S the curvature of g plus diag(τ),

    L = g(v̂) − ½ v̂ᵀτv̂ + ½ Σ log τ − ½ log det S.

The gradient is that of the Lagrangian L + zᵀ(score − τv), with z chosen to make it stationary in v. S is the Jacobian
of both equations only up to the rule's error, so each is iterated. Nothing of size rows × nodes outlives a block.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hlik.core import nodes, passes
from hlik.core.dense import Cholesky, NumericalFailure
from hlik.core.layout import Block, Indices, Layout
from hlik.core.mode import MAX_STEPS, STALLED_BELOW
from hlik.core.rows import Derivatives, Rows
from hlik.families.base import LOGLIK_BY_PHI, SCORE_BY_PHI, WEIGHT_BY_PHI
from hlik.model import Floats

BLOCK_ENTRIES = 49152  # rows × nodes held at once
CENTRE_TOLERANCE = 1e-5  # in SDs; the step is still taken, which leaves an error of its square


class Piece(NamedTuple):
    """A block of cells, with the rows that they hold."""

    cells: Block
    rows: slice


class Quadrature:
    """A workspace, like `Mode`: each evaluation starts from the centres, v and z of the last."""

    def __init__(self, rows: Rows, cells: Layout, cell_of_row: Indices, order: int, u: Floats, v: Floats) -> None:
        self._rows = rows
        self._cell_of_row = None if cells.rows == rows.layout.rows else cell_of_row
        self._rule = nodes.hermite_rule(order)
        self._slice_rows = BLOCK_ENTRIES // (order + 1)
        starts = rows.layout.starts
        self._pieces = [
            Piece(block, slice(int(starts[block.groups.start]), int(starts[block.groups.stop])))
            for block in cells.split(rows.layout.cuts(self._slice_rows))
        ]
        self._start = u, v
        self._factor: Cholesky | None  # of S, at the last evaluation
        self._mean_W, self._mean_D = np.empty(cells.rows), np.empty(cells.groups)
        self._restart()

    def evaluate(self, base: Floats, variances: Floats, dispersion: float, tolerance: float) -> Derivatives:
        if self._factor is not None and self._cell_of_row is None:
            self._anticipate(self._factor, base)
        self._base, self._dispersion = base, dispersion
        self._tau, self._prior = 1.0 / variances[0], 1.0 / variances[self._rows.layout.factor_of_level]
        try:
            self._factor, residual = self._find_levels(tolerance)
            return self._differentiate(variances, self._factor, residual, tolerance)
        except NumericalFailure:
            self._restart()
            raise

    def _restart(self) -> None:
        self._centre, self._v = self._start[0].copy(), self._start[1]
        self._spread, self._z = np.ones_like(self._centre), np.zeros_like(self._v)
        self._factor = None

    def _anticipate(self, factor: Cholesky, base: Floats) -> None:
        """Move v as a `Mode` would for this change of the base, with E W for W. That often saves a pass."""

        def task(piece: Piece, rhs: Floats) -> None:
            block, W, D = piece.cells, self._mean_W[piece.rows], self._mean_D[piece.cells.groups]
            sparsity = block.starts, block.levels, np.empty((len(W), 0))
            passes.anticipate_base(*sparsity, W, D, self._base[piece.rows], base[piece.rows], rhs)

        if len(self._v):
            step = factor.solve(self._rows.workers.sweep(task, self._pieces, len(self._v))[0])
            self._v = self._v + self._within_reach(step)

    def _within_reach(self, step: Floats) -> Floats:
        return step * min(1.0, self._rows.reach / np.abs(step).max())

    def _find_levels(self, tolerance: float) -> tuple[Cholesky, Floats]:
        """Newton's method for v̂. Returns the factorization of S there, and what is left of score − τv."""
        size, previous, step = len(self._v), np.inf, np.zeros_like(self._v)
        for _ in range(MAX_STEPS):
            score, S = self._rows.workers.sweep(self._add_curvature, self._pieces, size, (size, size))
            S.flat[:: size + 1] += self._prior
            factor, residual = Cholesky(S), score - self._prior * self._v
            newton = factor.solve(residual)
            decrement = float(residual @ newton)
            if decrement < tolerance or previous < decrement < STALLED_BELOW:
                return factor, residual
            if decrement < 4 * previous:
                previous, step = decrement, self._within_reach(newton)
                self._v = self._v + step
            else:  # overshot
                step = step / 2
                self._v = self._v - step
        raise NumericalFailure("the random effects did not reach their mode")

    def _add_curvature(self, piece: Piece, score: Floats, S: Floats) -> None:
        block = piece.cells
        self._find_centres(piece)
        if score.size:
            _, pi, _, (_, _, *sums) = self._integrate(piece, score)
            nodes.add_curvature(block.levels, block.touch_starts, block.touched, pi, *sums, S)
            self._mean_W[block.rows], self._mean_D[block.groups] = sums[:2]

    def _differentiate(self, variances: Floats, factor: Cholesky, residual: Floats, tolerance: float) -> Derivatives:
        rows, v, prior, P = self._rows, self._v, self._prior, factor.inverse
        by_base = np.empty(rows.layout.rows)

        def task(piece: Piece, totals: Floats, by_v: Floats) -> None:
            block = piece.cells
            terms, pi, value, (slots, rho, _, *sums) = self._integrate(piece, np.zeros_like(v))
            by_terms, by_cell, by_tau = nodes.reverse(
                *(block.starts, block.levels, block.touch_starts, block.touched, terms, pi, *self._position(block)),
                *(slots, rho, *sums, P, self._z, by_v),
            )
            totals[:2] += value, by_tau
            if rows.family.has_dispersion:
                by_phi = terms[[LOGLIK_BY_PHI, SCORE_BY_PHI, WEIGHT_BY_PHI]]
                totals[2] += np.einsum("tik,tik->t", by_terms, by_phi) @ [1.0, -1.0, 1.0]
            if self._cell_of_row is None:
                by_base[piece.rows] = by_cell
            else:
                for some, cell, row_terms in self._row_terms(piece, self._rule):
                    nodes.pull_back(by_terms, cell, row_terms, by_base[some])

        previous = np.inf
        for _ in range(MAX_STEPS):
            z = self._z
            (value, by_tau, by_phi), by_v = rows.workers.sweep(task, self._pieces, 3, len(v))
            left = by_v - prior * (v + z)
            self._z = z + factor.solve(left)
            decrement = left @ (self._z - z)
            if not np.isfinite(value + by_tau + decrement):
                raise NumericalFailure("the likelihood is not finite")
            if decrement < tolerance or previous < decrement < STALLED_BELOW:
                break
            previous = decrement
        else:
            raise NumericalFailure("the quadrature rule is too coarse for these data")
        value += (
            rows.constant + 0.5 * (np.log(prior).sum() - prior @ v**2 - factor.log_determinant) + self._z @ residual
        )
        of_levels = prior * (v * (v + 2 * z) + P.diagonal()) - 1.0
        by_variance = 0.5 * rows.sum_by_factor(-2 * self._tau * by_tau, of_levels) / variances
        return Derivatives(value, by_variance, by_phi, by_base)

    def _position(self, block: Block) -> tuple[float, Floats, Floats, Floats]:
        return self._tau, self._centre[block.groups], self._spread[block.groups], self._rule

    def _integrate(self, piece: Piece, score: Floats) -> tuple[Floats, Floats, float, tuple[Floats, ...]]:
        block, position = piece.cells, self._position(piece.cells)
        terms = self._cell_terms(piece, self._rule)
        pi, value, mass = nodes.weigh(block.starts, terms, *position)
        value += np.log(mass * self._spread[block.groups] * np.sqrt(self._tau)).sum()
        sums = nodes.moments(block.starts, block.levels, block.touch_starts, block.touched, terms, pi, *position, score)
        return terms, pi, value, sums

    def _find_centres(self, piece: Piece) -> None:
        block, only_centre = piece.cells, np.ascontiguousarray(self._rule[:, -1:])
        _, centre, spread, _ = self._position(block)
        low, high = np.full_like(centre, -np.inf), np.full_like(centre, np.inf)
        for _ in range(MAX_STEPS):
            spread[:] = 0.0
            terms = self._cell_terms(piece, only_centre)[:, :, 0]
            if (
                not nodes.improve_centres(block.starts, terms, self._tau, self._rows.reach, low, high, centre, spread)
                > CENTRE_TOLERANCE
            ):
                return
        raise NumericalFailure("the random effects did not reach their mode")

    def _cell_terms(self, piece: Piece, rule: Floats) -> Floats:
        """The family's terms at the rule's nodes, summed over the rows of each cell."""
        if self._cell_of_row is None:
            return self._terms(piece.rows, self._eta(piece.cells, self._base[piece.rows], rule))
        sums = np.zeros((7 if self._rows.family.has_dispersion else 4, len(piece.cells.levels), rule.shape[1]))
        for _, cell, terms in self._row_terms(piece, rule):
            nodes.add_by_cell(terms, cell, sums)
        return sums

    def _row_terms(self, piece: Piece, rule: Floats) -> Iterator[tuple[slice, Indices, Floats]]:
        """A slice of rows at a time, since one group may hold millions: the slice, its cells and its terms."""
        assert self._cell_of_row is not None
        effects = self._eta(piece.cells, np.zeros(len(piece.cells.levels)), rule)
        for first in range(piece.rows.start, piece.rows.stop, 2 * self._slice_rows):
            some = slice(first, min(first + 2 * self._slice_rows, piece.rows.stop))
            cell = self._cell_of_row[some] - np.uint32(piece.cells.rows.start)
            yield some, cell, self._terms(some, effects.take(cell, axis=0) + self._base[some, None])

    def _eta(self, block: Block, base: Floats, rule: Floats) -> Floats:
        return nodes.place(
            block.starts, block.levels, base, self._v, self._centre[block.groups], self._spread[block.groups], rule
        )

    def _terms(self, some: slice, eta: Floats) -> Floats:
        rows, width = self._rows, eta.shape[1]
        y = rows.y[some].repeat(width)
        trials = y if rows.trials is rows.y else rows.trials[some].repeat(width)
        terms = rows.family.terms(y, trials, eta.ravel(), self._dispersion)
        return terms.reshape(len(terms), *eta.shape)
