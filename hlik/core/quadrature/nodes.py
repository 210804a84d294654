"""Compiled passes that integrate each group's effect by adaptive Gauss-Hermite quadrature.

A group's nodes are uₖ = μ + s xₖ, where μ is the mode of its effect and s = D^(−1/2). An array's first axis is the
cell, the group or the touch, and its second the node. The last node is μ itself, which has no weight in the rule.
E and Cov are over the posterior weights π of the nodes.

The score of the log-integral by a cell's offset is E rᵢ, and minus its Hessian is E[diag W] − Cov(r). That difference
cancels badly in a well-informed group. So the nodes are made to follow the offsets, by bᵢ = Wᵢ(μ) / D, which changes no
exact integral. With ρ = Σ rᵢ − τu and t = r − bρ,

    score = E t,    −Hessian = (I − b1ᵀ) diag(E W) (I − 1bᵀ) + τ bbᵀ − Cov(t).

If the group's effect is a slope on z, the 1 there is z, and z multiplies rᵢ in ρ and Wᵢ in bᵢ. With one node these are
the Laplace formulas. Below, B, C and d are the sums by column of b, E W and t − E t.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from hlik.arrays import Floats
from hlik.core.design.block import Block, Indices, entry
from hlik.core.solvers.entries import group_position, row_position
from hlik.families.derivatives import LOGLIK, SCORE, WEIGHT, WEIGHT_SLOPE
from hlik.jit.compiler import kernel
from hlik.jit.rowops import add_product, add_scaled, clear, combine, dot, multiply, scale
from hlik.jit.simd import exp, inner, log

ONE, X, X_SQUARED, LOG_WEIGHT = range(4)  # the rows of a rule


class Nodes(NamedTuple):
    """Where a block's groups are integrated."""

    tau: float
    centre: Floats
    spread: Floats
    rule: Floats
    copies: Floats  # how many equal groups each stands for, in every sum over the groups


class Moments(NamedTuple):
    rho: Floats
    mean_W: Floats  # E W, over all copies
    mean_D: Floats  # τ + Σ z² E W
    B: Floats
    C: Floats
    d: Floats


class Multipliers(NamedTuple):
    """How the likelihood depends on the columns' curvature and score."""

    P: Floats  # S⁻¹, at the solver's positions
    z: Floats


@cache
def hermite_rule(nodes: int) -> Floats:
    """∫ f(x) dx ≈ √(2π) Σ exp(LOG_WEIGHTₖ) f(xₖ), exactly so when f is a low polynomial times the normal density."""
    x, weights = np.polynomial.hermite_e.hermegauss(nodes)
    log_weights = np.log(weights / weights.sum()) + x**2 / 2
    x = np.append(x, 0.0)
    return np.array([np.ones_like(x), x, x**2, np.append(log_weights, -1e3)])


@kernel
def improve_centres(
    block: Block, derivatives: Floats, nodes: Nodes, max_step: float, low: Floats, high: Floats
) -> float:
    """A Newton step toward each group's mode, or a bisection if it leaves the bracket. Returns the longest, in SDs."""
    starts, Z, (tau, centre, spread, _, _), longest = block.starts, block.Z_group, nodes, 0.0
    for j in range(len(centre)):
        slope, D, D_slope = -tau * centre[j], tau, 0.0
        for i in range(starts[j], starts[j + 1]):
            z = entry(Z, i, 0)
            slope += z * derivatives[SCORE, i]
            D += z * z * derivatives[WEIGHT, i]
            D_slope += z * z * z * derivatives[WEIGHT_SLOPE, i]
        low[j] = centre[j] if slope > 0 else low[j]
        high[j] = centre[j] if slope < 0 else high[j]
        step = min(max(slope / abs(D), -max_step), max_step)
        if step * step * abs(D) > 1e-12 and not low[j] < centre[j] + step < high[j]:
            step = 0.5 * (low[j] + high[j]) - centre[j]
        centre[j] += step
        spread[j] = 1.0 / np.sqrt(D + D_slope * step)
        longest = max(longest, step * step * abs(D))
    return np.sqrt(longest)


@kernel
def place(block: Block, base: Floats, v: Floats, nodes: Nodes) -> Floats:
    """η of each cell at each node."""
    starts, columns, Z, Z_other = block.starts, block.columns, block.Z_group, block.Z_other
    _, centre, spread, rule, _ = nodes
    eta = np.empty((len(columns), rule.shape[1]))
    for j in range(len(centre)):
        for i in range(starts[j], starts[j + 1]):
            middle = base[i] + entry(Z, i, 0) * centre[j]
            for f in range(columns.shape[1]):
                middle += entry(Z_other, i, f) * v[columns[i, f]]
            combine(eta, i, middle, rule, ONE, entry(Z, i, 0) * spread[j], rule, X)
    return eta


@kernel
def add_by_cell(of_rows: Floats, cell_of_row: Indices, of_cells: Floats) -> None:
    for order in range(len(of_rows)):
        source, target = of_rows[order], of_cells[order]
        for i in range(len(cell_of_row)):
            add_scaled(target, cell_of_row[i], 1.0, source, i)


@kernel
def weigh(starts: Indices, derivatives: Floats, nodes: Nodes) -> tuple[Floats, float]:
    """The posterior weights π, and the sum of the log-integrals."""
    tau, centre, spread, rule, copies = nodes
    loglik, last = derivatives[LOGLIK], rule.shape[1] - 1
    pi = np.empty((len(centre), rule.shape[1]))
    at_centres = 0.0
    for j in range(len(centre)):
        at_centre = 0.0  # the integrand is largest there, so dividing by it prevents overflow
        for i in range(starts[j], starts[j + 1]):
            at_centre += loglik[i, last]
        at_centres += copies[j] * (at_centre - 0.5 * tau * centre[j] ** 2)
        combine(pi, j, -tau * centre[j] * spread[j], rule, X, -0.5 * tau * spread[j] ** 2, rule, X_SQUARED)
        add_scaled(pi, j, 1.0, rule, LOG_WEIGHT)
        add_scaled(pi, j, -at_centre, rule, ONE)
        for i in range(starts[j], starts[j + 1]):
            add_scaled(pi, j, 1.0, loglik, i)
    flat = pi.ravel()
    for i in range(len(flat)):
        flat[i] = exp(flat[i])
    mass = np.empty(len(centre))
    for j in range(len(centre)):
        mass[j] = dot(pi, j, rule, ONE)
    for j in range(len(centre)):
        scale(pi, j, 1.0 / mass[j], pi, j)
    root = np.sqrt(tau)
    for j in range(len(centre)):
        mass[j] *= spread[j] * root
    for j in range(len(centre)):
        mass[j] = log(mass[j]) if 1e-300 < mass[j] < np.inf else np.nan
    return pi, at_centres + inner(mass, copies)


@kernel
def moments(block: Block, derivatives: Floats, pi: Floats, nodes: Nodes, score: Floats) -> Moments:
    """Also adds E t to `score`, by column."""
    starts, touch_starts, touched, columns, slots, Z, Z_other, _ = block
    tau, centre, spread, rule, copies = nodes
    r, W, last = derivatives[SCORE], derivatives[WEIGHT], rule.shape[1] - 1
    rho, mean_W, mean_D = np.empty_like(pi), np.zeros(len(columns)), np.zeros(len(centre))
    B, C, d = np.zeros(len(touched)), np.zeros(len(touched)), np.zeros((len(touched), rule.shape[1]))
    for j in range(len(centre)):
        combine(rho, j, -tau * centre[j], rule, ONE, -tau * spread[j], rule, X)
        mean_D[j] = tau
        for i in range(starts[j], starts[j + 1]):
            z = entry(Z, i, 0)
            add_scaled(rho, j, z, r, i)
            mean = dot(pi, j, W, i)
            mean_W[i] = copies[j] * mean
            mean_D[j] += z * z * mean
            for f in range(columns.shape[1]):
                slot, a = slots[i, f], entry(Z_other, i, f)
                B[slot] += a * z * W[i, last] * spread[j] ** 2
                C[slot] += a * z * mean
                add_scaled(d, slot, a, r, i)
    for j in range(len(centre)):
        for s in range(touch_starts[j], touch_starts[j + 1]):
            add_scaled(d, s, -B[s], rho, j)
            mean = dot(pi, j, d, s)
            score[touched[s]] += copies[j] * mean
            add_scaled(d, s, -mean, rule, ONE)
    return Moments(rho=rho, mean_W=mean_W, mean_D=mean_D, B=B, C=C, d=d)


@kernel
def add_curvature(block: Block, positions: Any, pi: Floats, moments: Moments, copies: Floats, S: Floats) -> None:
    """Add minus the Hessian, by column: Aᵀ diag(E W) A − CBᵀ − BCᵀ + (τ + Σ E W) BBᵀ − E[ddᵀ]."""
    _, touch_starts, touched, columns, _, _, Z_other, _ = block
    _, mean_W, mean_D, B, C, d = moments
    for f in range(columns.shape[1]):
        for g in range(f + 1):
            for i in range(len(columns)):
                S[row_position(positions, columns, i, f, g)] += mean_W[i] * entry(Z_other, i, f) * entry(Z_other, i, g)
    weighted = np.empty((1, pi.shape[1]))
    for j in range(len(pi)):
        first = np.int64(touch_starts[j])
        for s in range(first, touch_starts[j + 1]):
            multiply(weighted, 0, pi, j, d, s)
            for t in range(first, s + 1):
                change = (mean_D[j] * B[s] - C[s]) * B[t] - B[s] * C[t] - dot(weighted, 0, d, t)
                S[group_position(positions, touched, j, first, s, t)] += copies[j] * change


@kernel
def reverse(
    block: Block,
    positions: Any,
    derivatives: Floats,
    pi: Floats,
    nodes: Nodes,
    moments: Moments,
    multipliers: Multipliers,
    by_v: Floats,
) -> tuple[Floats, Floats, float]:
    """Differentiate T = Σ log-integrals − ½ tr(P · curvature) + zᵀscore, in reverse, the nodes' movement included.

    Returns the derivatives of T by each cell's ℓ, −r and W at each node, by each cell's offset, and by τ. The first
    two are for one copy, and the second are also added to `by_v`, by column. A name `by_q` is ∂T/∂q.
    """
    starts, touch_starts, touched, columns, slots, Z, Z_other, _ = block
    tau, centre, spread, rule, copies = nodes
    rho, _, mean_D, B, C, d = moments
    P, z = multipliers
    r, W, W_slope, last = derivatives[SCORE], derivatives[WEIGHT], derivatives[WEIGHT_SLOPE], rule.shape[1] - 1
    by_derivatives, by_base, by_tau = np.empty((3, len(columns), last + 1)), np.empty(len(columns)), 0.0
    by_loglik, by_minus_r, by_W = by_derivatives[0], by_derivatives[1], by_derivatives[2]
    h, PB, by_B = np.empty_like(d), np.empty_like(B), np.empty_like(B)  # π ⊙ h is ∂T/∂t, by column
    work = np.empty((6, last + 1))
    by_pi, Bh, pi_rho, by_log_weight, by_node, scratch = 0, 1, 2, 3, 4, 5
    for j in range(len(centre)):
        mu, s, first = centre[j], spread[j], np.int64(touch_starts[j])

        # Through the score and the curvature, with π held. `by_pi` is ∂T/∂π.
        clear(work, by_pi)
        clear(work, Bh)
        multiply(work, pi_rho, pi, j, rho, j)
        BPB, by_log_D = 0.0, -0.5
        for a in range(touch_starts[j], touch_starts[j + 1]):
            clear(work, scratch)
            PB_a, PC_a = 0.0, 0.0
            for b in range(touch_starts[j], touch_starts[j + 1]):
                P_ab = P[group_position(positions, touched, j, first, np.int64(max(a, b)), np.int64(min(a, b)))]
                PB_a += P_ab * B[b]
                PC_a += P_ab * C[b]
                add_scaled(work, scratch, P_ab, d, b)
            combine(h, a, 1.0, work, scratch, z[touched[a]], rule, ONE)
            combine(work, scratch, 0.5, work, scratch, z[touched[a]], rule, ONE)
            add_product(work, by_pi, work, scratch, d, a)
            add_scaled(work, Bh, B[a], h, a)
            PB[a], by_B[a] = PB_a, PC_a - mean_D[j] * PB_a - dot(work, pi_rho, h, a)
            BPB += B[a] * PB_a
            by_log_D -= by_B[a] * B[a]
        multiply(work, Bh, work, Bh, pi, j)
        for i in range(starts[j], starts[j + 1]):
            slope = entry(Z, i, 0)
            leverage = slope * slope * BPB  # (aᵢ − B)ᵀ P (aᵢ − B)
            clear(work, scratch)
            for f in range(columns.shape[1]):
                own = entry(Z_other, i, f)
                leverage += own * (own * P[row_position(positions, columns, i, f, f)] - 2.0 * slope * PB[slots[i, f]])
                add_scaled(work, scratch, -own, h, slots[i, f])
                for g in range(f):
                    leverage += 2.0 * own * entry(Z_other, i, g) * P[row_position(positions, columns, i, f, g)]
            add_scaled(work, by_pi, -0.5 * leverage, W, i)
            multiply(by_minus_r, i, work, scratch, pi, j)
            add_scaled(by_minus_r, i, slope, work, Bh)
            scale(by_W, i, -0.5 * leverage, pi, j)

        # Through π, then to each node's η and position.
        multiply(work, by_pi, work, by_pi, pi, j)
        combine(work, by_log_weight, 1.0, work, by_pi, 1.0 - dot(work, by_pi, rule, ONE), pi, j)
        combine(work, by_node, tau, work, Bh, -tau * mu, work, by_log_weight)
        mean_x, mean_x_squared = dot(work, by_log_weight, rule, X), dot(work, by_log_weight, rule, X_SQUARED)
        for i in range(starts[j], starts[j + 1]):
            scale(by_loglik, i, 1.0, work, by_log_weight)
            multiply(work, scratch, work, by_log_weight, r, i)
            add_product(work, scratch, by_minus_r, i, W, i)
            add_product(work, scratch, by_W, i, W_slope, i)
            add_scaled(work, by_node, entry(Z, i, 0), work, scratch)
            by_base[i] = dot(work, scratch, rule, ONE)
        by_mu = dot(work, by_node, rule, ONE) - tau * s * mean_x
        by_log_D -= 0.5 * s * (dot(work, by_node, rule, X) - tau * s * mean_x_squared)
        own_by_tau = 0.5 * (1.0 / tau - mu * mu - s * s * mean_x_squared - BPB) - mu * s * mean_x
        own_by_tau += mu * dot(work, Bh, rule, ONE) + s * (dot(work, Bh, rule, X) + s * by_log_D)

        # Through D and b, which depend on W at the centre, and last through the equation that μ solves.
        for i in range(starts[j], starts[j + 1]):
            slope = entry(Z, i, 0)
            through = slope * by_log_D
            for f in range(columns.shape[1]):
                through += entry(Z_other, i, f) * by_B[slots[i, f]]
            by_W[i, last] = slope * through * s * s
            by_mu += slope * by_W[i, last] * W_slope[i, last]
        by_r = by_mu * s * s
        by_tau += copies[j] * (own_by_tau - by_r * mu)
        for i in range(starts[j], starts[j + 1]):
            by_minus_r[i, last] = -by_r * entry(Z, i, 0)
            by_base[i] += by_W[i, last] * W_slope[i, last] + by_minus_r[i, last] * W[i, last]
            for f in range(columns.shape[1]):
                by_v[columns[i, f]] += copies[j] * entry(Z_other, i, f) * by_base[i]
    return by_derivatives, by_base, by_tau


@kernel
def pull_back(by_derivatives: Floats, cell_of_row: Indices, derivatives: Floats, by_base: Floats) -> None:
    """Each row's share of its cell's derivative: the η-derivatives of ℓ, −r and W are r, W and W′."""
    by_base[:] = 0.0
    for order in range(3):
        weights, slopes = by_derivatives[order], derivatives[order + 1]
        for i in range(len(by_base)):
            by_base[i] += dot(weights, cell_of_row[i], slopes, i)
