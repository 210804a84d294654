"""How many clinics does a cluster-randomized trial with a binary outcome need?

hlik-study --plugin examples/cluster_trial.py --replicates 1000 --results results/trial
"""

import numpy as np
from scipy.special import expit

from scenarios import Dataset, generator

PATIENTS = 30  # in each clinic
SD = 0.5  # between clinics, in log odds


@generator("trial", grid={"clinics": [10, 20, 40], "effect": [0.0, 0.4, 0.8]})
def trial(rng, clinics, effect):
    """Power of a cluster-randomized trial."""
    clinic = np.repeat(np.arange(clinics), PATIENTS)
    treat = clinic % 2
    log_odds = -1 + effect * treat + rng.normal(0, SD, clinics)[clinic]
    table = {"y": rng.binomial(1, expit(log_odds)), "treat": treat, "clinic": clinic}
    return Dataset.of(table, "y ~ treat + (1|clinic)", "binomial", coef={"treat": effect}, sd={"clinic": SD})
