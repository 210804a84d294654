"""The Cholesky factorization of a dense matrix."""

from typing import Any

import numpy as np

from hlik.arrays import Floats
from hlik.jit.blas import one_blas_thread
from hlik.jit.compiler import kernel
from hlik.jit.products import add_cross_product, add_symmetric, padded
from hlik.jit.rowops import add_scaled, combine, dot, scale, sum_rows

# Up to this size plain loops serve, since importing LAPACK takes longer than many small fits.
LARGEST_SMALL = 96


class NumericalFailure(ArithmeticError):
    """An objective cannot be evaluated at this point. A line search answers by stepping back."""


class Cholesky:
    """S = LLᵀ, from the lower triangle of S, which may be overwritten. S may be empty."""

    def __init__(self, S: Floats) -> None:
        self._inverse = None if len(S) else S
        if len(S) <= LARGEST_SMALL:
            self.lower = np.zeros(S.shape)
            self.log_determinant = factorize(S, self.lower) if len(S) else 0.0
        else:
            # LAPACK reads the transposed view in place, and sees our lower triangle as its upper one.
            upper, failed = _lapack("dpotrf", S.T, overwrite_a=True)
            self.lower = upper.T
            self.log_determinant = np.nan if failed else 2.0 * np.log(upper.diagonal()).sum()
        if not abs(self.log_determinant) < np.inf:
            raise NumericalFailure("a matrix that must be positive definite is not")

    def solve(self, b: Floats) -> Floats:
        """S⁻¹b, for a vector or a C-ordered matrix of columns."""
        if not b.size:
            return b
        if b.ndim == 1:
            return substitute(self.lower, b)
        if len(b) <= LARGEST_SMALL:
            return _substitute_columns(self.lower, b)
        return np.ascontiguousarray(_lapack("dpotrs", self.lower.T, b)[0])

    @property
    def inverse(self) -> Floats:
        if self._inverse is None:
            if len(self.lower) <= LARGEST_SMALL:
                self._inverse = invert(self.lower)
            else:
                self._inverse = _lapack("dpotri", self.lower.T)[0].T
                _mirror(self._inverse)
        return self._inverse


def _lapack(routine: str, *matrices: Floats, **options: bool) -> Any:
    from scipy.linalg import lapack

    with one_blas_thread():
        return getattr(lapack, routine)(*matrices, **options)


@kernel
def factorize(S: Floats, L: Floats) -> float:
    """Write the factor into L, which must be zero, and return log det S. That is not finite if S has no factor."""
    log_determinant = 0.0
    for b in range(len(S)):
        pivot = S[b, b] - dot(L, b, L, b)
        reciprocal = 1.0 / np.sqrt(pivot)
        for a in range(b + 1, len(S)):
            L[a, b] = (S[a, b] - dot(L, a, L, b)) * reciprocal
        L[b, b] = np.sqrt(pivot)
        log_determinant += np.log(pivot)
    return log_determinant


@kernel
def substitute(L: Floats, b: Floats) -> Floats:
    """(LLᵀ)⁻¹b"""
    half, x = np.zeros((1, len(L))), np.empty(len(L))
    for a in range(len(L)):
        half[0, a] = (b[a] - dot(L, a, half, 0)) / L[a, a]
    for a in range(len(L) - 1, -1, -1):
        x[a] = half[0, a] / L[a, a]
        add_scaled(half, 0, -x[a], L, a)
    return x


@kernel
def _substitute_columns(L: Floats, B: Floats) -> Floats:
    X, known = B.copy(), np.empty((1, B.shape[1]))
    for a in range(len(L)):
        sum_rows(known, 0, 1.0, X, 0, a, L[a])
        combine(X, a, 1.0 / L[a, a], X, a, -1.0 / L[a, a], known, 0)
    for a in range(len(L) - 1, -1, -1):
        scale(X, a, 1.0 / L[a, a], X, a)
        for b in range(a):
            add_scaled(X, b, -L[a, b], X, a)
    return X


@kernel
def invert(L: Floats) -> Floats:
    """(LLᵀ)⁻¹ = MᵀM, with M = L⁻¹."""
    size = len(L)
    M, copy, lower, inverse = np.zeros(L.shape), padded(size, size), padded(size, size), np.zeros(L.shape)
    for a in range(size):
        sum_rows(M, a, -1.0 / L[a, a], M, 0, a, L[a])
        M[a, a] = 1.0 / L[a, a]
        scale(copy, a, 1.0, M, a)
    add_cross_product(M, 0, copy, size, lower)
    add_symmetric(lower, inverse)
    return inverse


@kernel
def _mirror(A: Floats) -> None:
    """Copy the lower triangle to the upper."""
    for a in range(len(A)):
        for b in range(a):
            A[b, a] = A[a, b]
