"""The two passes of the exact Hessian. `laplace/hessian.py` has the formula and the notation."""

from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats
from hlik.core.design.block import Block, Elimination, Indices
from hlik.core.laplace.kernels import elimination, passes
from hlik.jit.compiler import kernel, subroutine
from hlik.jit.products import add_cross_product, add_gram, add_symmetric, add_weighted_rows, padded
from hlik.jit.rowops import add_scaled, clear, combine, sum_rows


class Directions(NamedTuple):
    """What all blocks share."""

    tau: float  # of the groups
    own: int  # the direction of their λ
    v_dot: Floats
    P: Floats
    z: Floats


class RowSlopes(NamedTuple):
    eta_dot: Floats  # it comes as the base's slopes, and the effects' part is added
    W_slope: Floats  # W′
    W_second: Floats  # W″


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
def add_rhs(block: Block, groups: Elimination, tau: float, own: int, slopes: Floats, rhs: Floats) -> None:
    """Add the right-hand side of S v̇."""
    columns, W = block.columns, groups.W
    _follow(block.starts, W, groups.D, groups.u, tau, own, slopes)
    for f in range(columns.shape[1]):
        for i in range(len(W)):
            add_scaled(rhs, columns[i, f], -W[i], slopes, i)


@kernel
def add_sums(
    block: Block, groups: Elimination, inverse: passes.BlockInverse, z_own: Floats, rows: RowSlopes,
    directions: Directions, information: Floats, S_dot: Floats,
) -> None:  # fmt: skip
    """Add the sums over rows and groups. Ṡ has a row for each entry of S."""
    tau, own, v_dot, P, z = directions
    eta_dot, W_slope, W_second = rows
    starts, columns, u, D, W = block.starts, block.columns, groups.u, groups.D, groups.W
    for f in range(columns.shape[1]):
        for i in range(len(W)):
            add_scaled(eta_dot, i, 1.0, v_dot, columns[i, f])
    u_dot = _follow(starts, W, D, u, tau, own, eta_dot)
    z_u, Az = elimination.back_substitute(block, groups, z_own, z)
    passes.variances(block, groups, inverse)
    of_row, of_group = inverse.of_row, np.empty(len(D))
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
    _add_elimination(block, groups, rows, D_dot, P, information, S_dot)


@subroutine
def _add_elimination(
    block: Block, groups: Elimination, rows: RowSlopes, D_dot: Floats, P: Floats, information: Floats, S_dot: Floats
) -> None:
    """Add −Σ eⱼᵀPeⱼ/Dⱼ to the information, and Σ Ẇᵢaᵢaᵢᵀ − Σ (eⱼbⱼᵀ + bⱼċⱼᵀ) to Ṡ."""
    starts, touch_starts, touched, columns = block.starts, block.touch_starts, block.touched, block.columns
    W, D, W_slope, eta_dot = groups.W, groups.D, rows.W_slope, rows.eta_dot
    size, width = len(P), len(information)
    b, c_dot = np.zeros(size), np.zeros((size, width))
    e, Pe, total = np.empty((len(touched), width)), padded(len(touched), width), padded(width, width)
    for j in range(len(D)):
        first, last = touch_starts[j], touch_starts[j + 1]
        for f in range(columns.shape[1]):
            for i in range(starts[j], starts[j + 1]):
                column = columns[i, f]
                b[column] += W[i] / D[j]
                add_scaled(c_dot, column, W_slope[i], eta_dot, i)
                for g in range(columns.shape[1]):
                    add_scaled(S_dot, column * size + columns[i, g], W_slope[i], eta_dot, i)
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
def add_prior(
    directions: Directions, effect_of_column: Indices, prior: Floats, v: Floats, information: Floats, S_dot: Floats
) -> None:
    """What the columns' prior adds."""
    v_dot, z = directions.v_dot, directions.z
    add_gram(v_dot, prior, information)
    for column in range(len(v)):
        own = directions.own + effect_of_column[column]
        S_dot[column * (len(v) + 1), own] += prior[column]
        for a in range(len(information)):
            coupling = prior[column] * (v[column] - 0.5 * z[column]) * v_dot[column, a]
            information[own, a] += coupling
            information[a, own] += coupling
