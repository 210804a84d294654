"""What does it cost to take random effects for normal when they are gamma, and the reverse?

hlik-study --plugin examples/wrong_distribution.py --replicates 1000 --results results/distribution
"""

import numpy as np
from scipy.special import polygamma

from methods import register_model
from scenarios import Dataset, generator

CLINICS, PATIENTS = 60, 8
SD = np.sqrt(polygamma(1, 1))  # of log(v), if v is gamma with shape 1


@generator("distribution", grid={"truth": ["normal", "gamma"]})
def distribution(rng, truth):
    """The cost of a wrong distribution of the random effects."""
    effects = np.log(rng.gamma(1, size=CLINICS)) if truth == "gamma" else rng.normal(0, SD, CLINICS)
    clinic = np.repeat(np.arange(CLINICS), PATIENTS)
    treat, x = clinic % 2, rng.normal(size=len(clinic))
    y = rng.poisson(np.exp(0.5 * treat + 0.3 * x + effects[clinic]))
    table = {"y": y, "treat": treat, "x": x, "clinic": clinic}
    known = {"coef": {"treat": 0.5, "x": 0.3}, "sd": {"clinic": SD}}
    return Dataset.of(table, "y ~ treat + x + (1|clinic)", "poisson", **known)


register_model("gamma", ranef_family="gamma")  # hl11 takes them for normal
