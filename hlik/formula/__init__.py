"""From a table and a formula in R's notation to a `Model`."""

from hlik.formula.builder import Built, build
from hlik.formula.design import Design
from hlik.formula.rows import as_frame
from hlik.formula.spline import natural_spline
from hlik.formula.terms import variables

__all__ = ["Built", "Design", "as_frame", "build", "natural_spline", "variables"]
