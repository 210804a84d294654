"""The steps of `elimination`, joined into one compiled call for each pass over a block.

A small model spends its time in the interpreter, not in the arithmetic, so each pass crosses over only once. Every
function begins with the arrays of a `mode.Piece`. A `dense` vector holds the coefficients, then the levels.
"""

import numpy as np

from hlik.core import elimination
from hlik.core.dense import add_cross_product, product
from hlik.core.layout import Indices
from hlik.core.simd import inner, kernel, log, total
from hlik.families.base import LOGLIK, LOGLIK_BY_PHI, SCORE, WEIGHT, WEIGHT_BY_PHI, WEIGHT_SLOPE
from hlik.model import Floats


@kernel
def split(dense: Floats, columns: int) -> tuple[Floats, Floats]:
    return dense[:columns].reshape(1, columns), dense[columns:]


@kernel
def unpack(sums: Floats, columns: int, levels: int) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """The parts of what `gather` adds up: h and the groups' decrement, the right-hand side, and three blocks of S."""
    rhs = 2 + columns + levels
    coef, mixed = rhs + columns**2, rhs + columns * (columns + levels)
    S_coef, S_mixed = sums[rhs:coef].reshape(columns, columns), sums[coef:mixed].reshape(levels, columns)
    return sums[:2], sums[2:rhs], S_coef, S_mixed, sums[mixed:].reshape(levels, levels)


def packed_size(columns: int, levels: int) -> int:
    return 2 + (1 + columns) * (columns + levels) + levels**2


@kernel
def anticipate(
    starts: Indices, levels: Indices, X: Floats, W: Floats, D: Floats, alone: Floats, u: Floats,
    tau: float, growth: float, base: Floats, new_base: Floats, rhs: Floats,
) -> None:  # fmt: skip
    """Add the first half of H⁻¹(τu · growth − AᵀW Δbase) to that of the Newton step."""
    by_row, extra = np.empty(len(W)), np.empty(len(u))
    for i in range(len(W)):
        by_row[i] = W[i] * (base[i] - new_base[i])
    elimination.condense(starts, levels, X, W, tau, by_row, u, tau * growth, D, extra, *split(rhs, X.shape[1]))
    for j in range(len(u)):
        alone[j] += extra[j]


@kernel
def move(
    starts: Indices, levels: Indices, X: Floats, W: Floats, D: Floats, alone: Floats, u: Floats,
    step: Floats, length: float, reach: float, u_before: Floats, u_step: Floats,
    base: Floats, dense: Floats, eta: Floats,
) -> None:  # fmt: skip
    """Finish the solve whose dense part is `step`, move u by `length` times it, and compute η.

    A group that would overshoot is held back on its own.
    """
    if length > 0:
        elimination.back_substitute(starts, levels, X, W, D, alone, *split(step, X.shape[1]), u_step)
        for j in range(len(u)):
            u_before[j] = u[j]
            u_step[j] *= length
            u[j] += min(max(u_step[j], -reach), reach)
    coef, v = split(dense, X.shape[1])
    elimination.predict(starts, levels, X, base, coef, v, u, eta)


@kernel
def gather(
    starts: Indices, levels: Indices, X: Floats, W: Floats, D: Floats, alone: Floats, u: Floats,
    touch_starts: Indices, touched: Indices, terms: Floats, tau: float, absolute: bool, size: int, sums: Floats,
) -> None:  # fmt: skip
    """Add up h, S and the first half of the Newton step."""
    columns = X.shape[1]
    totals, rhs, S_coef, S_mixed, S_levels = unpack(sums, columns, size - columns)
    for i in range(len(W)):
        W[i] = abs(terms[WEIGHT, i]) if absolute else terms[WEIGHT, i]
    totals[0] += total(terms[LOGLIK]) - 0.5 * tau * inner(u, u)
    totals[1] += elimination.condense(starts, levels, X, W, tau, terms[SCORE], u, -tau, D, alone, *split(rhs, columns))
    if size > columns:
        elimination.add_level_block(starts, levels, touch_starts, touched, W, D, S_levels)
    if columns:
        add_cross_product(X, elimination.centre_rows(starts, levels, X, W, D, S_mixed), S_coef)


@kernel
def assemble(sums: Floats, prior: Floats, dense: Floats, columns: int, S: Floats, rhs: Floats) -> tuple[float, float]:
    """Add the dense effects' prior to the sums. Writes S's lower triangle, and returns h and the groups' decrement."""
    totals, score, S_coef, S_mixed, S_levels = unpack(sums, columns, len(dense) - columns)
    h = totals[0]
    for a in range(len(dense)):
        h -= 0.5 * prior[a] * dense[a] ** 2
        rhs[a] = score[a] - prior[a] * dense[a]
        for b in range(min(a + 1, columns)):
            S[a, b] = S_coef[a, b] if a < columns else S_mixed[a - columns, b]
        for b in range(columns, a + 1):
            S[a, b] = S_levels[a - columns, b - columns]
        S[a, a] += prior[a]
    return h, totals[1]


@kernel
def variances(
    starts: Indices, levels: Indices, X: Floats, W: Floats, D: Floats, alone: Floats, u: Floats,
    touch_starts: Indices, touched: Indices, P_coef: Floats, P_mixed: Floats, P_levels: Floats, of_group: Floats,
) -> Floats:  # fmt: skip
    """The variances of η under H⁻¹, from the blocks of S⁻¹. Those of u are written to `of_group`."""
    of_row = np.empty(len(W))
    elimination.level_variances(starts, levels, touch_starts, touched, W, D, P_levels, of_row, of_group)
    if len(P_coef):
        elimination.add_coef_variances(starts, levels, X, W, D, product(X, P_coef), P_mixed, of_row, of_group)
    return of_row


@kernel
def differentiate(
    starts: Indices, levels: Indices, X: Floats, W: Floats, D: Floats, alone: Floats, u: Floats,
    touch_starts: Indices, touched: Indices, P_coef: Floats, P_mixed: Floats, P_levels: Floats,
    terms: Floats, tau: float, z_alone: Floats, by_base: Floats, totals: Floats, rhs: Floats,
) -> None:  # fmt: skip
    """Laplace's gradient with the mode held still, and the first half of the solve for z. See `laplace`.

    Adds up Σ log(Dⱼ/τ), Σ [τ(uⱼ² + Var uⱼ) − 1], the groups' share of zᵀ∇h, and the gradient by log φ.
    """
    of_group, logs = np.empty(len(u)), np.empty(len(u))
    k = variances(starts, levels, X, W, D, alone, u, touch_starts, touched, P_coef, P_mixed, P_levels, of_group)
    if len(terms) > LOGLIK_BY_PHI:
        totals[3] += total(terms[LOGLIK_BY_PHI]) - 0.5 * inner(k, terms[WEIGHT_BY_PHI])
    skew = k
    for i in range(len(W)):
        skew[i] *= terms[WEIGHT_SLOPE, i]
    for i in range(len(by_base)):
        by_base[i] = terms[SCORE, i] - 0.5 * skew[i]
    elimination.condense(starts, levels, X, W, tau, skew, u, 0.0, D, z_alone, *split(rhs, X.shape[1]))
    for j in range(len(u)):
        logs[j] = log(D[j] / tau)
    totals[0] += total(logs)
    for j in range(len(u)):
        totals[1] += tau * (u[j] ** 2 + of_group[j]) - 1.0
        totals[2] += D[j] * z_alone[j] * alone[j]


@kernel
def follow_mode(
    starts: Indices, levels: Indices, X: Floats, W: Floats, D: Floats, alone: Floats, u: Floats,
    z_alone: Floats, z_dense: Floats, score_by_phi: Floats, by_base: Floats, totals: Floats,
) -> None:  # fmt: skip
    """What the mode's movement adds to that gradient. Adds up zᵀu and (Az)ᵀ ∂r/∂φ. An empty array is not wanted."""
    coef, v = split(z_dense, X.shape[1])
    z_u = np.empty(len(u))
    elimination.back_substitute(starts, levels, X, W, D, z_alone, coef, v, z_u)
    totals[0] += inner(z_u, u)
    if len(by_base) or len(score_by_phi):
        Az = np.zeros(len(W))
        elimination.predict(starts, levels, X, Az, coef, v, z_u, Az)
        totals[1] += inner(score_by_phi, Az)
        for i in range(len(by_base)):
            by_base[i] += 0.5 * W[i] * Az[i]


@kernel
def level_gradients(
    factor_of_level: Indices, prior: Floats, dense: Floats, z: Floats, P_levels: Floats, by_factor: Floats
) -> float:
    """Add τ(v² − zv + Var v) − 1 by factor, and return Σ log τ. Both run over the levels."""
    columns, log_prior = len(dense) - len(P_levels), 0.0
    for level in range(len(P_levels)):
        a = columns + level
        by_factor[factor_of_level[level]] += prior[a] * (dense[a] * (dense[a] - z[a]) + P_levels[level, level]) - 1.0
        log_prior += log(prior[a])
    return log_prior
