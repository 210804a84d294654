"""Whether the data can identify every variance and covariance.

The variance parameters act through Var(Zu) = Σ θₘVₘ, and only on what the fixed terms leave: MVₘM, with M the
projection off the columns of X. They are identified just when those matrices are linearly independent. A Gaussian
residual is one more of them. So is the identity for a 0/1 outcome, whose mean fixes its variance.

The matrices are compared through their products with a few fixed random vectors. Independence on some of the rows
carries over to all, so a large model is cleared on a sample. That costs the fifth power of a term's width, so a wide
term is first tested by itself, which is cheaper. So is any term once a sample has failed.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats, Integers
from hlik.core import heuristics, tolerances
from hlik.core.design.layout import Layout
from hlik.covariance import Structure
from hlik.covariance.residual import ResidualCovariance
from hlik.errors import InputError
from hlik.estimators.prepare import kernels, unidentified
from hlik.estimators.prepare.screening import independent_columns, plain_triangle
from hlik.model import Model
from hlik.terms import Term, check_size

LEAST_PROBES = 2
WIDE = 8  # effects of a factor
ROUNDING = 1e-13  # of an eigenvalue, as a share of the largest


def whitening(term: Term, Z: Floats) -> Floats:
    """The basis that makes a term's columns of Z well scaled. Refuses columns that repeat others."""
    kind = ResidualCovariance if term.is_residual else term.covariance
    if (R := plain_triangle(Z)) is not None:
        return kind.whitening(R / len(Z) ** 0.5)
    kept, R = independent_columns(Z, np.arange(len(Z)))
    if not kept.all():
        column = term.columns[int(kept.argmin())]
        raise InputError(
            unidentified.repeated_column(term, column, left_out=term.Z is not None and len(term.Z) > len(Z))
        )
    return kind.whitening(R / np.sqrt(len(Z)))


class Residual(NamedTuple):
    """Variation of each row by itself that a random effect could stand in for."""

    name: str
    precisions: Floats | None = None


def residual_of(model: Model, weights: Floats | None) -> Residual | None:
    family, trials = model.distribution, model.trials
    if family.is_linear:
        return None if model.residual_term else Residual(unidentified.RESIDUAL, weights)
    if family.is_ordinal:
        return Residual("the chance in an ordinal outcome")
    return BINARY if family.takes_trials and trials.max() == 1 else None


BINARY = Residual("the chance in a 0/1 outcome")


def refuse_unidentified(terms: tuple[Term, ...], layout: Layout, X: Floats, own: Residual | None) -> None:
    if not terms:
        return
    is_wide = max(layout.widths) >= WIDE
    if is_wide:
        _check_sizes(terms, layout)
        _check_correlations(terms, layout)
    components, owners = _components(tuple((term.covariance, len(term.columns)) for term in terms))
    probes, size = max(LEAST_PROBES, *layout.widths), heuristics.IDENTIFYING_ROWS
    while True:
        # The last groups, since those are the largest of their neighbours.
        first = int(layout.starts.searchsorted(np.uint32(max(layout.rows - size, 0)), "right")) - 1
        ((block, rows, _),) = layout.split([first, layout.groups], X)
        block = block._replace(X=np.ascontiguousarray(block.X))
        residual = np.ones(len(block.X) * (own is not None))
        if own is not None and own.precisions is not None:
            residual = own.precisions[rows].min() / own.precisions[rows]
        gram = kernels.component_gram(
            block, layout.effect_of_column, components, residual, _probes(probes, len(block.X))
        )
        if kernels.is_clearly_independent(gram, tolerances.SPANNED, tolerances.CONFOUNDED):
            return
        if size == heuristics.IDENTIFYING_ROWS and not is_wide:
            _check_correlations(terms, layout)
        if rows.start == 0:
            break
        size *= heuristics.SAMPLE_GROWTH
    spanned = gram.diagonal() <= tolerances.SPANNED**2
    if spanned.any() and not spanned[: len(owners)].any():
        return  # only the residual is left without information, which the fit itself reports
    bare = block._replace(X=np.empty((layout.rows, 0), dtype=X.dtype))
    without_fixed = kernels.component_gram(
        bare, layout.effect_of_column, components, residual[:0], _probes(probes, layout.rows)
    )
    raise InputError(unidentified.reason(terms, owners, gram, without_fixed, own.name if own else ""))


def _check_sizes(terms: tuple[Term, ...], layout: Layout) -> None:
    levels = dict(zip(dict.fromkeys(term.factor for term in terms), layout.levels, strict=True))
    for term in terms:
        check_size(term.factor, len(term.columns), term.structure, levels=levels[term.factor], rows=layout.rows)


def _check_correlations(terms: tuple[Term, ...], layout: Layout) -> None:
    """Refuse an unstructured term that would be unidentified even if it were all of the model."""
    first = 0
    for term in terms:
        own = slice(first, first + len(term.columns))
        first = own.stop
        if not term.covariance.is_free:
            continue
        assert layout.Z_other is not None
        if own.start < (k := layout.widths[0]):
            assert layout.Z_group is not None
            Z = layout.Z_group[:, own]
            codes = np.arange(layout.groups).repeat(np.diff(layout.starts))
        else:
            Z = layout.Z_other[:, own.start - k : own.stop - k]
            codes = np.unique(layout.columns[:, own.start - k], return_inverse=True)[1]
        if not _determines_covariance(Z, codes):
            raise InputError(unidentified.own_columns(term))


def _determines_covariance(Z: Floats, codes: Integers) -> bool:
    """Whether no symmetric C but zero has ZⱼCZⱼᵀ = 0 in every level j.

    With Aⱼ = ZⱼᵀZⱼ, that is whether the quadratic form Σⱼ tr(CAⱼCAⱼ) is positive definite. A level may have any weight.
    """
    a, b = np.tril_indices(Z.shape[1])
    entry_of = np.zeros((Z.shape[1],) * 2, dtype=np.intp)
    entry_of[a, b] = entry_of[b, a] = np.arange(len(a))
    columns = np.ascontiguousarray(Z.T)
    A = np.array([np.bincount(codes, columns[i] * columns[j]) for i, j in zip(a, b, strict=True)], dtype=float)
    A /= A[a == b].sum(axis=0).clip(np.finfo(float).tiny)
    products = A @ A.T
    form = products[entry_of[np.ix_(a, a)], entry_of[np.ix_(b, b)]]
    form += products[entry_of[np.ix_(a, b)], entry_of[np.ix_(b, a)]]
    values = np.linalg.eigvalsh(form)
    return bool(values[0] > ROUNDING * values[-1])


@cache
def _components(structures: tuple[tuple[type[Structure], int], ...]) -> tuple[Floats, Integers]:
    """Each parameter's matrix over all effects, and the number of its term."""
    effects, matrices, first = sum(k for _, k in structures), [], 0
    owners: list[int] = []
    for n, (structure, k) in enumerate(structures):
        own = structure.components(k)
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
