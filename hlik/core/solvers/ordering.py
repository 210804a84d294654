"""A fill-reducing order by approximate minimum degree (Amestoy, Davis and Duff, 1996), and the factor's pattern.

The matrix is given as *cliques*: sets of variables that are all coupled to one another. Its entries are never listed.
Eliminating a variable merges its cliques into one, which is also that column of the Cholesky factor. So the pattern
and the cost of the factor grow with the order, and a design that fills in is given up after its first few columns.

A variable in far more cliques than most, such as a facility among practitioners, waits for a later round. Otherwise
each of its neighbours would scan its whole list.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hlik.arrays import Integers, Mask
from hlik.jit.compiler import inline, kernel

Numbers = NDArray[np.int32]
Offsets = NDArray[np.int64]

INDEXED_COST = 25.0  # of a multiply-add through an index, in units of one inside a dense matrix product
CROWDED = 10  # a variable waits if it is in this many times the median number of cliques
LEAST_SAMPLED, SAMPLE_STRIDE = 1_000_000, 4  # with more members than this, every fourth clique is tried first
DONE, DENSE, TOO_COSTLY = range(3)  # how a round ends


class Cliques(NamedTuple):
    """Clique c holds members[starts[c] : starts[c + 1]], each once."""

    starts: Offsets
    members: Numbers


class Supernodes(NamedTuple):
    """The Cholesky factor's columns, in runs that share their rows."""

    order: Numbers  # the variable of each column
    widths: Numbers
    below: Cliques  # for each run, the variables of its rows below its own columns
    cost: float  # of one factorization, in multiply-adds of a dense matrix product

    @property
    def entries(self) -> int:
        """How many numbers store the factor."""
        return int(self.widths @ (self.widths + np.diff(self.below.starts)))


def pairs_as_cliques(first: Integers, second: Integers) -> Cliques:
    """A clique for each entry off the diagonal."""
    members = np.column_stack([first, second])[first != second].astype(np.int32).ravel()
    return Cliques(np.arange(0, len(members) + 1, 2), members)


def minimum_degree(cliques: Cliques, size: int, budget: float = np.inf) -> Supernodes | None:
    """The order for `size` variables, or None as soon as its cost is seen to pass `budget`."""
    cliques = Cliques(np.asarray(cliques.starts, dtype=np.int64), np.asarray(cliques.members, dtype=np.int32))
    # Fewer cliques fill in less, and show far sooner that the cost is too high.
    is_large = budget < np.inf and len(cliques.members) > LEAST_SAMPLED
    if is_large and minimum_degree(_sample(cliques), size, budget) is None:
        return None
    left, cost, rounds = np.ones(size, dtype=bool), 0.0, []
    ending = DONE
    while ending == DONE and left.any():
        counts = _count_cliques(*cliques, size)
        free = left & (counts <= CROWDED * (np.median(counts[left]) + 1))
        ending, spent, order, widths, below, rest = _eliminate(*cliques, counts, free, int(left.sum()), budget - cost)
        rounds.append((order, widths, np.diff(below[0]), below[1].copy()))
        left[order], cost, cliques = False, cost + spent, Cliques(*rest)
    root = np.flatnonzero(left).astype(np.int32)
    cost += len(root) ** 3 / 6
    if ending == TOO_COSTLY or cost > budget:
        return None
    count = min(len(root), 1)
    rounds.append((root, np.full(count, len(root), dtype=np.int32), np.zeros(count, dtype=np.int64), root[:0]))
    order, widths, heights, members = map(np.concatenate, zip(*rounds, strict=True))
    return Supernodes(order, widths, Cliques(np.append(0, heights.cumsum()), members), cost)


def _sample(cliques: Cliques) -> Cliques:
    firsts, lengths = cliques.starts[:-1:SAMPLE_STRIDE], np.diff(cliques.starts)[::SAMPLE_STRIDE]
    starts = np.append(0, lengths.cumsum())
    return Cliques(starts, cliques.members[(firsts - starts[:-1]).repeat(lengths) + np.arange(starts[-1])])


@kernel
def _count_cliques(starts: Offsets, members: Numbers, size: int) -> Offsets:
    counts = np.zeros(size, dtype=np.int64)
    for c in range(len(starts) - 1):
        if starts[c + 1] > starts[c] + 1:
            for s in range(starts[c], starts[c + 1]):
                counts[members[s]] += 1
    return counts


@inline
def _enqueue(links: Numbers, head: int, v: int) -> None:
    """Variables of one degree are on a circular list. A row of `links` holds the next and the previous."""
    links[v, 0], links[v, 1] = links[head, 0], head
    links[links[head, 0], 1] = v
    links[head, 0] = v


@inline
def _dequeue(links: Numbers, v: int) -> None:
    links[links[v, 1], 0] = links[v, 0]
    links[links[v, 0], 1] = links[v, 1]


@kernel
def _eliminate(
    starts: Offsets, members: Numbers, counts: Offsets, free: Mask, left: int, budget: float
) -> tuple[int, float, Numbers, Numbers, tuple[Offsets, Numbers], tuple[Offsets, Numbers]]:
    """One round: eliminate the `free` variables, unless what is left becomes dense or too costly first.

    Returns the ending, the cost, the order, the supernodes' widths and rows, and the cliques that remain.
    """
    size, given = len(free), len(starts) - 1
    bounds, pool = np.empty(given + size + 1, dtype=np.int64), np.empty(len(members) + 2 * size, dtype=np.int32)
    for c in range(given + 1):
        bounds[c] = starts[c]
    for s in range(len(members)):
        pool[s] = members[s]

    # Each free variable's list of cliques, which never grows, and its degree among the free variables.
    list_start, list_end, remaining = np.zeros(size + 1, dtype=np.int64), np.empty(size, dtype=np.int64), 0
    for v in range(size):
        list_end[v], list_start[v + 1] = list_start[v], list_start[v] + counts[v] * free[v]
        remaining += free[v]
    lists, degree = np.empty(list_start[size], dtype=np.int32), np.zeros(size, dtype=np.int64)
    live, free_members = np.zeros(given + size, dtype=np.bool_), np.zeros(given + size, dtype=np.int32)
    for c in range(given):
        live[c] = bounds[c + 1] > bounds[c] + 1
        for s in range(bounds[c], bounds[c + 1]):
            free_members[c] += free[pool[s]]
        for s in range(bounds[c], bounds[c + 1]):
            v = pool[s]
            if live[c] and free[v]:
                lists[list_end[v]] = c
                list_end[v] += 1
                degree[v] += free_members[c] - 1
    links = np.empty((2 * size + 1, 2), dtype=np.int32)  # row size + d heads the list of degree d
    for head in range(size, len(links)):
        links[head, 0] = links[head, 1] = head
    for v in range(size - 1, -1, -1):
        if free[v]:
            _enqueue(links, size + min(degree[v], size), v)

    order, widths = np.empty(size, dtype=np.int32), np.empty(size, dtype=np.int32)
    in_new = np.full(size, -1, dtype=np.int32)  # the latest new clique that holds the variable
    met, outside = np.full(given + size, -1, dtype=np.int32), np.empty(given + size, dtype=np.int32)
    ending, cost, placed, new, lowest = DONE, 0.0, 0, given, size
    while remaining:
        while links[lowest, 0] == lowest:
            lowest += 1
        pivot, first = links[lowest, 0], bounds[new]
        if first + size > len(pool):
            larger = np.empty(2 * len(pool), dtype=np.int32)
            for s in range(first):
                larger[s] = pool[s]
            pool = larger

        # The new clique is the union of the pivot's.
        in_new[pivot], last = new, first
        for t in range(list_start[pivot], list_end[pivot]):
            c = lists[t]
            if live[c]:
                live[c] = False
                for s in range(bounds[c], bounds[c + 1]):
                    v = pool[s]
                    if in_new[v] != new:
                        in_new[v], pool[last] = new, v
                        last += 1
        height = float(last - first)
        if INDEXED_COST * height**2 > (left - placed) ** 2:
            ending = DENSE
            break
        if cost + remaining * height**2 / 6 > budget:  # as if all the rest fell into dense blocks of this size
            ending = TOO_COSTLY
            break

        # Count the free members that each neighbouring clique has outside the new one. Drop those inside it.
        inside = 0
        for s in range(first, last):
            v = pool[s]
            inside += free[v]
            for t in range(list_start[v], list_end[v]):
                c = lists[t]
                if live[c]:
                    outside[c] = (outside[c] if met[c] == new else free_members[c]) - 1
                    met[c] = new
                    if outside[c] == 0:
                        r = bounds[c]
                        while r < bounds[c + 1] and in_new[pool[r]] == new:
                            r += 1
                        live[c] = r < bounds[c + 1]

        # Bound each neighbour's degree. One that is in no other clique joins the pivot's supernode.
        _dequeue(links, pivot)
        order[placed], width, kept = pivot, 1, first
        for s in range(first, last):
            v = pool[s]
            if free[v]:
                _dequeue(links, v)
                end, beyond = list_start[v], 0
                for t in range(list_start[v], list_end[v]):
                    c = lists[t]
                    if live[c]:
                        lists[end] = c
                        end += 1
                        beyond += outside[c]
                if end == list_start[v]:
                    order[placed + width] = v
                    width += 1
                    continue
                lists[end], list_end[v], degree[v] = new, end + 1, min(degree[v], beyond)
            pool[kept] = v
            kept += 1
        live[new], free_members[new], bounds[new + 1], widths[new - given] = True, inside + 1 - width, kept, width
        placed, remaining, height = placed + width, remaining - width, float(kept - first)
        for s in range(first, kept):
            v = pool[s]
            if free[v]:
                degree[v] += free_members[new] - 1
                _enqueue(links, size + min(degree[v], size), v)
                lowest = min(lowest, size + degree[v])
        cost += 0.5 * INDEXED_COST * height**2 + width * (width**2 / 6 + height * (width + height) / 2)
        new += 1

    rest_starts, rest, count = np.zeros(new + 1, dtype=np.int64), np.empty(bounds[new], dtype=np.int32), 0
    for c in range(new if ending == DONE else 0):
        if live[c] and bounds[c + 1] > bounds[c] + 1:
            rest_starts[count + 1] = rest_starts[count] + bounds[c + 1] - bounds[c]
            for s in range(bounds[c], bounds[c + 1]):
                rest[rest_starts[count] + s - bounds[c]] = pool[s]
            count += 1
    below = bounds[given : new + 1], pool[bounds[given] : bounds[new]]
    return (
        ending,
        cost,
        order[:placed],
        widths[: new - given],
        below,
        (rest_starts[: count + 1], rest[: rest_starts[count]]),
    )
