"""From a table and a formula in R's notation to a `Model`."""

from hlik.formula.spline import natural_spline

__all__ = ["natural_spline"]
