"""Whether the Laplace approximation is good enough for the data at hand."""

from dataclasses import replace

import numpy as np

from hlik.arrays import Floats
from hlik.core import heuristics, tolerances
from hlik.core.laplace.approximation import Uncertainty
from hlik.core.laplace.mode import Mode
from hlik.estimators.inference.random_effects import RandomEffects
from hlik.estimators.prepare.problem import Problem
from hlik.estimators.search.estimates import Estimate
from hlik.estimators.search.information import summed_over_levels
from hlik.estimators.search.objectives import marginal_laplace, marginal_quadrature
from hlik.estimators.search.optimize import Search, measure
from hlik.estimators.search.surface import Free, Surface
from hlik.jit.cholesky import NumericalFailure
from hlik.solution import Solution
from hlik.support import ESTIMATORS, EXACT_SOLVERS, QUADRATURE, TWO_FACTOR_QUADRATURE, find_estimator


def laplace_warning(
    problem: Problem, estimate: Estimate, effects: RandomEffects, solution: Solution
) -> tuple[str, ...]:
    """Warn if one Newton step toward the maximum of the quadrature likelihood would move an estimate."""
    has_quadrature = problem.factors and problem.is_served_by(QUADRATURE) and problem.data.solver.name in EXACT_SOLVERS
    if problem.is_quadratic or not has_quadrature or not estimate.converged:
        return ()
    if solution.sd[problem.terms[0].effects[0]] == 0:
        return ()
    try:
        shift = _shift(problem, estimate, effects, solution)
    except NumericalFailure:  # the effects' posterior is too far from normal even for a rule of several nodes
        shift = np.inf
    if shift <= tolerances.TOLERATED_SHIFT:
        return ()
    size = f"by about {shift:.1f} standard errors" if shift < 3 else "far"
    remedy = "pagh" if ESTIMATORS["pagh"].serves(problem.model.distribution, problem.model.features) else "agh25"
    return (
        f"The Laplace approximation is unreliable for these data: quadrature would move an estimate {size}. "
        f"Use method={remedy!r}.",
    )


def sparse_factor_warnings(problem: Problem, solution: Solution) -> tuple[str, ...]:
    """Quadrature mends only the largest factor. Another with hardly any events has Laplace's false peak too."""
    model, sentences = problem.model, []
    has_remedy = len(problem.factors) == 2 and problem.is_served_by(TWO_FACTOR_QUADRATURE)
    has_remedy = has_remedy and not find_estimator(solution.method).is_penalized
    advice = "Use method='pagh'." if has_remedy else "Compare with method='hl11' or 'nuts'."
    for name in problem.factors[1:]:
        if model.distribution.is_discrete and solution.sd.get(name, 0.0) > heuristics.SUSPECT_SD:
            levels, eventful = len(solution.ranef[name]), len(np.unique(model.groups[name][model.y > 0]))
            if eventful < heuristics.SPARSE_SHARE * levels:
                sentences.append(
                    f"Only {eventful:,} of the {levels:,} levels of {name} have an event. They are integrated by "
                    f"Laplace's approximation, which can then inflate their SD. {advice}"
                )
    return tuple(sentences)


def _shift(problem: Problem, estimate: Estimate, effects: RandomEffects, solution: Solution) -> float:
    """The step's largest entry, in standard errors."""
    objective, count = marginal_quadrature(problem, heuristics.CHECK_NODES), estimate.coordinates.first_coef
    quadrature = Surface(problem, estimate.coordinates, objective, Free.ALL, estimate.x)
    gradient = quadrature.at_origin(tolerances.LOOSE, effects.state).gradient
    if find_estimator(solution.method).maximum_likelihood == solution.method:
        step = estimate.covariance @ gradient  # that is then the inverse of the whole Hessian
    elif not problem.model.distribution.is_orthogonal or problem.priors:  # there it is about that, too
        laplace = replace(quadrature, objective=marginal_laplace(problem))
        step = estimate.covariance @ (gradient - laplace.at_origin(tolerances.LOOSE, effects.state).gradient)
    else:
        step = _step_in_two_stages(problem, estimate, effects, gradient)
    of_theta = step[:count] / np.sqrt(estimate.covariance.diagonal()[:count])
    basis = problem.screened.basis
    of_coef = basis @ step[count:] / np.sqrt((basis @ estimate.covariance[count:, count:] * basis).sum(axis=1))
    of_coef[problem.screened.separated] = 0.0
    return float(np.nanmax(np.abs(np.append(of_theta, of_coef)), initial=0))


def _step_in_two_stages(problem: Problem, estimate: Estimate, effects: RandomEffects, gradient: Floats) -> Floats:
    """θ stands for all the coordinates before β. Its coupling with β comes from the Hessian of p_u(h)."""
    coordinates, covariance, curvature = estimate.coordinates, estimate.covariance, estimate.curvature
    count, variances, at = coordinates.first_coef, covariance.diagonal(), estimate.parameters
    theta, coef, varying = slice(count), slice(count, None), variances[:count].nonzero()[0]
    if estimate.restricted_variances:
        G = _restriction(problem, effects, at.covariance.variances)
        gradient[theta] += coordinates.gradient(estimate.x, at, G, np.zeros(len(at.family)), np.empty(0))
    if curvature is None or np.isnan(curvature[varying, varying]).any():
        laplace = Surface(problem, coordinates, marginal_laplace(problem), Free.ALL, estimate.x)
        point = laplace.at_origin(tolerances.TIGHT, effects.state)
        guess = np.diag(1.0 / np.where(variances > 0, variances, 1.0))
        curvature = measure(Search(laplace, point, guess), varying)[0].information
        family = slice(coordinates.first_family, count)
        gradient[family] -= estimate.restricted_variances * point.gradient[family]
    coupling = np.where(variances[theta] > 0, curvature[coef, theta], 0.0)
    of_theta, of_coef = covariance[theta, theta], covariance[coef, coef]
    theta_step = of_theta @ (gradient[theta] - coupling.T @ of_coef @ gradient[coef])
    return np.append(theta_step, of_coef @ (gradient[coef] - coupling @ theta_step))


def _restriction(problem: Problem, effects: RandomEffects, variances: Floats) -> Floats:
    """What integrating out β adds to G: ½ τ (the effects' covariance that β's error causes) τ."""
    assert isinstance(effects.state, Mode)
    layout, known = problem.data.layout, Uncertainty(effects.state, over_coef=False)
    added = summed_over_levels(layout, effects.of_groups - known.of_groups(), effects.of_columns - known.of_columns)
    return 0.5 * added / (variances[:, None] * variances)
