"""The passes of the Gaussian likelihood. `laplace/cross_products.py` has the formula and the notation.

An intercept and a slope is the commonest model. So loops over a group's k effects are in inline functions, and a call
with the constant 2 gives that case a copy in which they are unrolled. That saves a third of their time.
"""

from typing import Any, NamedTuple

import numpy as np

from hlik.arrays import Floats, Integers
from hlik.core.design.block import Block, ColumnIndex, Indices, entry, shaped_like, width
from hlik.core.laplace.kernels import elimination, passes
from hlik.jit.cholesky import invert, substitute
from hlik.jit.compiler import inline, kernel, subroutine
from hlik.jit.products import add_gram, padded
from hlik.jit.rowops import add_scaled, dot, scale, sum_rows
from hlik.jit.simd import log, total, unsigned


class GroupProducts(NamedTuple):
    """The groups' rows of the cross-products: against their own Z, against Y, and against the columns, by touch."""

    ZZ: Floats
    ZY: Floats
    C: Floats


class Reduced(NamedTuple):
    """The same, in the effects that make each group's block diagonal. See `block.Elimination`."""

    D: Floats
    M: Any
    ZY: Floats
    C: Floats


class Question(NamedTuple):
    """Where the likelihood is wanted."""

    tau: Floats
    sd: float
    shift: Floats  # β less the origin; empty for the best β
    over_coef: bool  # whether β is integrated out


class EffectSums(NamedTuple):
    """What the gradient needs of the random effects."""

    UU: Floats  # the groups' two sums, as from `back_substitute`
    variances: Floats
    B: Floats  # U for the columns
    P: Floats  # their variances, for `Layout.column_pairs`


class Conclusion(NamedTuple):
    value: float  # without the determinants of the groups and the columns
    by_covariance: Floats
    by_log_sd: float
    by_coef: Floats
    e: Floats
    inverse: Floats  # R_XX⁻¹
    surviving: float  # the least share of a column's sum of squares that is left after the eliminations


@kernel
def sum_products(
    block: Block, y: Floats, offset: Floats, origin: Floats, W: Floats, YY: Floats, mixed: Floats
) -> GroupProducts:
    starts, _, _, columns, _, Z, Z_other, X = block
    k, p, groups = width(Z), X.shape[1], len(starts) - 1
    Y, coef = np.empty((len(y), p + 1)), origin.reshape(1, p)
    for i in range(len(y)):
        scale(Y, i, 1.0, X, i)
        Y[i, p] = y[i] - (offset[i] + dot(X, i, coef, 0))
    add_gram(Y, W, YY)
    for f in range(columns.shape[1]):
        for i in range(len(y)):
            add_scaled(mixed, columns[i, f], W[i] * entry(Z_other, i, f), Y, i)
    ZZ, ZY, WZ = np.zeros((groups * k, k)), np.empty((groups * k, p + 1)), elimination.weights_by_effect(W, Z)
    for a in range(k):
        weights = WZ[a]
        for j in range(groups):
            sum_rows(ZY, j * k + a, 1.0, Y, starts[j], starts[j + 1], weights)
            for b in range(a + 1):
                value = 0.0
                for i in range(starts[j], starts[j + 1]):
                    value += weights[i] * entry(Z, i, b)
                ZZ[j * k + a, b] = ZZ[j * k + b, a] = value
    return GroupProducts(ZZ, ZY, elimination.couple(block, W, Z))


@kernel
def pool_columns(columns: Indices, Z: Any, W: Floats, key: Indices, keys: int) -> tuple[Indices, Any, Floats]:
    """A few weighted rows for each combination of columns, which give the same Σ Wᵢaᵢaᵢᵀ as all of its rows."""
    m = columns.shape[1] if Z is not None else min(columns.shape[1], 1)
    sums, member = np.zeros((keys, m, m)), np.zeros(keys, dtype=np.int64)
    for i in range(len(W)):
        member[key[i]] = i
        for a in range(m):
            for b in range(m):
                sums[key[i], a, b] += W[i] * entry(Z, i, a) * entry(Z, i, b)
    pooled_columns, pooled_Z = np.empty((keys * m, columns.shape[1]), dtype=np.uint32), shaped_like(Z, keys * m)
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
            for f in range(columns.shape[1]):
                pooled_columns[count, f] = columns[member[combination], f]
            if Z is not None:
                for a in range(m):
                    pooled_Z[count, a] = A[a, c] / A[c, c]
                for a in range(m):
                    for b in range(m):
                        A[a, b] -= pooled_W[count] * pooled_Z[count, a] * pooled_Z[count, b]
            count += 1
    if Z is None:
        return pooled_columns[:count], pooled_Z, pooled_W[:count]
    return pooled_columns[:count], pooled_Z[:count], pooled_W[:count]


@subroutine
def _reduce(touch_starts: Indices, Z: Any, products: GroupProducts, tau: Floats, axes: Floats) -> Reduced:
    ZZ, ZY, C = products
    k, D, M = width(Z), np.empty(len(ZZ)), shaped_like(Z, len(ZZ))
    if Z is None:
        for j in range(len(D)):
            D[j] = ZZ[j, 0] + tau[0]
        return Reduced(D, M, ZY, C)
    if k == 2:
        return _reduce_slopes(np.int64(2), touch_starts, products, tau, axes, D, M)
    return _reduce_slopes(k, touch_starts, products, tau, axes, D, M)


@inline
def _reduce_slopes(
    k: int, touch_starts: Indices, products: GroupProducts, tau: Floats, axes: Floats, D: Floats, M: Floats
) -> Reduced:
    ZZ, ZY, C = products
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
                    value += F[c, a] * C[unsigned(s * k + a)]
                new_C[unsigned(s * k + c)] = value
    return Reduced(D, M, new_ZY, new_C)


@subroutine
def _rotate_columns(A: Floats, effects: Integers, axes: Floats, lowest: int) -> Floats:
    """axesᵀ times the rows of each level. `effects` gives each row's, none of which is below `lowest`."""
    rotated = np.zeros(A.shape)
    for row in range(len(A)):
        a = effects[row]
        for b in range(lowest, len(axes)):
            if axes[b, a] != 0:
                add_scaled(rotated, row, axes[b, a], A, row + b - a)
    return rotated


@kernel
def eliminate(
    block: Block,
    products: GroupProducts,
    tau: Floats,
    axes: Floats,
    effect_of_column: Integers,
    log_determinant: Floats,
    YY: Floats,
    mixed: Floats,
) -> Reduced:
    """Subtract the groups' share from the other cross-products."""
    touch_starts, touched, k = block.touch_starts, block.touched, width(block.Z_group)
    D, M, ZY, C = _reduce(touch_starts, block.Z_group, products, tau, axes)
    if len(axes) > k + 1:
        effects = np.empty(len(touched), dtype=np.int64)
        for s in range(len(touched)):
            effects[s] = effect_of_column[touched[s]]
        C = _rotate_columns(C.reshape(len(touched), k), effects, axes, k).reshape(len(C))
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
                add_scaled(mixed, touched[s], weights[j * k + c] * C[unsigned(s * k + c)], ZY, j * k + c)
    return Reduced(D, M, ZY, C)


@kernel
def add_totals(YY: Floats, mixed: Floats, axes: Floats, effects: Integers, less_YY: Floats, out: Floats) -> Floats:
    """Add `mixed`, along the axes, to `out`. Returns YY + less_YY, padded."""
    rotated, reduced = _rotate_columns(mixed, effects, axes, 0) if len(axes) else mixed, padded(len(YY), len(YY))
    for column in range(len(mixed)):
        add_scaled(out, column, 1.0, rotated, column)
    for a in range(len(YY)):
        for b in range(len(YY)):
            reduced[a, b] = YY[a, b] + less_YY[a, b]
    return reduced


@kernel
def back_substitute(
    block: Block, reduced: Reduced, PC: Floats, B: Floats, tau: Floats, UU: Floats, variances: Floats
) -> tuple[Floats, Floats]:
    """U and the groups' variances. Adds up UᵀU, with a group to a row, and Σ (√τ Var √τ − I)."""
    if width(reduced.M) == 2:
        return _back_substitute(np.int64(2), block, reduced, PC, B, tau, UU, variances)
    return _back_substitute(width(reduced.M), block, reduced, PC, B, tau, UU, variances)


@inline
def _back_substitute(
    k: int, block: Block, reduced: Reduced, PC: Floats, B: Floats, tau: Floats, UU: Floats, variances: Floats
) -> tuple[Floats, Floats]:
    touch_starts, touched, (D, M, ZY, C) = block.touch_starts, block.touched, reduced
    groups, U = len(touch_starts) - 1, np.empty(ZY.shape)
    for j in range(groups):
        for c in range(k):
            n = j * k + c
            reciprocal = 1.0 / D[n]
            scale(U, n, reciprocal, ZY, n)
            for s in range(touch_starts[j], touch_starts[j + 1]):
                add_scaled(U, n, -reciprocal * C[unsigned(s * k + c)], B, touched[s])
            for a in range(c):
                add_scaled(U, j * k + a, entry(M, n, a), U, n)
    add_gram(U.reshape(groups, len(UU)), np.ones(groups), UU)
    V, each = elimination.variances_of_u(M, elimination.group_variances(touch_starts, k, D, C, PC)), np.empty(groups)
    for a in range(k):
        for b in range(k):
            root = np.sqrt(tau[a] * tau[b])
            for j in range(groups):
                each[j] = root * V[j * k + a, b] - (a == b)
            variances[a, b] += total(each)
    return U, V


@kernel
def conclude(L: Floats, YY: Floats, n: int, question: Question, sums: EffectSums, index: ColumnIndex) -> Conclusion:
    """From R = LLᵀ, for n rows."""
    tau, sd, shift, over_coef = question
    UU, variances, B, P = sums
    effect_of_column, high, low = index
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
    value = -0.5 * (count * np.log(2 * np.pi * variance) + squares)
    for a in range(p + 1):
        value -= np.log(L[a, a]) if over_coef and a < p else 0.0
        for b in range(p + 1):
            Omega[a, b] = e[a] * e[b] / variance + (inverse[a, b] if over_coef and max(a, b) < p else 0.0)

    moments, BOmega, none = P.copy(), np.empty(B.shape), np.zeros(len(B))
    for column in range(len(B)):
        sum_rows(BOmega, column, 1.0, Omega, 0, p + 1, B[column])
        value += 0.5 * np.log(tau[effect_of_column[column]])
    for pair in range(len(high)):
        moments[pair] += dot(BOmega, high[pair], B, low[pair])
    G = passes.column_gradient(none, none, tau, index, moments)
    for a in range(k):
        for b in range(k):
            trace, root = 0.0, np.sqrt(tau[a] * tau[b])
            for c in range(p + 1):
                for d in range(p + 1):
                    trace += Omega[c, d] * UU[a * (p + 1) + c, b * (p + 1) + d]
            G[a, b] = 0.5 * root * (root * trace + variances[a, b])
    by_log_sd = squares - count
    for a in range(len(tau)):
        by_log_sd -= 2.0 * G[a, a] / tau[a]
        scale(G, a, 1.0 / variance, G, a)
    return Conclusion(
        value=value, by_covariance=G, by_log_sd=by_log_sd, by_coef=by_coef, e=e, inverse=inverse, surviving=surviving
    )


@kernel
def write_effects(U: Floats, V: Floats, found: Conclusion, variance: float, u: Floats, covariance: Floats) -> None:
    """Each group's effects, and their covariance with the error in β. U and V are from `back_substitute`."""
    k, p, e = u.shape[1], len(found.inverse), found.e.reshape(1, len(found.e))
    coef, carried = np.empty(p), np.empty((1, p))
    for j in range(len(u)):
        for a in range(k):
            u[j, a] = dot(U, j * k + a, e, 0)
            for c in range(p):
                coef[c] = U[j * k + a, c]
            sum_rows(carried, 0, 1.0, found.inverse, 0, p, coef)
            for b in range(a + 1):
                covariance[j, a, b] = covariance[j, b, a] = variance * (V[j * k + a, b] + dot(carried, 0, U, j * k + b))
