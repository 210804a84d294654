"""HL(1,1), the method that the paper recommends."""

from methods._engine import register_estimator

register_estimator(
    "hl11",
    "Variances from p_{β,u}(h), then coefficients from p_u(h).",
    label="HL(1,1)",
    colour="#0072b2",
    order=10,
    revision=2,
)
