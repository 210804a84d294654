"""What the data cannot estimate: no events, columns that repeat others, and separation.

Full rank and the absence of separation both carry over from a subset of the rows to the whole. So a large model is
cleared on a sample, and only one that fails there is examined in full.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from hlik.arrays import Floats, Integers, Mask
from hlik.core import heuristics, tolerances
from hlik.core.laplace.data import Response
from hlik.errors import NotEstimableError
from hlik.estimators.prepare.glm import Glm, Sample, fit_glm
from hlik.families.base import Family
from hlik.families.derivatives import SCORE
from hlik.jit.cholesky import Cholesky, NumericalFailure
from hlik.lazy import LazyMatrix
from hlik.model import Model

QR_ROWS = 32768
CLEAR_SHARE = 1e-4  # of a column's sum of squares: so far above rounding that no QR factorization is needed to tell


@dataclass(frozen=True, kw_only=True, eq=False)
class Screened:
    """The estimable part of a model. The estimators work with the nearly orthonormal columns X @ basis."""

    family: Family  # the one that the search sees
    trials: Floats | None  # what that reads of each of the model's rows
    offset: Floats
    basis: Floats  # zero in the rows of columns that were set aside
    log_determinant: float  # of the basis, over the columns that were kept
    sample: Sample  # in that basis, without the penalized columns
    glm: Glm
    aliased: Mask
    separated: Mask
    separated_rows: Integers
    recession: Floats  # a direction that fits the separated rows ever better, and leaves the others alone
    outliers: Integers  # rows that were set aside in the hope that the fit predicts them exactly
    may_miss_outliers: bool = False  # whether rows outside the sample could be extreme enough to matter
    keeps_rows: bool = False  # whether the separated rows stay for the sake of another predictor, with η at its limit

    def used(self, rows: int) -> Integers | None:
        """The rows that the fit uses; None for all."""
        if self.keeps_rows or not (len(self.separated_rows) or len(self.outliers)):
            return None
        return np.delete(np.arange(rows), np.append(self.separated_rows, self.outliers))


def refuse_inestimable(model: Model) -> None:
    model.distribution.refuse_inestimable(model.y, model.exposure, model.offset)


def named(model: Model, columns: Mask) -> tuple[str, ...]:
    return tuple(compress(model.names, columns.tolist()))


def alias_warning(model: Model, aliased: Mask) -> tuple[str, ...]:
    names = named(model, aliased)
    return (f"Dropped, as a linear function of earlier columns: {', '.join(names)}.",) if names else ()


def screen(
    model: Model,
    family: Family,
    also: Integers | None = None,
    *,
    keep_outliers: bool = False,
    informative: Mask | None = None,
) -> Screened:
    """Set aside aliased columns and separated rows, and fit the GLM to the rest.

    A row with a huge covariate that agrees with its outcome changes no estimate, but it would set that column's scale.
    It is set aside too, unless `keep_outliers`. `also` names such rows that an earlier sample missed: they are set
    aside if they can agree, and otherwise join the sample. Rows that are not `informative` tell nothing of η.
    """
    if family.takes_trials and not model.trials.all():
        informative = model.trials > 0 if informative is None else informative & (model.trials > 0)
    size = sample_size(len(model.y))
    outliers = np.empty(0, dtype=np.intp)
    if also is not None and family.can_separate and not keep_outliers:
        outliers = also[family.perfect_side(model.y[also], model.exposure[also]) != 0]
    while True:
        if len(outliers):
            informative = np.ones(len(model.y), dtype=bool) if informative is None else informative
            informative[outliers] = False
        picked, share = pick(model, family, informative, size, also if also is None else np.setdiff1d(also, outliers))
        complete = share.max() == 1
        kept, R = _free_columns(model, picked)
        if not kept.all() and not complete:
            # One QR of everything settles the rank; a larger sample is needed only if this one fell short of it.
            whole = _free_columns(model, pick(model, family, informative, len(model.y))[0])[0]
            if not np.array_equal(kept, whole):
                size *= heuristics.SAMPLE_GROWTH
                continue
        found = _fit_sample(model, family, picked, share, kept, R, outliers)
        toward = _perfectly_fitted(family, found.sample, found.glm)
        if toward is not None:
            # Such rows tell little, so the others are examined on their own scale.
            informed, R = _free_columns(model, picked[toward == 0])
            whitened = model.fixed[picked] @ basis_of(informed, R, np.sum(toward == 0))
            extreme = (toward != 0) & (np.abs(whitened).max(axis=1, initial=0.0) > heuristics.OUTLYING)
            if extreme.any() and not keep_outliers:
                outliers = np.append(outliers, picked[extreme])
                continue
            escaping, recession = find_separation(found.sample.X, toward * (not np.array_equal(informed, kept)))
            if escaping.any() and complete:
                return _without_separated(model, found, picked, escaping, recession)
            if escaping.any():
                size *= heuristics.SAMPLE_GROWTH
                continue
        return found if complete or also is not None else replace(found, may_miss_outliers=True)


def _without_separated(model: Model, whole: Screened, picked: Integers, escaping: Mask, recession: Floats) -> Screened:
    """The likelihood's supremum fits those rows exactly, so they drop out, with the columns only they inform."""
    basis, sample = whole.basis, whole.sample
    separated = separated_columns(model.fixed[picked], basis, sample.X[~escaping])
    if escaping.all():
        named = ", ".join(name for name, flag in zip(model.names, separated, strict=True) if flag)
        raise NotEstimableError(
            f"The columns {named} predict every outcome exactly (complete separation), so no estimate is finite."
        )
    remaining, R = _free_columns(model, picked[~escaping])
    rest = _fit_sample(model, whole.family, picked[~escaping], sample.share[~escaping], remaining, R, whole.outliers)
    return replace(
        rest, aliased=whole.aliased, separated=separated, separated_rows=picked[escaping], recession=basis @ recession
    )


def separated_columns(X: Floats, basis: Floats, remaining: Floats) -> Mask:
    """Those of X that some direction moves which the `remaining` rows, in the basis, leave free."""
    loadings = np.linalg.norm(basis @ _null_space(remaining), axis=1) * np.linalg.norm(X, axis=0)
    return loadings > 1e-6 * loadings.max()


def _free_columns(model: Model, rows: Integers) -> tuple[Mask, Floats]:
    """`independent_columns` among those that have no penalty."""
    if not model.smooths:
        return independent_columns(model.fixed, rows)
    kept = ~model.is_penalized
    kept[~model.is_penalized], R = independent_columns(model.fixed, rows, np.flatnonzero(kept))
    return kept, R


def independent_columns(
    X: Floats | LazyMatrix, rows: Integers, among: Integers | slice = slice(None)
) -> tuple[Mask, Floats]:
    """Which columns are not linear functions of earlier ones, on these rows; and R of their QR factorization."""
    kept = np.ones(X.shape[1], dtype=bool)[among]
    R = np.zeros((len(kept), len(kept)))
    if len(rows) <= QR_ROWS and (plain := plain_triangle(X[rows][:, among])) is not None:
        return kept, plain
    for first in range(0, len(rows), QR_ROWS):
        R = _triangle(np.vstack([R, X[rows[first : first + QR_ROWS]][:, among]]))
    while (dependent := np.abs(R.diagonal()) <= tolerances.ALIAS * np.linalg.norm(R, axis=0)).any():
        first = int(dependent.argmax())
        kept[np.flatnonzero(kept)[first]] = False
        R = _triangle(np.delete(R, first, axis=1))
    return kept, R


def plain_triangle(A: Floats) -> Floats | None:
    """R from AᵀA, which is quick but halves the digits. None unless every column is clearly independent."""
    with np.errstate(all="ignore"), suppress(NumericalFailure):
        gram = A.T.dot(A)
        least = CLEAR_SHARE * gram.diagonal() + 1e-200
        if ((R := Cholesky(gram).lower.T).diagonal() ** 2 > least).all():
            return R
    return None


def _triangle(A: Floats) -> Floats:
    return np.asarray(np.linalg.qr(A, "r")) if A.size else np.zeros((0, 0))


def sample_size(rows: int) -> int:
    return min(heuristics.SCREENING_ROWS, heuristics.SCREENING_ROWS // 10 + rows // 100)


def pick(
    model: Model, family: Family, informative: Mask | None, size: int, also: Integers | None = None
) -> tuple[Integers, Floats]:
    """Evenly spaced rows of each of the family's strata, and how many rows each stands for."""
    if informative is None and len(model.y) <= 2 * size:
        return np.arange(len(model.y)), np.ones(len(model.y))
    picked, weights = [], []
    for stratum in family.strata(model.y, model.exposure):
        rows = np.flatnonzero(stratum if informative is None else stratum & informative)
        if len(rows) > 2 * size:
            # Steps of the golden ratio, which no periodic order of the rows can match.
            where = np.sort((np.arange(size) * 0.6180339887498949 % 1.0 * len(rows)).astype(np.intp))
            rows, weight = rows[where], len(rows) / size
        else:
            weight = 1.0
        picked.append(rows)
        weights.append(np.full(len(rows), weight))
    if also is not None:
        picked.append(np.setdiff1d(also, np.concatenate(picked)))
        weights.append(np.ones(len(picked[-1])))
    return np.concatenate(picked), np.concatenate(weights)


def basis_of(kept: Mask, R: Floats, rows: int) -> Floats:
    """In it, the rows that gave R have orthogonal columns of unit mean square."""
    basis = np.zeros((len(kept), len(R)))
    if R.size:
        basis[kept] = np.linalg.inv(R) * np.copysign(rows**0.5, R.diagonal())
    return basis


def _fit_sample(
    model: Model, family: Family, rows: Integers, share: Floats, kept: Mask, R: Floats, outliers: Integers
) -> Screened:
    """The GLM of these rows and columns, as if nothing were separated."""
    basis, trials = basis_of(kept, R, len(rows)), model.exposure if family.takes_trials or family.takes_times else None
    response = Response(model.y, model.y if trials is None else trials, model.weights).of(rows)
    sample = Sample(model.fixed[rows] @ basis, response, model.offset[rows], share)
    return Screened(
        family=family,
        trials=trials,
        offset=model.offset,
        basis=basis,
        log_determinant=float(np.log(np.abs(basis[kept].diagonal())).sum()),
        sample=sample,
        glm=fit_glm(sample, family),
        aliased=~kept,
        separated=np.zeros(len(kept), dtype=bool),
        separated_rows=outliers[:0],
        recession=np.zeros(len(kept)),
        outliers=outliers,
    )


def _perfectly_fitted(family: Family, sample: Sample, glm: Glm) -> Floats | None:
    """For each row that the GLM fits almost perfectly, the side on which it does; None if there is none."""
    y, trials, weights = sample.response
    perfect = np.abs(glm.derivatives[SCORE]) < tolerances.PERFECT_FIT * (1.0 if weights is None else weights)
    if not family.can_separate or not perfect.any():
        return None
    toward = perfect * family.perfect_side(y, trials)
    return toward if toward.any() else None


def _null_space(X: Floats) -> Floats:
    """For columns of about unit mean square."""
    _, values, vectors = np.linalg.svd(_triangle(np.vstack([np.zeros((X.shape[1], X.shape[1])), X])))
    return vectors[values <= tolerances.ALIAS * np.sqrt(max(len(X), 1))].T


def find_separation(X: Floats, toward: Floats) -> tuple[Mask, Floats]:
    """The rows that some direction d sends to a perfect fit while it harms no row, and such a d.

    Only a row that the GLM already fits almost perfectly can be one, so d lies in the null space of the
    others. A linear program in that small space decides.
    """
    escaping, recession, candidates = np.zeros(len(X), dtype=bool), np.zeros(X.shape[1]), toward != 0
    if not candidates.any() or not (free := _null_space(X[~candidates])).size:
        return escaping, recession
    from scipy.optimize import linprog

    gains = toward[candidates, None] * (X[candidates] @ free)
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
