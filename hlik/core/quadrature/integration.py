"""The likelihood by quadrature over the largest factor and Laplace over the others, with its exact gradient.

Given the other factors' effects v, the groups are independent, and g(v) is the sum of their log-integrals. With v̂ the
root of score(v) = τv, and S the curvature of g plus diag(τ),

    L = g(v̂) − ½ v̂ᵀτv̂ + ½ Σ log τ − ½ log det S.

The gradient is that of the Lagrangian L + zᵀ(score − τv), with z chosen to make it stationary in v. S is the Jacobian
of both equations only up to the rule's error, so each is iterated. Nothing of size rows × nodes outlives a block.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from hlik.arrays import Floats
from hlik.core import heuristics, tolerances
from hlik.core.design.block import Block, Indices
from hlik.core.design.layout import Layout, rotate
from hlik.core.laplace.data import Data
from hlik.core.laplace.kernels import passes
from hlik.core.laplace.mode import Effects, step_fraction
from hlik.core.parameters import Covariance, LogLikelihood
from hlik.core.quadrature import nodes
from hlik.core.quadrature.repeats import Repeats
from hlik.core.solvers.base import Factorization
from hlik.families.derivatives import LOGLIK_BY_PHI
from hlik.jit.cholesky import NumericalFailure


class CellBlock(NamedTuple):
    """A block of cells, with the rows that they hold."""

    block: Block
    positions: Any
    cells: slice
    groups: slice
    rows: slice


class Rule:
    """The data, cut up for a rule of `order` nodes. `cell_of_row` is None if each row is its own cell.

    With `repeats` it holds only the distinct groups.
    """

    def __init__(
        self, data: Data, cells: Layout, cell_of_row: Indices | None, order: int, repeats: Repeats | None = None
    ) -> None:
        if repeats:
            data, cells = repeats.data, repeats.data.layout
        self.data, self.cells, self.repeats = data, cells, repeats
        self.copies = repeats.copies if repeats else np.ones(cells.groups)
        self.cell_of_row = None if cells.rows == data.layout.rows else cell_of_row
        self.nodes = nodes.hermite_rule(order)
        self.only_centre = np.ascontiguousarray(self.nodes[:, -1:])
        self.rows_at_once = heuristics.BLOCK_NODES // (order + 1)
        starts = data.layout.starts
        self.blocks = [
            CellBlock(
                block=block,
                positions=data.solver.locate(block),
                cells=some,
                groups=groups,
                rows=slice(*starts[[groups.start, groups.stop]].tolist()),
            )
            for block, some, groups in cells.split(data.layout.cuts(self.rows_at_once))
        ]


class Integrals(NamedTuple):
    """Where an evaluation ended. The next can start from it."""

    rule: Rule
    effects: Effects  # the rules' centres, and v̂
    z: Floats
    blocks: list[CellBlock]  # rotated to the effects' axes
    base: Floats
    factorization: Factorization
    mean_W: Floats  # over all of a group's copies
    mean_D: Floats


def integrate(
    rule: Rule, base: Floats, covariance: Covariance, family: Floats, tolerance: float, start: Integrals | Effects
) -> tuple[LogLikelihood, Integrals]:
    """L and its gradient."""
    loglik, state = _Integration(rule, base, covariance, family, start).run(tolerance)
    return rule.data.without_variances(loglik, covariance), state


def conditional_modes(
    rule: Rule, base: Floats, covariance: Covariance, family: Floats, start: Effects, *, hold_columns: bool = False
) -> Effects:
    """v̂, or with `hold_columns` the start's v; and each group's mode given that."""
    return _Integration(rule, base, covariance, family, start).find_effects(hold_columns=hold_columns)


class _Integration:
    """The working arrays of one evaluation."""

    def __init__(
        self, rule: Rule, base: Floats, covariance: Covariance, family: Floats, start: Integrals | Effects
    ) -> None:
        self._rule, self._data, self._axes = rule, rule.data, covariance.axes
        self._family = rule.data.with_variances(family, covariance)
        self._base = base[rule.repeats.rows] if rule.repeats else base
        self._tau = 1.0 / covariance.variances
        self._prior = self._tau[rule.cells.effect_of_column]
        effects = start if isinstance(start, Effects) else self._predict_mode(start)
        self._coef, centre, self._v, _ = effects.along(self._axes, rule.data)
        self._centre = centre[rule.repeats.groups] if rule.repeats else centre.copy()
        self._spread = np.ones_like(self._centre)
        self._z = np.zeros_like(self._v) if isinstance(start, Effects) else start.z
        self._mean_W, self._mean_D = np.empty(rule.cells.rows), np.empty(rule.cells.groups)
        self._blocks = rule.blocks
        if self._axes is not None:
            self._blocks = [cells._replace(block=rotate(cells.block, self._axes)) for cells in rule.blocks]

    def run(self, tolerance: float) -> tuple[LogLikelihood, Integrals]:
        factorization, residual = self._find_columns(tolerance)
        loglik = self._differentiate(factorization, residual, tolerance)
        if repeats := self._rule.repeats:
            loglik = loglik._replace(by_base=loglik.by_base[repeats.of_rows])
        return loglik, Integrals(
            rule=self._rule,
            effects=self._effects(),
            z=self._z,
            blocks=self._blocks,
            base=self._base,
            factorization=factorization,
            mean_W=self._mean_W,
            mean_D=self._mean_D,
        )

    def find_effects(self, *, hold_columns: bool) -> Effects:
        if hold_columns:
            self._data.workers.sweep(self._find_centres, self._blocks)
        else:
            self._find_columns(tolerances.TIGHT)
        return self._effects()

    def _effects(self) -> Effects:
        repeats = self._rule.repeats
        return Effects(self._coef, self._centre[repeats.of_groups] if repeats else self._centre, self._v, self._axes)

    def _predict_mode(self, old: Integrals) -> Effects:
        """Move v as a `Mode` would for this change of the base, with E W for W. That often saves a pass."""

        def task(cells: CellBlock, rhs: Floats) -> None:
            groups = old.mean_W[cells.rows], cells.block.Z_group, old.mean_D[cells.groups]
            passes.predict_mode_for_base(cells.block, *groups, old.base[cells.rows], self._base[cells.rows], rhs)

        v = old.effects.v
        if not len(v) or self._rule.cell_of_row is not None:
            return old.effects
        step = old.factorization.solve(self._data.workers.sweep(task, old.blocks, len(v))[0])
        return old.effects._replace(v=v + step * step_fraction(step, self._data.max_step))

    def _find_columns(self, tolerance: float) -> tuple[Factorization, Floats]:
        """Newton's method for v̂. Returns the factorization of S there, and what is left of score − τv."""
        solver, previous, step = self._data.solver, np.inf, np.zeros_like(self._v)
        for _ in range(heuristics.MAX_NEWTON_STEPS):
            residual, S = self._expand()
            try:
                factorization = solver.factorize(S, self._prior, (), tolerance)
            except NumericalFailure:
                if not self._mean_W.min() < 0:  # then the rule is at fault, and no step will mend it
                    raise
                previous, self._v = np.inf, self._v + self._damped_step(tolerance)
                continue
            newton = factorization.solve(residual)
            decrement = float(residual @ newton)
            if decrement < tolerance or previous < decrement < tolerances.STALLED_BELOW:
                return factorization, residual
            if decrement < 4 * previous:
                previous, step = decrement, newton * step_fraction(newton, self._data.max_step)
                self._v = self._v + step
            else:  # overshot
                step = step / 2
                self._v = self._v - step
        raise NumericalFailure("the random effects did not reach their mode")

    def _expand(self) -> tuple[Floats, Floats]:
        """score − τv, and S without its τ."""
        score, S = self._data.workers.sweep(self._add_curvature, self._blocks, len(self._v), self._data.solver.size)
        return score - self._prior * self._v, S

    def _damped_step(self, tolerance: float) -> Floats:
        """Levenberg's, where the family is not log-concave and S is indefinite."""
        residual, S = self._expand()
        for damping in heuristics.DAMPINGS:
            with suppress(NumericalFailure):
                self._data.solver.factorize(S.copy(), damping * self._prior, (), tolerance)
                # Twice the least damping keeps the matrix clear of being singular.
                step = self._data.solver.factorize(S.copy(), 2 * damping * self._prior, (), tolerance).solve(residual)
                return step * step_fraction(step, self._data.max_step)
        raise NumericalFailure("the random effects have no mode nearby")

    def _add_curvature(self, cells: CellBlock, score: Floats, S: Floats) -> None:
        self._find_centres(cells)
        if score.size:
            _, pi, _, moments = self._moments(cells, at := self._nodes(cells, self._rule.nodes), score)
            nodes.add_curvature(cells.block, cells.positions, pi, moments, at.copies, S)
            self._mean_W[cells.cells], self._mean_D[cells.groups] = moments.mean_W, at.copies * moments.mean_D

    def _differentiate(self, factorization: Factorization, residual: Floats, tolerance: float) -> LogLikelihood:
        data, v, prior, P = self._data, self._v, self._prior, factorization.inverse
        by_base, extra = np.empty(data.layout.rows), len(self._family)

        def task(cells: CellBlock, totals: Floats, by_v: Floats) -> None:
            at = self._nodes(cells, self._rule.nodes)
            derivatives, pi, value, moments = self._moments(cells, at, np.zeros_like(v))
            by_derivatives, by_cell, by_tau = nodes.reverse(
                cells.block, cells.positions, derivatives, pi, at, moments, nodes.Multipliers(P.values, self._z), by_v
            )
            totals[:2] += value, by_tau
            if extra:  # `by_derivatives` is by ℓ, −r and W
                slopes = derivatives[LOGLIK_BY_PHI:].reshape(extra, *by_derivatives.shape)
                if self._rule.repeats:
                    slopes = slopes * at.copies.repeat(np.diff(cells.block.starts))[:, None]
                totals[2:] += np.einsum("tik,mtik->mt", by_derivatives, slopes) @ [1.0, -1.0, 1.0]
            if self._rule.cell_of_row is None:
                by_base[cells.rows] = by_cell
            else:
                for some, cell, row_derivatives in self._row_derivatives(cells, at):
                    nodes.pull_back(by_derivatives, cell, row_derivatives, by_base[some])

        previous = np.inf
        for _ in range(heuristics.MAX_NEWTON_STEPS):
            z = self._z
            totals, by_v = data.workers.sweep(task, self._blocks, 2 + extra, len(v))
            left = by_v - prior * (v + z)
            self._z = z + factorization.solve(left)
            decrement = left @ (self._z - z)
            if not np.isfinite(totals.sum() + decrement):
                raise NumericalFailure("the likelihood is not finite")
            if decrement < tolerance or previous < decrement < tolerances.STALLED_BELOW:
                break
            previous = decrement
        else:
            raise NumericalFailure("the quadrature rule is too coarse for these data")
        of_columns = 0.5 * (np.log(prior).sum() - prior @ v**2 - factorization.log_determinant) + self._z @ residual
        pairs = data.layout.column_pairs
        G = passes.column_gradient(v, -2.0 * z, self._tau, data.layout.column_index, P.entries(*pairs))
        G[0, 0] = -(self._tau[0] ** 2) * totals[1]
        return LogLikelihood(float(totals[0] + data.constant + of_columns), G, totals[2:], by_base)

    def _nodes(self, cells: CellBlock, rule: Floats) -> nodes.Nodes:
        own = cells.groups
        return nodes.Nodes(self._tau.item(0), self._centre[own], self._spread[own], rule, self._rule.copies[own])

    def _moments(self, cells: CellBlock, at: nodes.Nodes, score: Floats) -> tuple[Floats, Floats, float, nodes.Moments]:
        derivatives = self._cell_derivatives(cells, at)
        pi, value = nodes.weigh(cells.block.starts, derivatives, at)
        return derivatives, pi, value, nodes.moments(cells.block, derivatives, pi, at, score)

    def _find_centres(self, cells: CellBlock) -> None:
        at = self._nodes(cells, self._rule.only_centre)
        low, high = np.full_like(at.centre, -np.inf), np.full_like(at.centre, np.inf)
        for _ in range(heuristics.MAX_NEWTON_STEPS):
            at.spread[:] = 0.0
            derivatives = self._cell_derivatives(cells, at)[:, :, 0]
            moved = nodes.improve_centres(cells.block, derivatives, at, self._data.max_step, low, high)
            if not moved > tolerances.CENTRE:
                return
        raise NumericalFailure("the random effects did not reach their mode")

    def _cell_derivatives(self, cells: CellBlock, at: nodes.Nodes) -> Floats:
        """The family's derivatives at the nodes, summed over the rows of each cell."""
        if self._rule.cell_of_row is None:
            return self._derivatives(cells.rows, nodes.place(cells.block, self._base[cells.rows], self._v, at))
        sums = np.zeros((LOGLIK_BY_PHI + 3 * len(self._family), len(cells.block.columns), at.rule.shape[1]))
        for _, cell, derivatives in self._row_derivatives(cells, at):
            nodes.add_by_cell(derivatives, cell, sums)
        return sums

    def _row_derivatives(self, cells: CellBlock, at: nodes.Nodes) -> Iterator[tuple[slice, Indices, Floats]]:
        """A slice of rows at a time, since one group may hold millions: the slice, its cells and its derivatives."""
        cell_of_row, count = self._rule.cell_of_row, 2 * self._rule.rows_at_once
        assert cell_of_row is not None
        effects = nodes.place(cells.block, np.zeros(len(cells.block.columns)), self._v, at)
        for first in range(cells.rows.start, cells.rows.stop, count):
            some = slice(first, min(first + count, cells.rows.stop))
            cell = cell_of_row[some] - np.uint32(cells.cells.start)
            yield some, cell, self._derivatives(some, effects.take(cell, axis=0) + self._base[some, None])

    def _derivatives(self, some: slice, eta: Floats) -> Floats:
        response = self._data.response.of(some).repeated(eta.shape[1])
        derivatives = self._data.family.derivatives(*response, eta.ravel(), self._family)
        return derivatives.reshape(len(derivatives), *eta.shape)
