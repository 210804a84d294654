"""Preconditioned conjugate gradients for several right-hand sides at once, and the Lanczos quadrature that they give.

Each column has its own recurrence. They share the products with the matrix, whose cost is in finding its entries, and
a column stops when it has converged. So a column's answer does not depend on the others.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats
from hlik.jit.cholesky import NumericalFailure
from hlik.jit.compiler import kernel
from hlik.jit.rowops import add_product, add_scaled, multiply

MAX_ITERATIONS = 2000
CACHE_LINE = 64  # bytes


class Run(NamedTuple):
    """A solution, with the recurrence's coefficients by iteration and column. `steps` is zero once a column is done."""

    x: Floats
    steps: Floats  # α
    carries: Floats  # β

    def tridiagonal(self, column: int) -> Floats:
        """Lanczos's matrix T for M⁻¹S, from this column's right-hand side."""
        steps = np.trim_zeros(self.steps[:, column], "b")
        carries = self.carries[: len(steps) - 1, column]
        beside = np.diag(np.sqrt(carries) / steps[:-1], 1)
        return np.diag(1.0 / steps + np.append(0.0, carries / steps[:-1])) + beside + beside.T


def conjugate_gradients(
    times_S: Callable[[Floats], Floats], precondition: Callable[[Floats], Floats], b: Floats, tolerance: float
) -> Run:
    """Solve Sx = b for each column, given products with S and with M⁻¹, where M is near S.

    `tolerance` is for the residual, relative to the right-hand side, in the norm of M⁻¹.
    """
    x, residual, direction = np.zeros(b.shape), b.copy(), aligned_zeros(*b.shape)
    direction[:] = precondition(residual)
    size = _column_dots(residual, direction)
    enough = tolerance**2 * size
    steps: list[Floats] = []
    carries: list[Floats] = []
    if not np.isfinite(size).all():
        raise NumericalFailure("the likelihood is not finite")
    while (active := size > enough).any():
        product = times_S(direction)
        curvature = _column_dots(direction, product)
        if not (curvature[active] > 0).all():
            raise NumericalFailure("a matrix that must be positive definite is not")
        if len(steps) == MAX_ITERATIONS:
            raise NumericalFailure("conjugate gradients did not converge")
        steps.append(np.divide(size, curvature, out=np.zeros(size.shape), where=active))
        _advance(x, residual, direction, product, steps[-1])
        smoothed = precondition(residual)
        previous, size = size, _column_dots(residual, smoothed)
        carries.append(np.divide(size, previous, out=np.zeros(size.shape), where=active))
        _next_direction(direction, smoothed, carries[-1])
    return Run(x, *(np.reshape(numbers, (len(steps), b.shape[1])) for numbers in (steps, carries)))


def mean_logarithm(tridiagonal: Floats) -> float:
    """e₁ᵀ log(T) e₁, which is Gauss's rule for ξᵀ log(L⁻¹SL⁻ᵀ) ξ / ξᵀξ if M = LLᵀ and the right-hand side was Lξ."""
    nodes, vectors = np.linalg.eigh(tridiagonal)
    return float(vectors[0] ** 2 @ np.log(nodes))


def aligned_zeros(rows: int, columns: int) -> Floats:
    """A matrix that begins on a cache line, so that a row of eight numbers is fetched at once."""
    space = np.zeros(rows * columns + CACHE_LINE // 8)
    first = -space.ctypes.data % CACHE_LINE // 8
    return space[first : first + rows * columns].reshape(rows, columns)


@kernel
def _column_dots(A: Floats, B: Floats) -> Floats:
    dots = np.zeros((1, A.shape[1]))
    for i in range(len(A)):
        add_product(dots, 0, A, i, B, i)
    return dots


@kernel
def _advance(x: Floats, residual: Floats, direction: Floats, product: Floats, step: Floats) -> None:
    back = np.zeros(step.shape)
    add_scaled(back, 0, -1.0, step, 0)
    for i in range(len(x)):
        add_product(x, i, step, 0, direction, i)
        add_product(residual, i, back, 0, product, i)


@kernel
def _next_direction(direction: Floats, smoothed: Floats, carry: Floats) -> None:
    for i in range(len(direction)):
        multiply(direction, i, carry, 0, direction, i)
        add_scaled(direction, i, 1.0, smoothed, i)
