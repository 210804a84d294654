"""A study for --solve: a z test of a mean, with 80% power from 8 / effect² rows. It takes orders as the toys do."""

import numpy as np
from orders import obey

from methods import Estimates, register
from scenarios import Dataset, generator


@generator("mean", grid={"rows": [16, 80], "effect": [0.0, 0.45]})
def mean(rng, rows, effect):
    obey("mean")
    table = {"y": rng.normal(effect, size=rows), "group": np.arange(rows) % 2}
    return Dataset.of(table, "y ~ 1 + (1|group)", "gaussian", coef={"(Intercept)": effect})


@register("z")
def z(model, rng):
    return Estimates(coef=[model.y.mean()], se=[len(model.y) ** -0.5])
