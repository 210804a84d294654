"""Evenly spaced nodes for the groups' standardized effects z = u / σ, and when they must be laid anew.

For a smooth integrand that vanishes at both ends, the trapezoid rule's error is the integrand's Fourier transform at
the frequency 2π / spacing. Unlike a Gauss-Hermite rule it needs no bell shape, which a group without events lacks
when σ is large, and many groups can share it. A grid is kept for as long as it is good enough, so that nearby
evaluations see one smooth function.
"""

from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats
from hlik.core.quadrature.two_factor.passes import Posterior
from hlik.core.quadrature.two_factor.patterns import Patterns
from hlik.jit.cholesky import NumericalFailure
from hlik.jit.compiler import kernel

DEPTH = 20.0  # a grid reaches to where the log-posterior has fallen by this much
LEVEL_MOVE = 5.0  # and allows for a level's move by this many posterior SDs
# The squared frequency for an error near 1e-7: so much for each unit of the posterior's precision, as for a normal
# density, and so much for each unit of (σ / bend)², as for exp(−exp η).
PER_PRECISION, PER_BEND = 36.0, 45.0
SLACK = 1.1  # of a new grid, so that it lasts
FEWEST, MOST, MULTIPLE = 16, 1024, 8  # nodes; the last is the width of the vector instructions


class Grids(NamedTuple):
    z: Floats  # a row of nodes for each grid
    log_weight: Floats  # the spacing times the normal density


def lay_grids(low: Floats, high: Floats, nodes: int) -> Grids:
    spacing = ((high - low) / (nodes - 1))[:, None]
    z = low[:, None] + spacing * np.arange(nodes)
    return Grids(z, np.log(spacing / np.sqrt(2 * np.pi)) - z**2 / 2)


def prior_grids(count: int) -> Grids:
    edge = np.full(count, SLACK * np.sqrt(2 * DEPTH))
    return lay_grids(-edge, edge, FEWEST + MULTIPLE)


def better_grids(
    p: Patterns, grids: Grids, at: Posterior, W: Floats, peaks: Floats, sd: float, level_sd: Floats, bend: float
) -> Grids | None:
    """None if these grids serve. `bend` is the distance over which W changes by a factor of e."""
    z, nodes = grids.z, grids.z.shape[1]
    covered, (low, high), precision = _requirements(p, grids, at, W, peaks, sd, level_sd)
    density = np.sqrt(PER_PRECISION * precision + PER_BEND * (sd / bend) ** 2) / (2 * np.pi)  # nodes per unit of z
    width = z[:, -1] - z[:, 0]
    good = covered & (width * density <= nodes - 1)
    wanted = (high - low) * density * SLACK + 1
    if good.all() and nodes <= max(1.5 * wanted.max(), FEWEST) + MULTIPLE:
        return None
    # A grid that is about to move or to shrink much has not yet seen its posterior, so its call for nodes is limited.
    limit = np.where(high - low < width / 2, nodes, np.where(covered, np.inf, min(2 * nodes, MOST)))
    if not (most := np.minimum(wanted, limit).max()) <= MOST:
        raise NumericalFailure("a group's integral needs too many nodes")
    count = max(FEWEST, MULTIPLE * int(np.ceil(most / MULTIPLE)))
    if not good.all():
        count = max(count, nodes)
    margin = np.clip((count - 1) / (density * SLACK) - (high - low), 0.0, (high - low) / 4) / 2
    kept = good & (count >= nodes)
    return lay_grids(np.where(kept, z[:, 0], low - margin), np.where(kept, z[:, -1], high + margin), count)


@kernel
def _requirements(
    p: Patterns, grids: Grids, at: Posterior, W: Floats, peaks: Floats, sd: float, level_sd: Floats
) -> tuple[Floats, Floats, Floats]:
    """For each grid: whether it covers its groups' posteriors, the ends of one that would, and their top precision."""
    z, last = grids.z, grids.z.shape[1] - 1
    covered, ends, precision = np.ones(len(z), dtype=np.bool_), np.full((2, len(z)), -np.inf), np.ones(len(z))
    for j in range(len(p.copies)):
        # When a level moves, the posterior moves the other way, by that cell's share of the precision. The share is
        # taken both in the middle and at the end, since a group without events has all of its W at one end.
        grid, own_precision, in_middle = p.grid_of_group[j], 1.0, 0.0
        spacing, ceiling = z[grid, 1] - z[grid, 0], DEPTH - at.log_f[j]
        for c in range(p.cell_starts[j], p.cell_starts[j + 1]):
            table = p.table_of_cell[c]
            own_precision += sd * sd * abs(at.mean_W[c])
            in_middle = max(in_middle, sd * abs(at.mean_W[c]) * level_sd[p.level_of_table[table]])
            ceiling += peaks[table]
        precision[grid] = max(precision[grid], own_precision)
        farthest = np.sqrt(2.0 * ceiling)  # beyond it the prior alone rules a value out
        for side in range(2):
            edge, outward = side * last, 2 * side - 1
            k = edge
            while at.log_pi[j, k] < -DEPTH and k != last - edge:
                k -= outward
            total, at_end = 1.0, 0.0
            for c in range(p.cell_starts[j], p.cell_starts[j + 1]):
                table = p.table_of_cell[c]
                total += sd * sd * abs(W[table, k])
                at_end = max(at_end, sd * abs(W[table, k]) * level_sd[p.level_of_table[table]])
            end = outward * z[grid, k]
            end = max(end, min(end + LEVEL_MOVE * max(at_end / total, in_middle / own_precision), farthest))
            covered[grid] &= k != edge and end <= outward * z[grid, edge]
            if k == edge:  # go on as a concave log-posterior of curvature 1 could, but not too far at once
                height, slope = at.log_pi[j, k] + DEPTH, (at.log_pi[j, k] - at.log_pi[j, k - outward]) / spacing
                end += min(slope + np.sqrt(slope * slope + 2.0 * height), 2.0 * last * spacing)
            ends[side, grid] = max(ends[side, grid], end + spacing)
    for grid in range(len(z)):
        ends[0, grid] = -ends[0, grid]
    return covered, ends, precision
