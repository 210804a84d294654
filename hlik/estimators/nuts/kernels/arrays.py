"""Small compiled operations on the density's arrays."""

import numpy as np

from hlik.arrays import Floats
from hlik.jit.compiler import summing_kernel

MARGIN = 64  # doubles: more than one unrolled step of a vector loop


@summing_kernel
def zeros_apart(size: int) -> Floats:
    """Zeros with a margin on both sides, for every array that a loop writes while it sums.

    A compiled loop falls back on scalar code, which rounds sums differently, when two of its arrays happen to lie
    close together. A chain would amplify that, and the same seed would give other draws.
    """
    zeros = np.empty(size + 2 * MARGIN)[MARGIN : MARGIN + size]
    for i in range(size):
        zeros[i] = 0.0
    return zeros


@summing_kernel
def add_rows(factors: Floats, rows: Floats, total: Floats) -> None:
    """total += factors · rows. Four rows at a time, since the loop is bound by its loads and stores."""
    whole = len(factors) // 4 * 4
    for c in range(0, whole, 4):
        f0, f1, f2, f3 = factors[c], factors[c + 1], factors[c + 2], factors[c + 3]
        for i in range(len(total)):
            total[i] += (f0 * rows[c, i] + f1 * rows[c + 1, i]) + (f2 * rows[c + 2, i] + f3 * rows[c + 3, i])
    for c in range(whole, len(factors)):
        factor = factors[c]
        for i in range(len(total)):
            total[i] += factor * rows[c, i]


@summing_kernel
def add_products(rows: Floats, vector: Floats, total: Floats) -> None:
    """total += rows · vector"""
    whole = len(total) // 4 * 4
    for c in range(0, whole, 4):
        p0 = p1 = p2 = p3 = 0.0
        for i in range(len(vector)):
            p0 += vector[i] * rows[c, i]
            p1 += vector[i] * rows[c + 1, i]
            p2 += vector[i] * rows[c + 2, i]
            p3 += vector[i] * rows[c + 3, i]
        total[c], total[c + 1], total[c + 2], total[c + 3] = (
            total[c] + p0,
            total[c + 1] + p1,
            total[c + 2] + p2,
            total[c + 3] + p3,
        )
    for c in range(whole, len(total)):
        product = 0.0
        for i in range(len(vector)):
            product += vector[i] * rows[c, i]
        total[c] += product
