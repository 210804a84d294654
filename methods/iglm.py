"""Interconnected GLMs."""

from methods._engine import register_estimator

register_estimator(
    "iglm", "Interconnected GLMs, by extended quasi-likelihood.", label="iGLM", colour="#cc79a7", order=300
)
register_estimator(
    "iglm1", "Interconnected GLMs, with the first-order correction.", label="iGLM1", colour="#882255", order=301
)
