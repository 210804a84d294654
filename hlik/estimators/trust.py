"""Whether the Laplace approximation is good enough for the data at hand."""

import numpy as np

from hlik.core.dense import Cholesky, NumericalFailure
from hlik.core.laplace import Uncertainty
from hlik.estimators.criteria import marginal_laplace, marginal_quadrature
from hlik.estimators.optimize import LOOSE, TIGHT, Search, measure
from hlik.estimators.outcome import Outcome
from hlik.estimators.problem import Problem
from hlik.estimators.screening import COUNT_FAMILIES
from hlik.estimators.steps import cut_off
from hlik.estimators.surface import Free, Surface
from hlik.model import Floats
from hlik.solution import Solution

NODES = 7
TOLERATED_SHIFT = 0.5  # standard errors
SUSPECT_SD, SPARSE_SHARE = 1.0, 0.3


def laplace_warning(problem: Problem, outcome: Outcome, solution: Solution) -> tuple[str, ...]:
    """Warn if one Newton step toward the maximum of the quadrature likelihood would move an estimate."""
    exact = problem.model.family == "gaussian" or solution.sd[problem.factors[0]] == 0
    if exact or not outcome.converged:
        return ()
    try:
        shift = _shift(problem, outcome, solution)
    except NumericalFailure:  # the effects' posterior is too far from normal even for a rule of several nodes
        shift = np.inf
    if shift <= TOLERATED_SHIFT:
        return ()
    size = f"by about {shift:.1f} standard errors" if shift < 3 else "far"
    return (
        f"The Laplace approximation is unreliable for these data: quadrature would move an estimate {size}. "
        "Use method='agh25'.",
    )


def sparse_factor_warnings(problem: Problem, solution: Solution) -> tuple[str, ...]:
    """Quadrature mends only the largest factor. Another with hardly any events has Laplace's false peak too."""
    model, sentences = problem.model, []
    for name in problem.factors[1:]:
        if model.family in COUNT_FAMILIES and solution.sd[name] > SUSPECT_SD:
            levels, eventful = len(solution.ranef[name]), len(np.unique(model.groups[name][model.y > 0]))
            if eventful < SPARSE_SHARE * levels:
                sentences.append(
                    f"Only {eventful:,} of the {levels:,} levels of {name} have an event. They are integrated by "
                    "Laplace's approximation, which can then inflate their SD. Compare with method='hl11' or 'nuts'."
                )
    return tuple(sentences)


def _shift(problem: Problem, outcome: Outcome, solution: Solution) -> float:
    """The step's largest entry, in standard errors. θ stands for the variances and the dispersion."""
    coordinates, covariance, curvature = problem.coordinates, outcome.covariance, outcome.curvature
    factors, count, variances = coordinates.factors, coordinates.dispersions, covariance.diagonal()
    theta, coef, varying = slice(count), slice(count, None), variances[:count].nonzero()[0]
    quadrature = Surface(problem, marginal_quadrature(problem, NODES), Free.ALL, outcome.at)
    gradient = quadrature(quadrature.start, LOOSE).gradient
    if outcome.restricted:
        gradient[:factors] += _restriction(problem, solution) * (outcome.at.variances + coordinates.noise)

    # A two-stage method gives no covariance between θ and β, so the coupling comes from the Hessian of p_u(h).
    if curvature is None or np.isnan(curvature[varying, varying]).any():
        laplace = Surface(problem, marginal_laplace(problem), Free.ALL, outcome.at)
        point, guess = laplace(laplace.start, TIGHT), np.diag(1.0 / np.where(variances > 0, variances, 1.0))
        curvature = measure(Search(laplace, point, guess), varying).search.information
        gradient[factors:count] -= outcome.restricted * point.gradient[factors:count]
    coupling = np.where(variances[theta] > 0, curvature[coef, theta], 0.0)
    of_theta, mixed = covariance[theta, theta], covariance[coef, theta]
    theta_information = Cholesky(cut_off(of_theta.copy(), variances[theta] > 0)).inverse
    given_theta = covariance[coef, coef] - mixed @ theta_information @ mixed.T
    theta_step = of_theta @ (gradient[theta] - coupling.T @ given_theta @ gradient[coef])
    coef_step = problem.screened.basis @ given_theta @ (gradient[coef] - coupling @ theta_step)
    return float(
        np.nanmax(np.abs(np.append(theta_step / np.sqrt(variances[theta]), coef_step / solution.se)), initial=0)
    )


def _restriction(problem: Problem, solution: Solution) -> Floats:
    """What integrating out β adds to the gradient by σ²: ½ τ² times the effects' variance that β's error causes."""
    mode = problem.effects_mode
    known = Uncertainty(mode, over_coef=False)
    if_known = problem.rows.sum_by_factor(known.of_groups().sum(), known.of_levels)
    estimated = np.array([np.sum(solution.ranef_se[name] ** 2) for name in problem.factors])
    return 0.5 * np.maximum(estimated - if_known, 0.0) / mode.variances**2
