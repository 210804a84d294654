"""Penalized quadrature, with its profile intervals."""

from numpy.random import Generator

import hlik
from hlik.satterthwaite import coefficient_p_values
from methods import Estimates, register
from methods._engine import Compilation, served_by
from methods._intervals import interval_fields


@register(
    "pagh",
    label="PAGH",
    colour="#ee3377",
    order=130,
    cost=0.2,
    revision=2,
    warm_up=Compilation("pagh"),
    **served_by("pagh"),
)
def pagh(model: hlik.Model, rng: Generator) -> Estimates:
    """Quadrature over both factors, with a weak penalty on the SDs and profile intervals."""
    from hlik.estimators.profile import estimate_with_profile

    solution, intervals = estimate_with_profile(model, "pagh")
    if not intervals:
        return Estimates.of(solution)
    p_value = coefficient_p_values(solution)  # as in the fit's own tables
    return Estimates.of(solution, p_value=p_value, **interval_fields(intervals, model.names, model.effects))
