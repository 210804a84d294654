"""Intercepts only against maximal: what does it cost to leave out a random slope that is there?

hlik-study --plugin examples/maximal.py --methods intercepts,maximal --results results/maximal
"""

import numpy as np

from methods import register_model
from scenarios import Dataset, generator

register_model("intercepts", "y ~ x + (1|subject)")
register_model("maximal", "y ~ x + (x|subject)")


@generator("slopes", grid={"slope_sd": [0.0, 0.25, 0.5], "effect": [0.0, 0.4]})
def slopes(rng, slope_sd, effect):
    """Intercepts only against maximal, for 20 subjects with 40 trials each."""
    subject, x = np.repeat(np.arange(20), 40), np.tile([-0.5, 0.5], 400)
    y = rng.normal(0, 1, 20)[subject] + rng.normal(effect, slope_sd, 20)[subject] * x + rng.normal(size=800)
    return Dataset.of({"y": y, "x": x, "subject": subject}, "y ~ x + (x|subject)", "gaussian", coef={"x": effect})
