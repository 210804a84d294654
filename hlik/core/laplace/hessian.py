"""The exact Hessian of the Laplace approximation p_u(h), in β and each λ = log τ. It takes two passes.

A dot marks the rate of change along each of those directions, so a dotted number is a row of numbers. The effects w
follow by ẇ = −H⁻¹(AᵀW ḃase + τλ̇w), and they move η. With k and z as in `laplace`, and ω = W + ½(kW″ − W′Az),

    −Hessian = Σᵢ ωᵢ η̇ᵢη̇ᵢᵀ + Σ τẇẇᵀ + Σ τ(w − ½z)(λ̇ẇᵀ + ẇλ̇ᵀ) + diag(½q − ∂p/∂λ) − ½ tr(H⁻¹ḢH⁻¹Ḣ).

The trace is taken through the elimination. With bⱼ = cⱼ/Dⱼ, eⱼ = ċⱼ − Ḋⱼbⱼ and P = S⁻¹, it is

    Σⱼ ḊⱼḊⱼᵀ/Dⱼ² + 2 Σⱼ eⱼᵀPeⱼ/Dⱼ + tr(PṠPṠ).
"""

import numpy as np

from hlik.arrays import Floats
from hlik.core import heuristics
from hlik.core.design.block import Block, Elimination, Indices
from hlik.core.laplace.approximation import Laplace
from hlik.core.laplace.fixed_coef import FixedCoef
from hlik.core.laplace.kernels import elimination, passes
from hlik.core.solvers.dense import DenseInverse
from hlik.families.base import WEIGHT_SLOPE
from hlik.jit.compiler import kernel, subroutine
from hlik.jit.products import add_cross_product, add_gram, add_symmetric, add_weighted_rows, padded
from hlik.jit.rowops import add_scaled, clear, combine, sum_rows
from hlik.jit.workers import Workers

STRIP = 32  # rows or columns of S that a thread takes at a time
NUDGE = 3e-5  # of the reach: the step in η for the central difference that gives W″


def laplace_information(found: Laplace, fixed: FixedCoef, coef: Floats) -> Floats | None:
    """Minus the Hessian in (β, λ). None unless the terms are intercepts, and the levels are few."""
    uncertainty, columns, by_base = found.uncertainty, fixed.columns, found.derivatives.by_base
    mode, h, data = uncertainty.mode, uncertainty.mode.h, uncertainty.mode.h.data
    size, width, every = len(mode.w), columns + len(h.tau), range(len(h.parts))
    if data.layout.has_slopes or not isinstance(uncertainty.inverse, DenseInverse):
        return None
    if size**2 * width > heuristics.LARGEST_HESSIAN:
        return None
    P, effect_of_level, tau = uncertainty.inverse.matrix, data.layout.effect_of_level, h.tau.item(0)
    base, nudge = fixed.base(coef), NUDGE * data.reach if data.reach < np.inf else 1.0

    def add_rhs(n: int, rhs: Floats) -> None:
        part = h.parts[n]
        _add_rhs(part.block, mode.groups[n], tau, columns, fixed.slopes(base, part.rows, part.groups, width), rhs)

    def add_terms(n: int, information: Floats, S_dot: Floats) -> None:
        part = h.parts[n]
        below, W_slope, above = (mode.terms(n, shift)[WEIGHT_SLOPE] for shift in (-nudge, 0.0, nudge))
        slopes = fixed.slopes(base, part.rows, part.groups, width)
        fixed.add_curvature(base, part.rows, part.groups, slopes, by_base[part.rows], information)
        _add_terms(
            *(*uncertainty.arguments(n), tau, columns, slopes, v_dot, P, found.z_own[n], found.z),
            *(W_slope, (above - below) / (2 * nudge), information, S_dot),
        )

    (rhs,) = data.workers.sweep(add_rhs, every, (size, width))
    rhs[np.arange(size), columns + effect_of_level] -= h.prior * mode.w
    v_dot = P @ rhs
    information, S_dot = data.workers.sweep(add_terms, every, (width, width), (size**2, width))
    _add_level_terms(columns, effect_of_level, h.prior, mode.w, found.z, v_dot, information, S_dot)
    information -= 0.5 * _trace_of_products(P, S_dot.reshape(size, size, width), data.workers)
    information.flat[columns * (width + 1) :: width + 1] += (
        0.5 * data.layout.labels_of_effect + h.covariance.variances * found.derivatives.by_covariance.diagonal()
    )
    return information


def _trace_of_products(P: Floats, S_dot: Floats, workers: Workers) -> Floats:
    """tr(PṠPṠ), for each pair of directions. Ṡ is overwritten by PṠ."""
    width = S_dot.shape[2]
    strips = [slice(first, first + STRIP) for first in range(0, len(P), STRIP)]

    def multiply(strip: slice) -> None:
        part = S_dot[:, strip]
        part[:] = (P @ part.reshape(len(P), -1)).reshape(part.shape)

    def add_trace(strip: slice, trace: Floats) -> None:
        trace += S_dot[strip].reshape(-1, width).T @ S_dot[:, strip].swapaxes(0, 1).reshape(-1, width)

    workers.sweep(multiply, strips)
    return workers.sweep(add_trace, strips, (width, width))[0]


@subroutine
def _follow(starts: Indices, W: Floats, D: Floats, u: Floats, tau: float, own: int, eta_dot: Floats) -> Floats:
    """u̇, given the rest of η̇, to which it is then added. `own` is the direction of the groups' λ."""
    u_dot = np.empty((len(D), eta_dot.shape[1]))
    for j in range(len(D)):
        sum_rows(u_dot, j, -1.0 / D[j], eta_dot, starts[j], starts[j + 1], W)
    for j in range(len(D)):
        u_dot[j, own] -= tau * u[j] / D[j]
    for j in range(len(D)):
        for i in range(starts[j], starts[j + 1]):
            add_scaled(eta_dot, i, 1.0, u_dot, j)
    return u_dot


@kernel
def _add_rhs(block: Block, groups: Elimination, tau: float, own: int, slopes: Floats, rhs: Floats) -> None:
    """Add the right-hand side of S v̇."""
    levels, W = block.levels, groups.W
    _follow(block.starts, W, groups.D, groups.u, tau, own, slopes)
    for f in range(levels.shape[1]):
        for i in range(len(W)):
            add_scaled(rhs, levels[i, f], -W[i], slopes, i)


@kernel
def _add_terms(
    block: Block, groups: Elimination, of_row: Floats, PC: Floats, R: Floats, tau: float, own: int,
    eta_dot: Floats, v_dot: Floats, P: Floats, z_own: Floats, z: Floats, W_slope: Floats, W_second: Floats,
    information: Floats, S_dot: Floats,
) -> None:  # fmt: skip
    """Add the sums over rows and groups. `eta_dot` comes as the base's slopes. Ṡ has a row for each entry of S."""
    starts, levels, u, D, W = block.starts, block.levels, groups.u, groups.D, groups.W
    for f in range(levels.shape[1]):
        for i in range(len(W)):
            add_scaled(eta_dot, i, 1.0, v_dot, levels[i, f])
    u_dot = _follow(starts, W, D, u, tau, own, eta_dot)
    z_u, Az = elimination.back_substitute(block, groups, z_own, z)
    passes.variances(block, groups, of_row, PC, R)
    of_group = np.empty(len(D))
    for i in range(len(W)):
        of_row[i] = W[i] + 0.5 * (of_row[i] * W_second[i] - W_slope[i] * Az[i])
    add_gram(eta_dot, of_row, information)

    coupling = np.zeros(len(information))
    for j in range(len(D)):
        of_group[j] = tau * (u[j] - 0.5 * z_u[j])
    add_weighted_rows(u_dot, of_group, coupling)
    for a in range(len(information)):
        information[own, a] += coupling[a]
        information[a, own] += coupling[a]
    for j in range(len(D)):
        of_group[j] = tau
    add_gram(u_dot, of_group, information)

    D_dot = u_dot
    for j in range(len(D)):
        sum_rows(D_dot, j, 1.0, eta_dot, starts[j], starts[j + 1], W_slope)
    for j in range(len(D)):
        D_dot[j, own] += tau
        of_group[j] = -0.5 / D[j] ** 2
    add_gram(D_dot, of_group, information)
    _add_elimination(block, W, D, W_slope, eta_dot, D_dot, P, information, S_dot)


@subroutine
def _add_elimination(
    block: Block, W: Floats, D: Floats, W_slope: Floats, eta_dot: Floats, D_dot: Floats, P: Floats,
    information: Floats, S_dot: Floats,
) -> None:  # fmt: skip
    """Add −Σ eⱼᵀPeⱼ/Dⱼ to the information, and Σ Ẇᵢaᵢaᵢᵀ − Σ (eⱼbⱼᵀ + bⱼċⱼᵀ) to Ṡ."""
    starts, touch_starts, touched, levels = block.starts, block.touch_starts, block.touched, block.levels
    size, width = len(P), len(information)
    b, c_dot = np.zeros(size), np.zeros((size, width))
    e, Pe, total = np.empty((len(touched), width)), padded(len(touched), width), padded(width, width)
    for j in range(len(D)):
        first, last = touch_starts[j], touch_starts[j + 1]
        for f in range(levels.shape[1]):
            for i in range(starts[j], starts[j + 1]):
                level = levels[i, f]
                b[level] += W[i] / D[j]
                add_scaled(c_dot, level, W_slope[i], eta_dot, i)
                for g in range(levels.shape[1]):
                    add_scaled(S_dot, level * size + levels[i, g], W_slope[i], eta_dot, i)
        for s in range(first, last):
            combine(e, s, 1.0, c_dot, touched[s], -b[touched[s]], D_dot, j)
        for s in range(first, last):
            for t in range(first, last):
                entry = touched[s] * size + touched[t]
                add_scaled(Pe, s, -P[touched[s], touched[t]] / D[j], e, t)
                add_scaled(S_dot, entry, -b[touched[t]], e, s)
                add_scaled(S_dot, entry, -b[touched[s]], c_dot, touched[t])
        for s in range(first, last):
            b[touched[s]] = 0.0
            clear(c_dot, touched[s])
    add_cross_product(e, 0, Pe, len(e), total)
    add_symmetric(total, information)


@kernel
def _add_level_terms(
    columns: int, effect_of_level: Indices, prior: Floats, v: Floats, z: Floats, v_dot: Floats,
    information: Floats, S_dot: Floats,
) -> None:  # fmt: skip
    """What the levels' prior adds."""
    add_gram(v_dot, prior, information)
    for level in range(len(v)):
        own = columns + effect_of_level[level]
        S_dot[level * (len(v) + 1), own] += prior[level]
        for a in range(len(information)):
            coupling = prior[level] * (v[level] - 0.5 * z[level]) * v_dot[level, a]
            information[own, a] += coupling
            information[a, own] += coupling
