"""What `pagh` needs for tests and limits that hold their level when a factor has few levels.

Its variances are not restricted, and its penalty pulls them toward a moderate size. Either is harmless to an estimate,
but a test needs the variances that REML would give, and their error. Both come from the working linear model, whose
rows have the covariance V = φW⁻¹ + ZΣZᵀ with W held at the estimate. With C = (XᵀV⁻¹X)⁻¹ and P = V⁻¹ − V⁻¹XCXᵀV⁻¹,

    the expected restricted information is   I_ab = ½ tr(P V_a P V_b) = −∂/∂θ_b of ½ tr(P V_a), with V_a = ∂V/∂θ_a held;
    the restricted score at the estimate is  g_a  = ½ tr(C⁻¹ ∂C/∂θ_a) − the penalty's slope.

One step of Fisher's scoring, I⁻¹g, is REML in a balanced design, since V is linear in the variances. The coefficients'
covariance is scaled as C changes over that step, and I⁻¹ gives Satterthwaite's degrees of freedom.

φ is 1 at the estimate, and is a parameter only in a family that has a dispersion. Scaling φ and Σ together scales V,
so the derivatives by φ follow from those by θ.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats
from hlik.core.laplace.approximation import Uncertainty
from hlik.core.laplace.mode import Mode
from hlik.core.parameters import Covariance
from hlik.estimators.prepare.coordinates import block_diagonal
from hlik.estimators.prepare.problem import Problem
from hlik.estimators.search.estimates import Estimate
from hlik.estimators.search.information import summed_over_levels
from hlik.estimators.search.objectives import joint_model_at
from hlik.estimators.search.optimize import positive_definite
from hlik.estimators.search.steps import bounded_newton, cut_off
from hlik.jit.cholesky import Cholesky
from hlik.solution import CovarianceSlopes

STEP = 1e-4  # of a difference in θ
LEAST_SCALE = 0.1  # of φ, which one step cannot be trusted to take to zero


class WorkingModel(NamedTuple):
    """At the estimate. Its parameters are the coordinates θ, and then φ if there is a dispersion."""

    coef_covariance: Floats  # C
    slopes: Floats  # of C, along the first axis
    information: Floats  # I


def restriction(coef_covariance: Floats, slopes: Floats) -> Floats:
    """What integrating out β adds to the score."""
    return 0.5 * np.einsum("pq,apq->a", np.linalg.inv(coef_covariance), slopes)


def steps_to_zero(found: Estimate) -> Floats:
    """For each coordinate of the covariance, the linear step that takes its variance to zero, or −∞ if it has none.

    A variance's coordinate is log(σ² + noise) but for a constant, so a step d multiplies that sum by 1 + d.
    """
    count = found.coordinates.first_family
    return np.where(found.coordinates.is_variance, np.expm1(found.coordinates.lower - found.x), -np.inf)[:count]


def with_restricted_errors(problem: Problem, found: Estimate, penalty_slope: Floats) -> Estimate:
    """The estimate with the coefficients' covariance and degrees of freedom of REML. `penalty_slope` is its G."""
    coordinates, at, model = found.coordinates, found.parameters, working_model(problem, found)
    count, size = coordinates.first_family, len(model.information)
    score = restriction(model.coef_covariance, model.slopes)
    score[:count] -= coordinates.gradient(found.x, at, penalty_slope, np.zeros(len(at.family)), np.empty(0))[:count]
    lower = np.append(steps_to_zero(found), np.full(size - count, LEAST_SCALE - 1))
    is_variance = coordinates.is_variance[:count]
    step = bounded_newton(model.information, np.zeros(size), score, lower, np.full(size, np.inf))
    inside = step > lower * (1 - 1e-9)

    x, scale = found.x.copy(), 1.0 + step[count:].sum()
    x[:count] += np.where(is_variance, np.log1p(step[:count] * is_variance), step[:count])
    covariance = coordinates.covariance(np.maximum(x, coordinates.lower))
    relative = covariance._replace(variances=covariance.variances / scale)
    restricted = scale * _expanded(problem, found, relative).schur.coef_covariance
    change = block_diagonal(np.eye(coordinates.first_coef), _matrix_ratio(restricted, model.coef_covariance))
    theta_cov = Cholesky(cut_off(model.information, inside)).inverse * inside
    return replace(
        found,
        covariance=change @ found.covariance @ change.T,
        covariance_slopes=CovarianceSlopes(model.coef_covariance, model.slopes, theta_cov),
    )


def working_model(problem: Problem, found: Estimate) -> WorkingModel:
    """By differences in θ, each of which takes two passes."""
    coordinates, covariance = found.coordinates, found.parameters.covariance
    count, here = coordinates.first_family, _expanded(problem, found, covariance)
    C, traces = here.schur.coef_covariance, _traces(here)
    del here  # it is large
    of_C = np.empty((count, *C.shape))
    of_covariance, of_traces = np.empty((2, count, *traces.shape))
    for a in range(count):
        x = found.x.copy()
        x[a] += STEP
        there = _expanded(problem, found, coordinates.covariance(x))
        of_C[a] = (there.schur.coef_covariance - C) / STEP
        of_covariance[a] = (there.h.covariance.matrix - covariance.matrix) / STEP
        of_traces[a] = (_traces(there) - traces) / STEP
    information = -0.5 * np.einsum("aij,bij->ab", of_covariance, of_traces)
    if problem.data.family.has_dispersion:
        # φ's V_a is V − ZΣZᵀ, and PVP = P. `own` is the change of θ that scales Σ.
        own = np.linalg.lstsq(of_covariance.reshape(count, -1).T, covariance.matrix.ravel())[0]
        with_V = 0.5 * np.einsum("aij,ij->a", of_covariance, traces)
        mixed = with_V - information @ own
        rows = min(problem.data.layout.rows, len(problem.model.y))  # the layout may have one for each direction
        corner = 0.5 * (rows - len(C)) - own @ (with_V + mixed)
        information = np.block([[information, mixed[:, None]], [mixed, corner]])
        of_C = np.concatenate((of_C, [C - np.tensordot(own, of_C, 1)]))
    return WorkingModel(C, of_C, positive_definite((information + information.T) / 2))


def _expanded(problem: Problem, found: Estimate, covariance: Covariance) -> Mode:
    """h's quadratic model for another Σ, at the estimate's η and so with its W."""
    return joint_model_at(problem, found.parameters._replace(covariance=covariance), found.state.effects)


def _traces(mode: Mode) -> Floats:
    """ZᵀPZ = τ − τ Var(u) τ, summed over each factor's levels. Then tr(P V_a) is its product with ∂Σ/∂θ_a."""
    layout, tau, axes = mode.h.data.layout, mode.h.tau, mode.h.covariance.axes
    uncertainty = Uncertainty(mode, over_coef=True)
    variances = summed_over_levels(layout, uncertainty.of_groups(), uncertainty.of_columns)
    traces = np.diag(tau * layout.levels_of_effect) - variances * np.outer(tau, tau)
    return traces if axes is None else np.linalg.solve(axes.T, np.linalg.solve(axes.T, traces).T)


def _matrix_ratio(new: Floats, old: Floats) -> Floats:
    """B = (new · old⁻¹)^½, for which B·old·Bᵀ = new. It does not depend on the basis."""
    L = np.linalg.cholesky(old)
    inverse = np.linalg.inv(L)
    values, vectors = np.linalg.eigh(inverse @ new @ inverse.T)
    return L @ (vectors * np.sqrt(values)) @ vectors.T @ inverse
