"""From an `Estimate`, in the problem's own basis and order, to a `Solution` in the model's."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, compress
from typing import Any

import numpy as np

from hlik.arrays import Floats, Mask
from hlik.core import tolerances
from hlik.estimators.inference.quantities import correlation
from hlik.estimators.inference.random_effects import RandomEffects
from hlik.estimators.prepare.problem import Problem
from hlik.estimators.prepare.screening import alias_warning, named
from hlik.estimators.search.estimates import Estimate
from hlik.satterthwaite import LEAST_DF, SMALL_SAMPLE_METHODS
from hlik.solution import CovarianceSlopes, Integration, Solution, Status
from hlik.terms import Term, correlation_name, sd_name

SEPARATED_ETA = 30.0  # the least that a separated row's η is moved toward its outcome
PERFECT = 1 - 1e-9  # a correlation this large is 1 but for rounding


def solution_of(problem: Problem, method: str, estimate: Estimate, effects: RandomEffects) -> Solution:
    model, screened, at, first_coef = (
        problem.model,
        problem.screened,
        estimate.parameters,
        estimate.coordinates.first_coef,
    )
    is_zero = estimate.coordinates.is_zero(at.covariance.variances)
    # Row a gives the model's effect a from those that the passes see.
    loadings = (problem.Z_basis if at.covariance.axes is None else problem.Z_basis @ at.covariance.axes) * ~is_zero
    coef, cov = _coefficients(problem, at.coef, estimate.covariance[first_coef:, first_coef:])
    variation = _variation(problem, estimate, loadings)
    notes = list(_notes(problem, estimate, is_zero, variation["corr"]))
    errors, remarks = _monte_carlo(problem, estimate, loadings)
    return Solution(
        method=method,
        status=notes[0][0] if notes else "converged",
        coef=coef,
        cov=cov,
        **variation,
        **_random_effects(problem, effects, loadings),
        **_family_parameters(problem, estimate),
        loglik=float(estimate.loglik),
        criterion=str(estimate.criterion),
        aliased=named(model, screened.aliased),
        separated=named(model, screened.separated),
        warnings=(*alias_warning(model, screened.aliased), *(sentence for _, sentence in notes), *remarks),
        **_degrees_of_freedom(problem, method, estimate.covariance_slopes),
        solver=problem.data.solver.name,
        monte_carlo_error=errors,
    )


def _variation(problem: Problem, estimate: Estimate, loadings: Floats) -> dict[str, Any]:
    """SDs and correlations, with standard errors by the delta method."""
    coordinates, at, position = estimate.coordinates, estimate.parameters, problem.effect_positions
    covariance, nothing = estimate.covariance[: coordinates.first_coef, : coordinates.first_coef], np.empty(0)

    def error(G: Floats) -> float:
        slopes = coordinates.gradient(estimate.x, at, G, np.zeros(len(at.family)), nothing)
        return float(np.sqrt(slopes.dot(covariance).dot(slopes)))

    sd, sd_se, corr, corr_se = {}, {}, {}, {}
    for effect in problem.model.effects:
        row = loadings[position[effect]]
        sd[effect] = math.sqrt(row.dot(row * at.covariance.variances))
        sd_se[effect] = error(row[:, None] * (0.5 * row / sd[effect])) if sd[effect] else math.nan
    for term in problem.model.terms:
        for pair in term.correlated:
            r, G = correlation(loadings[[position[effect] for effect in pair]], at.covariance.variances)
            corr[pair], corr_se[pair] = (math.copysign(1.0, r), math.nan) if abs(r) > PERFECT else (r, error(G))
    return {"sd": sd, "sd_se": sd_se, "corr": corr, "corr_se": corr_se}


def _monte_carlo(problem: Problem, estimate: Estimate, loadings: Floats) -> tuple[dict[str, float], list[str]]:
    """An iterative fit's errors, and a warning if any is large."""
    if (found := estimate.monte_carlo) is None:
        return {}, []

    def standard_errors(covariance: Floats) -> dict[str, float]:
        """For this covariance of x."""
        given, basis, first = (
            replace(estimate, covariance=covariance),
            problem.screened.basis,
            estimate.coordinates.first_coef,
        )
        of_coef = np.sqrt(np.sum(basis @ covariance[first:, first:] * basis, axis=1))
        of_coef[problem.screened.aliased | problem.screened.separated] = np.nan
        variation, family = _variation(problem, given, loadings), _family_parameters(problem, given)
        return {
            **dict(zip(problem.model.names, of_coef.tolist(), strict=True)),
            **{sd_name(effect): se for effect, se in variation["sd_se"].items()},
            **{correlation_name(*pair): se for pair, se in variation["corr_se"].items()},
            **({"dispersion": family["dispersion_se"], **family["extra_se"]} if family else {}),
        }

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
    by_factor, first = [(effects.u[problem.group_of_code], effects.of_groups[problem.group_of_code])], 0
    for columns, k in layout.column_spans:
        values = effects.v[columns].reshape(-1, k)
        triangles = effects.of_columns[first : first + len(values) * k * (k + 1) // 2].reshape(len(values), -1)
        low, high = np.minimum.outer(range(k), range(k)), np.maximum.outer(range(k), range(k))
        by_factor.append((values, triangles[:, high * (high + 1) // 2 + low]))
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


def _family_parameters(problem: Problem, estimate: Estimate) -> dict[str, Any]:
    coordinates, family, names = estimate.coordinates, estimate.parameters.family, problem.data.family.parameter_names
    if not names:
        return {}
    some = slice(coordinates.first_family, coordinates.first_coef)
    errors = np.sqrt(estimate.covariance.diagonal()[some]) * np.abs(coordinates.log_slopes(family)) * family
    errors[estimate.x[some] <= coordinates.lower[some]] = np.nan
    extra, extra_se = (dict(zip(names[1:], values[1:].tolist(), strict=True)) for values in (family, errors))
    dispersion = 0.0 if _has_no_residual(estimate) else family.item(0)
    return {"dispersion": dispersion, "dispersion_se": errors.item(0), "extra": extra, "extra_se": extra_se}


def _has_no_residual(estimate: Estimate) -> bool:
    scales, first = estimate.coordinates.family, estimate.coordinates.first_family
    return bool(scales) and scales[0].is_residual and estimate.x.item(first) <= scales[0].lower


def _coefficients(problem: Problem, coef: Floats, cov: Floats) -> tuple[Floats, Floats]:
    model, screened = problem.model, problem.screened
    coef, cov = screened.basis @ coef, screened.basis @ cov @ screened.basis.T
    if len(screened.separated_rows):
        X, recession = model.fixed[screened.separated_rows], np.where(screened.separated, screened.recession, 0.0)
        pace, eta = X @ recession, model.offset[screened.separated_rows] + X @ coef
        coef += recession * np.max((SEPARATED_ETA - np.sign(pace) * eta) / np.abs(pace))
        cov[screened.separated] = cov[:, screened.separated] = 0.0
        cov[screened.separated, screened.separated] = np.inf
    if screened.aliased.any():
        coef[screened.aliased] = cov[screened.aliased] = cov[:, screened.aliased] = np.nan
    return coef, cov


def _degrees_of_freedom(problem: Problem, method: str, found: CovarianceSlopes | None) -> dict[str, Any]:
    """What they are found from. Outside the Gaussian family, a method that stands for one of R's keeps its z."""
    basis, is_linear = problem.screened.basis, problem.data.family.is_linear
    if found is None or not (is_linear or (method in SMALL_SAMPLE_METHODS and len(found.theta_cov))):
        return {}
    slopes = CovarianceSlopes(basis @ found.cov @ basis.T, basis @ found.slopes @ basis.T, found.theta_cov)
    return {"covariance_slopes": slopes, "least_df": 0.0 if is_linear else LEAST_DF}


def _notes(problem: Problem, estimate: Estimate, is_zero: Mask, corr: dict[Any, float]) -> Iterator[tuple[Status, str]]:
    """What the reader must know, the gravest first."""
    screened, coordinates, x, family = problem.screened, estimate.coordinates, estimate.x, problem.data.family
    runaway = x >= coordinates.upper - 1e-9
    if runaway.any():
        for owner in _owners(problem, estimate, runaway):
            yield "not_converged", f"The fit did not converge: {owner} grows without bound."
    elif estimate.flat is not None and (owners := _owners(problem, estimate, estimate.flat)):
        yield "not_converged", (
            f"The fit did not converge: the likelihood is flat in {' and '.join(owners)}, which the data do not "
            "determine. The estimates cannot be trusted."
        )  # fmt: skip
    elif not estimate.converged:
        advice = " More nodes may help." if estimate.criterion.integration is not Integration.LAPLACE else ""
        advice += " Check that the data can tell every variance from the other terms."
        yield "not_converged", f"The fit did not converge, so its estimates cannot be trusted.{advice}"
    if len(screened.separated_rows):
        columns = ", ".join(named(problem.model, screened.separated))
        yield "separated", (
            f"Separation: there is no finite estimate for {columns}, because {len(screened.separated_rows):,} of the "
            "rows can be predicted exactly. The other estimates come from the remaining rows."
        )  # fmt: skip
    for term in problem.terms if is_zero.any() else ():
        for sentence in _singularities(term, is_zero[[problem.effect_positions[e] for e in term.effects]], corr):
            yield "boundary", sentence
    if _has_no_residual(estimate):
        yield "boundary", "The residual variance is estimated at zero: the random effects account for all the spread."
    elif (x <= coordinates.lower)[coordinates.first_family :].any():
        yield "boundary", family.limit_sentence


def _singularities(term: Term, is_zero: Mask, corr: dict[Any, float]) -> list[str]:
    if term.structure != "unstructured":
        return [f"The variance of {effect} is estimated at zero." for effect in compress(term.effects, is_zero)]
    if not is_zero.any():
        return []
    rank, k = int(np.sum(~is_zero)), len(is_zero)
    if rank == 0:
        how = "every variance is estimated at zero"
    elif k == 2:
        how = f"the correlation is estimated at {corr[term.effects]:.0f}"
    else:
        how = f"its {k} effects vary in only {rank} direction{'s' * (rank > 1)}"
    return [f"The covariance of {term} is singular: {how}. A simpler term may fit as well."]


def _owners(problem: Problem, estimate: Estimate, which: Mask) -> list[str]:
    """What the marked coordinates belong to, in words. Those for β are left out."""
    coordinates, names, owners = estimate.coordinates, list(problem.effect_positions), []
    for _, effects, theta in coordinates.placed if which.any() else ():
        if len(own := names[effects]) == theta.stop - theta.start:
            owners += [f"the variance of {name}" for name in compress(own, which[theta])]
        elif which[theta].any():
            owners += [f"the covariance of {term}" for term in problem.terms if own[0] in term.effects]
    parameters = compress(problem.data.family.parameter_names, which[coordinates.first_family :])
    return owners + [f"the {name}" if name == "dispersion" else f"the parameter {name}" for name in parameters]
