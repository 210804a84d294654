"""Compiled steps that eliminate the largest factor from H = AᵀWA + diag(prior precision).

Each row is in one group, so that factor's part of H is block diagonal, and `block.Elimination` makes it diagonal. The
effects that remain are w: the coefficients, unless they are fixed, and then the columns. Let aᵢ be row i of their
design, and cⱼ = Σᵢ WᵢTᵢaᵢ over the rows of group j, for each of its effects. What is left is the Schur complement

    S = Σᵢ Wᵢaᵢaᵢᵀ − Σⱼ cⱼcⱼᵀ / Dⱼ + diag(prior precision).

The solver sums the columns' block of S, and the coefficients' rows are summed here. To solve Hx = b for a b that is u
times a matrix, in the groups' entries, only Bu = Σⱼ (cⱼ/Dⱼ)Mⱼ ⊗ uⱼ is needed: one vector for each pair of effects.
"""

from typing import Any

import numpy as np

from hlik.arrays import Floats
from hlik.core.design.block import Block, Elimination, entry, shaped_like, width
from hlik.jit.compiler import inline, subroutine
from hlik.jit.products import (
    CHUNK_ROWS,
    add_cross_product,
    add_triangular_product,
    add_weighted_rows,
    linear_predictor,
    padded,
)
from hlik.jit.rowops import add_scaled, clear, combine, dot, dot_of_differences, prefetch, scale, sum_rows
from hlik.jit.simd import unsigned


@subroutine
def predict(block: Block, base: Floats, w: Floats) -> Floats:
    """baseᵢ + aᵢᵀw"""
    columns, Z_other, X = block.columns, block.Z_other, block.X
    out, v = np.empty(len(base)), w[X.shape[1] :]
    if X.shape[1]:
        linear_predictor(X, w, base, out)
    else:
        for i in range(len(out)):
            out[i] = base[i]
    for f in range(columns.shape[1]):
        for i in range(len(out)):
            out[i] += entry(Z_other, i, f) * v[columns[i, f]]
    return out


@subroutine
def predict_with_change(block: Block, base: Floats, old_base: Floats, w: Floats, step: Floats) -> tuple[Floats, Floats]:
    """`predict`, and by how much it has changed since `old_base` and w − step. X is read once."""
    columns, Z_other, X = block.columns, block.Z_other, block.X
    out, change, p = np.empty(len(base)), np.empty(len(base)), X.shape[1]
    for i in range(len(base)):
        out[i], change[i] = base[i], base[i] - old_base[i]
    coef, coef_step, v, v_step = w.reshape(1, len(w)), step.reshape(1, len(w)), w[p:], step[p:]
    for i in range(len(base) if p else 0):
        out[i] += dot(X, i, coef, 0)
        change[i] += dot(X, i, coef_step, 0)
    for f in range(columns.shape[1]):
        for i in range(len(base)):
            out[i] += entry(Z_other, i, f) * v[columns[i, f]]
            change[i] += entry(Z_other, i, f) * v_step[columns[i, f]]
    return out, change


@subroutine
def add_to_rows(starts: Any, Z: Any, u: Floats, out: Floats) -> None:
    """outᵢ += Zᵢ · uⱼ"""
    k = width(Z)
    for j in range(len(starts) - 1):
        for c in range(k):
            effect = u[j * k + c]
            for i in range(starts[j], starts[j + 1]):
                out[i] += entry(Z, i, c) * effect


@inline
def diagonalize(A: Floats, M: Floats, D: Floats, first: int) -> None:
    """From A's lower triangle, write the rows of M and entries of D from `first` on, so that MAMᵀ = diag(D)."""
    k = len(A)
    for c in range(k):
        pivot = A[c, c]
        for a in range(k):
            M[first + c, a] = 1.0 if a == c else 0.0
        for e in range(c):
            product = 0.0
            for a in range(e + 1):
                product += A[c, a] * M[first + e, a]
            ratio = product / D[first + e]
            pivot -= ratio * product
            for a in range(e + 1):
                M[first + c, a] -= ratio * M[first + e, a]
        D[first + c] = pivot


@subroutine
def factorize_groups(starts: Any, Z: Any, W: Floats, tau: Floats) -> tuple[Floats, Any, Any]:
    """D, T and M."""
    groups, k = len(starts) - 1, width(Z)
    D, T, M = np.empty(groups * k), shaped_like(Z, len(W)), shaped_like(Z, groups * k)
    if Z is None:
        for j in range(groups):
            precision = tau[0]
            for i in range(starts[j], starts[j + 1]):
                precision += W[i]
            D[j] = precision
        return D, T, M
    A = np.empty((k, k))
    for j in range(groups):
        for a in range(k):
            for b in range(a + 1):
                total = tau[a] if a == b else 0.0
                for i in range(starts[j], starts[j + 1]):
                    total += W[i] * Z[i, a] * Z[i, b]
                A[a, b] = total
        diagonalize(A, M, D, j * k)
        for i in range(starts[j], starts[j + 1]):
            for c in range(k):
                T[i, c] = dot(M, j * k + c, Z, i)
    return D, T, M


@subroutine
def couple(block: Block, W: Floats, T: Any) -> Floats:
    """C, by touch."""
    slots, Z_other, k = block.slots, block.Z_other, width(T)
    C = np.zeros(len(block.touched) * k)
    for f in range(slots.shape[1]):
        for i in range(len(W)):
            weight = W[i] * entry(Z_other, i, f)
            for c in range(k):
                C[unsigned(slots[i, f] * k + c)] += weight * entry(T, i, c)
    return C


@subroutine
def times_M(M: Any, x: Floats) -> Floats:
    """Mⱼxⱼ for each group: a gradient by u, as one by the effects that T multiplies. It may be x itself."""
    if M is None:
        return x
    k, out = M.shape[1], np.zeros(len(x))
    for first in range(0, len(x), max(k, 1)):
        for c in range(k):
            for a in range(c + 1):
                out[first + c] += M[first + c, a] * x[first + a]
    return out


@subroutine
def times_M_transposed(M: Any, x: Floats) -> Floats:
    """Mⱼᵀxⱼ for each group: from the effects that T multiplies, back to u. It may be x itself."""
    if M is None:
        return x
    k, out = M.shape[1], np.zeros(len(x))
    for first in range(0, len(x), max(k, 1)):
        for c in range(k):
            for a in range(c + 1):
                out[first + a] += M[first + c, a] * x[first + c]
    return out


@subroutine
def forward_eliminate(block: Block, W: Floats, T: Any, D: Floats, by_row: Floats, own: Floats, rhs: Floats) -> None:
    """First half of solving Hx = b, where b is Aᵀ by_row plus, in the groups' entries, what `own` holds.

    Makes own = bⱼ / Dⱼ, the groups' solution if nothing else moved. Adds Σ aᵢ(by_rowᵢ − WᵢTᵢ·ownⱼ) to the right-hand
    side of S, and overwrites `by_row`.
    """
    starts, columns, Z_other, X, k = block.starts, block.columns, block.Z_other, block.X, width(T)
    for j in range(len(starts) - 1):
        for c in range(k):
            b = own[j * k + c]
            for i in range(starts[j], starts[j + 1]):
                b += by_row[i] * entry(T, i, c)
            own[j * k + c] = b
    for n in range(len(D)):
        own[n] /= D[n]
    for j in range(len(starts) - 1):
        for c in range(k):
            shift = own[j * k + c]
            for i in range(starts[j], starts[j + 1]):
                by_row[i] -= W[i] * entry(T, i, c) * shift
    add_weighted_rows(X, by_row, rhs)
    of_columns = rhs[X.shape[1] :]
    for f in range(columns.shape[1]):
        for i in range(len(W)):
            of_columns[columns[i, f]] += by_row[i] * entry(Z_other, i, f)


@subroutine
def back_substitute(block: Block, groups: Elimination, own: Floats, w: Floats) -> tuple[Floats, Floats]:
    """Second half: from the solution's part w, its groups' part ownⱼ − cⱼᵀw / Dⱼ, and A times the whole."""
    starts, W, T, D = block.starts, groups.W, groups.T, groups.D
    k, of_groups, of_rows = width(T), np.empty(len(own)), predict(block, np.zeros(len(W)), w)
    for j in range(len(starts) - 1):
        for c in range(k):
            total = 0.0
            for i in range(starts[j], starts[j + 1]):
                total += W[i] * entry(T, i, c) * of_rows[i]
            of_groups[j * k + c] = own[j * k + c] - total / D[j * k + c]
        for c in range(k):
            effect = of_groups[j * k + c]
            for i in range(starts[j], starts[j + 1]):
                of_rows[i] += entry(T, i, c) * effect
    return of_groups, of_rows


@subroutine
def add_column_Bu(block: Block, groups: Elimination, Bu: Floats) -> None:
    touch_starts, touched, p = block.touch_starts, block.touched, block.X.shape[1]
    u, D, C, M = groups.u, groups.D, groups.C, groups.M
    k = width(M)
    for a in range(k):
        for b in range(k):
            of_columns = Bu[a * k + b, p:]
            for j in range(len(touch_starts) - 1):
                for c in range(a, k):
                    factor = entry(M, j * k + c, a) * u[j * k + b] / D[j * k + c]
                    for s in range(touch_starts[j], touch_starts[j + 1]):
                        of_columns[touched[s]] += factor * C[unsigned(s * k + c)]


@subroutine
def weights_by_effect(W: Floats, T: Any) -> Floats:
    """W ⊙ Tᵀ"""
    if T is None:
        return W.reshape(1, len(W))
    WT = np.empty((T.shape[1], len(W)))
    for c in range(T.shape[1]):
        for i in range(len(W)):
            WT[c, i] = W[i] * T[i, c]
    return WT


@subroutine
def add_coef_rows(block: Block, groups: Elimination, S_coef: Floats, S_mixed: Floats, Bu: Floats) -> None:
    """With centredᵢ = Wᵢ(xᵢ − Tᵢ·cⱼ/Dⱼ), add Xᵀ centred to S_coef, and its sums by column to S_mixed."""
    starts, columns, Z_other, X = block.starts, block.columns, block.Z_other, block.X
    u, D, W, T, M = groups.u, groups.D, groups.W, groups.T, groups.M
    k, WT = width(T), weights_by_effect(W, T)
    mean, centred, filled = np.empty((k, X.shape[1])), padded(CHUNK_ROWS, X.shape[1]), 0
    weights = WT.reshape(WT.size)
    for j in range(len(starts) - 1):
        for c in range(k):
            sum_rows(mean, c, 1.0 / D[j * k + c], X, starts[j], starts[j + 1], weights[c * len(W) :])
            for a in range(c + 1):
                for b in range(k):
                    add_scaled(Bu, a * k + b, entry(M, j * k + c, a) * u[j * k + b], mean, c)
        for i in range(starts[j], starts[j + 1]):
            prefetch(X, i + CHUNK_ROWS)
            if k:
                combine(centred, filled, W[i], X, i, -W[i] * entry(T, i, 0), mean, 0)
            else:
                scale(centred, filled, W[i], X, i)
            for c in range(1, k):
                add_scaled(centred, filled, -W[i] * entry(T, i, c), mean, c)
            for f in range(columns.shape[1]):
                add_scaled(S_mixed, columns[i, f], entry(Z_other, i, f), centred, filled)
            filled += 1
            if filled == CHUNK_ROWS:
                add_cross_product(X, np.int64(i) + 1 - filled, centred, filled, S_coef)
                filled = 0
    add_cross_product(X, len(X) - filled, centred, filled, S_coef)


@inline
def group_variances(touch_starts: Any, k: int, D: Floats, C: Floats, PC: Floats) -> Floats:
    """Vⱼ = diag(1/Dⱼ) + (Cⱼ/Dⱼ)ᵀP(Cⱼ/Dⱼ), one below the other: the groups' block of H⁻¹, with β known."""
    V = np.empty((len(D), k))
    for j in range(len(touch_starts) - 1):
        for c in range(k):
            for e in range(c + 1):
                total = 0.0
                for s in range(touch_starts[j], touch_starts[j + 1]):
                    total += C[unsigned(s * k + c)] * PC[unsigned(s * k + e)]
                own = 1.0 / D[j * k + c]
                V[j * k + c, e] = V[j * k + e, c] = own * (total / D[j * k + e] + (c == e))
    return V


@subroutine
def add_row_variances(block: Block, groups: Elimination, V: Floats, PC: Floats, of_row: Floats) -> None:
    """From aᵢᵀPaᵢ to the variance of ηᵢ, by adding TᵢᵀVⱼTᵢ − 2 Tᵢ · aᵢᵀPCⱼ/Dⱼ."""
    starts, touch_starts, slots, Z_other = block.starts, block.touch_starts, block.slots, block.Z_other
    D, T = groups.D, groups.T
    k, scaled = width(T), np.empty(len(PC))
    for j in range(len(starts) - 1):
        for c in range(k):
            factor = 2.0 / D[j * k + c]
            for s in range(touch_starts[j], touch_starts[j + 1]):
                scaled[unsigned(s * k + c)] = factor * PC[unsigned(s * k + c)]
            for e in range(k):
                variance = V[j * k + c, e]
                for i in range(starts[j], starts[j + 1]):
                    of_row[i] += entry(T, i, c) * variance * entry(T, i, e)
    for f in range(slots.shape[1]):
        for i in range(len(of_row)):
            for c in range(k):
                of_row[i] -= entry(Z_other, i, f) * entry(T, i, c) * scaled[unsigned(slots[i, f] * k + c)]


@subroutine
def add_coef_variances(block: Block, groups: Elimination, R: Floats, V: Floats, of_row: Floats) -> None:
    """What the error in the coefficients adds to those variances. It adds RRᵀ to S⁻¹, and R is padded.

    With yᵢ = Rᵀaᵢ and ȳⱼ = Σ WᵢTᵢyᵢ / Dⱼ, a row gains ‖yᵢ − Tᵢ·ȳⱼ‖², and Vⱼ gains ȳⱼȳⱼᵀ.
    """
    starts, columns, Z_other, X = block.starts, block.columns, block.Z_other, block.X
    D, W, T = groups.D, groups.W, groups.T
    k, WT, p, first = width(T), weights_by_effect(W, T), X.shape[1], 0
    Y, y_bar, fitted = padded(2 * CHUNK_ROWS, p), padded(CHUNK_ROWS * k, p), padded(1, p)
    while first < len(starts) - 1:
        last, top = first + 1, int(np.int64(starts[first]))
        while last < min(len(starts) - 1, first + CHUNK_ROWS) and starts[last] < top + CHUNK_ROWS:
            last += 1
        count = starts[last] - top
        if count > len(Y):
            Y = padded(count, p)
        for n in range(count):
            clear(Y, n)
        for f in range(columns.shape[1]):
            for n in range(count):
                add_scaled(Y, n, entry(Z_other, top + n, f), R, p + columns[top + n, f])
        add_triangular_product(X, top, count, R, Y)
        for c in range(k):
            weights = WT[c, top:]
            for j in range(first, last):
                sum_rows(
                    y_bar, (j - first) * k + c, 1.0 / D[j * k + c], Y, starts[j] - top, starts[j + 1] - top, weights
                )
        for j in range(first, last):
            own = (j - first) * k
            for c in range(k):
                for e in range(k):
                    V[j * k + c, e] += dot(y_bar, own + c, y_bar, own + e)
            for i in range(starts[j], starts[j + 1]):
                prefetch(X, i + CHUNK_ROWS)
                if T is None:
                    of_row[i] += dot_of_differences(Y, i - top, y_bar, own, Y, i - top, y_bar, own)
                    continue
                scale(fitted, 0, 1.0, Y, i - top)
                for c in range(k):
                    add_scaled(fitted, 0, -entry(T, i, c), y_bar, own + c)
                of_row[i] += dot(fitted, 0, fitted, 0)
        first = last


@inline
def variances_of_u(M: Any, V: Floats) -> Floats:
    """MⱼᵀVⱼMⱼ for each group. It may be V itself."""
    if M is None:
        return V
    k, out = M.shape[1], np.zeros(V.shape)
    for first in range(0, len(V), max(k, 1)):
        for c in range(k):
            for b in range(k):
                product = 0.0
                for e in range(b, k):
                    product += V[first + c, e] * M[first + e, b]
                for a in range(c + 1):
                    out[first + a, b] += M[first + c, a] * product
    return out
