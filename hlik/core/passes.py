"""The steps of `elimination`, joined into one compiled call for each pass over a block, and for what follows a pass.

A small model spends its time in the interpreter, not in the arithmetic, so it should cross over seldom. A pass begins
with the arrays of a `mode.Piece`.
"""

import numpy as np

from hlik.core import elimination
from hlik.core.compiler import kernel
from hlik.core.layout import Indices
from hlik.core.products import padded, padded_width
from hlik.core.simd import inner, log, total
from hlik.families.base import LOGLIK, LOGLIK_BY_PHI, SCORE, WEIGHT, WEIGHT_BY_PHI, WEIGHT_SLOPE
from hlik.model import Floats

H, DECREMENT, SQUARES, SQUARES_BY_D = range(4)  # the totals of `gather`: h, and the groups' Σ bⱼ²/Dⱼ, Σ uⱼ², Σ uⱼ²/Dⱼ


@kernel
def packed_size(columns: int, size: int) -> int:
    return 4 + 2 * size + columns * padded_width(columns) + (size - columns) * size


@kernel
def unpack(sums: Floats, columns: int, size: int) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats]:
    """The parts of what `gather` adds up: its totals, the right-hand side, the drag, and three blocks of S."""
    levels, width, coef = size - columns, padded_width(columns), 4 + 2 * size
    mixed = coef + columns * width
    rest = mixed + levels * columns
    S_coef, S_mixed = sums[coef:mixed].reshape(columns, width), sums[mixed:rest].reshape(levels, columns)
    return sums[:4], sums[4 : 4 + size], sums[4 + size : coef], S_coef, S_mixed, sums[rest:].reshape(levels, levels)


@kernel
def anticipate_base(
    starts: Indices, levels: Indices, X: Floats, W: Floats, D: Floats, base: Floats, new_base: Floats, rhs: Floats
) -> None:
    """Add the right-hand side for the dense effects' first-order move, which is −H⁻¹AᵀW Δbase."""
    by_row = np.empty(len(W))
    for i in range(len(W)):
        by_row[i] = W[i] * (base[i] - new_base[i])
    elimination.condense(starts, levels, X, W, D, by_row, np.zeros(len(D)), rhs)


@kernel
def anticipate_variances(
    sums: Floats, L: Floats, dense: Floats, factor_of_level: Indices, variances: Floats, new: Floats, rhs: Floats
) -> float:
    """The same for −H⁻¹ Δτ ⊙ effects. Returns the factor by which the groups' entries of u enter the solve.

    An effect on its own moves by exactly −Δτ u / (H + Δτ), so each Δτ is divided by 1 + Δτ Var u.
    """
    columns = len(dense) - len(factor_of_level)
    totals, _, drag, _, _, _ = unpack(sums, columns, len(dense))
    change = 1.0 / new[0] - 1.0 / variances[0]
    swell = -change / (1.0 + change * min(totals[SQUARES_BY_D] / (totals[SQUARES] + 1e-300), variances[0]))
    for a in range(len(dense)):
        rhs[a] -= swell * drag[a]
    for a in range(columns, len(dense)):
        factor = factor_of_level[a - columns]
        change = 1.0 / new[factor] - 1.0 / variances[factor]
        rhs[a] -= dense[a] * change / (1.0 + change * min(1.0 / L[a, a] ** 2, variances[factor]))
    return swell


@kernel
def move(
    starts: Indices, levels: Indices, X: Floats, W: Floats, D: Floats, alone: Floats, u: Floats,
    eta: Floats, u_before: Floats, u_step: Floats,
    base: Floats, dense: Floats, length: float, swell: float, reach: float,
) -> None:  # fmt: skip
    """Compute η anew. With a `length`, u first takes that much of its step, and answers the move of everything else.

    A group that would overshoot is held back on its own.
    """
    fixed = np.empty(len(eta))
    elimination.predict(levels, X, base, dense, fixed)
    for j in range(len(u)):
        effect = u[j]
        if length > 0:
            pull = -length * swell * effect
            for i in range(starts[j], starts[j + 1]):
                pull += W[i] * (fixed[i] + effect - eta[i])
            u_before[j], u_step[j] = effect, length * alone[j] - pull / D[j]
            u[j] = effect = effect + min(max(u_step[j], -reach), reach)
        for i in range(starts[j], starts[j + 1]):
            eta[i] = fixed[i] + effect


@kernel
def gather(
    starts: Indices, levels: Indices, X: Floats, W: Floats, D: Floats, alone: Floats, u: Floats,
    touch_starts: Indices, touched: Indices, terms: Floats, tau: float, absolute: bool, size: int, sums: Floats,
) -> None:  # fmt: skip
    """Add up h, S and the first half of the Newton step. The decrement is NaN if some Dⱼ is not positive."""
    columns = X.shape[1]
    totals, rhs, drag, S_coef, S_mixed, S_levels = unpack(sums, columns, size)
    for i in range(len(W)):
        W[i] = abs(terms[WEIGHT, i]) if absolute else terms[WEIGHT, i]
    for j in range(len(u)):
        precision = tau
        for i in range(starts[j], starts[j + 1]):
            precision += W[i]
        D[j], alone[j] = precision, -tau * u[j]
    elimination.condense(starts, levels, X, W, D, terms[SCORE], alone, rhs)
    energy, squares_by_D = np.empty(len(u)), np.empty(len(u))
    for j in range(len(u)):
        energy[j] = D[j] * alone[j] ** 2 if D[j] > 0 else np.nan
        squares_by_D[j] = u[j] ** 2 / D[j]
    squares = inner(u, u)
    totals[H] += total(terms[LOGLIK]) - 0.5 * tau * squares
    totals[DECREMENT] += total(energy)
    totals[SQUARES] += squares
    totals[SQUARES_BY_D] += total(squares_by_D)
    if size > columns:
        elimination.add_level_block(starts, levels, touch_starts, touched, W, D, u, S_levels, drag[columns:])
    if columns:
        elimination.add_coef_blocks(starts, levels, X, W, D, u, S_coef, S_mixed, drag)


@kernel
def assemble(sums: Floats, prior: Floats, dense: Floats, S: Floats, rhs: Floats) -> tuple[float, float]:
    """Add the levels' prior to the sums. Writes S's lower triangle, and returns h and the groups' decrement."""
    columns = len(dense) - len(prior)
    totals, score, _, S_coef, S_mixed, S_levels = unpack(sums, columns, len(dense))
    h = totals[H]
    for a in range(columns):
        rhs[a] = score[a]
        for b in range(a + 1):
            S[a, b] = S_coef[a, b]
    for level in range(len(prior)):
        a = columns + level
        h -= 0.5 * prior[level] * dense[a] ** 2
        rhs[a] = score[a] - prior[level] * dense[a]
        for b in range(columns):
            S[a, b] = S_mixed[level, b]
        for b in range(level + 1):
            S[a, columns + b] = S_levels[level, b]
        S[a, a] += prior[level]
    return h, totals[DECREMENT]


@kernel
def fold(P: Floats, columns: int) -> Floats:
    """The first columns of the lower triangle T that gives the same quadratic form as P."""
    T = padded(len(P), columns)
    for a in range(len(P)):
        for b in range(min(a + 1, columns)):
            T[a, b] = P[a, b] if a == b else 2.0 * P[a, b]
    return T


@kernel
def variances(
    starts: Indices, levels: Indices, X: Floats, W: Floats, D: Floats, alone: Floats, u: Floats,
    touch_starts: Indices, touched: Indices, P: Floats, T: Floats, of_group: Floats,
) -> Floats:  # fmt: skip
    """The variances of η under H⁻¹, from P = S⁻¹ and its `fold`. Those of u are written to `of_group`."""
    of_row, columns = np.empty(len(W)), X.shape[1] if T.shape[1] else 0
    elimination.level_variances(starts, levels, touch_starts, touched, W, D, P[columns:, columns:], of_row, of_group)
    if columns:
        elimination.add_coef_variances(starts, levels, X, W, D, T, of_row, of_group)
    return of_row


@kernel
def differentiate(
    starts: Indices, levels: Indices, X: Floats, W: Floats, D: Floats, alone: Floats, u: Floats,
    touch_starts: Indices, touched: Indices, P: Floats, T: Floats,
    terms: Floats, tau: float, z_alone: Floats, by_base: Floats, sums: Floats,
) -> None:  # fmt: skip
    """Laplace's gradient with the mode held still, and the first half of the solve for z. See `laplace`.

    Adds up the groups' share of the value, and of the gradients by log σ² and log φ, and then the right-hand side.
    """
    of_group, value = np.empty(len(u)), np.empty(len(u))
    k = variances(starts, levels, X, W, D, alone, u, touch_starts, touched, P, T, of_group)
    if len(terms) > LOGLIK_BY_PHI:
        sums[2] += total(terms[LOGLIK_BY_PHI]) - 0.5 * inner(k, terms[WEIGHT_BY_PHI])
    skew = k
    for i in range(len(W)):
        skew[i] *= terms[WEIGHT_SLOPE, i]
    for i in range(len(by_base)):
        by_base[i] = terms[SCORE, i] - 0.5 * skew[i]
    for j in range(len(u)):
        z_alone[j] = 0.0
    elimination.condense(starts, levels, X, W, D, skew, z_alone, sums[3:])
    for j in range(len(u)):
        value[j] = log(D[j] / tau) + D[j] * z_alone[j] * alone[j]
    for j in range(len(u)):
        z_alone[j] -= 2.0 * alone[j]
    for j in range(len(u)):
        of_group[j] = tau * (u[j] * (u[j] - z_alone[j]) + of_group[j]) - 1.0
    sums[0] -= 0.5 * total(value)
    sums[1] += 0.5 * total(of_group)


@kernel
def conclude(
    sums: Floats, mode_sums: Floats, dense: Floats, step: Floats, factor_of_level: Indices, variances: Floats,
    P: Floats, z: Floats, by_variance: Floats,
) -> float:  # fmt: skip
    """Add the dense effects to what `differentiate` summed. Finishes z and the gradient, and returns the value."""
    columns = len(dense) - len(factor_of_level)
    value = sums[0] - 0.5 * inner(step, sums[3:])
    for a in range(len(z)):
        z[a] -= 2.0 * step[a]
    by_variance[0] = (sums[1] + 0.5 * inner(z, unpack(mode_sums, columns, len(z))[2]) / variances[0]) / variances[0]
    for a in range(columns, len(z)):
        factor, own = factor_of_level[a - columns], a - len(z) + len(P)
        excess = (dense[a] * (dense[a] - z[a]) + P[own, own]) / variances[factor] - 1.0
        by_variance[factor] += 0.5 * excess / variances[factor]
        value -= 0.5 * log(variances[factor])
    return value


@kernel
def follow_mode(
    starts: Indices, levels: Indices, X: Floats, W: Floats, D: Floats, alone: Floats, u: Floats,
    z_alone: Floats, z: Floats, score_by_phi: Floats, by_base: Floats,
) -> float:  # fmt: skip
    """Add the mode's movement to the gradient by the base, and return what it adds by log φ. Either may be empty."""
    _, Az = elimination.back_substitute(starts, levels, X, W, D, z_alone, z)
    for i in range(len(by_base)):
        by_base[i] += 0.5 * W[i] * Az[i]
    return -0.5 * inner(score_by_phi, Az)
