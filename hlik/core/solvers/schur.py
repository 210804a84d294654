"""The Schur complement in the coefficients and the levels, with the levels eliminated in their turn.

With the blocks S_coef, S_mixed and S_levels, and B = S_levels⁻¹S_mixed, the coefficients' covariance is the inverse of
S_coef − S_mixedᵀB. If that is R₀R₀ᵀ, then S⁻¹ is P = S_levels⁻¹ in the levels' block, plus RRᵀ with R = (R₀; −BR₀).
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

    def __init__(self, levels: Factorization, S_coef: Floats, S_mixed: Floats) -> None:
        self.levels, self.columns = levels, len(S_coef)
        if self.columns:
            self.B = levels.solve(S_mixed)
            self.coef = Cholesky(reduce(S_coef, S_mixed, self.B))

    def solve(self, rhs: Floats) -> Floats:
        if not self.columns:
            return self.levels.solve(rhs)
        return _finish_solve(self.coef.lower, self.B, rhs, self.levels.solve(rhs[self.columns :]))

    @property
    def coef_covariance(self) -> Floats:
        return self.coef.inverse if self.columns else np.empty((0, 0))

    def batches(self) -> Iterator["Schur"]:
        """As `Factorization.batches`."""
        for levels in self.levels.batches():
            batch = copy(self)
            batch.levels = levels
            yield batch

    def root(self, pairs: tuple[Integers, Integers], of_pairs: Floats) -> Floats:
        """R, padded. Adds the entries of RRᵀ for these pairs of levels to `of_pairs`."""
        return _root(Cholesky(self.coef.inverse.copy()).lower, self.B, *pairs, of_pairs)


@kernel
def reduce(S_coef: Floats, S_mixed: Floats, B: Floats) -> Floats:
    """S_coef − S_mixedᵀB, from the lower triangle of S_coef."""
    columns = len(S_coef)
    negated, total, reduced = padded(len(B), columns), S_coef.copy(), np.empty((columns, columns))
    for level in range(len(B)):
        scale(negated, level, -1.0, B, level)
    add_cross_product(S_mixed, 0, negated, len(B), total)
    for a in range(columns):
        for b in range(a + 1):
            reduced[a, b] = reduced[b, a] = total[a, b]
    return reduced


@kernel
def _finish_solve(L: Floats, B: Floats, rhs: Floats, of_levels: Floats) -> Floats:
    columns = len(L)
    x, reduced = np.empty(len(rhs)), np.zeros(columns)
    add_weighted_rows(B, rhs[columns:], reduced)
    for a in range(columns):
        reduced[a] = rhs[a] - reduced[a]
    coef = substitute(L, reduced).reshape(1, columns)
    for a in range(columns):
        x[a] = coef[0, a]
    for level in range(len(B)):
        x[columns + level] = of_levels[level] - dot(B, level, coef, 0)
    return x


@kernel
def _root(R0: Floats, B: Floats, rows: Integers, columns: Integers, of_pairs: Floats) -> Floats:
    count = len(R0)
    R, negated = padded(count + len(B), count), padded(count, count)
    for a in range(count):
        scale(R, a, 1.0, R0, a)
        add_scaled(negated, a, -1.0, R0, a)
    add_triangular_product(B, 0, len(B), negated, R[count:])
    for n in range(len(rows)):
        of_pairs[n] += dot(R, count + rows[n], R, count + columns[n])
    return R
