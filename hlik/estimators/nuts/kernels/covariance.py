"""The covariance of all the effects, Σ = LLᵀ, from their SDs and partial correlations; and its adjoint.

Row a of L is σₐ times a unit vector, whose entry c is ρ[a, c] times the length that the earlier entries have left.
"""

import numpy as np

from hlik.arrays import Floats
from hlik.jit.compiler import kernel

ROOT, INVERSE_ROOT, PRECISION = range(3)


@kernel
def covariance_of(sd: Floats, partial: Floats, lkj: Floats) -> Floats:
    """L, L⁻¹ and Q = Σ⁻¹. `partial` holds atanh ρ for each nonzero entry of `lkj`, row by row."""
    size, used = len(lkj), 0
    matrices = np.zeros((3, size, size))
    for a in range(size):
        left = sd[a]
        for c in range(a):
            if lkj[a, c] > 0:
                matrices[ROOT, a, c] = left * np.tanh(partial[used])
                left /= np.cosh(partial[used])
                used += 1
        matrices[ROOT, a, a], matrices[INVERSE_ROOT, a, a] = left, 1.0 / left
        for c in range(a):
            for m in range(c, a):
                matrices[INVERSE_ROOT, a, c] -= matrices[ROOT, a, m] * matrices[INVERSE_ROOT, m, c] / left
        for c in range(a + 1):
            for m in range(a + 1):
                matrices[PRECISION, c, m] += matrices[INVERSE_ROOT, a, c] * matrices[INVERSE_ROOT, a, m]
    return matrices


@kernel
def reverse_covariance(
    matrices: Floats, partial: Floats, lkj: Floats, levels: Floats, d_Q: Floats, d_log_sd: Floats, d_partial: Floats
) -> float:
    """Returns the LKJ prior with its Jacobian, plus −Σ levelsₐ log Lₐₐ, which normalizes the effects' prior.

    Adds the derivatives of that, and of a function whose derivative in Q is the symmetric `d_Q`.
    """
    size, used, total = len(lkj), 0, 0.0
    product, d_root = np.zeros(size), np.zeros(size)
    for a in range(size):
        # Row a of −2 Q d_Q L⁻ᵀ.
        for c in range(size):
            product[c] = 0.0
            for m in range(size):
                product[c] += matrices[PRECISION, a, m] * d_Q[m, c]
        for c in range(a + 1):
            d_root[c] = 0.0
            for m in range(c + 1):
                d_root[c] -= 2.0 * product[m] * matrices[INVERSE_ROOT, c, m]
        total -= levels[a] * np.log(matrices[ROOT, a, a])
        d_root[a] -= levels[a] / matrices[ROOT, a, a]

        for c in range(a):
            used += lkj[a, c] > 0
        left, place = matrices[ROOT, a, a], used
        d_log_left = d_root[a] * left
        for c in range(a - 1, -1, -1):
            if lkj[a, c] > 0:
                place -= 1
                rho, cosh = np.tanh(partial[place]), np.cosh(partial[place])
                total -= 2.0 * lkj[a, c] * np.log(cosh)
                d_partial[place] += d_root[c] * left / cosh - rho * (d_log_left + 2.0 * lkj[a, c])
                d_log_left += d_root[c] * matrices[ROOT, a, c]
                left *= cosh
        d_log_sd[a] += d_log_left
    return total
