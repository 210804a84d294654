"""Dense algebra: the Cholesky factorization of the small block, and products of tall, thin matrices."""

import numpy as np
from scipy.linalg import lapack

from hlik.core.simd import kernel
from hlik.model import Floats

# Up to this many multiplications OpenBLAS works in place. Above it, it first copies the operands, which for a thin
# matrix costs as much as the product.
SMALL_PRODUCT = 1_000_000


class NumericalFailure(ArithmeticError):
    """A criterion cannot be evaluated at this point. A line search answers by stepping back."""


class Cholesky:
    """S = LLᵀ, from the lower triangle of S, which is overwritten. S may be empty."""

    def __init__(self, S: Floats) -> None:
        # LAPACK reads the transposed view in place, and sees our lower triangle as its upper one.
        self._factor, failed = lapack.dpotrf(S.T, 0, 0, 1)  # upper; leave the other triangle; overwrite
        self._inverse: Floats | None = None
        self.log_determinant = np.nan if failed else 2.0 * _log_diagonal(self._factor.T)
        if not abs(self.log_determinant) < np.inf:
            raise NumericalFailure("a matrix that must be positive definite is not")

    def solve(self, b: Floats) -> Floats:
        return lapack.dpotrs(self._factor, b)[0] if b.size else b.copy()

    @property
    def inverse(self) -> Floats:
        if self._inverse is None:
            self._inverse = lapack.dpotri(self._factor)[0].T if self._factor.size else np.zeros((0, 0))
            _mirror(self._inverse)
        return self._inverse


def widen(X: Floats) -> Floats:
    """A block of the design in double precision. A huge design is stored in single; arithmetic never is."""
    return X.astype(np.float64, copy=False)


@kernel
def add_cross_product(A: Floats, B: Floats, out: Floats) -> None:
    """out += AᵀB"""
    rows, part = _tile_rows(A), np.empty_like(out)
    for first in range(0, len(A), rows):
        np.dot(A[first : first + rows].T, B[first : first + rows], part)
        for a in range(len(out)):
            for b in range(len(out)):
                out[a, b] += part[a, b]


@kernel
def product(A: Floats, B: Floats) -> Floats:
    """AB"""
    rows, out = _tile_rows(A), np.empty((len(A), B.shape[1]))
    for first in range(0, len(A), rows):
        np.dot(A[first : first + rows], B, out[first : first + rows])
    return out


@kernel
def _tile_rows(A: Floats) -> int:
    rows = SMALL_PRODUCT // A.shape[1] ** 2
    return rows if rows >= 256 else len(A) + 1


@kernel
def _log_diagonal(A: Floats) -> float:
    total = 0.0
    for a in range(len(A)):
        total += np.log(A[a, a])
    return total


@kernel
def _mirror(A: Floats) -> None:
    """Copy the lower triangle to the upper."""
    for a in range(len(A)):
        for b in range(a):
            A[b, a] = A[a, b]
