"""GPBoost's grouped random effects."""

from typing import Any

import numpy as np
from numpy.random import Generator

from hlik import Model
from methods import Estimates, register
from methods._peers import PEER_FAMILIES, by_code, by_factor, check_link, collected_warnings, installed, status


def fit(model: Model, solver: str = "cholesky") -> tuple[Any, Any, Any]:
    """The fitted GPModel on one thread, its coefficients over their SEs, and its variances over theirs."""
    import gpboost

    check_link(model)
    likelihood = "poisson" if model.family == "poisson" else "bernoulli_logit"
    y, weights = model.y, None
    if np.any(model.trials != 1):
        likelihood, y, weights = "binomial_logit", model.y / np.maximum(model.trials, 1), model.trials
    found = gpboost.GPModel(
        likelihood,
        group_data=np.column_stack(list(model.groups.values())),
        weights=weights,
        matrix_inversion_method=solver,
        num_parallel_threads=1,
    )
    found.fit(y=y, X=model.X, offset=model.offset)
    return found, found.get_coef(std_err=True).to_numpy(), found.get_cov_pars(std_err=True).to_numpy()


def converged(found: Any) -> bool:
    """GPBoost has no public flag for this."""
    return bool(found._get_convergence_status() == 0)


@register(
    "gpboost",
    label="GPBoost",
    colour="#661100",
    order=503,
    families=PEER_FAMILIES,
    default=False,
    cost=0.5,
    available=installed("gpboost"),
    install="pip install gpboost",
    revision=1,
)
def laplace(model: Model, rng: Generator) -> Estimates:
    """GPBoost with its Cholesky solver, by the Laplace approximation."""
    with collected_warnings() as warnings:
        found, coef, variances = fit(model)
        by_row = by_factor(model, found.predict_training_data_random_effects(offset=model.offset).to_numpy().T)
    sd = np.sqrt(variances[0])
    ranef = {name: by_row[name][np.unique(codes, return_index=True)[1]] for name, codes in model.groups.items()}
    return Estimates(
        coef=coef[0],
        se=coef[1],
        sd=by_factor(model, sd),
        sd_se=by_factor(model, variances[1] / (2 * sd)),
        ranef=by_code(model, ranef),
        status=status(converged(found), sd),
        warnings=warnings,
        diagnostics={"loglik": -found.get_current_neg_log_likelihood()},
    )
