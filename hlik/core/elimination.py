"""Compiled steps that eliminate the largest factor from H = AᵀWA + diag(prior precision).

Each row is in one group, so that factor's block of H is diagonal: Dⱼ = τ + Σᵢ Wᵢ over the rows of group j. Let aᵢ be
row i of the design for all else, the *dense* effects: xᵢ for the coefficients, then a one for each of its levels. With
cⱼ = Σᵢ Wᵢaᵢ, what is left after the elimination is the Schur complement

    S = Σᵢ Wᵢaᵢaᵢᵀ − Σⱼ cⱼcⱼᵀ / Dⱼ + diag(prior precision).

Every function takes one `Block`'s arrays. X has no columns when the coefficients are held fixed. A `dense` vector
holds the coefficients, then the levels.
"""

import numpy as np

from hlik.core.compiler import subroutine
from hlik.core.layout import Indices
from hlik.core.products import (
    CHUNK_ROWS,
    add_cross_product,
    add_triangular_product,
    add_weighted_rows,
    linear_predictor,
    padded,
)
from hlik.core.rowops import add_scaled, clear, combine, dot, dot_of_differences, prefetch, sum_rows
from hlik.model import Floats


@subroutine
def predict(levels: Indices, X: Floats, base: Floats, dense: Floats, out: Floats) -> None:
    """outᵢ = baseᵢ + aᵢᵀdense"""
    if X.shape[1]:
        linear_predictor(X, dense, base, out)
    else:
        for i in range(len(out)):
            out[i] = base[i]
    v = dense[X.shape[1] :]
    for f in range(levels.shape[1]):
        for i in range(len(out)):
            out[i] += v[levels[i, f]]


@subroutine
def condense(
    starts: Indices, levels: Indices, X: Floats, W: Floats, D: Floats, by_row: Floats, alone: Floats, rhs: Floats
) -> None:
    """First half of solving H x = b, where b is Aᵀ by_row plus, in the groups' entries, what `alone` holds.

    Makes alone = bⱼ / Dⱼ, the groups' solution if nothing else moved. Adds Σ aᵢ(by_rowᵢ − Wᵢ aloneⱼ) to the
    right-hand side of S, and overwrites `by_row`.
    """
    for j in range(len(D)):
        b = alone[j]
        for i in range(starts[j], starts[j + 1]):
            b += by_row[i]
        alone[j] = shift = b / D[j]
        for i in range(starts[j], starts[j + 1]):
            by_row[i] -= W[i] * shift
    add_weighted_rows(X, by_row, rhs)
    of_levels = rhs[X.shape[1] :]
    for f in range(levels.shape[1]):
        for i in range(len(W)):
            of_levels[levels[i, f]] += by_row[i]


@subroutine
def back_substitute(
    starts: Indices, levels: Indices, X: Floats, W: Floats, D: Floats, alone: Floats, dense: Floats
) -> tuple[Floats, Floats]:
    """Second half: from the solution's dense part, its groups' part aloneⱼ − cⱼᵀdense / Dⱼ, and A times the whole."""
    of_groups, of_rows = np.empty(len(D)), np.zeros(len(W))
    predict(levels, X, of_rows, dense, of_rows)
    for j in range(len(D)):
        pull = 0.0
        for i in range(starts[j], starts[j + 1]):
            pull += W[i] * of_rows[i]
        of_groups[j] = effect = alone[j] - pull / D[j]
        for i in range(starts[j], starts[j + 1]):
            of_rows[i] += effect
    return of_groups, of_rows


@subroutine
def add_level_block(
    starts: Indices, levels: Indices, touch_starts: Indices, touched: Indices, W: Floats, D: Floats, u: Floats,
    S: Floats, drag: Floats,
) -> None:  # fmt: skip
    """Add to the levels' parts of S and of drag = Σ cⱼuⱼ / Dⱼ. Summing cⱼ first keeps the cost linear in the rows."""
    c = np.zeros(len(S))
    for f in range(levels.shape[1]):
        for g in range(f):
            for i in range(len(W)):
                S[levels[i, f], levels[i, g]] += W[i]
                S[levels[i, g], levels[i, f]] += W[i]
    for j in range(len(D)):
        first, last, reciprocal = touch_starts[j], touch_starts[j + 1], 1.0 / D[j]
        if last == first + 1:  # the usual case: a patient who keeps to one facility
            weight, level = 0.0, touched[first]
            for i in range(starts[j], starts[j + 1]):
                weight += W[i]
            S[level, level] += weight - weight * reciprocal * weight
            drag[level] += weight * reciprocal * u[j]
            continue
        for f in range(levels.shape[1]):
            for i in range(starts[j], starts[j + 1]):
                c[levels[i, f]] += W[i]
        for s in range(first, last):
            level = touched[s]
            share = c[level] * reciprocal
            drag[level] += share * u[j]
            S[level, level] += c[level]
            for t in range(first, last):
                S[level, touched[t]] -= share * c[touched[t]]
        for s in range(first, last):
            c[touched[s]] = 0.0


@subroutine
def add_coef_blocks(
    starts: Indices, levels: Indices, X: Floats, W: Floats, D: Floats, u: Floats,
    S_coef: Floats, S_mixed: Floats, drag: Floats,
) -> None:  # fmt: skip
    """With centredᵢ = Wᵢ(xᵢ − cⱼ/Dⱼ), add Xᵀ centred to S's coefficients' block, and its sums by level to the mixed."""
    mean, centred, filled = np.empty((1, X.shape[1])), padded(CHUNK_ROWS, X.shape[1]), 0
    drag_row = drag.reshape(1, len(drag))
    for j in range(len(D)):
        sum_rows(mean, 0, 1.0 / D[j], X, starts[j], starts[j + 1], W)
        add_scaled(drag_row, 0, u[j], mean, 0)
        for i in range(starts[j], starts[j + 1]):
            prefetch(X, i + CHUNK_ROWS)
            combine(centred, filled, W[i], X, i, -W[i], mean, 0)
            for f in range(levels.shape[1]):
                add_scaled(S_mixed, levels[i, f], 1.0, centred, filled)
            filled += 1
            if filled == CHUNK_ROWS:
                add_cross_product(X, np.int64(i) + 1 - filled, centred, filled, S_coef)
                filled = 0
    add_cross_product(X, len(X) - filled, centred, filled, S_coef)


@subroutine
def level_variances(
    starts: Indices, levels: Indices, touch_starts: Indices, touched: Indices, W: Floats, D: Floats, P: Floats,
    of_row: Floats, of_group: Floats,
) -> None:  # fmt: skip
    """Variances under H⁻¹, as far as they come from P, the levels' block of S⁻¹.

    For ηᵢ the whole is kᵢ = 1/Dⱼ + (aᵢ − cⱼ/Dⱼ)ᵀ S⁻¹ (aᵢ − cⱼ/Dⱼ), and for uⱼ it is the same with aᵢ = 0.
    """
    c, Pc = np.zeros(len(P)), np.zeros(len(P))
    for j in range(len(D)):
        first, last, reciprocal = touch_starts[j], touch_starts[j + 1], 1.0 / D[j]
        if last == first + 1:
            share, entry = 0.0, P[touched[first], touched[first]]
            for i in range(starts[j], starts[j + 1]):
                share += W[i] * reciprocal
            of_group[j] = reciprocal + entry * share**2
            for i in range(starts[j], starts[j + 1]):
                of_row[i] = reciprocal + entry * (1.0 - share) ** 2
            continue
        for f in range(levels.shape[1]):
            for i in range(starts[j], starts[j + 1]):
                c[levels[i, f]] += W[i] * reciprocal
        shared = reciprocal
        for s in range(first, last):
            total = 0.0
            for t in range(first, last):
                total += P[touched[s], touched[t]] * c[touched[t]]
            Pc[touched[s]] = total
            shared += c[touched[s]] * total
        of_group[j] = shared
        for i in range(starts[j], starts[j + 1]):
            total = shared
            for f in range(levels.shape[1]):
                level = levels[i, f]
                total += P[level, level] - 2.0 * Pc[level]
                c[level] = 0.0
                for g in range(f):
                    total += 2.0 * P[level, levels[i, g]]
            of_row[i] = total


@subroutine
def add_coef_variances(
    starts: Indices, levels: Indices, X: Floats, W: Floats, D: Floats, T: Floats, of_row: Floats, of_group: Floats
) -> None:
    """The rest of those variances. T is the coefficients' columns of S⁻¹, folded into a padded lower triangle.

    With yᵢ = Tᵀaᵢ, and bars for Σ Wᵢ(·) / Dⱼ, the rest of kᵢ is (xᵢ − x̄)·(yᵢ − ȳ).
    """
    columns, first = X.shape[1], 0
    Y, x_bar, y_bar = padded(2 * CHUNK_ROWS, columns), padded(CHUNK_ROWS, columns), padded(CHUNK_ROWS, columns)
    while first < len(D):
        last, top = first + 1, np.int64(starts[first])
        while last < min(len(D), first + CHUNK_ROWS) and starts[last] < top + CHUNK_ROWS:
            last += 1
        count = starts[last] - top
        if count > len(Y):
            Y = padded(count, columns)
        for n in range(count):
            clear(Y, n)
        for f in range(levels.shape[1]):
            for n in range(count):
                add_scaled(Y, n, 1.0, T, columns + levels[top + n, f])
        add_triangular_product(X, top, count, T, Y)
        weights = W[top:]
        for j in range(first, last):
            sum_rows(x_bar, j - first, 1.0 / D[j], X, starts[j], starts[j + 1], W)
        for j in range(first, last):
            sum_rows(y_bar, j - first, 1.0 / D[j], Y, starts[j] - top, starts[j + 1] - top, weights)
        for j in range(first, last):
            of_group[j] += dot(x_bar, j - first, y_bar, j - first)
            for i in range(starts[j], starts[j + 1]):
                prefetch(X, i + CHUNK_ROWS)
                of_row[i] += dot_of_differences(X, i, x_bar, j - first, Y, i - top, y_bar, j - first)
        first = last
