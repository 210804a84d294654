"""Adaptive Gauss-Hermite quadrature. Any other number of nodes runs when it is asked for by name, as in agh15."""

from methods._engine import register_estimator

register_estimator(
    "agh0", "Laplace, with the coefficients found beside the random effects.", label="AGH0", colour="#e69f00", order=100
)
register_estimator(
    "agh1", "Maximum likelihood by the Laplace approximation.", label="AGH1", colour="#d55e00", order=101
)
register_estimator(
    "agh9", "Quadrature with 9 nodes over the largest factor.", label="AGH9", colour="#44aa99", order=109
)
register_estimator(
    "agh25", "Quadrature with 25 nodes over the largest factor.", label="AGH25", colour="#117733", order=125
)
