"""The compiled loops of the GLM and of the test of identifiability."""

import numpy as np

from hlik.arrays import Floats, Integers
from hlik.core.design.block import Block, entry, width
from hlik.families.derivatives import LOGLIK
from hlik.jit.cholesky import factorize
from hlik.jit.compiler import kernel, subroutine
from hlik.jit.products import add_gram, add_weighted_rows
from hlik.jit.rowops import add_scaled, dot, scale
from hlik.jit.simd import inner, total


@kernel
def loglik(derivatives: Floats, share: Floats) -> float:
    """Minus infinity if any term is not finite."""
    value = inner(derivatives[LOGLIK], share)
    return value if abs(value + total(derivatives.reshape(derivatives.size))) < np.inf else -np.inf


@kernel
def quadratic_model(X: Floats, share: Floats, W: Floats, score: Floats) -> tuple[Floats, Floats]:
    """With |W|, and a trace of a ridge for the directions in which separation has left no curvature."""
    p = X.shape[1]
    information, gradient = np.zeros((p, p)), np.zeros(p)
    row_information, row_score = np.empty(len(X)), np.empty(len(X))
    for i in range(len(X)):
        row_information[i], row_score[i] = share[i] * abs(W[i]), share[i] * score[i]
    add_gram(X, row_information, information)
    add_weighted_rows(X, row_score, gradient)
    ridge = 1e-300
    for a in range(p):
        ridge += 1e-14 * information[a, a]
    for a in range(p):
        information[a, a] += ridge
    return information, gradient


@subroutine
def _project(vectors: Floats, n: int, basis: Floats, rank: int) -> None:
    """Take the first rows of an orthonormal basis out of vector n."""
    for a in range(rank):
        add_scaled(vectors, n, -dot(vectors, n, basis, a), basis, a)


@subroutine
def _orthonormal_basis(X: Floats) -> tuple[Floats, int]:
    """By the Gram-Schmidt method, applied twice. The basis is in rows."""
    basis, rank = np.empty((X.shape[1], len(X))), 0
    for a in range(X.shape[1]):
        for i in range(len(X)):
            basis[rank, i] = X[i, a]
        before = dot(basis, rank, basis, rank)
        _project(basis, rank, basis, rank)
        _project(basis, rank, basis, rank)
        after = dot(basis, rank, basis, rank)
        if after > 1e-24 * before:
            scale(basis, rank, after**-0.5, basis, rank)
            rank += 1
    return basis, rank


@kernel
def component_gram(
    block: Block, effect_of_column: Integers, components: Floats, residual: Floats, probes: Floats
) -> Floats:
    """The mean inner products of MVₘMξ over the probes ξ and the rows. The residual, if there is one, comes last."""
    starts, _, _, columns, _, Z_group, Z_other, X = block
    k, rows, count, effects = width(Z_group), len(X), len(components) + (len(residual) > 0), components.shape[1]
    (basis, rank), gram = _orthonormal_basis(X), np.zeros((count, count))
    Z, sums, products = np.empty((effects, rows)), np.empty((effects, rows)), np.empty((count, rows))
    for n in range(len(probes)):
        _project(probes, n, basis, rank)
        for c in range(k):  # each row gets its level's entry of Zᵀξ
            for j in range(len(starts) - 1):
                total = 0.0
                for i in range(starts[j], starts[j + 1]):
                    Z[c, i] = entry(Z_group, i, c)
                    total += Z[c, i] * probes[n, i]
                for i in range(starts[j], starts[j + 1]):
                    sums[c, i] = total
        by_column = np.zeros(len(effect_of_column))
        for f in range(columns.shape[1]):
            for i in range(rows):
                Z[k + f, i] = entry(Z_other, i, f)
                by_column[columns[i, f]] += Z[k + f, i] * probes[n, i]
            for i in range(rows):
                sums[k + f, i] = by_column[columns[i, f]]
        for m in range(count):
            for i in range(rows):
                products[m, i] = residual[i] * probes[n, i] if m == len(components) else 0.0
            for a in range(effects if m < len(components) else 0):
                for b in range(effects):
                    for i in range(rows if components[m, a, b] else 0):
                        products[m, i] += components[m, a, b] * Z[a, i] * sums[b, i]
            _project(products, m, basis, rank)
            for other in range(m + 1):
                gram[m, other] += dot(products, m, products, other) / probes.size
                gram[other, m] = gram[m, other]
    return gram


@kernel
def is_clearly_independent(gram: Floats, least_length: float, least_share: float) -> bool:
    L = np.zeros(gram.shape)
    factorize(gram, L)
    for m in range(len(gram)):  # noqa: SIM110
        if not (gram[m, m] > least_length**2 and L[m, m] ** 2 > least_share * gram[m, m]):
            return False
    return True
