"""Penalized quadrature, with its profile intervals."""

import math

from numpy.random import Generator

import hlik
from hlik.satterthwaite import coefficient_p_values
from hlik.terms import sd_name
from methods import Estimates, register


@register("pagh", label="PAGH", colour="#ee3377", order=130, slopes=True, weights=True, cost=0.2, revision=2)
def pagh(model: hlik.Model, rng: Generator) -> Estimates:
    """Quadrature over both factors, with a weak penalty on the SDs and profile intervals."""
    from hlik.estimators.profile import estimate_with_profile

    solution, intervals = estimate_with_profile(model, "pagh")
    if not intervals:
        return Estimates.of(solution)
    missing = math.nan, math.nan
    intervals = {name: missing if any(map(math.isnan, limits)) else limits for name, limits in intervals.items()}
    coef = [intervals.pop(name, missing) for name in model.names]  # an aliased column has none
    sd = {effect: intervals.pop(sd_name(effect)) for effect in model.effects}
    p_value = coefficient_p_values(solution)  # as in the fit's own tables
    return Estimates.of(solution, coef_interval=coef, sd_interval=sd, other_interval=intervals, p_value=p_value)
