"""Piecewise cubics, evaluated into the columns of a design."""

import numpy as np
from numpy.typing import ArrayLike

from hlik.arrays import Floats
from hlik.jit.compiler import strict_kernel


def write_pieces(origins: Floats, pieces: Floats, out: Floats, x: ArrayLike) -> None:
    """Column j of `out` becomes Σₘ pieces[p, j, m] (x − origins[p])ᵐ, where x is in piece p."""
    x = np.ascontiguousarray(x, dtype=np.float64).view()
    x.flags.writeable = False  # one compiled signature, whether or not the caller's array is writable
    _evaluate(x, origins, pieces, out.T)


@strict_kernel
def _evaluate(x: Floats, origins: Floats, pieces: Floats, columns: Floats) -> None:
    for row in range(len(x)):
        piece = 0
        for k in range(1, len(origins)):  # knots are few, and counting has no branch to mispredict
            piece += x[row] >= origins[k]
        t = x[row] - origins[piece]
        for j in range(len(columns)):
            c = pieces[piece, j]
            columns[j, row] = c[0] + t * (c[1] + t * (c[2] + t * c[3]))
