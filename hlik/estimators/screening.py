"""What the data cannot estimate: no events, columns that repeat others, and separation.

Full rank and the absence of separation both carry over from a subset of the rows to the whole. So a large model is
cleared on a sample, and only one that fails there is examined in full.
"""

from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from hlik.core.dense import Cholesky, NumericalFailure
from hlik.errors import InputError, NotEstimableError
from hlik.estimators.pooled import Pooled, Sample, fit_pooled
from hlik.families.base import SCORE, Family
from hlik.model import Floats, Integers, Mask, Model

SAMPLE_ROWS = 4000  # at most, of those with an event, and as many again of those without
SAMPLE_GROWTH = 10
QR_ROWS = 32768
ALIAS_TOLERANCE = 1e-7  # the share of a column's length that earlier columns must leave unexplained, as in R's lm
CLEAR_SHARE = 1e-4  # of its sum of squares: so far above rounding that no QR factorization is needed to tell
PERFECT_FIT = 1e-6  # a row whose score is smaller may be separated
COUNT_FAMILIES = ("poisson", "binomial", "nbinom2")


@dataclass(frozen=True, eq=False)
class Screened:
    """The estimable part of a model. The estimators work with the nearly orthonormal columns X @ basis."""

    basis: Floats  # zero in the rows of columns that were set aside
    log_determinant: float  # of the basis, over the columns that were kept
    sample: Sample  # in that basis
    pooled: Pooled
    aliased: Mask
    separated: Mask
    used: Mask | None  # the rows that are not separated; None for all
    recession: Floats  # a direction that fits the separated rows ever better, and leaves the others alone


def refuse_inestimable(model: Model) -> None:
    if model.family in COUNT_FAMILIES and not model.y.any():
        raise NotEstimableError("There are no events: every outcome is 0, so the rate has no finite estimate.")
    if model.family == "binomial" and np.array_equal(model.y, model.trials):
        raise NotEstimableError(
            "There is nothing but events: every trial is a success, so the odds have no finite estimate."
        )
    if model.family == "gaussian":
        if np.ptp(model.y - model.offset) == 0:
            raise NotEstimableError("The outcome is constant, so there is no variance to estimate.")
        for name, codes in model.groups.items():
            if np.bincount(codes).max() == 1:
                raise InputError(
                    f"The grouping factor {name!r} has one row in each level, so it is the same as the residual."
                )


def refuse_twin_factors(model: Model) -> None:
    """A likelihood sees only the sum of the variances of two factors that group the rows alike."""
    for (first, size), (second, other_size) in combinations(model.levels.items(), 2):
        pair = model.groups[first], model.groups[second]
        if size == other_size and _determines(*pair, size) and _determines(*pair[::-1], size):
            raise InputError(
                f"The grouping factors {first!r} and {second!r} group the rows in the same way, so their variances "
                "cannot be told apart. Drop one of them."
            )


def _determines(codes: Integers, others: Integers, size: int) -> bool:
    partner = np.zeros(size, dtype=others.dtype)
    partner[codes] = others
    return np.array_equal(partner[codes], others)


def screen(model: Model, family: Family) -> Screened:
    """Set aside aliased columns and separated rows, and fit the pooled model to the rest."""
    columns, nothing = len(model.names), np.zeros(len(model.names), dtype=bool)
    informative = None if model.trials.all() else model.trials > 0
    size = min(SAMPLE_ROWS, SAMPLE_ROWS // 10 + len(model.y) // 100)
    while True:
        picked, weight = _pick(model.y, informative, size)
        complete = weight.max() == 1
        kept, R = independent_columns(model.X, picked)
        if not kept.all() and not complete:
            # One QR of everything settles the rank; a larger sample is needed only if this one fell short of it.
            whole = independent_columns(model.X, _pick(model.y, informative, len(model.y))[0])[0]
            if not np.array_equal(kept, whole):
                size *= SAMPLE_GROWTH
                continue
        basis, sample, pooled = _fit_sample(model, family, picked, weight, kept, R)
        escaping, recession = _find_separation(model, sample, pooled)
        if not escaping.any():
            return Screened(basis, _log_det(basis, kept), sample, pooled, ~kept, nothing, None, np.zeros(columns))
        if complete:
            break
        size *= SAMPLE_GROWTH

    # The likelihood's supremum fits the separated rows exactly, so they drop out, with the columns only they inform.
    recession = basis @ recession
    lengths = np.linalg.norm(model.X[picked], axis=0)
    loadings = np.linalg.norm(basis @ _null_space(sample.X[~escaping]), axis=1) * lengths
    separated = loadings > 1e-6 * loadings.max()
    if escaping.all():
        named = ", ".join(name for name, flag in zip(model.names, separated, strict=True) if flag)
        raise NotEstimableError(
            f"The columns {named} predict every outcome exactly (complete separation), so no estimate is finite."
        )
    used = np.ones(len(model.y), dtype=bool)
    used[picked[escaping]] = False
    remaining, R = independent_columns(model.X, picked[~escaping])
    basis, sample, pooled = _fit_sample(model, family, picked[~escaping], weight[~escaping], remaining, R)
    return Screened(basis, _log_det(basis, remaining), sample, pooled, ~kept, separated, used, recession)


def independent_columns(X: Floats, rows: Integers) -> tuple[Mask, Floats]:
    """Which columns are not linear functions of earlier ones, on these rows; and R of their QR factorization."""
    kept, R = np.ones(X.shape[1], dtype=bool), np.zeros((X.shape[1], X.shape[1]))
    if len(rows) <= QR_ROWS and (plain := _plain_triangle(X[rows])) is not None:
        return kept, plain
    for first in range(0, len(rows), QR_ROWS):
        R = _triangle(np.vstack([R, X[rows[first : first + QR_ROWS]]]))
    while (dependent := np.abs(R.diagonal()) <= ALIAS_TOLERANCE * np.linalg.norm(R, axis=0)).any():
        first = int(dependent.argmax())
        kept[np.flatnonzero(kept)[first]] = False
        R = _triangle(np.delete(R, first, axis=1))
    return kept, R


def _plain_triangle(A: Floats) -> Floats | None:
    """R from AᵀA, which is quick but halves the digits. None unless every column is clearly independent."""
    with np.errstate(all="ignore"), suppress(NumericalFailure):
        gram = A.T.dot(A)
        least = CLEAR_SHARE * gram.diagonal() + 1e-200
        if ((R := Cholesky(gram).lower.T).diagonal() ** 2 > least).all():
            return R
    return None


def _triangle(A: Floats) -> Floats:
    return np.asarray(np.linalg.qr(A, "r")) if A.size else np.zeros((0, 0))


def _pick(y: Floats, informative: Mask | None, size: int) -> tuple[Integers, Floats]:
    """Evenly spaced rows with and without an event, and how many rows each stands for."""
    if informative is None and len(y) <= 2 * size:
        return np.arange(len(y)), np.ones(len(y))
    picked, weights = [], []
    for stratum in (y != 0, y == 0):
        rows = np.flatnonzero(stratum if informative is None else stratum & informative)
        if len(rows) > 2 * size:
            # Steps of the golden ratio, which no periodic order of the rows can match.
            where = np.sort((np.arange(size) * 0.6180339887498949 % 1.0 * len(rows)).astype(np.intp))
            rows, weight = rows[where], len(rows) / size
        else:
            weight = 1.0
        picked.append(rows)
        weights.append(np.full(len(rows), weight))
    return np.concatenate(picked), np.concatenate(weights)


def _fit_sample(
    model: Model, family: Family, rows: Integers, weight: Floats, kept: Mask, R: Floats
) -> tuple[Floats, Sample, Pooled]:
    basis = np.zeros((len(kept), len(R)))
    if R.size:
        basis[kept] = np.linalg.inv(R) * np.copysign(len(rows) ** 0.5, R.diagonal())
    sample = Sample(model.X[rows] @ basis, model.y[rows], model.trials[rows], model.offset[rows], weight)
    return basis, sample, fit_pooled(sample, family)


def _log_det(basis: Floats, kept: Mask) -> float:
    return float(np.log(np.abs(basis[kept].diagonal())).sum())


def _null_space(X: Floats) -> Floats:
    """For columns of about unit mean square."""
    _, values, vectors = np.linalg.svd(_triangle(np.vstack([np.zeros((X.shape[1], X.shape[1])), X])))
    return vectors[values <= ALIAS_TOLERANCE * np.sqrt(max(len(X), 1))].T


def _find_separation(model: Model, sample: Sample, pooled: Pooled) -> tuple[Mask, Floats]:
    """The rows that some direction d sends to a perfect fit while it harms no row, and such a d.

    Only a row that the pooled model already fits almost perfectly can be one, so d lies in the null space of the
    others. A linear program in that small space decides.
    """
    escaping, recession = np.zeros(len(sample.y), dtype=bool), np.zeros(sample.X.shape[1])
    if model.family not in COUNT_FAMILIES or not (candidates := np.abs(pooled.terms[SCORE]) < PERFECT_FIT).any():
        return escaping, recession
    toward = (sample.y == 0) * -1.0 + (model.family == "binomial") * (sample.y == sample.trials)
    candidates &= toward != 0
    if not candidates.any() or not (free := _null_space(sample.X[~candidates])).size:
        return escaping, recession
    from scipy.optimize import linprog

    gains = toward[candidates, None] * (sample.X[candidates] @ free)
    distinct = np.unique(gains.round(9), axis=0)
    found = np.zeros(len(gains), dtype=bool)
    while not found.all():
        best = linprog(-gains[~found].sum(axis=0), A_ub=-distinct, b_ub=np.full(len(distinct), 1e-8), bounds=(-1, 1))
        gained = gains @ best.x > 1e-6
        if not (gained & ~found).any():
            break
        found |= gained
        recession += free @ best.x
    escaping[candidates] = found
    return escaping, recession
