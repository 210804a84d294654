"""The working linear model of a fit, whose rows have the covariance V = W⁻¹ + Z(I ⊗ Σ)Zᵀ, in sparse matrices.

With Σ = ΛΛᵀ, the effects' covariance given the data and the parameters is G = ΛH⁻¹Λᵀ, where H = ΛᵀZᵀWZΛ + I. As in the
engine, the largest factor has a block diagonal part D of H, which is eliminated and leaves a Schur complement S:

    G = Λ diag(D⁻¹, 0) Λᵀ + U S⁻¹ Uᵀ,    V⁻¹ = W − WZGZᵀW.

Correlated residuals are split as in `covariance.residual`. An effect that is not normal has the curvature of its
log-density, at its mode, in the place of its precision.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import linalg

from hlik.arrays import Floats, Integers
from hlik.errors import NotEstimableError
from hlik.families.derivatives import WEIGHT
from hlik.interrupts import deferred_signals
from hlik.jit import policy
from hlik.lazy import LazyMatrix
from hlik.model import Model
from hlik.result.effect_rows import EffectRows, RandomPart, covariance_root, effects_of, is_residual
from hlik.result.estimates import covariance_matrix
from hlik.result.fitted import FittedModel
from hlik.result.other_effects import OtherEffect, other_effects
from hlik.result.rows import linear_predictor, part_predictors
from hlik.result.spans import row_blocks

Sparse = Any

MOST_INVERTED = 4000  # columns of S whose part of the inverse is held whole
BATCH_ENTRIES = 2**22
CG_TOLERANCE = 1e-9
LEAST_CURVATURE = 1e-4  # times the precision


class WorkingModel:
    """Effects are in the order of the factors' sizes, then by level, then as in `Fit.ranef_cov`."""

    def __init__(self, fit: FittedModel, part: RandomPart, levels: Mapping[str, int], W: Floats) -> None:
        self._is_iterative = fit.solver == "iterative"
        self.W, self.levels = W, dict(sorted(levels.items(), key=lambda item: -item[1]))
        moved = _independent_variance(fit)
        roots = {
            factor: covariance_root(fit.ranef_cov[factor].to_numpy() - moved * np.diag(is_residual(fit, factor)))
            for factor in self.levels
        }
        ends = np.cumsum([0, *(count * len(roots[factor]) for factor, count in self.levels.items())]).tolist()
        self.spans, self.size = dict(zip(self.levels, map(slice, ends, ends[1:]), strict=True)), ends[-1]
        self.root, self.Z = self.by_level(roots), self.matrix(part, len(W))
        for factor, effect in other_effects(fit).items():
            scale = np.ones(self.size)
            scale[self.intercepts(fit, factor)] = (prior_curvature(fit, effect) * effect.values[0]) ** -0.5
            self.root = (self.root @ sparse.diags_array(scale)).tocsr()
        self.information = (self.Z.T @ (sparse.diags_array(W) @ self.Z)).tocsr()  # ZᵀWZ
        H = (self.root.T @ self.information @ self.root + sparse.eye_array(self.size)).tocsr()

        first, k = (ends[1], len(next(iter(roots.values())))) if roots else (0, 1)
        blocks = np.linalg.inv(H[:first, :first].tobsr((k, k)).data)
        inverse = sparse.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1)), (first, first)).tocsr()
        own, solved = self.root[:, :first], inverse @ H[:first, first:]
        self.local = own @ inverse @ own.T
        self.coupling = (self.root[:, first:] - own @ solved).tocsr()  # U
        self._S = (H[first:, first:] - H[first:, :first] @ solved).tocsc()

    def matrix(self, part: RandomPart, rows: int) -> Sparse:
        """Z for any rows. A factor that `part` lacks has zeros, as has a new level."""
        columns, values = [np.empty((rows, 0), dtype=np.int32)], [np.empty((rows, 0))]
        for factor, (Z, codes) in part.items():
            first = self.spans[factor].start + Z.shape[1] * np.maximum(codes, 0)
            columns.append(first[:, None] + np.arange(Z.shape[1], dtype=np.int32))
            values.append(np.where(codes[:, None] < 0, 0.0, Z))
        entries = np.hstack(values)
        starts = np.arange(rows + 1, dtype=np.int32 if entries.size < 2**31 else np.int64) * entries.shape[1]
        return sparse.csr_array((entries.ravel(), np.hstack(columns).ravel(), starts), (rows, self.size))

    def intercepts(self, fit: FittedModel, factor: str) -> slice:
        """Where a factor's are among the effects."""
        effects, span = effects_of(fit, factor), self.spans[factor]
        return slice(span.start + effects.index(factor), span.stop, len(effects))

    def by_level(self, matrices: Mapping[str, Floats]) -> Sparse:
        """The block diagonal that has a factor's matrix for each of its levels, and zeros for the other factors."""
        blocks = [sparse.csr_array((0, 0))]
        for factor, span in self.spans.items():
            if factor in matrices:
                blocks.append(sparse.kron(sparse.eye_array(self.levels[factor]), sparse.csr_array(matrices[factor])))
            else:
                blocks.append(sparse.csr_array((span.stop - span.start,) * 2))
        return sparse.block_diag(blocks, format="csr")

    def cross(self, X: Floats | LazyMatrix) -> Floats:
        """ZᵀWX"""
        total = np.zeros((self.size, X.shape[1]))
        for rows in row_blocks(len(self.W)):
            Z = self.Z[rows]
            positions, touched = pd.factorize(Z.indices)
            compact = sparse.csr_array((Z.data, positions, Z.indptr), (Z.shape[0], len(touched)))
            total[touched] += compact.T @ (self.W[rows, None] * X[rows])
        return total

    def solve(self, b: Floats) -> Floats:
        """Gb, for a matrix b."""
        return self.local @ b + self.coupling @ self._solve_schur(self.coupling.T @ b)

    def solver(self, b: Floats) -> Callable[[Sparse], Floats]:
        """zGb as a function of sparse rows z. It never forms Gb, which is as large as b."""
        solved = self._solve_schur(self.coupling.T @ b)
        return lambda z: z @ self.local @ b + z @ self.coupling @ solved

    def variances(self, z: Sparse) -> Floats:
        """zGzᵀ for each row z."""
        variances, reduced = (z @ self.local * z).sum(axis=1), (z @ self.coupling).tocsr()
        touched = np.flatnonzero(np.bincount(reduced.indices))
        if is_small := len(touched) <= MOST_INVERTED:
            reduced, inverse = reduced[:, touched], self.schur_inverse(touched)
        step = 1 + BATCH_ENTRIES // max(reduced.shape[1], 1)
        for first in range(0, len(variances) if len(touched) else 0, step):
            some = reduced[first : first + step]
            solved = some @ inverse if is_small else self._solve_schur(some.T.toarray()).T
            variances[first : first + step] += (some * solved).sum(axis=1)
        return np.maximum(variances, 0.0)

    def schur_inverse(self, columns: Integers) -> Floats:
        """These rows and columns of S⁻¹."""
        identity = sparse.eye_array(self._S.shape[0], format="csc")
        batches = np.array_split(columns, 1 + len(columns) * self._S.shape[0] // BATCH_ENTRIES)
        return np.hstack([self._solve_schur(identity[:, some].toarray())[columns] for some in batches])

    def _solve_schur(self, b: Floats) -> Floats:
        if not b.size:
            return b
        if not self._is_iterative:
            return self._factorization.solve(b)
        preconditioner = sparse.diags_array(1 / self._S.diagonal())  # S would fill in, as it did for the fit
        found = [linalg.cg(self._S, column, rtol=CG_TOLERANCE, M=preconditioner) for column in b.T]
        if any(failed for _, failed in found):
            raise NotEstimableError("The iterative solver did not converge on the random effects' errors.")
        return np.column_stack([column for column, _ in found])

    @cached_property
    def _factorization(self) -> Any:
        return linalg.splu(self._S, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})


def prior_curvature(fit: FittedModel, effect: OtherEffect) -> Floats:
    """By level. Far out in a heavy tail there is none, and the level's own rows decide."""
    curvature = effect.distribution.derivatives(fit.solution.ranef[effect.factor], effect.values)[WEIGHT]
    return np.maximum(curvature, LEAST_CURVATURE / effect.values[0])


def _independent_variance(fit: FittedModel) -> float:
    """The part of correlated residuals that the rows stand for."""
    if (term := fit.design.residual_term) is None:
        return 0.0
    return np.linalg.eigvalsh(covariance_matrix(term.effects, fit.solution.sd, fit.solution.corr)).item(0) / 2


def renumbered(part: RandomPart) -> tuple[RandomPart, dict[str, int]]:
    """With only the levels that occur, and how many those are."""
    found = {factor: pd.factorize(rows.codes) for factor, rows in part.items()}
    levels = {factor: len(occurring) for factor, (_, occurring) in found.items()}
    return {factor: EffectRows(part[factor].Z, codes) for factor, (codes, _) in found.items()}, levels


def derivatives_at(
    fit: FittedModel, model: Model, wanted: list[int] | int = WEIGHT, parameters: Floats | None = None
) -> Floats:
    """These rows of `Family.derivatives` at the fit's η, and by default at its parameters."""
    eta, family = linear_predictor(model, fit.solution), model.distribution
    if model.residual_term:  # its effects fit the rows exactly
        eta, parameters = model.y.copy(), np.sqrt([_independent_variance(fit)])
    elif parameters is None:
        parameters = family.by_row(fit.family_values, part_predictors(model, fit.solution))
    found = np.empty((*np.shape(wanted), len(eta)))
    with deferred_signals(), policy.fitting(compiled=len(eta) > policy.MOST_ROWS):
        for rows in row_blocks(len(eta)):
            y, trials = model.y[rows].copy(), model.exposure[rows].copy()  # of the types that the fit compiled for
            weights = None if model.weights is None else model.weights[rows].copy()
            own = parameters[:, rows].copy() if parameters.ndim == 2 else parameters
            found[..., rows] = family.derivatives(y, trials, weights, eta[rows], own)[wanted]
    return found
