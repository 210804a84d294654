"""From an `Estimate`, in the problem's own basis and order, to a `Solution` in the model's."""

from contextlib import suppress
from functools import cache
from itertools import combinations
from typing import Any

import numpy as np

from hlik.arrays import Floats, Integers, Mask
from hlik.core import tolerances
from hlik.estimators.inference.random_effects import RandomEffects
from hlik.estimators.inference.status import notes
from hlik.estimators.inference.variation import Variation
from hlik.estimators.prepare.problem import Problem
from hlik.estimators.prepare.screening import alias_warning, named
from hlik.estimators.search.estimates import Estimate
from hlik.parameters import DISPERSION, Kind, correlation_name, sd_name
from hlik.satterthwaite import LEAST_DF
from hlik.solution import CovarianceSlopes, JointCovariance, Solution
from hlik.support import find_estimator

SEPARATED_ETA = 30.0  # the least that a separated row's η is moved toward its outcome


def solution_of(problem: Problem, method: str, estimate: Estimate, effects: RandomEffects) -> Solution:
    model, screened, first_coef = problem.model, problem.screened, estimate.coordinates.first_coef
    coef, cov = _coefficients(problem, estimate.parameters.coef, estimate.covariance[first_coef:, first_coef:])
    variation = Variation(problem, estimate)
    values, errors = variation.values, variation.errors(estimate.covariance)
    others = [one.label for one in model.variance_parameters if one.kind in (Kind.STRUCTURE, Kind.FAMILY)]
    slopes = np.array([variation.slopes[one.label] for one in model.variance_parameters])
    slopes = slopes.reshape(len(slopes), first_coef)
    doubts = list(notes(problem, estimate, variation))
    monte_carlo_error, remarks = _monte_carlo(problem, estimate, variation)
    return Solution(
        method=method,
        status=doubts[0][0] if doubts else "converged",
        coef=coef,
        cov=cov,
        sd={effect: values[sd_name(effect)] for effect in model.effects},
        sd_se={effect: errors[sd_name(effect)] for effect in model.effects},
        corr=variation.corr,
        corr_se={pair: errors[correlation_name(*pair)] for pair in variation.corr},
        dispersion=values.get(DISPERSION),
        dispersion_se=errors.get(DISPERSION),
        extra={label: values[label] for label in others if label != DISPERSION},
        extra_se={label: errors[label] for label in others if label != DISPERSION},
        joint_cov=_joint_covariance(problem, estimate, slopes, cov),
        **_dependents(problem, estimate, variation, slopes),
        **_random_effects(problem, effects, variation.loadings),
        loglik=float(estimate.loglik),
        criterion=str(estimate.criterion),
        aliased=named(model, screened.aliased),
        separated=named(model, screened.separated),
        warnings=(*alias_warning(model, screened.aliased), *(sentence for _, sentence in doubts), *remarks),
        **_degrees_of_freedom(problem, method, estimate.covariance_slopes),
        solver=problem.data.solver.name,
        monte_carlo_error=monte_carlo_error,
    )


def _joint_covariance(problem: Problem, estimate: Estimate, slopes: Floats, of_coef: Floats) -> JointCovariance:
    """By the delta method. `slopes` are those of the variance parameters, by the coordinates before β."""
    model, screened, first_coef = problem.model, problem.screened, estimate.coordinates.first_coef
    labels, count = [one.label for one in model.variance_parameters], len(of_coef)
    carried = estimate.covariance[:, :first_coef].dot(slopes.T)
    mixed = screened.basis.dot(carried[first_coef:])
    if screened.basis.shape[1] < count:
        mixed[screened.separated] *= 0.0  # a NaN stays
        mixed[screened.aliased] = np.nan
    matrix = np.empty((count + len(labels),) * 2)
    matrix[:count, :count], matrix[count:, count:] = of_coef, slopes.dot(carried[:first_coef])
    matrix[:count, count:], matrix[count:, :count] = mixed, mixed.T
    return JointCovariance((*model.names, *labels), matrix)


def _dependents(problem: Problem, estimate: Estimate, variation: Variation, slopes: Floats) -> dict[str, Any]:
    """The derivatives by the variance parameters of what follows from them. A parameter on a bound is held."""
    implied = variation.slopes.keys() - {one.label for one in problem.model.variance_parameters}
    if not estimate.converged or not len(slopes) or (estimate.coef_slopes is None and not implied):
        return {}
    of_coordinates = _inverse_slopes(slopes, estimate.covariance.diagonal()[: len(slopes)] > 0)
    of_coef = estimate.coef_slopes
    return {
        "coef_slopes": None if of_coef is None else problem.screened.basis.dot(of_coef).dot(of_coordinates),
        "implied_slopes": {label: np.nan_to_num(variation.slopes[label]) @ of_coordinates for label in sorted(implied)},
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


def _random_effects(problem: Problem, effects: RandomEffects, loadings: Floats) -> dict[str, Any]:
    layout, names = problem.data.layout, list(problem.effect_positions)
    by_factor, first = [tuple(of.take(problem.group_of_code, axis=0) for of in (effects.u, effects.of_groups))], 0
    for columns, k in layout.column_spans:
        values = effects.v[columns].reshape(-1, k)
        triangles = effects.of_columns[first : first + len(values) * k * (k + 1) // 2].reshape(len(values), -1)
        by_factor.append((values, triangles.take(_places_in_triangle(k), axis=1)))
        first += triangles.size
    ranef, se, error_cov, first = {}, {}, {}, 0
    for (values, variances), k in zip(by_factor, layout.widths, strict=True):
        rows, own = loadings[first : first + k, first : first + k], names[first : first + k]
        flat, first = variances.reshape(len(values), k * k), first + k
        for name, row in zip(own, rows, strict=True):
            ranef[name], se[name] = values.dot(row), np.sqrt(np.maximum(flat.dot((row[:, None] * row).ravel()), 0.0))
        for a, b in combinations(range(k), 2):
            error_cov[own[a], own[b]] = flat.dot(np.outer(rows[a], rows[b]).ravel())
    order = problem.model.effects
    return {"ranef": {e: ranef[e] for e in order}, "ranef_se": {e: se[e] for e in order}, "ranef_error_cov": error_cov}


@cache
def _places_in_triangle(k: int) -> Integers:
    """Where each entry of a symmetric matrix is in its lower triangle, row by row."""
    low, high = np.minimum.outer(range(k), range(k)), np.maximum.outer(range(k), range(k))
    return high * (high + 1) // 2 + low


def _coefficients(problem: Problem, coef: Floats, cov: Floats) -> tuple[Floats, Floats]:
    model, screened = problem.model, problem.screened
    coef, cov = screened.basis.dot(coef), screened.basis.dot(cov).dot(screened.basis.T)
    if len(screened.separated_rows):
        X, recession = model.fixed[screened.separated_rows], np.where(screened.separated, screened.recession, 0.0)
        pace, eta = X @ recession, model.offset[screened.separated_rows] + X @ coef
        coef += recession * np.max((SEPARATED_ETA - np.sign(pace) * eta) / np.abs(pace))
        cov[screened.separated] = cov[:, screened.separated] = 0.0
        cov[screened.separated, screened.separated] = np.inf
    if any(screened.aliased):
        coef[screened.aliased] = cov[screened.aliased] = cov[:, screened.aliased] = np.nan
    return coef, cov


def _degrees_of_freedom(problem: Problem, method: str, found: CovarianceSlopes | None) -> dict[str, Any]:
    """What they are found from. Outside the Gaussian family, a method that stands for one of R's keeps its z."""
    basis, is_linear = problem.screened.basis, problem.is_linear
    if found is None or not (is_linear or (find_estimator(method).has_df and len(found.theta_cov))):
        return {}
    slopes = CovarianceSlopes(basis @ found.cov @ basis.T, basis @ found.slopes @ basis.T, found.theta_cov)
    return {"covariance_slopes": slopes, "least_df": 0.0 if is_linear else LEAST_DF}
