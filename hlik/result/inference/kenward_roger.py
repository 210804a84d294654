"""Kenward and Roger's (1997) covariance of the coefficients of a Gaussian model.

V is linear in the variances and covariances θ, with derivatives Vₐ. With Φ = (XᵀV⁻¹X)⁻¹,

    Pₐ = XᵀV⁻¹VₐV⁻¹X,    Qₐᵦ = XᵀV⁻¹VₐV⁻¹VᵦV⁻¹X,    Kₐᵦ = tr(V⁻¹VₐV⁻¹Vᵦ),

the expected restricted information is Iₐᵦ = ½ (Kₐᵦ − 2 tr ΦQₐᵦ + tr ΦPₐΦPᵦ), and the adjusted covariance is
Φ + 2Φ [Σ (I⁻¹)ₐᵦ (Qₐᵦ − PₐΦPᵦ)] Φ. A linear change of θ changes neither, so V itself stands for the residual's Vₐ.
Every other Vₐ is ZEₐZᵀ, so all can be found from the cross-products of X and Z.

A pattern such as AR(1) is not linear in its parameters. Its second derivatives are left out, as under SAS's FIRSTORDER,
so that the answer does not depend on how it is parametrized.
"""

from itertools import combinations_with_replacement

import numpy as np

from hlik.arrays import Floats
from hlik.errors import InputError
from hlik.model import Model
from hlik.result import effect_rows
from hlik.result.errors import KenwardRogerErrors
from hlik.result.fitted import FittedModel
from hlik.result.inference.sandwich import sandwich_obstacle
from hlik.result.inference.whitening import unit_basis, with_gaps
from hlik.result.inference.working import MOST_INVERTED, Sparse, WorkingModel, derivatives_at
from hlik.result.rebuild import rebuild
from hlik.result.spans import row_blocks
from hlik.support import KENWARD_ROGER, find_estimator, refusal


def kenward_roger(fit: FittedModel) -> KenwardRogerErrors:
    model = rebuild(fit).model
    _check(fit, model)
    working = WorkingModel(fit, effect_rows.of_model(model), model.levels, derivatives_at(fit, model))
    if (columns := working.coupling.shape[1]) > MOST_INVERTED:
        raise InputError(
            f"Kenward and Roger's method serves up to {MOST_INVERTED:,} effects beside the largest factor's, and this "
            f"model has {columns:,}. With so many, it would hardly differ from the fit's own Satterthwaite tests."
        )
    basis, A, components = unit_basis(fit), working.information, _components(fit, working)
    blocks = ((model.fixed[rows] @ basis, working.W[rows, None]) for rows in row_blocks(fit.n))
    cross = working.cross(model.fixed) @ basis
    solved = working.solve(cross)
    precision = sum(X.T @ (W * X) for X, W in blocks) - cross.T @ solved
    Y = cross - A @ solved  # ZᵀV⁻¹X

    P = np.array([*(Y.T @ (E @ Y) for E in components), precision])
    Q = np.empty((len(P), *P.shape))
    Q[-1], Q[:, -1] = P, P
    for b, E in enumerate(components):
        moved = A @ (E @ Y)
        moved -= A @ working.solve(moved)  # ZᵀV⁻¹Z EᵦY
        Q[:-1, b] = [Y.T @ (other @ moved) for other in components]

    cov = np.linalg.inv(precision)
    PP = P[:, None] @ cov @ P
    information = (_traces(working, components) + np.einsum("ij,abji->ab", cov, PP - 2 * Q)) / 2
    if model.residual_term:  # V is then a sum of the others
        P, Q, PP, information = P[:-1], Q[:-1, :-1], PP[:-1, :-1], information[:-1, :-1]
    scale = np.sqrt(np.outer(information.diagonal(), information.diagonal()))
    theta_cov = np.linalg.pinv(information / scale, hermitian=True) / scale
    adjusted = cov + 2 * cov @ np.einsum("ab,abij->ij", theta_cov, Q - PP) @ cov
    return KenwardRogerErrors(
        cov=with_gaps(fit, basis @ adjusted @ basis.T),
        plain_cov=basis @ cov @ basis.T,
        slopes=basis @ cov @ P @ cov @ basis.T,
        theta_cov=theta_cov,
    )


def _check(fit: FittedModel, model: Model) -> None:
    title = "Kenward and Roger's method"
    if not KENWARD_ROGER.serves(model.distribution, model.features):
        advice = "Use bootstrap()." if sandwich_obstacle(fit) else "Use 'cr2'."
        raise InputError(f"{refusal(title, KENWARD_ROGER, model.distribution, model.features, 'serve')} {advice}")
    if not find_estimator(fit.method).is_two_stage:
        raise InputError(f"{title} needs the variances of REML, which {fit.method} lacks. Fit with method='hl11'.")


def _components(fit: FittedModel, working: WorkingModel) -> list[Sparse]:
    """Each Eₐ."""
    found, labels = [], [parameter.label for parameter in fit.variance_parameters]
    for term in fit.design.random_terms:
        effects = effect_rows.effects_of(fit, term.factor)
        if term.is_patterned:  # a parameter on a bound has no slopes, and is held
            slopes = effect_rows.ranef_cov_slopes(fit, term.factor)[
                [labels.index(one.label) for one in term.parameters]
            ]
            found += [working.by_level({term.factor: E}) for E in slopes if E.any()]
            continue
        place = np.eye(len(effects))[[effects.index(effect) for effect in term.effects]]
        found += [working.by_level({term.factor: place.T @ E @ place}) for E in term.covariance.components(len(place))]
    return found


def _traces(working: WorkingModel, components: list[Sparse]) -> Floats:
    """K. ZᵀV⁻¹Z is dense, but it is T − RS⁻¹Rᵀ with a sparse T and R."""
    A = working.information
    T, R = A - A @ working.local @ A, A @ working.coupling
    inverse = working.schur_inverse(np.arange(R.shape[1]))
    TE, ER = [T @ E for E in components], [E @ R for E in components]
    dense = [inverse @ (R.T @ part) for part in ER]
    K = np.full((len(components) + 1,) * 2, float(len(working.W)))
    K[-1, :-1] = K[:-1, -1] = [first.trace() - np.trace(second) for first, second in zip(TE, dense, strict=True)]
    for a, b in combinations_with_replacement(range(len(components)), 2):
        mixed = (ER[a].T @ (T @ ER[b]) * inverse).sum()
        K[a, b] = K[b, a] = (TE[a] * TE[b].T).sum() - 2 * mixed + (dense[a] * dense[b].T).sum()
    return K
