"""The sums for the Hessian of the Gaussian likelihood. `laplace/linear_hessian.py` has the formula and the notation."""

from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats, Integers
from hlik.core.design.block import Block, entry, width
from hlik.core.laplace.kernels.cross_products import Reduced
from hlik.jit.compiler import kernel, summing_kernel
from hlik.jit.rowops import add_scaled, dot
from hlik.jit.simd import unsigned


class GroupTerms(NamedTuple):
    """Where `add_groups` adds."""

    own: Floats  # Σⱼ aⱼ ⊗ (wⱼwⱼᵀ − ½aⱼ + FⱼPFⱼᵀ)
    rows: Floats  # (Fⱼ, wⱼ) of each group, or the lower triangle of their cross-product; empty if there is no column
    first_row: int  # of this block in `rows`, or −1 for the cross-product


@kernel
def add_groups(block: Block, reduced: Reduced, U: Floats, V: Floats, tau: Floats, root: Floats, to: GroupTerms) -> None:
    touch_starts, touched, (D, M, _, C), (own, rows, first_row) = block.touch_starts, block.touched, reduced, to
    k, rank = width(M), len(root)
    columns = (rows.shape[1] - k * rank) // k
    w, a, other = np.empty((k, rank)), np.empty(k * k), np.empty((1, k * k))
    places, values = np.empty(rows.shape[1], dtype=np.int64), np.empty(rows.shape[1])
    for j in range(len(touch_starts) - 1):
        for b in range(k):
            for r in range(rank):
                w[b, r] = tau[b] * dot(U, j * k + b, root, r)
            for c in range(b + 1):
                alone = 0.0  # the groups' covariance if the columns were known
                for e in range(b, k):
                    alone += entry(M, j * k + e, b) * entry(M, j * k + e, c) / D[j * k + e]
                a[b * k + c] = a[c * k + b] = tau[b] * ((b == c) - tau[c] * alone)
                value = tau[b] * tau[c] * (V[j * k + b, c] - alone) - 0.5 * a[b * k + c]
                other[0, b * k + c] = other[0, c * k + b] = value + dot(w, b, w, c)
        for pair in range(k * k):
            add_scaled(own, pair, a[pair], other, 0)
        if not len(rows):
            continue
        count = 0
        for b in range(k):
            for s in range(touch_starts[j], touch_starts[j + 1]):
                value = 0.0
                for e in range(b, k):
                    value += entry(M, j * k + e, b) * C[unsigned(s * k + e)] / D[j * k + e]
                places[count], values[count] = b * columns + touched[s], tau[b] * value
                count += 1
        for b in range(k):
            for r in range(rank):
                places[count], values[count] = k * columns + b * rank + r, w[b, r]
                count += 1
        for m in range(count):
            if first_row >= 0:
                rows[first_row + j, places[m]] = values[m]
            for n in range(m + 1 if first_row < 0 else 0):
                rows[unsigned(places[m]), unsigned(places[n])] += values[m] * values[n]


@summing_kernel
def sum_over_levels(A: Floats, X: Floats, starts: Integers, factor: Integers) -> Floats:
    """Entry (ab, cd) is Σ A[ia, jc] X[ib, jd] over the levels i and j. Effect a has the rows from starts[a] on."""
    effects = len(factor)
    sums = np.zeros((effects**2, effects**2))
    for ab in range(len(sums)):
        a, b = ab // effects, ab % effects
        for cd in range(len(sums) if factor[a] == factor[b] else 0):
            c, d = cd // effects, cd % effects
            if factor[c] == factor[d] and factor[c] <= factor[a]:
                total, in_A, in_X = 0.0, starts[c], starts[d]
                for i in range(starts[a + 1] - starts[a]):
                    of_A, of_X = unsigned(starts[a] + i), unsigned(starts[b] + i)
                    for j in range(starts[c + 1] - starts[c]):
                        total += A[of_A, unsigned(in_A + j)] * X[of_X, unsigned(in_X + j)]
                sums[ab, cd] = sums[cd, ab] = total
    return sums
