"""Interconnected GLMs."""

from functools import partial

from methods._engine import IGLM_FAMILIES, register_estimator

register_iglm = partial(register_estimator, families=IGLM_FAMILIES, slopes=False)
register_iglm("iglm", "Interconnected GLMs, by extended quasi-likelihood.", label="iGLM", colour="#cc79a7", order=300)
register_iglm(
    "iglm1", "Interconnected GLMs, with the first-order correction.", label="iGLM1", colour="#882255", order=301
)
