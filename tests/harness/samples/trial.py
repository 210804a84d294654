"""A study in one file. The generator takes orders as the toy methods do."""

import numpy as np
from orders import obey

from harness import measure
from methods import Estimates, register
from scenarios import Dataset, generator

PENALTIES = [0.0, 1.0]


@generator("trial", grid={"clinics": [4, 10], "effect": [0.5]})
def trial(rng, clinics, effect):
    """A small trial."""
    obey("trial")
    clinic = np.repeat(np.arange(clinics), 3)
    y = effect * (clinic % 2) + rng.normal(size=clinics)[clinic] + np.random.normal(size=len(clinic))  # noqa: NPY002
    table = {"y": y, "treat": clinic % 2, "clinic": clinic}
    return Dataset.of(table, "y ~ treat + (1|clinic)", "gaussian", coef={"treat": effect}, other={"icc": 0.5})


@register("ridge", grid={"penalty": PENALTIES})
def ridge(model, rng, penalty, table):
    means = table.groupby("treat").y.mean()
    return Estimates(coef={"treat": (means[1] - means[0]) / (1 + penalty)}, p_value={"treat": rng.random()})


@measure("largest")
def largest(estimate):
    return estimate.max()
