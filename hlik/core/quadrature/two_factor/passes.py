"""The compiled passes of the two-factor likelihood. `likelihood.py` has the derivation.

Matrices have a column for each node of a group's grid. E is the mean under a group's posterior π, with the levels at
their mode. A name `by_q` is the derivative of the log-likelihood by q.
"""

from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats
from hlik.core.quadrature.two_factor.patterns import Patterns
from hlik.families.derivatives import LOGLIK, SCORE, WEIGHT
from hlik.jit.compiler import inline, kernel, subroutine
from hlik.jit.rowops import add_product, add_scaled, clear, combine, dot, multiply, scale, sum_rows
from hlik.jit.simd import EXP_LIMIT, exp, log

TINY = 1e-280  # keeps a ratio that has underflowed positive
DEEPEST = 1e6  # below its peak, a table's ℓ is cut off here, so that it can be subtracted from a sum again


class Posterior(NamedTuple):
    """The groups' integrals, with the levels' effects held."""

    pi: Floats
    log_pi: Floats
    log_f: Floats  # by group
    mean_r: Floats  # by cell
    mean_W: Floats
    score: Floats  # of Σ log f, by level
    diagonal: Floats  # of minus its Hessian
    between: Floats  # the rest of that; empty for nested factors


class Marginals(NamedTuple):
    """Sums over cells of their group's posterior with the cell's own level integrated out."""

    of_groups: Floats
    of_tables: Floats


@subroutine
def _exponentiate(values: Floats) -> None:
    """A negligible weight becomes exactly zero, since the score that it multiplies may be huge."""
    for k in range(len(values)):
        values[k] = exp(values[k]) * (values[k] > -EXP_LIMIT)


@kernel
def add_by_table(p: Patterns, first: int, last: int, of_rows: Floats) -> Floats:
    """Each derivative's sum over the rows of each of these tables."""
    of_tables = np.zeros((len(of_rows), last - first, of_rows.shape[2]))
    for order in range(len(of_rows)):
        source, target = of_rows[order], of_tables[order]
        for t in range(first, last):
            for i in range(p.row_starts[t], p.row_starts[t + 1]):
                add_scaled(target, t - first, 1.0, source, i - p.row_starts[first])
    return of_tables


@inline
def _peak(values: Floats, i: int) -> float:
    even = odd = values[i, 0]
    for k in range(0, values.shape[1], 2):  # the width is even, and two chains run side by side
        even, odd = max(even, values[i, k]), max(odd, values[i, k + 1])
    return max(even, odd)


@kernel
def cut_off(values: Floats) -> Floats:
    """Raise what is DEEPEST below its row's maximum, and return the maxima."""
    peaks = np.empty(len(values))
    for i in range(len(values)):
        peaks[i] = _peak(values, i)
        floor = peaks[i] - DEEPEST
        for k in range(values.shape[1]):
            values[i, k] = floor if values[i, k] < floor else values[i, k]
    return peaks


@kernel
def exponentiate(values: Floats) -> Floats:
    """Replace each row by exp(row − its maximum), and return the maxima."""
    peaks = np.empty(len(values))
    for i in range(len(values)):
        peak = peaks[i] = _peak(values, i)
        for k in range(values.shape[1]):
            values[i, k] -= peak
    _exponentiate(values.reshape(values.size))
    return peaks


@kernel
def integrate(p: Patterns, tables: Floats, log_prior: Floats, levels: int) -> Posterior:
    """Each group's integral, with the score Σ E r and the curvature Σ (diag E W − Cov r) by level."""
    loglik, r, W = tables[LOGLIK], tables[SCORE], tables[WEIGHT]
    groups, cells, width = len(p.copies), len(p.table_of_cell), log_prior.shape[1]
    log_pi, pi, ones = np.empty((groups, width)), np.empty((groups, width)), np.ones((1, width))
    for j in range(groups):
        scale(log_pi, j, 1.0, log_prior, p.grid_of_group[j])
        for c in range(p.cell_starts[j], p.cell_starts[j + 1]):
            add_scaled(log_pi, j, 1.0, loglik, p.table_of_cell[c])
        scale(pi, j, 1.0, log_pi, j)
    peaks = exponentiate(pi)

    log_f, mean_r, mean_W = np.empty(groups), np.empty(cells), np.empty(cells)
    score, diagonal = np.zeros(levels), np.zeros(levels)
    between = np.zeros((levels, levels) if cells > groups else (0, 0))
    weighted = np.empty((1, width))
    for j in range(groups):
        n, mass = p.copies[j], dot(pi, j, ones, 0)
        log_f[j] = peaks[j] + log(mass)
        scale(pi, j, 1.0 / mass, pi, j)
        add_scaled(log_pi, j, -log_f[j], ones, 0)
        for c in range(p.cell_starts[j], p.cell_starts[j + 1]):
            table = p.table_of_cell[c]
            level = p.level_of_table[table]
            mean_r[c], mean_W[c] = dot(pi, j, r, table), dot(pi, j, W, table)
            combine(weighted, 0, 1.0, r, table, -mean_r[c], ones, 0)
            multiply(weighted, 0, weighted, 0, pi, j)
            score[level] += n * mean_r[c]
            diagonal[level] += n * (mean_W[c] - dot(weighted, 0, r, table))
            for earlier in range(p.cell_starts[j], c):
                other = p.table_of_cell[earlier]
                covariance = n * dot(weighted, 0, r, other)
                between[level, p.level_of_table[other]] -= covariance
                between[p.level_of_table[other], level] -= covariance
    return Posterior(
        pi=pi, log_pi=log_pi, log_f=log_f, mean_r=mean_r, mean_W=mean_W, score=score, diagonal=diagonal, between=between
    )


@kernel
def leave_out_cells(p: Patterns, log_pi: Floats, loglik: Floats, peaks: Floats) -> Floats:
    """For each user of each table, its π divided by the table's likelihood, which is taken relative to its peak."""
    width = loglik.shape[1]
    rest, ones = np.empty((len(p.users), width)), np.ones((1, width))
    flat = rest.reshape(rest.size)
    for table in range(len(loglik)):
        for c in range(p.user_starts[table], p.user_starts[table + 1]):
            combine(rest, c, 1.0, log_pi, p.users[c], -1.0, loglik, table)
            add_scaled(rest, c, peaks[table], ones, 0)
        _exponentiate(flat[p.user_starts[table] * width : p.user_starts[table + 1] * width])
    return rest


@kernel
def shift_levels(
    p: Patterns, first: int, shifted: Floats, log_scale: Floats, rest: Floats, ratio: Floats, gain: Floats
) -> None:
    """Add to `gain`, by level and node, what Σ log f gains when that level alone moves to that node.

    `shifted` has a row for each table from `first` on and each node: its likelihood, less the factor exp(`log_scale`).
    That factor apart, `ratio` gets the new f over the old, by user and node.
    """
    nodes = gain.shape[1]
    for t in range(len(log_scale)):
        level = p.level_of_table[first + t]
        for c in range(p.user_starts[first + t], p.user_starts[first + t + 1]):
            n = p.copies[p.users[c]]
            for m in range(nodes):
                ratio[c, m] = dot(rest, c, shifted, t * nodes + m) + TINY
            for m in range(nodes):
                gain[level, m] += n * (log(ratio[c, m]) + log_scale[t, m])


@kernel
def pull_back_shifts(
    p: Patterns, first: int, shifted: Floats, rest: Floats, ratio: Floats, weight: Floats, marginals: Marginals
) -> None:
    """Turn `shifted` into the derivative by its logarithm, given the posterior `weight` of each level's nodes."""
    nodes, of_groups, of_tables = weight.shape[1], marginals.of_groups, marginals.of_tables
    work, shares, counted = np.empty((1, rest.shape[1])), np.empty(len(shifted)), np.empty((nodes, len(rest)))
    for t in range(len(shifted) // nodes):
        level, row = p.level_of_table[first + t], t * nodes
        start, stop = p.user_starts[first + t], p.user_starts[first + t + 1]
        for c in range(start, stop):
            n = p.copies[p.users[c]]
            for m in range(nodes):
                shares[row + m] = weight[level, m] / ratio[c, m]
                counted[m, c] = n * shares[row + m]
            sum_rows(work, 0, 1.0, shifted, row, row + nodes, shares)
            multiply(work, 0, work, 0, rest, c)
            add_scaled(of_groups, p.users[c], 1.0, work, 0)
            add_scaled(of_tables, first + t, n, work, 0)
        for m in range(nodes):
            sum_rows(work, 0, 1.0, rest, start, stop, counted[m])
            multiply(shifted, row + m, shifted, row + m, work, 0)


@kernel
def pull_back_curvature(
    p: Patterns, tables: Floats, at: Posterior, marginals: Marginals, by_diagonal: Floats, by_between: Floats
) -> Floats:
    """The derivatives by each table's ℓ, −r and W: through the curvature, through Σ log f, and through the gains."""
    r, W, width = tables[SCORE], tables[WEIGHT], tables.shape[2]
    by_tables = np.zeros((3, len(r), width))
    by_loglik, by_minus_r, by_W = by_tables[0], by_tables[1], by_tables[2]
    d, work, ones = np.empty((len(at.score), width)), np.empty((2, width)), np.ones((1, width))
    payoff, Qd = 0, 1  # what each node adds to tr(Q · curvature); and a row of Q times d = r − E r
    for j in range(len(p.copies)):
        n, first, cells = p.copies[j], p.cell_starts[j], p.cell_starts[j + 1] - p.cell_starts[j]
        for a in range(cells):
            combine(d, a, 1.0, r, p.table_of_cell[first + a], -at.mean_r[first + a], ones, 0)
        clear(work, payoff)
        for a in range(cells):
            table = p.table_of_cell[first + a]
            level = p.level_of_table[table]
            scale(work, Qd, -by_diagonal[level], d, a)
            for b in range(cells):
                if b != a:
                    add_scaled(work, Qd, -by_between[level, p.level_of_table[p.table_of_cell[first + b]]], d, b)
            add_scaled(work, payoff, by_diagonal[level], W, table)
            add_product(work, payoff, work, Qd, d, a)
            scale(work, Qd, -2.0 * n, work, Qd)
            add_product(by_minus_r, table, work, Qd, at.pi, j)
            add_scaled(by_W, table, n * by_diagonal[level], at.pi, j)
        add_scaled(work, payoff, 1.0 - cells - dot(work, payoff, at.pi, j), ones, 0)
        multiply(work, payoff, work, payoff, at.pi, j)
        add_scaled(work, payoff, 1.0, marginals.of_groups, j)
        for c in range(first, first + cells):
            add_scaled(by_loglik, p.table_of_cell[c], n, work, payoff)
    for table in range(len(r)):
        add_scaled(by_loglik, table, -1.0, marginals.of_tables, table)
    return by_tables


@kernel
def pull_back_score(p: Patterns, tables: Floats, at: Posterior, by_score: Floats) -> Floats:
    """The derivatives by each table's ℓ and −r, through the score."""
    r, width = tables[SCORE], tables.shape[2]
    by_tables = np.zeros((2, len(r), width))
    by_loglik, by_minus_r = by_tables[0], by_tables[1]
    payoff, ones = np.empty((1, width)), np.ones((1, width))
    for j in range(len(p.copies)):
        clear(payoff, 0)
        for c in range(p.cell_starts[j], p.cell_starts[j + 1]):
            table = p.table_of_cell[c]
            share = p.copies[j] * by_score[p.level_of_table[table]]
            add_scaled(payoff, 0, share, r, table)
            add_scaled(payoff, 0, -share * at.mean_r[c], ones, 0)
            add_scaled(by_minus_r, table, -share, at.pi, j)
        for c in range(p.cell_starts[j], p.cell_starts[j + 1]):
            add_product(by_loglik, p.table_of_cell[c], payoff, 0, at.pi, j)
    return by_tables


@kernel
def pull_back_rows(
    p: Patterns, first: int, by_tables: Floats, derivatives: Floats, z: Floats, by_base: Floats, by_node: Floats
) -> Floats:
    """From the derivatives by the tables' ℓ, −r and W (or the first of those) to those by η, whose slopes are r, W, W′.

    They are added up by row in `by_base`, and by level and node in `by_node`. Returns the derivatives by the groups'
    SD and by the logarithm of each of the family's parameters.
    """
    nodes, ones, by_eta = by_node.shape[1], np.ones((1, z.shape[1])), np.empty((1, z.shape[1]))
    totals = np.zeros(1 + (len(derivatives) - 4) // 3)
    for order in range(len(by_tables)):
        weights, slopes = by_tables[order], derivatives[order + 1]
        for t in range(len(weights) // nodes):
            level, grid = p.level_of_table[first + t], p.grid_of_table[first + t]
            for i in range(p.row_starts[first + t], p.row_starts[first + t + 1]):
                for m in range(nodes):
                    at = (i - p.row_starts[first]) * nodes + m
                    multiply(by_eta, 0, weights, t * nodes + m, slopes, at)
                    total = dot(by_eta, 0, ones, 0)
                    by_base[p.rows[i]] += total
                    by_node[level, m] += total
                    totals[0] += dot(by_eta, 0, z, grid)
                    for phi in range(1, len(totals)):
                        by_phi = dot(weights, t * nodes + m, derivatives[1 + 3 * phi + order], at)
                        totals[phi] += -by_phi if order == SCORE else by_phi
    return totals


@kernel
def place(p: Patterns, first: int, last: int, base: Floats, u: Floats, v: Floats) -> Floats:
    """η for the rows of some tables, at each node `v` of their level and each node `u` of their grid."""
    nodes, ones = v.shape[1], np.ones((1, u.shape[1]))
    eta = np.empty(((p.row_starts[last] - p.row_starts[first]) * nodes, u.shape[1]))
    for t in range(first, last):
        for i in range(p.row_starts[t], p.row_starts[t + 1]):
            for m in range(nodes):
                middle = base[p.rows[i]] + v[p.level_of_table[t], m]
                combine(eta, (i - p.row_starts[first]) * nodes + m, middle, ones, 0, 1.0, u, p.grid_of_table[t])
    return eta
