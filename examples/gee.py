"""How does GEE, from statsmodels, do against the published methods?

GEE's coefficients are marginal: they describe the mean over all patients, and the truth is that for a given patient.
So part of its "bias" is a different estimand. Under the log link that is the intercept alone, which is higher by half
the random effects' variance. Under the logit link, every coefficient is nearer to zero.

hlik-study --plugin examples/gee.py --scenario nested --replicates 20 --against results/paper
"""

import statsmodels.api as sm
from statsmodels.genmod.families import Binomial, Poisson, links

from methods import Estimates, register

FAMILIES = {
    "log": Poisson(),
    "logit": Binomial(),
    "probit": Binomial(links.Probit()),
    "cloglog": Binomial(links.CLogLog()),
}


@register("gee", label="GEE", families=["poisson", "binomial"], slopes=True)
def gee(model, rng):
    """GEE with an independence working correlation, and sandwich errors by the factor with the most levels."""
    y = model.y / model.trials
    if not y.any() or (model.family == "binomial" and y.min() == 1):  # statsmodels would report convergence
        return Estimates(status="not_estimable")
    clusters = max(model.groups.values(), key=lambda codes: codes.max())
    fit = sm.GEE(y, model.X, clusters, family=FAMILIES[model.link], offset=model.offset, weights=model.trials).fit()
    if fit is None or not fit.converged:  # None if the covariance is singular
        return Estimates(status="not_converged")
    return Estimates(coef=fit.params, se=fit.bse)
