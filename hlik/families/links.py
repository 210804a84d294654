"""Links: how the linear predictor η and the mean μ determine each other."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from hlik.arrays import Floats


class Link(NamedTuple):
    name: str
    function: Callable[[Floats], Floats]  # η from μ
    inverse: Callable[[Floats], Floats]  # μ from η
    ratio_name: str | None  # what exp(β) is called, if it is a ratio

    def __reduce__(self) -> tuple[Callable[[str], "Link"], tuple[str]]:
        return _named, (self.name,)


def _named(name: str) -> Link:
    return LINKS[name]


def _exp(eta: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return np.exp(eta)


def _expit(eta: Floats) -> Floats:
    with np.errstate(invalid="ignore"):  # a row with a missing covariate is NaN
        return np.exp(-np.logaddexp(0, -eta))


def _reciprocal(values: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.divide(1.0, values)


IDENTITY = Link("identity", lambda mu: mu, lambda eta: eta, None)
LOG = Link("log", np.log, _exp, "rate ratio")
LOGIT = Link("logit", lambda mu: np.log(mu) - np.log1p(-mu), _expit, "odds ratio")
PROBIT = Link("probit", lambda mu: scipy.special.ndtri(mu), lambda eta: scipy.special.ndtr(eta), None)
# The complementary log-log link is the proportional hazards model for grouped times.
CLOGLOG = Link("cloglog", lambda mu: np.log(-np.log1p(-mu)), lambda eta: -np.expm1(-_exp(eta)), "hazard ratio")
INVERSE = Link("inverse", _reciprocal, _reciprocal, None)

LINKS = {link.name: link for link in (IDENTITY, LOG, LOGIT, PROBIT, CLOGLOG, INVERSE)}
