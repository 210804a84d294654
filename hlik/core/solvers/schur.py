"""The Schur complement in the coefficients and the columns, with the columns eliminated in their turn.

With the blocks S_coef, S_mixed and S_columns, and B = S_columns⁻¹S_mixed, the coefficients' covariance is the inverse
of S_coef − S_mixedᵀB. If that is R₀R₀ᵀ, then S⁻¹ is P = S_columns⁻¹ in the columns' block, plus RRᵀ with
R = (R₀; −BR₀).
"""

from collections.abc import Iterator
from copy import copy

import numpy as np

from hlik.arrays import Floats, Integers
from hlik.core.solvers.base import Factorization
from hlik.jit.cholesky import Cholesky, substitute
from hlik.jit.compiler import kernel
from hlik.jit.products import add_cross_product, add_triangular_product, add_weighted_rows, padded
from hlik.jit.rowops import add_scaled, dot, scale


class Schur:
    """S, factorized. `S_coef` is a padded lower triangle, and may have no rows."""

    def __init__(self, columns: Factorization, S_coef: Floats, S_mixed: Floats) -> None:
        self.columns, self.coef_count = columns, len(S_coef)
        if self.coef_count:
            self.B = columns.solve(S_mixed)
            self.coef = Cholesky(reduce(S_coef, S_mixed, self.B))

    def solve(self, rhs: Floats) -> Floats:
        if not self.coef_count:
            return self.columns.solve(rhs)
        return _finish_solve(self.coef.lower, self.B, rhs, self.columns.solve(rhs[self.coef_count :]))

    @property
    def coef_covariance(self) -> Floats:
        return self.coef.inverse if self.coef_count else np.empty((0, 0))

    def batches(self) -> Iterator["Schur"]:
        """As `Factorization.batches`."""
        for columns in self.columns.batches():
            batch = copy(self)
            batch.columns = columns
            yield batch

    def root(self, pairs: tuple[Integers, Integers], of_pairs: Floats) -> Floats:
        """R, padded. Adds the entries of RRᵀ for these pairs of columns to `of_pairs`."""
        return _root(Cholesky(self.coef.inverse.copy()).lower, self.B, *pairs, of_pairs)


@kernel
def reduce(S_coef: Floats, S_mixed: Floats, B: Floats) -> Floats:
    """S_coef − S_mixedᵀB, from the lower triangle of S_coef."""
    p = len(S_coef)
    negated, total, reduced = padded(len(B), p), S_coef.copy(), np.empty((p, p))
    for column in range(len(B)):
        scale(negated, column, -1.0, B, column)
    add_cross_product(S_mixed, 0, negated, len(B), total)
    for a in range(p):
        for b in range(a + 1):
            reduced[a, b] = reduced[b, a] = total[a, b]
    return reduced


@kernel
def _finish_solve(L: Floats, B: Floats, rhs: Floats, of_columns: Floats) -> Floats:
    p = len(L)
    x, reduced = np.empty(len(rhs)), np.zeros(p)
    add_weighted_rows(B, rhs[p:], reduced)
    for a in range(p):
        reduced[a] = rhs[a] - reduced[a]
    coef = substitute(L, reduced).reshape(1, p)
    for a in range(p):
        x[a] = coef[0, a]
    for column in range(len(B)):
        x[p + column] = of_columns[column] - dot(B, column, coef, 0)
    return x


@kernel
def _root(R0: Floats, B: Floats, high: Integers, low: Integers, of_pairs: Floats) -> Floats:
    count = len(R0)
    R, negated = padded(count + len(B), count), padded(count, count)
    for a in range(count):
        scale(R, a, 1.0, R0, a)
        add_scaled(negated, a, -1.0, R0, a)
    add_triangular_product(B, 0, len(B), negated, R[count:])
    for n in range(len(high)):
        of_pairs[n] += dot(R, count + high[n], R, count + low[n])
    return R
