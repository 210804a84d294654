"""GPBoost's grouped random effects."""

from typing import Any

import numpy as np
from numpy.random import Generator

from hlik import InputError, Model
from hlik.arrays import Floats
from hlik.terms import INTERCEPT
from methods import Estimates, register
from methods._peers import PEER_FAMILIES, by_code, check_link, collected_warnings, installed, status


def fit(model: Model, solver: str = "cholesky") -> tuple[Any, Any, Any]:
    """The fitted GPModel on one thread, its coefficients over their SEs, and its variances over theirs."""
    import gpboost

    check_link(model)
    likelihood = "poisson" if model.family == "poisson" else "bernoulli_logit"
    y, weights = model.y, None
    if np.any(model.trials != 1):
        likelihood, y, weights = "binomial_logit", model.y / np.maximum(model.trials, 1), model.trials
    slopes, random_slopes = _slopes(model), {}
    if slopes:
        factors = list(model.groups)
        random_slopes = {
            "group_rand_coef_data": np.column_stack(list(slopes.values())),
            "ind_effect_group_rand_coef": [1 + factors.index(model.effects[effect]) for effect in slopes],
            "drop_intercept_group_rand_effect": [factor not in model.effects for factor in factors],
        }
    found = gpboost.GPModel(
        likelihood,
        group_data=np.column_stack(list(model.groups.values())),
        weights=weights,
        matrix_inversion_method=solver,
        num_parallel_threads=1,
        **random_slopes,
    )
    found.fit(y=y, X=model.X, offset=model.offset)
    return found, found.get_coef(std_err=True).to_numpy(), found.get_cov_pars(std_err=True).to_numpy()


def _slopes(model: Model) -> dict[str, Floats]:
    """Each random slope's column of Z."""
    if any(not term.covariance.is_independent for term in model.terms):
        raise InputError("GPBoost fits slopes only if they are independent of other effects, as in (x||g).")
    return {
        effect: column
        for term in model.terms
        if term.Z is not None
        for effect, label, column in zip(term.effects, term.columns, term.Z.T, strict=True)
        if label != INTERCEPT
    }


def converged(found: Any) -> bool:
    """GPBoost has no public flag for this."""
    return bool(found._get_convergence_status() == 0)


@register(
    "gpboost",
    label="GPBoost",
    colour="#661100",
    order=503,
    families=PEER_FAMILIES,
    slopes=True,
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
        by_row = found.predict_training_data_random_effects(offset=model.offset).to_numpy().T
    sd = np.sqrt(variances[0])
    effects = [*(factor for factor in model.groups if factor in model.effects), *_slopes(model)]  # in GPBoost's order
    first_rows = {factor: np.unique(codes, return_index=True)[1] for factor, codes in model.groups.items()}
    ranef = {effect: values[first_rows[model.effects[effect]]] for effect, values in zip(effects, by_row, strict=True)}
    return Estimates(
        coef=coef[0],
        se=coef[1],
        sd=dict(zip(effects, sd, strict=True)),
        sd_se=dict(zip(effects, variances[1] / (2 * sd), strict=True)),
        ranef=by_code(model, ranef),
        status=status(converged(found), sd),
        warnings=warnings,
        diagnostics={"loglik": -found.get_current_neg_log_likelihood()},
    )
