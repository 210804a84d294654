"""The derivatives of Σ = L diag(variances) Lᵀ, for `unstructured`. In NumPy they would cost as much as a small pass."""

import numpy as np

from hlik.arrays import Floats
from hlik.jit.compiler import kernel, subroutine


@subroutine
def _inverse(theta: Floats, k: int) -> Floats:
    """L⁻¹"""
    inverse, n = np.zeros((k, k)), k
    for a in range(k):
        inverse[a, a] = 1.0
        for b in range(a):
            for c in range(b + 1):
                inverse[a, c] -= theta[n] * inverse[b, c]
            n += 1
    return inverse


@kernel
def adjoint(theta: Floats, variances: Floats, noise: Floats, G: Floats) -> Floats:
    """Along the axes, a change dL adds E·diag(variances) and its transpose, with E = L⁻¹dL."""
    k = n = len(variances)
    inverse, gradient = _inverse(theta, k), np.zeros(len(theta))
    for a in range(k):
        gradient[a] = G[a, a] * (variances[a] + noise[a])
        for b in range(a):
            for c in range(a, k):
                gradient[n] += 2.0 * variances[b] * inverse[c, a] * G[c, b]
            n += 1
    return gradient


@kernel
def derivatives(theta: Floats, variances: Floats, noise: Floats, G: Floats) -> tuple[Floats, Floats]:
    """As `Structure.derivatives`."""
    k, count = len(variances), len(theta)
    inverse, first, second = _inverse(theta, k), np.zeros((count, k, k)), np.zeros((count, count))
    for a in range(k):
        first[a, a, a] = variances[a] + noise[a]
        second[a, a] = G[a, a] * first[a, a, a]
        for b in range(a):
            n = k + a * (a - 1) // 2 + b
            for c in range(a, k):
                first[n, c, b] = first[n, b, c] = variances[b] * inverse[c, a]
                second[n, b] += 2.0 * first[b, b, b] * inverse[c, a] * G[c, b]
                for e in range(b + 1, k):
                    for d in range(e, k):
                        second[n, k + e * (e - 1) // 2 + b] += (
                            2 * variances[b] * inverse[c, a] * G[c, d] * inverse[d, e]
                        )
            second[b, n] = second[n, b]
    return first, second
