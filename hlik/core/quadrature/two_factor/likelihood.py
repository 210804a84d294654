"""The likelihood with a one-dimensional integral for each level of the second factor, and its exact gradient.

Write the second factor's effects as v = σb. Given them, group j has the integral fⱼ(v), and

    G(b) = Σ log fⱼ(σb) − ½ bᵀb

is to be integrated over b. Let b̂ be its mode, and S minus its Hessian there. Laplace's approximation takes G to be
quadratic. Here it is followed along each axis by a Gauss-Hermite rule, and only the coupling between the levels is
left to the quadratic:

    L = G(b̂) + Σₗ log E exp(G(b̂ + x eₗ / √Sₗₗ) − G(b̂) + ½ x²) − ½ log det S,    x ~ N(0, 1).

With nested factors G is a sum over the levels, so this is exact. With crossed ones it is exact if G is quadratic.

The gradient is taken in reverse. It follows the levels' nodes as they move with b̂ and S, and is that of the Lagrangian
L + λᵀ∇G(b̂), with λ chosen to make it stationary in b̂. The groups' nodes are fixed on the scale u / σ.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats, Integers
from hlik.core import heuristics, tolerances
from hlik.core.laplace.mode import Effects
from hlik.core.quadrature.two_factor import passes
from hlik.core.quadrature.two_factor.grids import Grids, better_grids, prior_grids
from hlik.core.quadrature.two_factor.patterns import Patterns
from hlik.families.derivatives import LOGLIK, WEIGHT
from hlik.jit.cholesky import Cholesky, NumericalFailure

BLOCK_ENTRIES = 32768  # rows × nodes evaluated at once
KEPT_ENTRIES = 1_000_000  # the family's derivatives are kept for the gradient up to this many, and else evaluated again
MAX_ENTRIES = 20_000_000  # cells × a group's nodes
MAX_LEVEL_NODES = 61
SMALL_STEP = 1e-5  # a tolerance below this marks a search that is near its end

# The family's derivatives for some rows, at a row of η for each, given its parameters.
Derivatives = Callable[[Integers, Floats, Floats], Floats]


class Rules(NamedTuple):
    """The nodes of one evaluation. The next keeps them if they still serve."""

    grids: Grids
    level_nodes: int


class LevelIntegrals(NamedTuple):
    """Where an evaluation ended. Of the effects only v̂ is its own; the groups' are still those of its start."""

    effects: Effects
    rules: Rules


class Integral(NamedTuple):
    """The log-likelihood, less the family's constant, with its gradient."""

    value: float
    by_variance: Floats
    by_log_parameters: Floats
    by_base: Floats  # of equal rows, one has the derivative for all
    v: Floats  # σb̂
    rules: Rules


class _Point(NamedTuple):
    base: Floats
    sd: Floats  # of the groups and of the levels
    parameters: Floats


class _Block(NamedTuple):
    first: int  # table
    derivatives: Floats  # by row, level's node and group's node; the first two share an axis
    tables: Floats  # their sums by table: of ℓ, r and W at the mode, and else the likelihood over its peak
    peaks: Floats  # those peaks' logarithms; empty at the mode


class _Mode(NamedTuple):
    b: Floats
    grids: Grids
    blocks: Callable[[], Iterable[_Block]]
    tables: Floats
    peaks: Floats  # of each table's ℓ
    posterior: passes.Posterior
    curvature: "_Curvature"


class _Curvature:
    """S = I + σ² (minus the Hessian of Σ log f), which is diagonal for nested factors."""

    def __init__(self, at: passes.Posterior, sd: float) -> None:
        self.diagonal = 1.0 + sd**2 * at.diagonal
        if not self.diagonal.min() > 0:
            raise NumericalFailure("the random effects' posterior is not concave")
        self._factor = Cholesky(sd**2 * at.between + np.diag(self.diagonal)) if at.between.size else None

    def solve(self, b: Floats) -> Floats:
        return self._factor.solve(b) if self._factor else b / self.diagonal

    @property
    def log_determinant(self) -> float:
        return self._factor.log_determinant if self._factor else float(np.log(self.diagonal).sum())

    @property
    def inverse(self) -> tuple[Floats, Floats]:
        """Its diagonal, and the whole of it unless the rest is zero."""
        if self._factor:
            return self._factor.inverse.diagonal(), self._factor.inverse
        return 1.0 / self.diagonal, np.empty((0, 0))


class TwoFactorLikelihood:
    """`bend` is the distance in η over which W changes by a factor of e."""

    def __init__(self, patterns: Patterns, levels: int, derivatives: Derivatives, bend: float) -> None:
        self._patterns, self._levels, self._derivatives, self._bend = patterns, levels, derivatives, bend
        self.first_rules = Rules(prior_grids(int(patterns.grid_of_group.max()) + 1), 1)

    def evaluate(
        self, base: Floats, variances: Floats, parameters: Floats, v: Floats, start: Rules, tolerance: float
    ) -> Integral:
        """The search for b̂ starts from the effects `v`, and ends at a Newton decrement of `tolerance`."""
        p, point = self._patterns, _Point(base, np.sqrt(variances), parameters)
        mode = self._find_mode(point, v, start.grids, tolerance)
        b, at, S, z, sd = mode.b, mode.posterior, mode.curvature, mode.grids.z, point.sd[1]
        bend = np.hypot(self._bend, point.sd[0] / 3)  # the groups' effects smooth a level's likelihood
        nodes = _level_nodes(S.diagonal, sd / bend, start.level_nodes, tolerance)
        x, log_weight = _hermite_rule(nodes)
        offsets = x / np.sqrt(S.diagonal)[:, None]
        moved = b[:, None] + offsets

        # Each level's own integral.
        shifted = self._tabulate(point, mode.grids, sd * moved)
        rest = passes.leave_out_cells(p, at.log_pi, mode.tables[LOGLIK], mode.peaks)
        ratio, gain = np.empty((len(rest), nodes)), np.zeros_like(moved)
        for block in shifted():
            peaks = block.peaks.reshape(-1, nodes)
            log_scale = peaks - mode.peaks[block.first : block.first + len(peaks), None]
            passes.shift_levels(p, block.first, block.tables[LOGLIK], log_scale, rest, ratio, gain)
        if not np.abs(gain[:, nodes // 2]).max() < 1e-6:  # the middle node is b̂ itself
            raise NumericalFailure("a group's cells disagree too much for their likelihoods to be multiplied")
        weight = gain - moved**2 / 2 + log_weight
        highest = weight.max(axis=1)
        weight = np.exp(weight - highest[:, None])
        mass = weight.sum(axis=1)
        weight /= mass[:, None]
        value = p.copies @ at.log_f + (highest + np.log(mass)).sum() - S.log_determinant / 2

        # Back through those integrals, to their nodes' positions.
        by_base, by_node, by_v = np.zeros_like(base), np.zeros_like(moved), np.zeros((self._levels, 1))
        marginals = passes.Marginals(np.zeros_like(at.pi), np.zeros_like(mode.tables[LOGLIK]))
        totals = np.zeros(1 + len(parameters))
        for block in shifted():
            passes.pull_back_shifts(p, block.first, block.tables[LOGLIK], rest, ratio, weight, marginals)
            totals += passes.pull_back_rows(p, block.first, block.tables, block.derivatives, z, by_base, by_node)
        by_moved = sd * by_node - weight * moved

        def pull_back(by_tables: Floats) -> None:
            for block in mode.blocks():
                some = np.ascontiguousarray(by_tables[:, block.first : block.first + block.tables.shape[1]])
                totals[:] += passes.pull_back_rows(p, block.first, some, block.derivatives, z, by_base, by_v)

        # Back through S, and last through the equation that b̂ solves.
        inverse_diagonal, inverse = S.inverse
        by_diagonal = -0.5 * (inverse_diagonal + (by_moved * offsets).sum(axis=1) / S.diagonal)
        pull_back(
            passes.pull_back_curvature(p, mode.tables, at, marginals, sd**2 * by_diagonal, -0.5 * sd**2 * inverse)
        )
        by_sd = np.vdot(by_node, moved) + sd * (2.0 * by_diagonal @ at.diagonal - np.vdot(inverse, at.between))
        multiplier = S.solve(by_moved.sum(axis=1) + sd * by_v[:, 0])
        pull_back(passes.pull_back_score(p, mode.tables, at, sd * multiplier))
        value += multiplier @ (sd * at.score - b)
        by_sd += multiplier @ at.score + by_v[:, 0] @ b
        if not np.isfinite(value + by_sd + totals.sum()):
            raise NumericalFailure("the likelihood is not finite")
        by_variance = np.array([totals[0], by_sd]) / (2.0 * point.sd)
        return Integral(
            value=float(value),
            by_variance=by_variance,
            by_log_parameters=totals[1:],
            by_base=by_base,
            v=sd * b,
            rules=Rules(mode.grids, nodes),
        )

    def _find_mode(self, point: _Point, v: Floats, grids: Grids, tolerance: float) -> _Mode:
        """Newton's method for b̂, with the grids laid anew whenever they fall short."""
        p, sd = self._patterns, point.sd[1]
        b, step = v / sd, np.zeros(self._levels)
        floor, previous = -np.inf, np.inf
        for _ in range(heuristics.MAX_NEWTON_STEPS):
            if len(p.table_of_cell) * grids.z.shape[1] > MAX_ENTRIES:
                raise NumericalFailure("the groups' integrals need too many nodes")
            blocks = self._tabulate(point, grids, sd * b[:, None])
            parts = [block.tables for block in blocks()]
            tables = np.concatenate(parts, axis=1) if len(parts) > 1 else parts[0]
            peaks = passes.cut_off(tables[LOGLIK])
            at = passes.integrate(p, tables, grids.log_weight, self._levels)
            value = p.copies @ at.log_f - b @ b / 2
            if not np.isfinite(value):
                raise NumericalFailure("the likelihood is not finite")
            level_sd = sd / np.sqrt(1.0 + sd**2 * np.maximum(at.diagonal, 0.0))
            if better := better_grids(p, grids, at, tables[WEIGHT], peaks, point.sd[0], level_sd, self._bend):
                grids = better
                continue
            if value < floor:  # overshot
                step = step / 2
                b = b - step
                continue
            S, slope = _Curvature(at, sd), sd * at.score - b
            step = S.solve(slope)
            decrement = float(slope @ step)
            if decrement < tolerance or previous / 2 < decrement < tolerances.STALLED_BELOW:
                return _Mode(b=b, grids=grids, blocks=blocks, tables=tables, peaks=peaks, posterior=at, curvature=S)
            step *= min(1.0, heuristics.MAX_ETA_STEP * self._bend / (sd * np.abs(step).max()))
            b, floor, previous = b + step, value - 1e-3, decrement
        raise NumericalFailure("the random effects did not reach their mode")

    def _tabulate(self, point: _Point, grids: Grids, v: Floats) -> Callable[[], Iterable[_Block]]:
        """The tables for each level's nodes `v`, in blocks that can be gone through repeatedly."""
        p, u, nodes = self._patterns, point.sd[0] * grids.z, v.shape[1]
        width = nodes * u.shape[1]
        inner = p.row_starts.searchsorted(range(0, len(p.rows), max(BLOCK_ENTRIES // width, 1)))
        cuts = sorted({*inner.tolist(), len(p.level_of_table)})

        def blocks() -> Iterator[_Block]:
            for first, last in pairwise(cuts):
                rows = p.rows[p.row_starts[first] : p.row_starts[last]]
                eta = passes.place(p, first, last, point.base, u, v)
                derivatives = self._derivatives(rows, eta.reshape(len(rows), width), point.parameters).reshape(
                    -1, *eta.shape
                )
                tables = derivatives[: 3 if nodes == 1 else 1]  # nothing else reads their ℓ, so it may be overwritten
                if len(rows) > last - first:
                    tables = passes.add_by_table(p, first, last, tables.reshape(len(tables), len(rows), width))
                    tables = tables.reshape(len(tables), -1, u.shape[1])
                yield _Block(
                    first, derivatives, tables, np.empty(0) if nodes == 1 else passes.exponentiate(tables[LOGLIK])
                )

        if len(p.rows) * width > KEPT_ENTRIES:
            return blocks
        return list(blocks()).copy


def _level_nodes(precision: Floats, sd: float, present: int, tolerance: float) -> int:
    """An odd number of nodes that keeps each level's error near 1e-4 or below; `present` if that still serves.

    A wide posterior meets the bend in its likelihood, and is skewed in proportion to the likelihood's share of the
    precision. `sd` is in units of that bend. A change of rule makes a jump, which could stop a search that is taking
    small steps; so with a tight tolerance the present rule is kept over a wider range.
    """
    spread, leeway = sd / np.sqrt(precision), 1.3 if tolerance < SMALL_STEP else 1.0
    needed = min(3.0 + 4.0 * float((spread * (spread + np.abs(1.0 - 1.0 / precision))).max()), MAX_LEVEL_NODES)
    if needed / leeway <= present <= (1.25 * needed + 2) * leeway:
        return present
    return min(int(1.1 * needed + 1) | 1, MAX_LEVEL_NODES)


@cache
def _hermite_rule(nodes: int) -> tuple[Floats, Floats]:
    """Nodes x and log-weights for ∫ f(x) dx / √(2π)."""
    x, weights = np.polynomial.hermite_e.hermegauss(nodes)
    return x, np.log(weights / weights.sum()) + x**2 / 2
