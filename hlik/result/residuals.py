"""Residuals given the random effects, as R defines them for a GLM.

Each family gives y − μ, the variance function V(μ) and the unit deviance d = 2 (ℓ(y; y) − ℓ(y; μ)). The Pearson
residual is (y − μ) / √V and the deviance residual is sign(y − μ) √d. Neither is divided by a Gaussian's residual SD.
"""

import numpy as np
import scipy

from hlik.errors import InputError, did_you_mean
from hlik.model import FAMILY_LINKS, Floats
from hlik.result.links import inverse_link, log_probabilities
from hlik.result.rows import Rows

KINDS = ("deviance", "pearson", "response")


def residuals(rows: Rows, kind: str, family: str, link: str, dispersion: float | None) -> Floats:
    """One residual for each row that was used. A binomial's response residual is on the scale of proportions."""
    if kind not in KINDS:
        raise InputError(f"Unknown kind of residual {kind!r}. {did_you_mean(str(kind), KINDS)}")
    if family not in FAMILY_LINKS and kind != "response":
        raise InputError(f"A log-density does not define {kind} residuals. Ask for residuals('response').")
    trials = 1.0 if rows.trials is None else rows.trials
    mean = inverse_link(link, rows.eta)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        if kind == "response" or family == "gaussian":
            return rows.y / trials - mean
        if family == "binomial":
            variance, deviance = _binomial(rows.y, trials, *log_probabilities(link, rows.eta))
        else:
            variance, deviance = _counts(rows.y, mean, size=dispersion)
        error = rows.y - trials * mean
        scaled = error / np.sqrt(variance) if kind == "pearson" else np.sign(error) * np.sqrt(np.maximum(deviance, 0))
    return np.where(error == 0, 0.0, scaled)  # 0/0 in a row of no trials, or one that a separated column fits exactly


def _binomial(y: Floats, trials: Floats | float, log_success: Floats, log_failure: Floats) -> tuple[Floats, Floats]:
    def half_deviance(count: Floats, log_probability: Floats) -> Floats:
        return np.where(count > 0, count * (np.log(count / trials) - log_probability), 0.0)

    variance = trials * np.exp(log_success + log_failure)
    return variance, 2 * (half_deviance(y, log_success) + half_deviance(trials - y, log_failure))


def _counts(y: Floats, mean: Floats, size: float | None) -> tuple[Floats, Floats]:
    """The negative binomial of this size, or its Poisson limit."""
    y_log_ratio = scipy.special.rel_entr(y, mean)
    if size is None or np.isinf(size):
        return mean, 2 * (y_log_ratio - (y - mean))
    return mean + mean**2 / size, 2 * (y_log_ratio - (y + size) * np.log1p((y - mean) / (mean + size)))
