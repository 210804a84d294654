"""What each link means for a reader: how η becomes a mean, and whether exp(β) is a ratio."""

import numpy as np
import scipy

from hlik.errors import InputError
from hlik.model import Floats

# The complementary log-log link is the proportional hazards model for grouped times.
RATIO_NAMES = {"log": "rate ratio", "logit": "odds ratio", "cloglog": "hazard ratio"}


def inverse_link(link: str, eta: Floats) -> Floats:
    """The mean μ at the linear predictor η."""
    if link == "identity":
        return eta
    if link == "log":
        with np.errstate(over="ignore"):
            return np.exp(eta)
    return np.exp(log_probabilities(link, eta)[0])


def log_probabilities(link: str, eta: Floats) -> tuple[Floats, Floats]:
    """log μ and log(1 − μ) for a binomial link, each accurate where μ itself rounds to 0 or 1."""
    if link == "cloglog":
        with np.errstate(over="ignore", divide="ignore"):
            hazard = np.exp(eta)
            return np.log(-np.expm1(-hazard)), -hazard
    log_cdf = scipy.special.log_expit if link == "logit" else scipy.special.log_ndtr
    return log_cdf(eta), log_cdf(-eta)


def ratio_name(link: str) -> str:
    """What exp(β) is called under this link."""
    if link not in RATIO_NAMES:
        raise InputError(f"Under the {link} link, exp(coefficient) is not a ratio. Read the coefficients themselves.")
    return RATIO_NAMES[link]
