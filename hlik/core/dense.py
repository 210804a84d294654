"""Dense algebra: the Cholesky factorization of the small block, and products of tall, thin matrices."""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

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
        self._factor, failed = lapack.dpotrf(S.T, lower=False, overwrite_a=True)
        self.log_determinant = 2.0 * float(np.log(self._factor.diagonal()).sum())
        if failed or not np.isfinite(self.log_determinant):
            raise NumericalFailure("a matrix that must be positive definite is not")

    def solve(self, b: Floats) -> Floats:
        return lapack.dpotrs(self._factor, b, lower=False)[0] if b.size else b.copy()

    @cached_property
    def inverse(self) -> Floats:
        if not self._factor.size:
            return np.zeros((0, 0))
        triangle = lapack.dpotri(self._factor, lower=False)[0]
        inverse = np.add(triangle, triangle.T, order="C")
        np.fill_diagonal(inverse, triangle.diagonal())
        return inverse


def cross_product(A: Floats, B: Floats) -> Floats:
    """AᵀB for tall, thin matrices."""
    return sum((A[tile].T @ B[tile] for tile in _tiles(A)), np.zeros((A.shape[1], B.shape[1])))


def product(A: Floats, B: Floats) -> Floats:
    """AB for a tall, thin A, in C order."""
    out = np.empty((len(A), B.shape[1]))
    for tile in _tiles(A):
        np.matmul(A[tile], B, out=out[tile])
    return out


def _tiles(A: Floats) -> list[slice]:
    rows = SMALL_PRODUCT // max(A.shape[1], 1) ** 2
    return [slice(first, first + rows) for first in range(0, len(A), rows)] if rows >= 256 else [slice(None)]
