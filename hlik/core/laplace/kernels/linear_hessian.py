"""The sums for the Hessian of the Gaussian likelihood. `laplace/linear_hessian.py` has the formula and the notation."""

from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats, Integers
from hlik.core.design.block import Block, ColumnIndex, entry, width
from hlik.core.laplace.kernels.cross_products import Conclusion, Question, Reduced
from hlik.jit.cholesky import factorize
from hlik.jit.compiler import inline, kernel, summing_kernel
from hlik.jit.rowops import add_scaled, dot, scale, sum_rows
from hlik.jit.simd import unsigned


class LinearHessian(NamedTuple):
    """Along some directions, and last along σ²."""

    information: Floats  # minus the Hessian
    coef_slopes: Floats  # directions × coefficients
    precision_slopes: Floats  # Ṙ, for each direction


class Blocks(NamedTuple):
    """What A and w are made of. The rows of F are in order of their effects."""

    FPF: Floats
    FP: Floats
    P: Floats
    rows: Floats  # (Fⱼ, wⱼ)
    B: Floats


class Sums(NamedTuple):
    E: Floats  # as from `changes`
    terms: Floats  # tr(EAE′(wwᵀ − ½A)), as a matrix between the entries of E and those of E′
    R_dot: Floats
    L: Floats  # R = LLᵀ
    root: Floats  # of Ω
    rows: int


class GroupTerms(NamedTuple):
    """Where `add_groups` adds."""

    own: Floats  # Σⱼ aⱼ ⊗ (wⱼwⱼᵀ − ½aⱼ + FⱼPFⱼᵀ)
    rows: Floats  # (Fⱼ, wⱼ) of each group, or the lower triangle of their cross-product; empty if there is no column
    first_row: int  # of this block in `rows`, or −1 for the cross-product


@kernel
def root_of_omega(e: Floats, inverse: Floats, question: Question) -> Floats:
    """Rows whose cross-product is Ω."""
    p = len(inverse) * question.over_coef
    root, lower = np.zeros((1 + p, len(e))), np.zeros((p, p))
    if p:
        factorize(inverse, lower)
    for a in range(len(e)):
        root[0, a] = e[a] / question.sd
        for b in range(p if a < p else 0):
            root[1 + b, a] = lower[a, b]
    return root


@kernel
def add_groups(block: Block, reduced: Reduced, U: Floats, V: Floats, tau: Floats, root: Floats, to: GroupTerms) -> None:
    if width(reduced.M) == 2:  # as in `cross_products`
        _add_groups(np.int64(2), block, reduced, U, V, tau, root, to)
    else:
        _add_groups(width(reduced.M), block, reduced, U, V, tau, root, to)


@inline
def _add_groups(
    k: int, block: Block, reduced: Reduced, U: Floats, V: Floats, tau: Floats, root: Floats, to: GroupTerms
) -> None:
    touch_starts, touched, (D, M, _, C), (own, rows, first_row) = block.touch_starts, block.touched, reduced, to
    rank = len(root)
    columns = (rows.shape[1] - k * rank) // k
    w, a, other = np.empty((k, rank)), np.empty(k * k), np.empty((1, k * k))
    places, values = np.empty(rows.shape[1], dtype=np.int64), np.empty(rows.shape[1])
    for j in range(len(touch_starts) - 1):
        for b in range(k):
            for r in range(rank):
                w[b, r] = tau[b] * dot(U, j * k + b, root, r)
            for c in range(b + 1):
                alone = 0.0  # the groups' covariance if the columns were known
                for e in range(b, k):
                    alone += entry(M, j * k + e, b) * entry(M, j * k + e, c) / D[j * k + e]
                a[b * k + c] = a[c * k + b] = tau[b] * ((b == c) - tau[c] * alone)
                value = tau[b] * tau[c] * (V[j * k + b, c] - alone) - 0.5 * a[b * k + c]
                other[0, b * k + c] = other[0, c * k + b] = value + dot(w, b, w, c)
        for pair in range(k * k):
            add_scaled(own, pair, a[pair], other, 0)
        if not len(rows):
            continue
        count = 0
        for b in range(k):
            for s in range(touch_starts[j], touch_starts[j + 1]):
                value = 0.0
                for e in range(b, k):
                    value += entry(M, j * k + e, b) * C[unsigned(s * k + e)] / D[j * k + e]
                places[count], values[count] = b * columns + touched[s], tau[b] * value
                count += 1
        for b in range(k):
            for r in range(rank):
                places[count], values[count] = k * columns + b * rank + r, w[b, r]
                count += 1
        for m in range(count):
            if first_row >= 0:
                rows[first_row + j, places[m]] = values[m]
            for n in range(m + 1 if first_row < 0 else 0):
                rows[unsigned(places[m]), unsigned(places[n])] += values[m] * values[n]


@kernel
def coupled_terms(blocks: Blocks, root: Floats, tau: Floats, effect_of_column: Integers, widths: Integers) -> Floats:
    """From A without aⱼ, and w. Their rows are put in order of the effects."""
    FPF, FP, P, rows, B = blocks
    k, rank, columns, size = widths[0], len(root), len(P), len(FP) + len(P)
    starts, factor, place = np.zeros(len(tau) + 1, np.int64), np.zeros(len(tau), np.int64), np.empty(columns, np.int64)
    a = 0
    for f in range(len(widths)):
        for _ in range(widths[f]):
            factor[a], starts[a + 1] = f, starts[a] + len(rows) * (f == 0)
            for column in range(columns):
                if effect_of_column[column] == a:
                    place[column] = starts[a + 1]
                    starts[a + 1] += 1
            a += 1
    A, X, w = np.empty((size, size)), np.empty((size, size)), np.empty((rank, size))
    for n in range(len(FP)):
        scale(A, n, -1.0, FPF, n)
        for r in range(rank):
            w[r, n] = rows[n % len(rows), k * columns + n // len(rows) * rank + r]
    for c in range(columns):
        own, prior = unsigned(place[c]), tau[effect_of_column[c]]
        for n in range(len(FP)):
            A[n, own] = A[own, n] = FP[n, c] * prior
        for d in range(columns):
            A[own, unsigned(place[d])] = prior * ((c == d) - P[c, d] * tau[unsigned(effect_of_column[d])])
        for r in range(rank):
            w[r, own] = prior * dot(B, c, root, r)
    for n in range(size):
        scale(X, n, -0.5, A, n)
        for r in range(rank):
            add_scaled(X, n, w[r, n], w, r)
    return _sum_over_levels(A, X, starts, factor)


@summing_kernel
def _sum_over_levels(A: Floats, X: Floats, starts: Integers, factor: Integers) -> Floats:
    """Entry (ab, cd) is Σ A[ia, jc] X[ib, jd] over the levels i and j. Effect a has the rows from starts[a] on."""
    effects = len(factor)
    sums = np.zeros((effects**2, effects**2))
    for ab in range(len(sums)):
        a, b = ab // effects, ab % effects
        for cd in range(len(sums) if factor[a] == factor[b] else 0):
            c, d = cd // effects, cd % effects
            if factor[c] == factor[d] and factor[c] <= factor[a]:
                total, in_A, in_X = 0.0, starts[c], starts[d]
                for i in range(starts[a + 1] - starts[a]):
                    of_A, of_X = unsigned(starts[a] + i), unsigned(starts[b] + i)
                    for j in range(starts[c + 1] - starts[c]):
                        total += A[of_A, unsigned(in_A + j)] * X[of_X, unsigned(in_X + j)]
                sums[ab, cd] = sums[cd, ab] = total
    return sums


@kernel
def changes(directions: Floats, question: Question, UU: Floats, B: Floats, index: ColumnIndex) -> tuple[Floats, Floats]:
    """The directions in units of σ², with Σ itself as one more, and Ṙ for each. A matrix is a row of either."""
    tau, size, (effect_of_column, high, low) = question.tau, B.shape[1], index
    effects, k = len(tau), len(UU) // size
    moments = np.zeros((effects**2 * size, size))  # −τₐτ_b Σ UₐᵀU_b over the levels
    for a in range(k):
        for b in range(k):
            for c in range(size):
                for d in range(size):
                    moments[(a * effects + b) * size + c, d] = -tau[a] * tau[b] * UU[a * size + c, b * size + d]
    for pair in range(len(high)):
        a, b = effect_of_column[high[pair]], effect_of_column[low[pair]]
        for c in range(size):
            add_scaled(moments, (a * effects + b) * size + c, -tau[a] * tau[b] * B[high[pair], c], B, low[pair])
            if a != b:
                add_scaled(moments, (b * effects + a) * size + c, -tau[a] * tau[b] * B[low[pair], c], B, high[pair])
    E, R_dot = np.empty((len(directions) + 1, effects**2)), np.empty((len(directions) + 1, size**2))
    for m in range(len(E)):
        for a in range(effects):
            for b in range(effects):
                E[m, a * effects + b] = (
                    (a == b) / tau[a] if m == len(directions) else directions[m, a, b] / question.sd**2
                )
        sum_rows(R_dot, m, 1.0, moments.reshape(effects**2, size**2), 0, effects**2, E[m])
    return E, R_dot


@kernel
def conclude(sums: Sums, question: Question, found: Conclusion, rate: float, expected: bool) -> LinearHessian:
    E, terms, R_dot, L, root, n = sums
    count, size, p, G, sd = len(E), len(L), len(L) - 1, found.by_covariance.reshape(1, E.shape[1]), question.sd
    by_row, half, pulls = R_dot.reshape(count * size, size), np.empty(E.shape), np.empty((count, size))
    information, coef_slopes, turned = np.empty((count, count)), np.empty((count, p)), np.empty((count * p, p))
    scaling = np.empty(count)  # the information between each direction and all of V
    for m in range(count):
        sum_rows(half, m, 1.0, terms, 0, len(terms), E[m])
        scaling[m] = sd**2 * dot(E, m, G, 0) * (-1.0 if expected else 1.0)
        for r in range(len(root) - 1 if expected else 0, -1, -1):  # which ends with Ṙe/σ in `pulls`
            sum_rows(pulls, m, 1.0, by_row[m * size :], 0, size, root[r])
            scaling[m] -= 0.5 * dot(pulls, m, root, r)
        sum_rows(coef_slopes, m, sd, found.inverse, 0, p, pulls[m])
        for a in range(p if question.over_coef else 0):
            sum_rows(turned, m * p + a, 1.0, found.inverse, 0, p, by_row[m * size + a])
        for other in range(m + 1):
            value = dot(half, m, E, other) - (0.0 if expected else dot(coef_slopes, m, pulls, other) / sd)
            for a in range(p if question.over_coef and not expected else 0):
                for b in range(p):
                    value -= 0.5 * turned[m * p + a, b] * turned[other * p + b, a]
            information[m, other] = information[other, m] = -value if expected else value

    # The last direction changes from Σ to V less Σ.
    last, whole = count - 1, n / 2 if expected else (L[p, p] / sd) ** 2 - (n - question.over_coef * p) / 2
    corner = whole - 2.0 * scaling[last] + information[last, last]
    for m in range(last):
        information[m, last] = information[last, m] = rate * (scaling[m] - information[last, m])
    information[last, last] = rate**2 * corner
    scale(coef_slopes, last, -rate, coef_slopes, last)
    for a in range(size):
        for b in range(size):
            by_row[last * size + a, b] = -rate * (dot(L, a, L, b) + by_row[last * size + a, b])
    return LinearHessian(information, coef_slopes, R_dot.reshape(count, size, size))
