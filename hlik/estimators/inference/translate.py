"""From an `Estimate`, in the problem's own basis and order, to a `Solution` in the model's."""

from contextlib import suppress
from functools import cache
from itertools import combinations
from typing import Any

import numpy as np

from hlik.arrays import Floats, Integers, Mask
from hlik.core import tolerances
from hlik.core.parameters import Parameters
from hlik.estimators.inference.random_effects import RandomEffects
from hlik.estimators.inference.smooths import with_smooths
from hlik.estimators.inference.status import notes, part_alias_warnings, range_notes
from hlik.estimators.inference.variation import Variation
from hlik.estimators.prepare.problem import Problem
from hlik.estimators.prepare.screening import alias_warning, named
from hlik.estimators.search.estimates import Estimate
from hlik.parameters import DISPERSION, INTERCEPT, Kind, correlation_name, sd_name
from hlik.satterthwaite import LEAST_DF
from hlik.solution import CovarianceSlopes, JointCovariance, Solution
from hlik.support import find_estimator

SEPARATED_ETA = 30.0  # the least that a separated row's η is moved toward its outcome


def solution_of(problem: Problem, method: str, estimate: Estimate, effects: RandomEffects) -> Solution:
    model, screened = problem.model, problem.screened
    of_smooths: dict[str, Any] = {}
    if model.smooths and effects.coef_covariance is not None:
        estimate, of_smooths = with_smooths(problem, estimate, effects.coef_covariance)
    coef = _coefficients(problem, estimate.parameters.coef)
    variation = Variation(problem, estimate, coef.item(0) if len(coef) else 0.0)
    values, errors = variation.values, variation.errors(estimate.covariance)
    if INTERCEPT in values:
        coef[0] = values[INTERCEPT]
    others = [one.label for one in model.variance_parameters if one.kind not in (Kind.SD, Kind.CORRELATION)]
    errors |= dict.fromkeys(problem.unbounded, np.inf)
    slopes = np.array([variation.slopes[one.label] for one in model.variance_parameters])
    slopes = slopes.reshape(len(slopes), len(estimate.x))
    joint_cov = _joint_covariance(problem, estimate, variation, slopes)
    ranef = _random_effects(problem, effects, variation.loadings, estimate.parameters)
    doubts = [*range_notes(model, coef, ranef["ranef"], estimate.converged), *notes(problem, estimate, variation)]
    monte_carlo_error, remarks = _monte_carlo(problem, estimate, variation)
    return Solution(
        method=method,
        status=doubts[0][0] if doubts else "converged",
        coef=coef,
        cov=joint_cov.matrix[: len(coef), : len(coef)].copy(),
        sd={effect: values[sd_name(effect)] for effect in model.effects},
        sd_se={effect: errors[sd_name(effect)] for effect in model.effects},
        corr=variation.corr,
        corr_se={pair: errors[correlation_name(*pair)] for pair in variation.corr},
        dispersion=values.get(DISPERSION),
        dispersion_se=errors.get(DISPERSION),
        extra={label: values[label] for label in others if label != DISPERSION},
        extra_se={label: errors[label] for label in others if label != DISPERSION},
        joint_cov=joint_cov,
        **_dependents(problem, estimate, variation, slopes[:, : estimate.coordinates.first_coef]),
        **ranef,
        loglik=float(estimate.loglik),
        **of_smooths,
        criterion=str(estimate.criterion),
        aliased=named(model, screened.aliased),
        separated=named(model, screened.separated),
        warnings=(
            *alias_warning(model, screened.aliased),
            *part_alias_warnings(problem),
            *(sentence for _, sentence in doubts),
            *remarks,
        ),
        **_degrees_of_freedom(problem, method, estimate.covariance_slopes),
        solver=problem.data.solver.name,
        monte_carlo_error=monte_carlo_error,
    )


def _joint_covariance(problem: Problem, estimate: Estimate, variation: Variation, slopes: Floats) -> JointCovariance:
    """By the delta method. `slopes` are those of the variance parameters."""
    model, screened = problem.model, problem.screened
    labels, count = (*model.names, *(one.label for one in model.variance_parameters)), len(model.names)
    jacobian = np.zeros((len(labels), len(estimate.x)))
    jacobian[:count, estimate.coordinates.first_coef :], jacobian[count:] = screened.basis, slopes
    if INTERCEPT in variation.slopes:
        jacobian[0] = variation.slopes[INTERCEPT]
    jacobian[[labels.index(label) for label in problem.unbounded]] = np.nan
    if screened.basis.shape[1] < count:
        jacobian[:count][screened.separated] = 0.0
        jacobian[:count][screened.aliased] = np.nan
    # A covariance that is unknown does not spoil the errors that owe it nothing.
    covariance, unknown = estimate.covariance, np.isnan(estimate.covariance.diagonal())
    if unknown.any():
        covariance = np.nan_to_num(covariance)
        jacobian[(jacobian[:, unknown] != 0).any(axis=1)] = np.nan
    matrix = jacobian.dot(covariance).dot(jacobian.T)
    separated = screened.separated.nonzero()[0]
    matrix[separated, separated] = np.inf
    return JointCovariance(labels, matrix)


def _dependents(problem: Problem, estimate: Estimate, variation: Variation, slopes: Floats) -> dict[str, Any]:
    """The derivatives by the variance parameters of what follows from them. A parameter on a bound is held."""
    model = problem.model
    implied = {*map(sd_name, model.effects), *(correlation_name(*pair) for pair in variation.corr)}
    implied -= {one.label for one in model.variance_parameters}
    if not estimate.converged or not len(slopes) or (estimate.coef_slopes is None and not implied):
        return {}
    of_coordinates = _inverse_slopes(slopes, estimate.covariance.diagonal()[: slopes.shape[1]] > 0)
    of_coef = estimate.coef_slopes
    return {
        "coef_slopes": None if of_coef is None else problem.screened.basis.dot(of_coef).dot(of_coordinates),
        "implied_slopes": {
            label: np.nan_to_num(variation.slopes[label][: len(of_coordinates)]) @ of_coordinates
            for label in sorted(implied)
        },
    }


def _inverse_slopes(slopes: Floats, free: Mask) -> Floats:
    """Those of the `free` coordinates by the parameters."""
    if free.all() and np.isfinite(slopes).all():
        with suppress(np.linalg.LinAlgError):
            return np.linalg.inv(slopes)
    moves = np.nan_to_num(slopes) * free
    lengths = np.linalg.norm(moves, axis=1).clip(np.finfo(float).tiny)  # so that units do not decide the rank
    return np.linalg.pinv(moves / lengths[:, None]) * (moves.any(axis=1) / lengths)


def _monte_carlo(problem: Problem, estimate: Estimate, variation: Variation) -> tuple[dict[str, float], list[str]]:
    """An iterative fit's errors, and a warning if any is large."""
    if (found := estimate.monte_carlo) is None:
        return {}, []

    def standard_errors(covariance: Floats) -> dict[str, float]:
        """For this covariance of x."""
        basis, first = problem.screened.basis, estimate.coordinates.first_coef
        of_coef = np.sqrt(np.sum(basis @ covariance[first:, first:] * basis, axis=1))
        of_coef[problem.screened.aliased | problem.screened.separated] = np.nan
        return dict(zip(problem.model.names, of_coef.tolist(), strict=True)) | variation.errors(covariance)

    errors, se, remarks = standard_errors(found.x.T @ found.x), standard_errors(estimate.covariance), []
    if large := {
        name: errors[name] / se[name] for name in se if errors[name] > tolerances.MONTE_CARLO_LIMIT * se[name]
    }:
        worst = max(large, key=large.__getitem__)
        remarks.append(f"The Monte Carlo error of {worst} is {large[worst]:.2f} of its standard error.")
    if found.of_effects > tolerances.EFFECTS_SE_LIMIT:
        remarks.append(f"The random effects' standard errors have a Monte Carlo error of up to {found.of_effects:.0%}.")
    if remarks:
        remarks = [" ".join([*remarks, "The iterative solver can take no more probes. Try solver='sparse'."])]
    return errors | {"loglik": float(np.linalg.norm(found.loglik))}, remarks


def _random_effects(problem: Problem, effects: RandomEffects, loadings: Floats, at: Parameters) -> dict[str, Any]:
    layout, names = problem.data.layout, list(problem.effect_positions)
    by_factor, first = [tuple(of.take(problem.group_of_code, axis=0) for of in (effects.u, effects.of_groups))], 0
    for columns, k in layout.column_spans:
        values = effects.v[columns].reshape(-1, k)
        triangles = effects.of_columns[first : first + len(values) * k * (k + 1) // 2].reshape(len(values), -1)
        by_factor.append((values, triangles.take(_places_in_triangle(k), axis=1)))
        first += triangles.size
    ranef, se, error_cov, first = {}, {}, {}, 0
    # An effect of a residual covariance is that of the passes plus its row's residual, which is a multiple of it.
    ratios = at.variances / at.covariance.variances
    for (values, variances), k in zip(by_factor, layout.widths, strict=True):
        rows, own = loadings[first : first + k, first : first + k], names[first : first + k]
        if at.residual:
            ratio, whole = ratios[first : first + k], at.variances[first : first + k]
            values, variances = values * ratio, variances.reshape(-1, k, k) * np.outer(ratio, ratio)
            variances -= np.diag(whole * (ratio - 1))
        flat, first = variances.reshape(len(values), k * k), first + k
        for name, row in zip(own, rows, strict=True):
            ranef[name], se[name] = values.dot(row), np.sqrt(np.maximum(flat.dot((row[:, None] * row).ravel()), 0.0))
        for a, b in combinations(range(k), 2):
            error_cov[own[a], own[b]] = flat.dot(np.outer(rows[a], rows[b]).ravel())
    order = problem.model.effects
    for effect in order.keys() - ranef.keys():  # of a part that is at its limit
        ranef[effect], se[effect] = np.zeros((2, problem.model.levels[order[effect]]))
    return {"ranef": {e: ranef[e] for e in order}, "ranef_se": {e: se[e] for e in order}, "ranef_error_cov": error_cov}


@cache
def _places_in_triangle(k: int) -> Integers:
    """Where each entry of a symmetric matrix is in its lower triangle, row by row."""
    low, high = np.minimum.outer(range(k), range(k)), np.maximum.outer(range(k), range(k))
    return high * (high + 1) // 2 + low


def _coefficients(problem: Problem, coef: Floats) -> Floats:
    model, screened = problem.model, problem.screened
    coef = screened.basis.dot(coef)
    if len(screened.separated_rows):
        X, recession = model.fixed[screened.separated_rows], np.where(screened.separated, screened.recession, 0.0)
        pace, eta = X @ recession, model.offset[screened.separated_rows] + X @ coef
        coef += recession * np.max((SEPARATED_ETA - np.sign(pace) * eta) / np.abs(pace))
    coef[screened.aliased] = np.nan
    return coef


def _degrees_of_freedom(problem: Problem, method: str, found: CovarianceSlopes | None) -> dict[str, Any]:
    """What they are found from. Outside the Gaussian family, a method that stands for one of R's keeps its z."""
    basis, is_linear = problem.screened.basis, problem.is_quadratic
    if problem.model.categories:  # the intercept is held at zero
        basis = basis * (np.arange(len(basis)) > 0)[:, None]
    if found is None or not (is_linear or (find_estimator(method).has_df and len(found.theta_cov))):
        return {}
    slopes = CovarianceSlopes(basis @ found.cov @ basis.T, basis @ found.slopes @ basis.T, found.theta_cov)
    return {"covariance_slopes": slopes, "least_df": 0.0 if is_linear else LEAST_DF}
