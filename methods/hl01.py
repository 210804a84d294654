"""HL(0,1), which takes the coefficients from h itself."""

from methods._engine import register_estimator

register_estimator(
    "hl01", "Variances from p_{β,u}(h), coefficients from h.", label="HL(0,1)", colour="#332288", order=12
)
