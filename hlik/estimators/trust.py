"""Whether the Laplace approximation is good enough for the data at hand."""

import numpy as np

from hlik.core.dense import NumericalFailure
from hlik.estimators.criteria import marginal_laplace, marginal_quadrature
from hlik.estimators.optimize import LOOSE
from hlik.estimators.outcome import Outcome
from hlik.estimators.problem import Problem
from hlik.estimators.surface import Free, Surface

NODES = 7
TOLERATED_SHIFT = 0.5  # standard errors


def laplace_warning(problem: Problem, outcome: Outcome) -> tuple[str, ...]:
    """Swapping Laplace for quadrature changes the gradient by δ, and so the estimates by about covariance · δ."""
    if problem.model.family == "gaussian":  # Laplace is exact
        return ()
    laplace = Surface(problem, marginal_laplace(problem), Free.ALL, outcome.at)
    rough = laplace(laplace.start, LOOSE)
    try:
        fine = Surface(problem, marginal_quadrature(problem, NODES), Free.ALL, outcome.at)(laplace.start, LOOSE)
    except NumericalFailure:
        return ("The Laplace approximation could not be checked by quadrature. Compare this fit with method='agh25'.",)
    first_coef = laplace.coordinates.dispersions
    to_user = np.vstack([np.eye(first_coef, len(rough.x)), np.pad(problem.screened.basis, ((0, 0), (first_coef, 0)))])
    shift = to_user @ outcome.covariance @ (fine.gradient - rough.gradient)
    se = np.sqrt(np.sum((to_user @ outcome.covariance) * to_user, axis=1))
    largest = np.abs(shift[se > 0] / se[se > 0]).max(initial=0.0)
    if largest <= TOLERATED_SHIFT:
        return ()
    return (
        f"The Laplace approximation is unreliable here: at this estimate quadrature changes the log-likelihood by "
        f"{fine.value - rough.value:+.3g}, and would move an estimate by roughly {largest:.1f} standard errors. Use method='agh25'.",
    )
