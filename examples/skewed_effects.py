"""Does a skewed distribution of the random effects hurt h-likelihood more than PQL? This needs R, with MASS and nlme.

hlik-study --plugin examples/skewed_effects.py --results results/skewed
"""

import numpy as np
from scipy.special import expit

from methods import register_r
from scenarios import Dataset, generator

SUBJECTS, SD = 100, 1.5


@generator("skewed", grid={"skewness": [0, 1, 2], "visits": [4, 10]})
def skewed(rng, skewness, visits):
    """HL(1,1) against PQL under skewed random effects."""
    if skewness:
        shape = 4 / skewness**2  # a gamma distribution, scaled to mean 0 and variance 1
        effects = (rng.gamma(shape, size=SUBJECTS) - shape) / np.sqrt(shape)
    else:
        effects = rng.normal(size=SUBJECTS)
    subject = np.repeat(np.arange(SUBJECTS), visits)
    x = rng.normal(size=len(subject))
    table = {"y": rng.binomial(1, expit(-1 + x + SD * effects[subject])), "x": x, "subject": subject}
    return Dataset.of(table, "y ~ x + (1|subject)", "binomial", coef={"(Intercept)": -1, "x": 1}, sd={"subject": SD})


register_r("glmmPQL", "pql.R", packages=["MASS", "nlme"], description="Penalized quasi-likelihood, by MASS::glmmPQL.")
