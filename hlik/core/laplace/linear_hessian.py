"""The exact Hessian of the Gaussian likelihood in the variances, with β at its best or integrated out.

The notation is that of `cross_products`. A *direction* E changes the covariance of a level's effects, and so V by
ZEZᵀ. With A = ZᵀV⁻¹Z = τ − τ Var(u) τ, and w = τUΩ^½, the change of R is Ṙ = −UᵀτEτU. For two directions,

    −Hessian = tr(EAE′(wwᵀ − ½A)) − (Ṙe)ᵀR_XX⁻¹(Ṙ′e)/σ² − ½ tr(R_XX⁻¹Ṙ R_XX⁻¹Ṙ′),

with the last term only if β is integrated out. Its expectation, were β known, is ½ tr(EAE′A).

The groups' block of A is diag(aⱼ) − FPFᵀ, with Fⱼ = τMⱼᵀCⱼ/Dⱼ. So levels are coupled only through the cross-product of
the groups' rows (Fⱼ, wⱼ), and where groups are many, the rows of its Cholesky factor stand in for them.

Scaling all of V changes the likelihood in a known way. That gives the entries for σ² from those for the direction Σ.
"""

from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats
from hlik.core.laplace.cross_products import LinearFit
from hlik.core.laplace.kernels import linear_hessian as kernels
from hlik.core.solvers.dense import DenseInverse
from hlik.jit.cholesky import Cholesky

RIDGE = 1e-12  # relative; the cross-product of the groups' rows may be singular


class LinearHessian(NamedTuple):
    """Along some directions, and last along σ² over its present value."""

    information: Floats  # minus the Hessian
    coef_slopes: Floats  # directions × coefficients
    precision_slopes: Floats  # of R_XX


def linear_hessian(fit: LinearFit, directions: Floats, *, expected: bool = False) -> LinearHessian:
    """`directions` are symmetric matrices along the axes. The solver must be dense."""
    (tau, sd, _, over_coef), found, L = fit.question, fit.found, fit.schur.coef.lower
    p, rows, variance = len(fit.coef), fit.data.layout.rows, sd * sd
    E = np.concatenate((directions / variance, np.diag(1.0 / tau)[None])).reshape(len(directions) + 1, -1)
    root = found.e[None] / sd  # of Ω
    if over_coef:
        root = np.vstack([root, np.zeros((p, p + 1))])
        root[1:, :p] = Cholesky(found.inverse.copy()).lower.T
    information = E.dot(_trace_terms(fit, root[:0] if expected else root)).dot(E.T)
    R_dot = (E * (-tau[:, None] * tau).ravel()).dot(_moments(fit)).reshape(len(E), p + 1, p + 1)
    pulls, gradient = R_dot.dot(found.e), variance * E.dot(found.by_covariance.ravel())
    coef_slopes = pulls[:, :p].dot(found.inverse)
    # `scaling` is the information between each direction and all of V, and `whole` is that of all of V.
    if expected:
        information = -information
        scaling, whole = -0.5 * R_dot.reshape(len(E), -1).dot(root.T.dot(root).ravel()) - gradient, rows / 2
    else:
        information -= coef_slopes.dot(pulls[:, :p].T) / variance
        if over_coef:
            turned = R_dot[:, :p, :p] @ found.inverse
            information -= 0.5 * turned.reshape(len(E), -1).dot(turned.swapaxes(1, 2).reshape(len(E), -1).T)
        scaling = gradient - 0.5 / variance * pulls.dot(found.e)
        whole = L.item(-1) ** 2 / variance - (rows - over_coef * p) / 2
    # The last direction changes from Σ to V less Σ.
    information[-1] = information[:, -1] = scaling - information[-1]
    information[-1, -1] = whole - scaling[-1] - information[-1, -1]
    coef_slopes[-1], R_dot[-1] = -coef_slopes[-1], -L.dot(L.T) - R_dot[-1]
    return LinearHessian(information, coef_slopes, R_dot[:, :p, :p])


def _trace_terms(fit: LinearFit, root: Floats) -> Floats:
    """tr(EAE′(wwᵀ − ½A)), as a matrix between the entries of E and those of E′."""
    layout, tau = fit.data.layout, fit.question.tau
    k, effects, columns = layout.widths[0], len(tau), layout.column_count
    size = k * (columns + len(root)) if columns else 0
    are_few = layout.groups <= size

    def task(n: int, own: Floats, rows: Floats) -> None:
        to = kernels.GroupTerms(own, rows, fit.data.parts[n].groups.start if are_few else -1)
        kernels.add_groups(*fit.eliminated[n], *fit.of_groups[n], tau, root, to)

    shapes = (k * k, k * k), (layout.groups if are_few else size, size)
    own, rows = fit.data.workers.sweep(task, range(len(fit.of_groups)), *shapes)
    if columns and not are_few:
        rows.flat[:: size + 1] = rows.diagonal() * (1.0 + RIDGE) + 1e-200
        rows = Cholesky(rows).lower.T
    terms = _coupled_terms(fit, root, rows) if columns else np.zeros((k * k, k * k))
    terms.reshape((effects,) * 4)[:k, :k, :k, :k] += own.reshape(k, k, k, k).swapaxes(1, 2)
    return terms


def _coupled_terms(fit: LinearFit, root: Floats, rows: Floats) -> Floats:
    """All but those of aⱼ. The rows of Z and w are put in order of their effects."""
    layout, tau, inverse = fit.data.layout, fit.question.tau, fit.schur.columns.inverse
    assert isinstance(inverse, DenseInverse)
    k, columns, groups = layout.widths[0], layout.column_count, len(rows)
    order = layout.effect_of_column.argsort(kind="stable")
    prior, tail = tau[layout.effect_of_column[order]], np.arange(k * groups, k * groups + columns)
    Z, w = np.zeros((k * groups + columns, columns)), np.empty((k * groups + columns, len(root)))
    for a in range(k):
        own = slice(a * groups, (a + 1) * groups)
        Z[own] = rows[:, a * columns : (a + 1) * columns]
        w[own] = rows[:, k * columns + a * len(root) :][:, : len(root)]
    Z[tail, order], w[k * groups :] = -prior, prior[:, None] * fit.schur.B.dot(root.T)[order]
    A = Z.dot(-inverse.matrix).dot(Z.T)
    A[tail, tail] += prior
    starts = np.array([0, groups, *layout.levels[1:]]).repeat((1, *layout.widths)).cumsum()
    return kernels.sum_over_levels(A, w.dot(w.T) - 0.5 * A, starts, np.arange(len(layout.widths)).repeat(layout.widths))


def _moments(fit: LinearFit) -> Floats:
    """Σ UₐᵀU_b over the levels, with a row for each pair of effects."""
    layout, size, effects = fit.data.layout, len(fit.found.e), len(fit.question.tau)
    first = layout.widths[0]
    moments = np.zeros((effects, effects, size, size))
    moments[:first, :first] = fit.UU.reshape(first, size, first, size).swapaxes(1, 2)
    for columns, k in layout.column_spans:
        B, own = fit.schur.B[columns].reshape(-1, k * size), slice(first, first + k)
        moments[own, own], first = B.T.dot(B).reshape(k, size, k, size).swapaxes(1, 2), own.stop
    return moments.reshape(effects**2, size**2)
