"""The exact Hessian of the Gaussian likelihood in the variances, with β at its best or integrated out.

The notation is that of `cross_products`. A *direction* E changes the covariance of a level's effects, and so V by
ZEZᵀ. With A = ZᵀV⁻¹Z = τ − τ Var(u) τ, and w = τUΩ^½, the change of R is Ṙ = −UᵀτEτU. For two directions,

    −Hessian = tr(EAE′(wwᵀ − ½A)) − (Ṙe)ᵀR_XX⁻¹(Ṙ′e)/σ² − ½ tr(R_XX⁻¹Ṙ R_XX⁻¹Ṙ′),

with the last term only if β is integrated out. Its expectation, were β known, is ½ tr(EAE′A).

The groups' block of A is diag(aⱼ) − FPFᵀ, with Fⱼ = τMⱼᵀCⱼ/Dⱼ. So levels are coupled only through the cross-product of
the groups' rows (Fⱼ, wⱼ), and where groups are many, the rows of its Cholesky factor stand in for them.

Scaling all of V changes the likelihood in a known way. That gives the entries for σ² from those for the direction Σ.
"""

import numpy as np

from hlik.arrays import Floats
from hlik.core.laplace.cross_products import LinearFit
from hlik.core.laplace.kernels import linear_hessian as kernels
from hlik.core.laplace.kernels.linear_hessian import LinearHessian
from hlik.core.solvers.dense import DenseInverse
from hlik.jit.cholesky import Cholesky

RIDGE = 1e-12  # relative; the cross-product of the groups' rows may be singular


def linear_hessian(fit: LinearFit, directions: Floats, rate: float = 1.0, *, expected: bool = False) -> LinearHessian:
    """`directions` are symmetric matrices along the axes. In one more, σ² changes by `rate` times its value.

    The solver must be dense.
    """
    layout, root = fit.data.layout, kernels.root_of_omega(fit.found.e, fit.found.inverse, fit.question)
    terms = _trace_terms(fit, root[:0] if expected else root)
    E, R_dot = kernels.changes(directions, fit.question, fit.UU, fit.schur.B, layout.column_index)
    sums = kernels.Sums(E=E, terms=terms, R_dot=R_dot, L=fit.schur.coef.lower, root=root, rows=layout.rows)
    return kernels.conclude(sums, fit.question, fit.found, rate, expected)


def _trace_terms(fit: LinearFit, root: Floats) -> Floats:
    """tr(EAE′(wwᵀ − ½A)), as a matrix between the entries of E and those of E′."""
    layout, tau = fit.data.layout, fit.question.tau
    k, effects, columns = layout.widths[0], len(tau), layout.column_count
    size = k * (columns + len(root)) if columns else 0
    are_few = layout.groups <= size

    def task(n: int, own: Floats, rows: Floats) -> None:
        to = kernels.GroupTerms(own, rows, fit.data.chunks[n].groups.start if are_few else -1)
        kernels.add_groups(*fit.eliminated[n], *fit.of_groups[n], tau, root, to)

    shapes = (k * k, k * k), (layout.groups if are_few else size, size)
    own, rows = fit.data.workers.sweep(task, range(len(fit.of_groups)), *shapes)
    if columns and not are_few:
        rows.flat[:: size + 1] = rows.diagonal() * (1.0 + RIDGE) + 1e-200
        rows = Cholesky(rows).lower.T.copy()
    terms = _coupled_terms(fit, root, rows) if columns else np.zeros((effects**2, effects**2))
    terms.reshape((effects,) * 4)[:k, :k, :k, :k] += own.reshape(k, k, k, k).swapaxes(1, 2)
    return terms


def _coupled_terms(fit: LinearFit, root: Floats, rows: Floats) -> Floats:
    """All but those of aⱼ."""
    layout, inverse = fit.data.layout, fit.schur.columns.inverse
    assert isinstance(inverse, DenseInverse)
    k, columns = layout.widths[0], layout.column_count
    F = rows[:, : k * columns].reshape(len(rows), k, columns).swapaxes(0, 1).reshape(-1, columns)
    FP = F.dot(inverse.matrix)
    blocks = kernels.Blocks(FPF=FP.dot(F.T), FP=FP, P=inverse.matrix, rows=rows, B=fit.schur.B)
    return kernels.coupled_terms(blocks, root, fit.question.tau, layout.effect_of_column, np.array(layout.widths))
