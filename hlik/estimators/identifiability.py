"""Whether the data can identify every variance and covariance.

The variance parameters act through Var(Zu) = Σ θₘVₘ, and only on what the fixed terms leave: MVₘM, with M the
projection off the columns of X. They are identified just when those matrices are linearly independent. A Gaussian
residual is one more of them. So is the identity for a 0/1 outcome, whose mean fixes its variance.

The matrices are compared through their products with a few fixed random vectors. Independence on some of the rows
carries over to all, so a large model is cleared on a sample.
"""

from functools import cache

import numpy as np

from hlik import covariance
from hlik.arrays import Floats, Integers
from hlik.core import heuristics, tolerances
from hlik.core.block import Block, entry, width
from hlik.core.cholesky import factorize
from hlik.core.compiler import kernel, subroutine
from hlik.core.data import Response
from hlik.core.layout import Layout
from hlik.core.rowops import add_scaled, dot, scale
from hlik.errors import InputError
from hlik.estimators.screening import independent_columns
from hlik.families.base import Family
from hlik.terms import Term

LEAST_PROBES = 2


def whitening(term: Term, Z: Floats) -> Floats:
    """The basis that makes a term's columns of Z well scaled. Refuses columns that repeat others."""
    kept, R = independent_columns(Z, np.arange(len(Z)))
    if not kept.all():
        column = term.columns[int(kept.argmin())]
        raise InputError(
            f"The data cannot identify the term {term}: {column} is constant or a linear function of the term's "
            "earlier columns. Take it out of the term."
        )
    return covariance.BY_NAME[term.structure].whitening(R / np.sqrt(len(Z)))


def refuse_unidentified(terms: tuple[Term, ...], layout: Layout, X: Floats, response: Response, family: Family) -> None:
    if not terms:
        return
    components, owners = _components(tuple((term.structure, len(term.columns)) for term in terms))
    has_residual = family.is_linear or (family.takes_trials and response.trials.max() == 1)
    probes, size = max(LEAST_PROBES, *layout.widths), heuristics.IDENTIFYING_ROWS
    while True:
        # The last groups, since those are the largest of their neighbours.
        first = int(layout.starts.searchsorted(np.uint32(max(layout.rows - size, 0)), "right")) - 1
        ((block, rows, _),) = layout.split([first, layout.groups], X)
        residual = np.ones(len(block.X) * has_residual)
        if family.is_linear and response.weights is not None:
            residual = response.weights[rows].min() / response.weights[rows]
        gram = _gram(block, layout.effect_of_level, components, residual, _probes(probes, len(block.X)))
        if _is_clearly_independent(gram, tolerances.SPANNED, tolerances.CONFOUNDED):
            return
        if rows.start == 0:
            break
        size *= heuristics.SAMPLE_GROWTH
    lengths = np.sqrt(gram.diagonal())
    involved = lengths <= tolerances.SPANNED
    if not (spanned := involved[: len(owners)].any()):
        if involved.any():  # only the residual is left without information, which the fit itself reports
            return
        vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))[1]
        involved = np.abs(vectors[:, 0]) > 1e-3
    guilty = [terms[n] for n in dict.fromkeys(owners[involved[: len(owners)]].tolist())]
    raise InputError(_reason(guilty, family, spanned=spanned, with_residual=involved[len(owners) :].any()))


def _reason(terms: list[Term], family: Family, *, spanned: bool, with_residual: bool) -> str:
    first, factors = terms[0], list(dict.fromkeys(term.factor for term in terms))
    listed, plain = " and ".join(map(str, terms)), all(term.Z is None for term in terms)
    if spanned:
        return (
            f"The data cannot identify the term {first}: the fixed terms already fit each level of {first.factor!r} on "
            "its own, so nothing is left for a variance. Drop that term, or the fixed terms that tell its levels apart."
        )
    if with_residual:
        residual = "the residual" if family.is_linear else "the chance in a 0/1 outcome"
        if plain and len(terms) == 1:
            return (
                f"The grouping factor {first.factor!r} has one row in each level, or no more than the fixed terms fit, "
                f"so it is the same as {residual}. Drop the term {first}."
            )
        return (
            f"The data cannot tell {listed} from {residual}: a level of {first.factor!r} has too few rows for so many "
            "effects. Use a simpler term."
        )
    if len(factors) == 1:
        return (
            f"The data cannot identify {listed}: the columns vary too little within the levels of {first.factor!r} to "
            "tell all the variances and correlations apart. A slope needs a covariate that varies within levels."
        )
    names = " and ".join(map(repr, factors))
    if plain and len(factors) == 2:
        return (
            f"The grouping factors {names} group the rows in the same way, once the fixed terms are allowed for, so "
            "their variances cannot be told apart. Drop one of them."
        )
    return f"The data cannot tell the variances of {listed} apart, since they can act alike. Drop or simplify one."


@cache
def _components(structures: tuple[tuple[str, int], ...]) -> tuple[Floats, Integers]:
    """Each parameter's matrix over all effects, and the number of its term."""
    effects, matrices, first = sum(k for _, k in structures), [], 0
    owners: list[int] = []
    for n, (name, k) in enumerate(structures):
        own = covariance.BY_NAME[name].components(k)
        matrices.append(np.pad(own, [(0, 0), *[(first, effects - first - k)] * 2]))
        owners, first = owners + [n] * len(own), first + k
    return np.concatenate(matrices), np.array(owners)


def _probes(count: int, rows: int) -> Floats:
    numbers = _first_numbers() if count * rows <= len(_first_numbers()) else _numbers(count * rows)
    return numbers[: count * rows].reshape(count, rows).copy()


@cache
def _first_numbers() -> Floats:
    return _numbers(8 * heuristics.IDENTIFYING_ROWS)


def _numbers(count: int) -> Floats:
    """Uniform with unit variance, from the SplitMix64 hash, so that a fit need not import NumPy's generators."""
    z = np.arange(1, count + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (z / 2.0**64 - 0.5) * 12**0.5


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
def _gram(block: Block, effect_of_level: Integers, components: Floats, residual: Floats, probes: Floats) -> Floats:
    """The mean inner products of MVₘMξ over the probes ξ and the rows. The residual, if there is one, comes last."""
    starts, _, _, levels, _, Z_group, Z_level, X = block
    k, rows, count, effects = width(Z_group), len(X), len(components) + (len(residual) > 0), components.shape[1]
    (basis, rank), gram = _orthonormal_basis(X), np.zeros((count, count))
    Z, sums, products = np.empty((effects, rows)), np.empty((effects, rows)), np.empty((count, rows))
    for n in range(len(probes)):
        _project(probes, n, basis, rank)
        for c in range(k):  # each row gets its label's entry of Zᵀξ
            for j in range(len(starts) - 1):
                total = 0.0
                for i in range(starts[j], starts[j + 1]):
                    Z[c, i] = entry(Z_group, i, c)
                    total += Z[c, i] * probes[n, i]
                for i in range(starts[j], starts[j + 1]):
                    sums[c, i] = total
        by_level = np.zeros(len(effect_of_level))
        for f in range(levels.shape[1]):
            for i in range(rows):
                Z[k + f, i] = entry(Z_level, i, f)
                by_level[levels[i, f]] += Z[k + f, i] * probes[n, i]
            for i in range(rows):
                sums[k + f, i] = by_level[levels[i, f]]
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
def _is_clearly_independent(gram: Floats, least_length: float, least_share: float) -> bool:
    L = np.zeros(gram.shape)
    factorize(gram, L)
    for m in range(len(gram)):  # noqa: SIM110
        if not (gram[m, m] > least_length**2 and L[m, m] ** 2 > least_share * gram[m, m]):
            return False
    return True
