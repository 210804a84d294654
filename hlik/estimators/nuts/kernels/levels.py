"""One factor's effects from their standardized form, u = C⁻ᵀ(C⁻¹ score + ψz), and the adjoint of that map.

Each level has its own small triangular C. The last axis of every array is the level, so that the loops vectorize.
`root` holds C, with the reciprocals of its diagonal.
"""

from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats
from hlik.jit.compiler import inline, kernel, subroutine
from hlik.jit.simd import inner, log, total


class Standardized(NamedTuple):
    """What `forward_levels` took and gave."""

    z: Floats
    root: Floats
    solved: Floats  # C⁻¹ score
    u: Floats


@kernel
def forward_levels(
    Q: Floats, noise: float, information: Floats, z: Floats, root: Floats, score: Floats, u: Floats
) -> None:
    """Fill `root` and `u`, and turn `score` into C⁻¹ score."""
    width, levels = z.shape
    for a in range(width):
        for c in range(a + 1):
            prior = noise * noise * Q[a, c]
            for j in range(levels):
                root[a, c, j] = prior + information[a, c, j]
            for m in range(c):
                _subtract_product(root[a, c], root[a, m], root[c, m])
            if c < a:
                for j in range(levels):
                    root[a, c, j] *= root[c, c, j]
        for j in range(levels):
            root[a, a, j] = 1.0 / np.sqrt(root[a, a, j])
    _solve(root, score)
    for a in range(width):
        for j in range(levels):
            u[a, j] = score[a, j] + noise * z[a, j]
    _solve_transposed(root, u)


@kernel
def reverse_levels(
    Q: Floats, noise: float, forward: Standardized, drift: Floats, d_drift: float, d_u: Floats, d_z: Floats, d_Q: Floats
) -> tuple[float, float]:
    """Returns −½ Σ uᵀQu + log |∂u/∂z|, and a derivative in log ψ. Fills `d_z` and `d_Q`.

    The derivatives are of that, plus a function with the slopes `d_u` in u and `d_drift` in Σ drift / diag(C)².
    `d_u` becomes the derivative in the score.
    """
    z, root, solved, u = forward
    width, levels = z.shape
    value, d_log_noise = width * levels * np.log(noise), float(width * levels)
    for a in range(width):
        for c in range(width):
            precision = Q[a, c]
            d_Q[a, c] = -0.5 * inner(u[a], u[c])
            value += precision * d_Q[a, c]
            for j in range(levels):
                d_u[a, j] -= precision * u[c, j]

    d_root = np.empty((width, width, levels))
    _solve(root, d_u)
    for a in range(width):
        for j in range(levels):
            d_z[a, j] = log(root[a, a, j])
        value += total(d_z[a])
        for j in range(levels):
            d_z[a, j] = noise * d_u[a, j]
        d_log_noise += inner(d_z[a], z[a])
        for c in range(a + 1):
            for j in range(levels):
                d_root[a, c, j] = -u[a, j] * d_u[c, j]
    _solve_transposed(root, d_u)
    for a in range(width):
        for c in range(a + 1):
            for j in range(levels):
                d_root[a, c, j] -= d_u[a, j] * solved[c, j]
        for j in range(levels):
            s = root[a, a, j]
            d_root[a, a, j] -= s * (1.0 + 2.0 * d_drift * drift[a, j] * s * s)

    # Cholesky's steps, backwards. Each entry ends as the derivative in that entry of C Cᵀ.
    for a in range(width - 1, -1, -1):
        for c in range(a, -1, -1):
            share = 0.5 if c == a else 1.0
            for j in range(levels):
                d_root[a, c, j] *= share * root[c, c, j]
            if c < a:
                _subtract_product(d_root[c, c], d_root[a, c], root[a, c])
            for m in range(c):
                _subtract_product(d_root[a, m], d_root[a, c], root[c, m])
                _subtract_product(d_root[c, m], d_root[a, c], root[a, m])
            d_entry = noise * noise * total(d_root[a, c])
            d_Q[a, c] += 0.5 * d_entry
            d_Q[c, a] += 0.5 * d_entry
            d_log_noise += 2.0 * d_entry * Q[a, c]
    return value, d_log_noise


@inline
def _solve(root: Floats, x: Floats) -> None:
    width, levels = x.shape
    for a in range(width):
        for c in range(a):
            for j in range(levels):
                x[a, j] -= root[a, c, j] * x[c, j]
        for j in range(levels):
            x[a, j] *= root[a, a, j]


@inline
def _solve_transposed(root: Floats, x: Floats) -> None:
    width, levels = x.shape
    for a in range(width - 1, -1, -1):
        for c in range(a + 1, width):
            for j in range(levels):
                x[a, j] -= root[c, a, j] * x[c, j]
        for j in range(levels):
            x[a, j] *= root[a, a, j]


@subroutine
def _subtract_product(x: Floats, first: Floats, second: Floats) -> None:
    for j in range(len(x)):
        x[j] -= first[j] * second[j]
