"""Cluster-robust covariances of the coefficients.

The rows of the working linear model are scaled so that W = 1. Cluster i has the residuals eᵢ from Xβ, and the score
XᵢᵀVᵢ⁻¹eᵢ. Outside the Gaussian family, eᵢ has the slope of Laplace's log-determinant if the estimator's score does.
CR0 is C (Σ of the scores' squares) C, where C is the coefficients' covariance given the variances.

CR2 (Bell and McCaffrey, 2002) puts Aᵢeᵢ for eᵢ, with the symmetric Aᵢ that gives it the covariance Vᵢ under the working
model: Aᵢ(Vᵢ − XᵢMXᵢᵀ)Aᵢ = Vᵢ, where M = (XᵀV⁻¹X)⁻¹. That is solved in the span of Xᵢ, Vᵢ⁻¹Xᵢ, Vᵢ⁻²Xᵢ and VᵢXᵢ, so the
work is linear in a cluster's rows. The sandwich is unbiased all the same. With one level of one factor in a cluster,
Vᵢ maps that span to itself and Aᵢ is exact; with more, it is very close.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats, Integers
from hlik.errors import InputError
from hlik.families.derivatives import SCORE, WEIGHT, WEIGHT_SLOPE
from hlik.model import Model
from hlik.result import effect_rows
from hlik.result.effect_rows import EffectRows, RandomPart
from hlik.result.errors import CR2, ClusterErrors
from hlik.result.fitted import FittedModel
from hlik.result.inference.delta import variance_errors
from hlik.result.inference.subgroups import row_labels
from hlik.result.inference.whitening import unit_basis, with_gaps
from hlik.result.inference.working import WorkingModel, derivatives_at, renumbered
from hlik.result.rebuild import rebuild
from hlik.result.spans import BLOCK_ROWS
from hlik.result.text import warn
from hlik.support import find_estimator

KEPT_ENTRIES, LEAST_KEPT = 2**20, 500  # they limit the clusters that `ClusterErrors` holds one by one
FULL_LEVERAGE = 1 - 1e-8
LEAST_WEIGHT = 1e-12  # of the mean W


class Adjusted(NamedTuple):
    """By cluster, in coordinates in which M is the identity. `own` and `shared` are as in `ClusterErrors`."""

    scores: Floats
    own: Floats
    shared: Floats
    is_alone: bool  # whether some cluster decides a coefficient by itself


class Batch:
    """Clusters of one size. `rows` has a row for each."""

    def __init__(self, fit: FittedModel, model: Model, part: RandomPart, derivatives: Floats, rows: Integers) -> None:
        self.shape, flat = rows.shape, rows.ravel()
        self.scale = np.sqrt(derivatives[1, flat])[:, None]
        self.part = {factor: own.of(flat) for factor, own in part.items()}
        scaled = {factor: EffectRows(Z * self.scale, codes) for factor, (Z, codes) in self.part.items()}
        self.working = WorkingModel(fit, *renumbered(scaled), np.ones(len(flat)))
        self.X = model.fixed[flat] * self.scale

    def stacked(self, columns: Floats) -> Floats:
        return columns.reshape(*self.shape, -1)

    def explained(self, columns: Floats) -> Floats:
        """(I − V⁻¹) times them."""
        return self.working.Z @ self.working.solve(self.working.Z.T @ columns)

    def spread(self, columns: Floats) -> Floats:
        """(V − I) times them."""
        Z, root = self.working.Z, self.working.root
        return Z @ (root @ (root.T @ (Z.T @ columns)))


def cluster_robust(fit: FittedModel, kind: str, cluster: str | None) -> ClusterErrors:
    estimator = find_estimator(fit.method)
    if estimator.is_sampler or estimator.is_penalized:
        raise InputError(
            f"The errors of {fit.method} are not those of a score, so it has no sandwich. Use hl11 or aghK."
        )
    if obstacle := sandwich_obstacle(fit):
        raise InputError(f"{obstacle} Use the model's own errors, or bootstrap().")
    built = rebuild(fit)
    model, cluster = built.model, _cluster_name(fit, cluster)
    codes, labels = row_labels(fit, built, cluster)
    _check_clusters(model, cluster, codes, len(labels))
    derivatives = derivatives_at(fit, model, [SCORE, WEIGHT, WEIGHT_SLOPE])
    derivatives[1] = np.abs(derivatives[1]).clip(LEAST_WEIGHT * np.abs(derivatives[1]).mean())
    basis, batches = unit_basis(fit), list(_batches(codes))
    batch_of = partial(Batch, fit, model, effect_rows.of_model(model), derivatives)

    residuals, leverages, information, score = [], [], 0.0, 0.0
    for rows in batches:
        batch = batch_of(rows)
        X = batch.X @ basis
        weighted = X - batch.explained(X)
        residuals.append(_residuals(fit, batch, derivatives[:, rows.ravel()]))
        leverages.append(batch.stacked(X * weighted).sum(axis=(1, 2)))
        information, score = information + X.T @ weighted, score + weighted.T @ residuals[-1]
    root = np.linalg.cholesky(np.linalg.inv(information))
    step, basis = root.T @ np.asarray(score), basis @ root  # β + step makes the scores sum to zero, as CR2 assumes

    ranked = np.sort(np.concatenate(leverages))[::-1]
    kept = max(KEPT_ENTRIES // len(step) ** 2, LEAST_KEPT)
    least = ranked[kept] * (1 + 1e-9) if kept < len(ranked) else -np.inf
    meat, rest, own, shared, is_alone = 0.0, 0.0, [], [], False
    for rows, errors, leverage in zip(batches, residuals, leverages, strict=True):
        batch = batch_of(rows)
        X = batch.X @ basis
        found = _adjusted(batch, X, errors - X @ step, kind)
        meat, rest = meat + found.scores.T @ found.scores, rest + found.own[leverage <= least].sum(axis=0)
        own.append(basis @ found.own[leverage > least] @ basis.T)
        shared.append(found.shared[leverage > least] @ basis.T)
        is_alone |= found.is_alone
    if is_alone:
        sentence = (
            f"Some contrast rests on a single cluster of {cluster}, as when only one is treated. Its robust standard "
            "error leaves out that cluster's own variation, and is too small."
        )
        warn([sentence], stacklevel=3)
    return ClusterErrors(
        kind=kind,
        cov=with_gaps(fit, _sandwich(fit, basis, np.asarray(meat))),
        cluster=cluster,
        count=len(labels),
        own=np.concatenate(own),
        shared=np.concatenate(shared),
        rest=basis @ rest @ basis.T,
    )


def sandwich_obstacle(fit: FittedModel) -> str:
    """Why the model has none, or else empty."""
    design = fit.design
    if design.smooths:
        return f"A sandwich would leave out the bias of smoothing {design.smooths[0].name}."
    if design.distributions:
        return "The sandwich takes the random effects to be normal, and so does not serve `ranef_family`."
    if design.parts or not fit.distribution.is_orthogonal:
        which = f"`{next(iter(design.parts))}`" if design.parts else f"the {fit.family} family"
        return f"With {which}, a sandwich would need the scores of the other parameters too, and hlik has none."
    return ""


def _cluster_name(fit: FittedModel, cluster: str | None) -> str:
    if cluster is None and not fit.levels:
        raise InputError("The model has no grouping factor, so name the clusters' column, as in cluster='clinic'.")
    if not isinstance(cluster, str | None):
        raise InputError(f"`cluster` must name a grouping factor or a column, not be a {type(cluster).__name__}.")
    return min(fit.levels, key=fit.levels.__getitem__) if cluster is None else cluster


def _check_clusters(model: Model, cluster: str, codes: Integers, count: int) -> None:
    if count < 2:
        raise InputError(f"{cluster} has only one level, and a sandwich needs several clusters.")
    for factor, levels in model.groups.items():
        home = np.empty(model.levels[factor], dtype=codes.dtype)
        home[levels] = codes
        if (astray := home[levels] != codes).any():
            raise InputError(
                f"The clusters of {cluster} must contain every factor, but {len(np.unique(levels[astray])):,} of the "
                f"{len(home):,} levels of {factor} are in several, which makes those clusters dependent. Cluster by a "
                f"column in which {factor} is nested, or leave it out of the model."
            )


def _batches(codes: Integers) -> Iterator[Integers]:
    order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        first = starts[sizes == size]
        for some in np.array_split(first, min(len(first), 1 + len(first) * size // BLOCK_ROWS)):
            yield order[some[:, None] + np.arange(size)]


def _residuals(fit: FittedModel, batch: Batch, derivatives: Floats) -> Floats:
    """√W (Zû + r/W). Laplace's score has r − ½ W′k for r, where k is the variance of η given the data."""
    score, W, slope = derivatives
    if slope.any() and not find_estimator(fit.method).has_joint_mode:
        score = score - 0.5 * slope * batch.working.variances(batch.working.Z) / W
    return (np.sqrt(W) * effect_rows.estimated_shift(fit, batch.part) + score / np.sqrt(W))[:, None]


def _adjusted(batch: Batch, X: Floats, residuals: Floats, kind: str) -> Adjusted:
    once = batch.explained(X)
    Q = np.linalg.qr(batch.stacked(np.hstack([X, once, batch.explained(once), batch.spread(X)]))).Q
    values, vectors = np.linalg.eigh(Q.mT @ batch.stacked(batch.spread(Q.reshape(len(X), -1))))
    Q, V = Q @ vectors, 1 + np.maximum(values, 0.0)[:, :, None]  # V is diagonal in this basis
    X, residuals = Q.mT @ batch.stacked(X), Q.mT @ batch.stacked(residuals)
    directions, singular, _ = np.linalg.svd(X / np.sqrt(V), full_matrices=False)
    is_full, weights = singular**2 > FULL_LEVERAGE, X / V
    if kind == CR2:
        # A = V^½ (TTᵀ)^−½ V^½, with T = V (I − the hat matrix)^½. Where a leverage is 1, there is no residual to scale.
        shrinkage = 1 - np.sqrt(np.where(is_full, 0.0, 1 - singular**2))
        U, S, _ = np.linalg.svd(V * (np.eye(V.shape[1]) - directions * shrinkage[:, None] @ directions.mT))
        S[np.arange(S.shape[1]) >= S.shape[1] - is_full.sum(axis=1, keepdims=True)] = np.inf
        weights = np.sqrt(V) * (U / S[:, None] @ (U.mT @ (X / np.sqrt(V))))
    shared = X.mT @ weights
    own = weights.mT @ (V * weights) - shared.mT @ shared
    return Adjusted(scores=(weights * residuals).sum(axis=1), own=own, shared=shared, is_alone=bool(is_full.any()))


def _sandwich(fit: FittedModel, basis: Floats, meat: Floats) -> Floats:
    """Outside the Gaussian family, β's estimate depends on the variances'. What the method adds for that stays."""
    if fit.distribution.is_linear:
        return basis @ meat @ basis.T
    mixed, of_variances = variance_errors(fit)
    scale = np.sqrt(of_variances.diagonal()).clip(np.finfo(float).tiny ** 0.25)
    carried = mixed / scale @ np.linalg.pinv(of_variances / np.outer(scale, scale), hermitian=True) @ (mixed / scale).T
    bread = np.zeros_like(basis)
    bread[fit.kept] = np.linalg.solve(basis[fit.kept], (fit.solution.cov - carried)[np.ix_(fit.kept, fit.kept)]).T
    return bread @ meat @ bread.T + carried
