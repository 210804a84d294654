"""The keywords and methods of lme4, glmmTMB, nlme, statsmodels and Bayesian packages, and what to write here."""

import re
from collections.abc import Collection

from hlik.errors import did_you_mean

LIKELIHOODS = (
    "REML, as in lmer(), is the default method='hl11'. Maximum likelihood, as with REML=FALSE and in glmer() and "
    "glmmTMB(), is method='agh1'. glmmTMB's REML=TRUE is method='hl01'."
)
NODES = "The number of quadrature nodes is part of the method: nAGQ=9 is method='agh9', and nAGQ=0 is method='agh0'."
RANDOM = (
    "Random effects go in the formula: (1|g) for an intercept, (x|g) with a slope, (x||g) without their correlation, "
    "and (1|g/h) for nesting."
)
OPTIMIZER = (
    "The optimizer has no settings, and rescales the columns itself. `fit.status` says whether it converged, and "
    "`solver=` chooses the linear algebra."
)

# The advice for each list of names. Names are compared in lower case, by their letters and digits alone.
KEYWORDS = {
    "reml ml": LIKELIHOODS,
    "nagq nodes quadpoints": NODES,
    "random groups group reformula vcformula vcformulas exogre exogvc": RANDOM,
    "fixed model form": "The model is the first argument, `formula`, with its random effects.",
    "control optimizer optctrl maxit maxiter maxfun tol autoscale": OPTIMIZER,
    "start startparams mustart etastart init inits initvals": "hlik finds its own starting values, and takes none.",
    "offset": "An offset goes in the formula, as in y ~ x + offset(log(days)).",
    "exposure": "An exposure goes in the formula as an offset, as in y ~ x + offset(log(days)).",
    "subset": "Choose the rows first, as in data[data.age > 18].",
    "covtype": "Other standard errors come after the fit, as in fit.with_se('cr2', cluster='clinic').",
    "naaction narm missing dropna": (
        "Rows with a missing value are always left out, as by na.exclude, and `fit.missing` counts them."
    ),
    "ziformula zi zeroinflation exoginfl hu": "The formula for extra zeros is `zero=`, as in zero='~ age'.",
    "dispformula dispersionformula sigmaformula": "That formula is `dispersion=`, as in dispersion='~ arm'.",
    "breaks cut cutpoints": "The times at which the hazard of the piecewise family changes are `cuts=`.",
    "nominal threshold": "An ordinal model has free thresholds, which are the same for all rows.",
    "correlation covstruct": "For correlated residuals, add a term such as ar1(0 + visit|id), and dispersion='~0'.",
    "randfamily randdist": "The distribution of a factor's effects is `ranef_family=`, as in {'clinic': 'gamma'}.",
    "map free fixpar": "hlik cannot hold a parameter fixed. A known coefficient can be an offset(...) in the formula.",
    "freqweights varweights weight": "Weights are `weights=`: a column's name, or a number for each row.",
    "trials size": "Trials go in the formula, as cbind(successes, failures), or are the `weights=` of a proportion.",
    "verbose trace disp silent refresh progressbar": "The stages are shown by `progress=True`.",
    "cores ncores ncpus njobs jobs parallel nthreads": "The number of threads is `threads=`.",
    "randomseed randomstate rng": "The seed is `seed=`. Only NUTS needs one.",
    "se": "Standard errors are always computed.",
    "devfunonly dofit": "hlik always fits. hlik.formula.build makes the model without fitting it.",
    "sparsex": "The fixed effects are always dense. A factor with very many levels may be better as (1|f).",
    "prior priors": "Only method='nuts' has priors, as `priors=`.",
    "iter tune": "The lengths of the chains of method='nuts' are `draws=` and `warmup=`.",
    "adaptdelta": "That is `target_accept=`, of method='nuts'.",
}
METHODS = {
    "reml ml mle lmer lme glmer glmmtmb mixedlm": LIKELIHOODS,
    "laplace": "Maximum likelihood by Laplace's approximation is method='agh1'.",
    "agq aghq agh aghk ghq nagq quadrature": NODES,
    "pql glmmpql": "hlik has no penalized quasi-likelihood. The nearest is method='hl01'.",
    "mcmc hmc bayes bayesian stan brms": "The posterior is sampled by method='nuts'.",
    "bfgs lbfgs lbfgsb bobyqa neldermead nm powell cg newton nlminb nloptwrap": (
        f"`method` names an estimator, such as 'hl11' or 'agh1'. {OPTIMIZER}"
    ),
}


def keyword_advice(name: str, known: Collection[str]) -> str:
    return _advice(name, KEYWORDS) or did_you_mean(name, known)


def method_advice(name: object) -> str | None:
    """None if no other program is known to use the name."""
    return _advice(str(name), METHODS)


def _advice(name: str, table: dict[str, str]) -> str | None:
    plain = re.sub("[^a-z0-9]", "", name.lower())
    return next((advice for names, advice in table.items() if plain in names.split()), None)
