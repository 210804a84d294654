"""Compiled passes that eliminate the largest factor from H = AᵀWA + diag(prior precision).

Each row is in one group, so that factor's block of H is diagonal: Dⱼ = τ + Σᵢ Wᵢ over the rows of group j. Let aᵢ be
row i of the design for all else, the *dense* effects: xᵢ for the coefficients, then a one for each of its levels. With
cⱼ = Σᵢ Wᵢaᵢ, what is left after the elimination is the Schur complement

    S = Σᵢ Wᵢaᵢaᵢᵀ − Σⱼ cⱼcⱼᵀ / Dⱼ + diag(prior precision).

Every function takes one `Block`'s arrays. X has no columns when the coefficients are held fixed. Vectors as long as a
row of X have the shape (1, columns), for `rowops`.
"""

import numpy as np

from hlik.core.layout import Indices
from hlik.core.rowops import add_scaled, combine, dot, dot_of_differences, sum_rows
from hlik.core.simd import kernel
from hlik.model import Floats


@kernel
def predict(
    starts: Indices, levels: Indices, X: Floats, base: Floats, coef: Floats, v: Floats, u: Floats, eta: Floats
) -> None:
    """ηᵢ = baseᵢ + aᵢᵀ(coef, v) + uⱼ"""
    for j in range(len(u)):
        for i in range(starts[j], starts[j + 1]):
            total = base[i] + u[j]
            if X.shape[1]:
                total += dot(X, i, coef, 0)
            for f in range(levels.shape[1]):
                total += v[levels[i, f]]
            eta[i] = total


@kernel
def condense(
    starts: Indices,
    levels: Indices,
    X: Floats,
    W: Floats,
    tau: float,
    by_row: Floats,
    u: Floats,
    u_factor: float,
    D: Floats,
    alone: Floats,
    rhs_coef: Floats,
    rhs_v: Floats,
) -> float:
    """First half of solving H x = b, where b is Aᵀ by_row, plus u_factor · u in the groups' entries.

    Writes D, and alone = bⱼ / Dⱼ, the groups' solution if nothing else moved. Adds Σ aᵢ(by_rowᵢ − Wᵢ aloneⱼ) to the
    right-hand side of S. Returns Σ bⱼ² / Dⱼ, or NaN if some Dⱼ is not positive.
    """
    energy = 0.0
    for j in range(len(u)):
        precision, b = tau, u_factor * u[j]
        for i in range(starts[j], starts[j + 1]):
            precision += W[i]
            b += by_row[i]
        shift = b / precision
        D[j], alone[j] = precision, shift
        energy += b * shift if precision > 0 else np.nan
        for i in range(starts[j], starts[j + 1]):
            left = by_row[i] - W[i] * shift
            if X.shape[1]:
                add_scaled(rhs_coef, 0, left, X, i)
            for f in range(levels.shape[1]):
                rhs_v[levels[i, f]] += left
    return energy


@kernel
def back_substitute(
    starts: Indices, levels: Indices, X: Floats, W: Floats, D: Floats, alone: Floats, coef: Floats, v: Floats, u: Floats
) -> None:
    """Second half: given the dense part (coef, v) of the solution, uⱼ = aloneⱼ − cⱼᵀ(coef, v) / Dⱼ."""
    for j in range(len(u)):
        pull = 0.0
        for i in range(starts[j], starts[j + 1]):
            moved = dot(X, i, coef, 0) if X.shape[1] else 0.0
            for f in range(levels.shape[1]):
                moved += v[levels[i, f]]
            pull += W[i] * moved
        u[j] = alone[j] - pull / D[j]


@kernel
def add_level_block(
    starts: Indices, levels: Indices, touch_starts: Indices, touched: Indices, W: Floats, D: Floats, S: Floats
) -> None:
    """Add to the levels' block of S. Each cⱼ is summed first, so the cost is linear in a group's rows."""
    c = np.zeros(len(S))
    for j in range(len(D)):
        for i in range(starts[j], starts[j + 1]):
            for f in range(levels.shape[1]):
                c[levels[i, f]] += W[i]
                for g in range(f):
                    S[levels[i, f], levels[i, g]] += W[i]
                    S[levels[i, g], levels[i, f]] += W[i]
        for s in range(touch_starts[j], touch_starts[j + 1]):
            level = touched[s]
            share = c[level] / D[j]
            S[level, level] += c[level]
            for t in range(touch_starts[j], touch_starts[j + 1]):
                S[level, touched[t]] -= share * c[touched[t]]
        for s in range(touch_starts[j], touch_starts[j + 1]):
            c[touched[s]] = 0.0


@kernel
def group_means(starts: Indices, X: Floats, W: Floats, D: Floats) -> Floats:
    """Σ Wᵢxᵢ / Dⱼ, a row for each group."""
    means = np.empty((len(D), X.shape[1]))
    for j in range(len(D)):
        sum_rows(means, j, 1.0 / D[j], X, starts[j], starts[j + 1], W)
    return means


@kernel
def centre_rows(starts: Indices, levels: Indices, X: Floats, W: Floats, D: Floats, S_mixed: Floats) -> Floats:
    """centredᵢ = Wᵢ(xᵢ − cⱼ/Dⱼ). Its sums by level are added to S's mixed block; Xᵀ centred is the coefficients'."""
    mean, centred = group_means(starts, X, W, D), np.empty(X.shape)
    for j in range(len(D)):
        for i in range(starts[j], starts[j + 1]):
            combine(centred, i, W[i], X, i, -W[i], mean, j)
    for f in range(levels.shape[1]):
        for i in range(len(X)):
            add_scaled(S_mixed, levels[i, f], 1.0, centred, i)
    return centred


@kernel
def level_variances(
    starts: Indices,
    levels: Indices,
    touch_starts: Indices,
    touched: Indices,
    W: Floats,
    D: Floats,
    P: Floats,
    of_row: Floats,
    of_group: Floats,
) -> None:
    """Variances under H⁻¹, as far as they come from P, the levels' block of S⁻¹.

    For ηᵢ the whole is kᵢ = 1/Dⱼ + (aᵢ − cⱼ/Dⱼ)ᵀ S⁻¹ (aᵢ − cⱼ/Dⱼ), and for uⱼ it is the same with aᵢ = 0.
    """
    c, Pc = np.zeros(len(P)), np.zeros(len(P))
    for j in range(len(D)):
        inverse = 1.0 / D[j]
        for i in range(starts[j], starts[j + 1]):
            for f in range(levels.shape[1]):
                c[levels[i, f]] += W[i] * inverse
        shared = inverse
        for s in range(touch_starts[j], touch_starts[j + 1]):
            total = 0.0
            for t in range(touch_starts[j], touch_starts[j + 1]):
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


@kernel
def add_coef_variances(
    starts: Indices,
    levels: Indices,
    X: Floats,
    W: Floats,
    D: Floats,
    XP: Floats,
    P_levels: Floats,
    of_row: Floats,
    of_group: Floats,
) -> None:
    """The rest of those variances. XP is X times the coefficients' block of S⁻¹, and is overwritten.

    With yᵢ = XPᵢ + 2 Σ P_levels[levels of i], and bars for Σ Wᵢ(·) / Dⱼ, the rest of kᵢ is (xᵢ − x̄)·(yᵢ − ȳ).
    """
    for i in range(len(X)):
        for f in range(levels.shape[1]):
            add_scaled(XP, i, 2.0, P_levels, levels[i, f])
    x_bar, y_bar = group_means(starts, X, W, D), group_means(starts, XP, W, D)
    for j in range(len(D)):
        of_group[j] += dot(x_bar, j, y_bar, j)
        for i in range(starts[j], starts[j + 1]):
            of_row[i] += dot_of_differences(X, i, x_bar, j, XP, i, y_bar, j)
