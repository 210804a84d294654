"""Residuals given the random effects, as R defines them for a GLM.

The family gives the mean μ, the variance function V(μ) and the unit deviance d. With the weight w, the Pearson residual
is (y − μ) √(w / V) and the deviance residual is sign(y − μ) √(wd). Neither is divided by a Gaussian's residual SD,
unless that differs by row. Of a time to an event, y is the status and μ the cumulative hazard.
"""

import numpy as np

from hlik.arrays import Floats
from hlik.errors import check_choice
from hlik.families import Family

KINDS = ("deviance", "pearson", "response")


def residuals(
    kind: str, family: Family, parameters: Floats, eta: Floats, y: Floats, trials: Floats, weights: Floats
) -> Floats:
    """One for each row. With trials, the response residual is on the scale of proportions."""
    check_choice("kind of residual", kind, KINDS)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        if kind == "response" and not family.takes_times:
            return y / trials - family.mean(eta, parameters)
        error, scale = y - family.expected(eta, trials, parameters), family.scale(parameters)
        if kind == "response":
            return error
        weights = weights / scale if np.ndim(scale) else weights
        if kind == "pearson":
            scaled = error * np.sqrt(weights * scale / family.variance(eta, trials, parameters))
        else:
            scaled = np.sign(error) * np.sqrt(weights * np.maximum(family.unit_deviance(y, trials, eta, parameters), 0))
    return np.where(error == 0, 0.0, scaled)  # 0/0 in a row of no trials, or one that a separated column fits exactly
