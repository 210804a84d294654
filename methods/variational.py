"""statsmodels' variational Bayes GLMM."""

import numpy as np
from numpy.random import Generator

from hlik import InputError, Model
from methods import Estimates, register
from methods._peers import by_effect, check_link, collected_warnings

COEF_PRIOR_SD = 10.0  # its default of 2 would pull a rare event's intercept far towards zero


@register(
    "vb",
    label="Variational Bayes",
    colour="#6699cc",
    order=504,
    families=("binomial",),
    default=False,
    cost=2,
    revision=1,
)
def variational(model: Model, rng: Generator) -> Estimates:
    """statsmodels' mean-field variational Bayes, for 0/1 outcomes without an offset."""
    from scipy import sparse
    from statsmodels.genmod.bayes_mixed_glm import BinomialBayesMixedGLM

    check_link(model)
    if model.family != "binomial" or model.offset.any() or np.any(model.trials != 1):
        raise InputError("statsmodels' variational Bayes is set up for 0/1 outcomes, and it takes no offset.")
    rows, levels = np.arange(len(model.y)), list(model.levels.values())
    Z = sparse.hstack([sparse.csr_array((np.ones(len(rows)), (rows, codes))) for codes in model.groups.values()])
    factor_of_level = np.repeat(np.arange(len(levels)), levels)
    size = len(model.names) + len(levels) + sum(levels)
    with collected_warnings() as warnings:
        glmm = BinomialBayesMixedGLM(model.y, model.X, Z.tocsr(), factor_of_level, fe_p=COEF_PRIOR_SD)
        # Its default start is drawn from NumPy's global stream, and its default BFGS is cubic in the levels.
        found = glmm.fit_vb(np.zeros(size), np.full(size, 0.6), fit_method="L-BFGS-B", minim_opts={"maxiter": 5000})
    sd = np.exp(found.vcp_mean + found.vcp_sd**2 / 2)  # log σ is normal
    cuts = np.cumsum(levels)[:-1]
    return Estimates(
        coef=found.fe_mean,
        se=found.fe_sd,
        sd=by_effect(model, sd),
        sd_se=by_effect(model, sd * np.sqrt(np.expm1(found.vcp_sd**2))),
        ranef=by_effect(model, np.split(found.vc_mean, cuts)),
        ranef_se=by_effect(model, np.split(found.vc_sd, cuts)),
        status="converged" if found.optim_retvals.success else "not_converged",
        warnings=warnings,
    )
