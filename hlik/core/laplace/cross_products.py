"""The Gaussian likelihood from cross-products, which are summed once because W is constant.

Let Y = (X, y), and count in units of the residual variance σ², so that W holds the weights and the prior precision is
τ = σ²/variances. Eliminating the groups and then the levels from the cross-products of (Z, Y) leaves R = YᵀV⁻¹Y, and
on the way U, the random effects that each column of Y would give. With e = (−β, 1),

    −2ℓ = n log 2πσ² − Σ log w + log det(H_uu / τ) + eᵀRe / σ²,

and integrating β out adds log det(R_XX / 2πσ²). The gradient by the covariance is as in `laplace`, with z = 0 and with
UΩUᵀ for uuᵀ, where Ω = eeᵀ/σ², plus R_XX⁻¹ if β is integrated out.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hlik.arrays import Floats, Integers
from hlik.core.design.block import Block, Indices, entry, shaped_like, width
from hlik.core.design.layout import turn
from hlik.core.laplace.data import Data
from hlik.core.laplace.kernels import elimination, passes
from hlik.core.laplace.mode import NO_MATRIX, NOTHING
from hlik.core.parameters import Covariance
from hlik.core.solvers.base import Coupling
from hlik.core.solvers.schur import Schur
from hlik.jit.cholesky import invert, substitute
from hlik.jit.compiler import kernel, subroutine
from hlik.jit.products import add_gram, linear_predictor, padded
from hlik.jit.rowops import add_scaled, dot, scale, sum_rows
from hlik.jit.simd import log, total


class GroupProducts(NamedTuple):
    """The groups' rows of the cross-products: against their own Z, against Y, and against the levels, by touch."""

    ZZ: Floats
    ZY: Floats
    C: Floats


class Reduced(NamedTuple):
    """The same, in the effects that make each group's block diagonal. See `block.Elimination`."""

    D: Floats
    M: Any
    ZY: Floats
    C: Floats


class LinearFit(NamedTuple):
    """One evaluation. Variances are in units of σ²."""

    value: float
    by_covariance: Floats
    by_log_sd: float
    by_coef: Floats
    coef: Floats
    inverse: Floats  # R_XX⁻¹
    surviving: float  # the least share of a column's sum of squares that is left after the eliminations
    e: Floats
    of_groups: list[tuple[Floats, Floats]]  # by part: U, and the effects' covariance if β is known
    of_levels: tuple[Floats, Floats]  # the same, for `Layout.level_pairs`
    batches: Callable[[], Iterable[Any]] = tuple  # the same evaluation for each of `Factorization.batches`


class CrossProducts:
    """y is taken as its residual from the coefficients `origin`, which keeps the sums small."""

    def __init__(self, data: Data, offset: Floats, origin: Floats) -> None:
        layout, weights, self.data, self._origin = data.layout, data.response.weights, data, origin
        self._groups: list[Any] = [None] * len(data.parts)
        self._constant = 0.0 if weights is None else float(np.log(weights).sum())
        W = np.ones(layout.rows) if weights is None else weights

        def task(n: int, YY: Floats, mixed: Floats) -> None:
            block, _, response, rows, _ = data.parts[n]
            products = _sum_products(block, response.y, offset[rows], origin, W[rows], YY, mixed)
            block = _without_rows(block)
            self._groups[n] = block, data.solver.locate(block), products

        columns = len(origin) + 1
        shapes = (columns, columns), (layout.level_count, columns)
        self._YY, self._mixed = data.workers.sweep(task, range(len(data.parts)), *shapes)
        levels, Z_level, self._level_W = _pool_levels(layout.levels, layout.Z_level, W, *layout.level_keys())
        none, X = np.zeros(1, dtype=np.uint32), np.empty((len(levels), 0))
        self._levels = Block(none, none, none[:0], levels, levels, self._groups[0][0].Z_group, Z_level, X)
        self._level_positions = data.solver.locate(self._levels)

    def evaluate(
        self, covariance: Covariance, sd: float, coef: Floats | None, tolerance: float, *, over_coef: bool
    ) -> LinearFit:
        """At `coef`, or if that is None at the best coefficients."""
        layout, solver, sweep = self.data.layout, self.data.solver, self.data.workers.sweep
        tau, effect_of_level = sd**2 / covariance.variances, layout.effect_of_level
        axes, every = NO_MATRIX if covariance.axes is None else covariance.axes, range(len(self._groups))
        reduced: list[Any] = [None] * len(every)
        couplings = reduced.copy()

        def eliminate(n: int, log_determinant: Floats, YY: Floats, mixed: Floats, S: Floats) -> None:
            block, positions, products = self._groups[n]
            reduced[n] = own = _eliminate(block, products, tau, axes, effect_of_level, log_determinant, YY, mixed)
            couplings[n] = Coupling(block, own.C, own.D)
            solver.add(block, positions, NOTHING, own.C, own.D, S)

        log_determinant, YY, mixed, S = sweep(eliminate, every, 1, self._YY.shape, self._mixed.shape, solver.size)
        levels = self._levels if covariance.axes is None else turn(self._levels, covariance.axes)
        solver.add(levels, self._level_positions, self._level_W, NOTHING, NOTHING, S)
        factorization = solver.factorize(S, tau[effect_of_level], couplings, tolerance)
        schur = Schur(factorization, _add_totals(self._YY, self._mixed, axes, effect_of_level, YY, mixed), mixed)
        conclude = partial(self._finish, reduced, log_determinant.item(), tau, sd, coef, over_coef)
        fit = conclude(schur)
        return fit if solver.is_exact else fit._replace(batches=lambda: map(conclude, schur.batches()))

    def _finish(
        self, reduced: list[Reduced], log_determinant: float, tau: Floats, sd: float, coef: Floats | None,
        over_coef: bool, schur: Schur,
    ) -> LinearFit:  # fmt: skip
        """All that follows the factorization. `log_determinant` is the groups' share."""
        layout, inverse = self.data.layout, schur.levels.inverse
        k, pairs = layout.widths[0], layout.level_pairs
        of_groups: list[Any] = [None] * len(reduced)

        def back_substitute(n: int, UU: Floats, variances: Floats) -> None:
            block, positions, _ = self._groups[n]
            PC = inverse.contract(block, positions, reduced[n].C)[1]
            of_groups[n] = _back_substitute(block, reduced[n], PC, schur.B, tau, UU, variances)

        UU, variances = self.data.workers.sweep(back_substitute, range(len(reduced)), (k * len(self._YY),) * 2, (k, k))
        of_levels = schur.B, inverse.entries(*pairs)
        shift = NOTHING if coef is None else coef - self._origin
        value, G, by_log_sd, by_coef, e, coef_inverse, surviving = _conclude(
            *(schur.coef.lower, self._YY, shift, layout.rows, sd, over_coef, tau),
            *(UU, variances, layout.effect_of_level, *pairs, *of_levels),
        )
        value += 0.5 * (self._constant - log_determinant - schur.levels.log_determinant)
        return LinearFit(
            value, G, by_log_sd, by_coef, self._origin - e[:-1], coef_inverse, surviving, e, of_groups, of_levels
        )


def _without_rows(block: Block) -> Block:
    Z_group, Z_level = (None if Z is None else Z[:0] for Z in (block.Z_group, block.Z_level))
    rows = block.levels[:0], block.slots[:0], Z_group, Z_level, NO_MATRIX
    return Block(np.zeros(len(block.starts), dtype=np.uint32), block.touch_starts, block.touched, *rows)


@kernel
def _sum_products(
    block: Block, y: Floats, offset: Floats, origin: Floats, W: Floats, YY: Floats, mixed: Floats
) -> GroupProducts:
    starts, _, _, levels, _, Z, Z_level, X = block
    k, columns, groups = width(Z), X.shape[1], len(starts) - 1
    Y, fitted = np.empty((len(y), columns + 1)), np.empty(len(y))
    linear_predictor(X, origin, offset, fitted)
    for i in range(len(y)):
        scale(Y, i, 1.0, X, i)
        Y[i, columns] = y[i] - fitted[i]
    add_gram(Y, W, YY)
    for f in range(levels.shape[1]):
        for i in range(len(y)):
            add_scaled(mixed, levels[i, f], W[i] * entry(Z_level, i, f), Y, i)
    ZZ, ZY, WZ = np.zeros((groups * k, k)), np.empty((groups * k, columns + 1)), elimination.weights_by_effect(W, Z)
    for a in range(k):
        weights = WZ[a]
        for j in range(groups):
            sum_rows(ZY, j * k + a, 1.0, Y, starts[j], starts[j + 1], weights)
            for i in range(starts[j], starts[j + 1]):
                for b in range(k):
                    ZZ[j * k + a, b] += weights[i] * entry(Z, i, b)
    return GroupProducts(ZZ, ZY, elimination.couple(block, W, Z))


@kernel
def _pool_levels(levels: Indices, Z: Any, W: Floats, key: Indices, keys: int) -> tuple[Indices, Any, Floats]:
    """A few weighted rows for each combination of levels, which give the same Σ Wᵢaᵢaᵢᵀ as all of its rows."""
    m = levels.shape[1] if Z is not None else min(levels.shape[1], 1)
    sums, member = np.zeros((keys, m, m)), np.zeros(keys, dtype=np.int64)
    for i in range(len(W)):
        member[key[i]] = i
        for a in range(m):
            for b in range(m):
                sums[key[i], a, b] += W[i] * entry(Z, i, a) * entry(Z, i, b)
    pooled_levels, pooled_Z = np.empty((keys * m, levels.shape[1]), dtype=np.uint32), shaped_like(Z, keys * m)
    pooled_W, count = np.empty(keys * m), 0
    for combination in range(keys):
        A, size = sums[combination], 0.0
        for a in range(m):
            size = max(size, A[a, a])
        for _ in range(m):  # Cholesky's method, with the largest pivot first
            c = 0
            for a in range(m):
                c = a if A[a, a] > A[c, c] else c
            if not A[c, c] > 1e-14 * size:
                break
            pooled_W[count] = A[c, c]
            for f in range(levels.shape[1]):
                pooled_levels[count, f] = levels[member[combination], f]
            if Z is not None:
                for a in range(m):
                    pooled_Z[count, a] = A[a, c] / A[c, c]
                for a in range(m):
                    for b in range(m):
                        A[a, b] -= pooled_W[count] * pooled_Z[count, a] * pooled_Z[count, b]
            count += 1
    if Z is None:
        return pooled_levels[:count], pooled_Z, pooled_W[:count]
    return pooled_levels[:count], pooled_Z[:count], pooled_W[:count]


@subroutine
def _reduce(touch_starts: Indices, Z: Any, products: GroupProducts, tau: Floats, axes: Floats) -> Reduced:
    ZZ, ZY, C = products
    k, D, M = width(Z), np.empty(len(ZZ)), shaped_like(Z, len(ZZ))
    if Z is None:
        for j in range(len(D)):
            D[j] = ZZ[j, 0] + tau[0]
        return Reduced(D, M, ZY, C)
    A, half, F, own = np.empty((k, k)), np.empty((k, k)), np.empty((k, k)), np.empty((k, k))
    for a in range(k):
        for b in range(k):
            own[a, b] = axes[a, b] if len(axes) else 1.0 * (a == b)
    new_ZY, new_C = np.zeros(ZY.shape), np.empty(len(C))
    for j in range(len(touch_starts) - 1):
        for a in range(k):
            for b in range(k):
                value = 0.0
                for c in range(k):
                    value += own[c, a] * ZZ[j * k + c, b]
                half[a, b] = value
            for b in range(a + 1):
                value = tau[a] if a == b else 0.0
                for c in range(k):
                    value += half[a, c] * own[c, b]
                A[a, b] = value
        elimination.diagonalize(A, M, D, j * k)
        for c in range(k):
            for a in range(k):
                F[c, a] = dot(M, j * k + c, own, a)
                add_scaled(new_ZY, j * k + c, F[c, a], ZY, j * k + a)
        for s in range(touch_starts[j], touch_starts[j + 1]):
            for c in range(k):
                value = 0.0
                for a in range(k):
                    value += F[c, a] * C[np.uint64(s * k + a)]
                new_C[np.uint64(s * k + c)] = value
    return Reduced(D, M, new_ZY, new_C)


@subroutine
def _turn_levels(A: Floats, effects: Integers, axes: Floats, lowest: int) -> Floats:
    """axesᵀ times the rows of each label. `effects` gives each row's, none of which is below `lowest`."""
    turned = np.zeros(A.shape)
    for row in range(len(A)):
        a = effects[row]
        for b in range(lowest, len(axes)):
            if axes[b, a] != 0:
                add_scaled(turned, row, axes[b, a], A, row + b - a)
    return turned


@kernel
def _eliminate(
    block: Block, products: GroupProducts, tau: Floats, axes: Floats, effect_of_level: Integers,
    log_determinant: Floats, YY: Floats, mixed: Floats,
) -> Reduced:  # fmt: skip
    """Subtract the groups' share from the other cross-products."""
    touch_starts, touched, k = block.touch_starts, block.touched, width(block.Z_group)
    D, M, ZY, C = _reduce(touch_starts, block.Z_group, products, tau, axes)
    if len(axes) > k + 1:
        effects = np.empty(len(touched), dtype=np.int64)
        for s in range(len(touched)):
            effects[s] = effect_of_level[touched[s]]
        C = _turn_levels(C.reshape(len(touched), k), effects, axes, k).reshape(len(C))
    weights, logs = np.empty(len(D)), np.empty(len(touch_starts) - 1)
    for c in range(k):
        variance = 1.0 / tau[c]
        for j in range(len(logs)):
            weights[j * k + c], logs[j] = -1.0 / D[j * k + c], log(D[j * k + c] * variance)
        log_determinant[0] += total(logs)
    add_gram(ZY, weights, YY)
    for j in range(len(logs)):
        for c in range(k):
            for s in range(touch_starts[j], touch_starts[j + 1]):
                add_scaled(mixed, touched[s], weights[j * k + c] * C[np.uint64(s * k + c)], ZY, j * k + c)
    return Reduced(D, M, ZY, C)


@kernel
def _add_totals(YY: Floats, mixed: Floats, axes: Floats, effects: Integers, less_YY: Floats, out: Floats) -> Floats:
    """Add `mixed`, along the axes, to `out`. Returns YY + less_YY, padded."""
    turned, reduced = _turn_levels(mixed, effects, axes, 0) if len(axes) else mixed, padded(len(YY), len(YY))
    for level in range(len(mixed)):
        add_scaled(out, level, 1.0, turned, level)
    for a in range(len(YY)):
        for b in range(len(YY)):
            reduced[a, b] = YY[a, b] + less_YY[a, b]
    return reduced


@kernel
def _back_substitute(
    block: Block, reduced: Reduced, PC: Floats, B: Floats, tau: Floats, UU: Floats, variances: Floats
) -> tuple[Floats, Floats]:
    """U and the groups' variances. Adds up UᵀU, with a group to a row, and Σ (√τ Var √τ − I)."""
    touch_starts, touched, (D, M, ZY, C) = block.touch_starts, block.touched, reduced
    k, groups, U = width(M), len(touch_starts) - 1, np.empty(ZY.shape)
    for j in range(groups):
        for c in range(k):
            n = j * k + c
            reciprocal = 1.0 / D[n]
            scale(U, n, reciprocal, ZY, n)
            for s in range(touch_starts[j], touch_starts[j + 1]):
                add_scaled(U, n, -reciprocal * C[np.uint64(s * k + c)], B, touched[s])
            for a in range(c):
                add_scaled(U, j * k + a, entry(M, n, a), U, n)
    add_gram(U.reshape(groups, len(UU)), np.ones(groups), UU)
    V, each = elimination.variances_of_u(M, elimination.group_variances(touch_starts, k, D, C, PC)), np.empty(groups)
    for a in range(k):
        for b in range(k):
            root = math.sqrt(tau[a] * tau[b])
            for j in range(groups):
                each[j] = root * V[j * k + a, b] - (a == b)
            variances[a, b] += total(each)
    return U, V


@kernel
def _conclude(
    L: Floats, YY: Floats, shift: Floats, n: int, sd: float, over_coef: bool, tau: Floats, UU: Floats,
    variances: Floats, effect_of_level: Integers, rows: Integers, columns: Integers, B: Floats, P: Floats,
) -> tuple[float, Floats, float, Floats, Floats, Floats, float]:  # fmt: skip
    """From R = LLᵀ. `shift` is β less the origin, or empty for the best β. The value lacks the solver's determinant."""
    p, k, variance = len(L) - 1, len(variances), sd * sd
    L_coef, RXy, e, surviving = L[:p, :p].copy(), np.zeros(p), np.ones(p + 1), 1.0
    for a in range(p + 1):
        surviving = min(surviving, L[a, a] ** 2 / YY[a, a])
    for a in range(p):
        RXy[a] = dot(L, a, L, p)
    coef = shift if len(shift) else substitute(L_coef, RXy)
    for a in range(p):
        e[a] = -coef[a]
    half, by_coef, squares = np.zeros((1, p + 1)), np.zeros(p), 0.0  # half = Lᵀe
    for a in range(p + 1):
        add_scaled(half, 0, e[a], L, a)
    squares = dot(half, 0, half, 0) / variance
    for a in range(len(shift)):
        by_coef[a] = dot(L, a, half, 0) / variance
    inverse, Omega, count = invert(L_coef), np.empty((p + 1, p + 1)), n - p * over_coef
    value = -0.5 * (count * math.log(2 * math.pi * variance) + squares)
    for a in range(p + 1):
        value -= math.log(L[a, a]) if over_coef and a < p else 0.0
        for b in range(p + 1):
            Omega[a, b] = e[a] * e[b] / variance + (inverse[a, b] if over_coef and max(a, b) < p else 0.0)

    moments, BOmega, none = P.copy(), np.empty(B.shape), np.zeros(len(B))
    for level in range(len(B)):
        sum_rows(BOmega, level, 1.0, Omega, 0, p + 1, B[level])
        value += 0.5 * math.log(tau[effect_of_level[level]])
    for pair in range(len(rows)):
        moments[pair] += dot(BOmega, rows[pair], B, columns[pair])
    G = passes.level_gradient(none, none, tau, effect_of_level, rows, columns, moments)
    for a in range(k):
        for b in range(k):
            trace, root = 0.0, math.sqrt(tau[a] * tau[b])
            for c in range(p + 1):
                for d in range(p + 1):
                    trace += Omega[c, d] * UU[a * (p + 1) + c, b * (p + 1) + d]
            G[a, b] = 0.5 * root * (root * trace + variances[a, b])
    by_log_sd = squares - count
    for a in range(len(tau)):
        by_log_sd -= 2.0 * G[a, a] / tau[a]
        scale(G, a, 1.0 / variance, G, a)
    return value, G, by_log_sd, by_coef, e, inverse, surviving
