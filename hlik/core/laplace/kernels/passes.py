"""The steps of `elimination`, joined into one compiled call for each pass over a block, and for what follows a pass.

A small model spends its time in the interpreter, not in the arithmetic, so it should cross over seldom.
"""

from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats, Integers
from hlik.core.design.block import Block, ColumnIndex, Elimination, entry, width
from hlik.core.laplace.kernels import elimination
from hlik.families.derivatives import LOGLIK, LOGLIK_BY_PHI, SCORE, WEIGHT, WEIGHT_BY_PHI, WEIGHT_SLOPE
from hlik.jit.cholesky import factorize, substitute
from hlik.jit.compiler import kernel
from hlik.jit.products import padded_width
from hlik.jit.simd import inner, log, total

H, DECREMENT, SQUARES = range(3)  # the totals of `gather`: h, the groups' Σ bⱼ²/Dⱼ, then Σ u² and Σ u²/D by effect


class Step(NamedTuple):
    """A move of the effects, as all blocks share it."""

    w: Floats  # where it ends, along the new axes
    of_w: Floats  # by how much w has moved, along those too
    length: float  # the share of its own Newton step that each group takes
    max_step: float  # a group that would go further is held back on its own
    prior_change: Floats  # as from `predict_mode_for_prior`, or empty
    rotation: Floats  # takes effects to the new axes; empty if those are the old


class NewPrior(NamedTuple):
    """A change in the effects' covariance."""

    old_variances: Floats
    variances: Floats
    rotation: Floats  # as in `Step`


class BlockInverse(NamedTuple):
    """What a block needs of S⁻¹, which is P in the columns' block, plus RRᵀ."""

    of_row: Floats  # aᵢᵀPaᵢ; `variances` overwrites it
    PC: Floats  # by touch
    R: Floats  # has no columns if the coefficients are known


def packed_size(p: int, size: int, k: int) -> int:
    return 2 + 2 * k + (1 + k * k) * size + p * padded_width(p) + (size - p) * p


@kernel
def unpack(sums: Floats, p: int, size: int, k: int) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """The parts of what `gather` adds up: its totals, the right-hand side, Bu, and the coefficients' blocks of S."""
    rhs = 2 + 2 * k
    coef = rhs + (1 + k * k) * size
    mixed = coef + p * padded_width(p)
    Bu, S_coef = sums[rhs + size : coef].reshape(k * k, size), sums[coef:mixed].reshape(p, padded_width(p))
    return sums[:rhs], sums[rhs : rhs + size], Bu, S_coef, sums[mixed:].reshape(size - p, p)


@kernel
def predict(block: Block, base: Floats, w: Floats, u: Floats) -> Floats:
    """η"""
    eta = elimination.predict(block, base, w)
    elimination.add_to_rows(block.starts, block.Z_group, u, eta)
    return eta


@kernel
def move(block: Block, old: Elimination, old_base: Floats, base: Floats, shared: Step) -> tuple[Floats, Floats]:
    """The new u and η. Each group takes its own step, and answers the move of everything else."""
    starts, Z, (u, D, own_step, _, W, T, M) = block.starts, block.Z_group, old
    w, w_step, length, max_step, prior_change, rotation = shared
    k, new_u = width(M), np.empty(len(u))
    (eta, change), step = elimination.predict_with_change(block, base, old_base, w, w_step), np.empty(k)
    for j in range(len(starts) - 1):
        first, longest = j * k, max_step
        for c in range(k):  # the step in the effects that T multiplies, and Mᵀ times it
            b = 0.0
            for a in range(c + 1 if len(prior_change) else 0):
                for e in range(k):
                    b += length * entry(M, first + c, a) * prior_change[a, e] * u[first + e]
            for i in range(starts[j], starts[j + 1]):
                b -= W[i] * entry(T, i, c) * change[i]
            step[c] = length * own_step[first + c] + b / D[first + c]
            for a in range(c):
                step[a] += entry(M, first + c, a) * step[c]
        for c in range(k):
            longest = max(longest, abs(step[c]))
        for c in range(k):
            step[c] = u[first + c] + (step[c] * (max_step / longest) if longest > max_step else step[c])
        for c in range(k):
            effect = 0.0 if len(rotation) else step[c]
            for a in range(k if len(rotation) else 0):
                effect += rotation[c, a] * step[a]
            new_u[first + c] = effect
            for i in range(starts[j], starts[j + 1]):
                eta[i] += entry(Z, i, c) * effect
    return new_u, eta


@kernel
def gather(
    block: Block, u: Floats, derivatives: Floats, tau: Floats, absolute: bool, size: int, sums: Floats
) -> Elimination:
    """Add up h, the coefficients' rows of S and the first half of the Newton step. A D ≤ 0 makes the decrement NaN."""
    groups, k, p = len(block.starts) - 1, width(block.Z_group), block.X.shape[1]
    totals, rhs, Bu, S_coef, S_mixed = unpack(sums, p, size, k)
    W, score, own = np.empty(derivatives.shape[1]), derivatives[SCORE].copy(), np.empty(len(u))
    for i in range(len(W)):
        W[i] = abs(derivatives[WEIGHT, i]) if absolute else derivatives[WEIGHT, i]
    D, T, M = elimination.factorize_groups(block.starts, block.Z_group, W, tau)
    for c in range(k):
        for j in range(groups):
            own[j * k + c] = -tau[c] * u[j * k + c]
    totals[H] += total(derivatives[LOGLIK]) + 0.5 * inner(own, u)
    own = elimination.times_M(M, own)
    elimination.forward_eliminate(block, W, T, D, score, own, rhs)
    energy, squares, squares_by_D = np.empty(groups), np.empty(groups), np.empty(groups)
    for c in range(k):
        for j in range(groups):
            n = j * k + c
            energy[j] = D[n] * own[n] ** 2 if D[n] > 0 else np.nan
            squares[j], squares_by_D[j] = u[n] ** 2, u[n] ** 2 / D[n]
        totals[DECREMENT] += total(energy)
        totals[SQUARES + c] += total(squares)
        totals[SQUARES + k + c] += total(squares_by_D)
    found = Elimination(u=u, D=D, own_step=own, C=elimination.couple(block, W, T), W=W, T=T, M=M)
    elimination.add_column_Bu(block, found, Bu)
    if p:
        elimination.add_coef_rows(block, found, S_coef, S_mixed, Bu)
    return found


@kernel
def assemble(sums: Floats, k: int, prior: Floats, w: Floats) -> tuple[float, float, Floats, Floats, Floats]:
    """With the columns' prior added: h, the groups' decrement, the right-hand side, S_coef and S_mixed."""
    p = len(w) - len(prior)
    totals, score, _, S_coef, S_mixed = unpack(sums, p, len(w), k)
    h, rhs = totals[H], score.copy()
    for column in range(len(prior)):
        h -= 0.5 * prior[column] * w[p + column] ** 2
        rhs[p + column] -= prior[column] * w[p + column]
    return h, totals[DECREMENT], rhs, S_coef, S_mixed


@kernel
def predict_mode_for_base(
    block: Block, W: Floats, T: Floats | None, D: Floats, base: Floats, new: Floats, rhs: Floats
) -> None:
    """Add the right-hand side for the first-order move of w, which is that of −H⁻¹AᵀW Δbase."""
    by_row = np.empty(len(W))
    for i in range(len(W)):
        by_row[i] = W[i] * (base[i] - new[i])
    elimination.forward_eliminate(block, W, T, D, by_row, np.zeros(len(D)), rhs)


@kernel
def predict_mode_for_prior(
    sums: Floats, k: int, diagonal: Floats, w: Floats, effect_of_column: Integers, prior: NewPrior, rhs: Floats
) -> Floats:
    """The same for a change Δ in the prior precision. Returns the matrix that gives b in Hx = b from a level's effects.

    To first order that is −Δ. But effects with the variance V, on their own, move by exactly −VΔ(I + VΔ)⁻¹ times
    themselves. So it is −Δ(I + VΔ)⁻¹, with a typical V.
    """
    variances, new, rotation = prior
    effects, p = len(new), len(w) - len(effect_of_column)
    totals, _, Bu, _, _ = unpack(sums, p, len(w), k)
    squares, weighted = np.zeros(effects), np.zeros(effects)
    for c in range(k):
        squares[c], weighted[c] = totals[SQUARES + c], totals[SQUARES + k + c]
    for column in range(len(effect_of_column)):
        squares[effect_of_column[column]] += w[p + column] ** 2
        weighted[effect_of_column[column]] += w[p + column] ** 2 / diagonal[column]
    precision, shifted, L = np.empty(effects), np.zeros((effects, effects)), np.zeros((effects, effects))
    for a in range(effects):
        precision[a] = max(squares[a] / (weighted[a] + 1e-300), 1.0 / variances[a])
        shifted[a, a] = precision[a] - 1.0 / variances[a] + (0.0 if len(rotation) else 1.0 / new[a])
        for b in range(a + 1):
            for c in range(len(rotation)):
                shifted[a, b] += rotation[c, a] * rotation[c, b] / new[c]
    factorize(shifted, L)
    change, unit = np.empty((effects, effects)), np.zeros(effects)
    for a in range(effects):
        unit[a] = precision[a]
        solved = substitute(L, unit)
        unit[a] = 0.0
        for b in range(effects):
            change[a, b] = precision[b] * (solved[b] - (a == b))
    for a in range(k):
        for b in range(k):
            for n in range(len(w)):
                rhs[n] -= change[a, b] * Bu[a * k + b, n]
    moved = times_by_level(change, effect_of_column, w[p:])
    for column in range(len(moved)):
        rhs[p + column] += moved[column]
    return change


@kernel
def times_by_level(matrix: Floats, effect_of_column: Integers, v: Floats) -> Floats:
    """A matrix over all effects, which is block diagonal by factor, times each level's columns."""
    out = np.zeros(len(v))
    for column in range(len(v)):
        a = effect_of_column[column]
        for b in range(len(matrix)):
            if matrix[a, b] != 0:
                out[column] += matrix[a, b] * v[column + b - a]
    return out


@kernel
def variances(block: Block, groups: Elimination, inverse: BlockInverse) -> Floats:
    """The covariance of each group's effects under H⁻¹. `inverse.of_row` becomes the variance of ηᵢ."""
    of_row, PC, R = inverse
    V = elimination.group_variances(block.touch_starts, width(groups.M), groups.D, groups.C, PC)
    elimination.add_row_variances(block, groups, V, PC, of_row)
    if R.shape[1]:
        elimination.add_coef_variances(block, groups, R, V, of_row)
    return elimination.variances_of_u(groups.M, V)


@kernel
def differentiate(
    block: Block,
    groups: Elimination,
    inverse: BlockInverse,
    derivatives: Floats,
    tau: Floats,
    by_base: Floats,
    sums: Floats,
) -> Floats:
    """Laplace's gradient with the mode held still, and the first half of the solve for z, which it returns.

    See `approximation`. Adds up the groups' share of the value, the gradient by the family's parameters, the groups'
    block of 2σGσ, and then the right-hand side.
    """
    count, k, extra = len(block.starts) - 1, width(groups.M), (len(derivatives) - LOGLIK_BY_PHI) // 3
    u, D, own = groups.u, groups.D, groups.own_step
    V, of_row = variances(block, groups, inverse), inverse.of_row
    for m in range(extra):
        sums[1 + m] += total(derivatives[LOGLIK_BY_PHI + 3 * m]) - 0.5 * inner(
            of_row, derivatives[WEIGHT_BY_PHI + 3 * m]
        )
    for i in range(len(of_row)):
        of_row[i] *= derivatives[WEIGHT_SLOPE, i]
    for i in range(len(by_base)):
        by_base[i] = derivatives[SCORE, i] - 0.5 * of_row[i]
    z_own, each = np.zeros(len(u)), np.empty(count)
    elimination.forward_eliminate(block, groups.W, groups.T, D, of_row, z_own, sums[1 + extra + k * k :])
    for c in range(k):
        variance = 1.0 / tau[c]
        for j in range(count):
            each[j] = log(D[j * k + c] * variance) + D[j * k + c] * z_own[j * k + c] * own[j * k + c]
        sums[0] -= 0.5 * total(each)
    for n in range(len(u)):
        z_own[n] -= 2.0 * own[n]
    z = elimination.times_M_transposed(groups.M, z_own)
    for a in range(k):
        for b in range(k):
            scale = np.sqrt(tau[a] * tau[b])
            for j in range(count):
                each[j] = scale * (u[j * k + b] * (u[j * k + a] - z[j * k + a]) + V[j * k + a, b]) - (a == b)
            sums[1 + extra + a * k + b] += total(each)
    return z_own


@kernel
def conclude(
    of_groups: Floats,
    mode_sums: Floats,
    k: int,
    w: Floats,
    z: Floats,
    tau: Floats,
    index: ColumnIndex,
    of_columns: Floats,
) -> Floats:
    """G, from the groups' block that `differentiate` summed and the columns' variances."""
    first = len(w) - len(index.effect)
    Bu = unpack(mode_sums, first, len(w), k)[2]
    G = column_gradient(w[first:], z[first:], tau, index, of_columns)
    for a in range(k):
        for b in range(k):
            scale = np.sqrt(tau[a] * tau[b])
            half = 0.25 * scale * (of_groups[a * k + b] + scale * inner(z, Bu[a * k + b]))
            G[a, b] += half
            G[b, a] += half
    return G


@kernel
def column_gradient(v: Floats, z: Floats, tau: Floats, index: ColumnIndex, of_columns: Floats) -> Floats:
    """The columns' part of G: ½ τ [vvᵀ − ½(zvᵀ + vzᵀ) + Var v − 1/τ] τ, summed over the levels."""
    effect_of_column, high, low = index
    G = np.zeros((len(tau), len(tau)))
    for n in range(len(high)):
        s, t = high[n], low[n]
        a, b = effect_of_column[s], effect_of_column[t]
        scale = np.sqrt(tau[a] * tau[b])
        moment = v[s] * v[t] - 0.5 * (z[s] * v[t] + v[s] * z[t]) + of_columns[n]
        G[a, b] += 0.5 * scale * (scale * moment - (a == b))
        G[b, a] = G[a, b]
    return G


@kernel
def follow_mode(
    block: Block, groups: Elimination, z_own: Floats, z: Floats, derivatives: Floats, by_base: Floats, by_family: Floats
) -> None:
    """Add the mode's movement to the gradients by the base and by the family's parameters. Either may be empty."""
    _, Az = elimination.back_substitute(block, groups, z_own, z)
    W = groups.W
    for i in range(len(by_base)):
        by_base[i] += 0.5 * W[i] * Az[i]
    for m in range(len(by_family)):
        by_family[m] -= 0.5 * inner(Az, derivatives[LOGLIK_BY_PHI + 3 * m + SCORE])
