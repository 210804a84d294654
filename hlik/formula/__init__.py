"""From a table and a formula in R's notation to a `Model`."""

from hlik.formula.builder import Built, build
from hlik.formula.columns.rows import as_frame
from hlik.formula.columns.spline import natural_spline
from hlik.formula.design import Design
from hlik.formula.notation.algebra import variables

__all__ = ["Built", "Design", "as_frame", "build", "natural_spline", "variables"]
