"""A solution's estimate of each parameter that its model reports."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats
from hlik.families import Family
from hlik.parameters import DISPERSION, REAL, Kind, Parameter
from hlik.solution import Solution


class Estimated(NamedTuple):
    parameter: Parameter
    value: float
    se: float


def estimates(solution: Solution, names: Sequence[str], others: Iterable[Parameter]) -> list[Estimated]:
    """The coefficients (`names`) that are not aliased, and then the `others`."""
    coefficients = [
        Estimated(Parameter(label=name, kind=Kind.COEFFICIENT, title=name, range=REAL), float(value), float(se))
        for name, value, se in zip(names, solution.coef, solution.se, strict=True)
        if name not in solution.aliased
    ]
    return coefficients + [estimate_of(solution, parameter) for parameter in others]


def estimate_of(solution: Solution, parameter: Parameter) -> Estimated:
    """Of any parameter but a coefficient."""
    if parameter.kind is Kind.SD:
        return Estimated(parameter, solution.sd[parameter.effects[0]], solution.sd_se[parameter.effects[0]])
    if parameter.kind is Kind.CORRELATION:
        first, second = parameter.effects
        return Estimated(parameter, solution.corr[first, second], solution.corr_se[first, second])
    if parameter.label == DISPERSION and solution.dispersion is not None:
        se = math.nan if solution.dispersion_se is None else solution.dispersion_se
        return Estimated(parameter, solution.dispersion, se)
    return Estimated(parameter, solution.extra[parameter.label], solution.extra_se[parameter.label])


def family_values(solution: Solution, family: Family) -> Floats:
    """Its parameters, as the methods of a `Family` take them. One that has a predictor is NaN."""
    values = solution.extra | ({} if solution.dispersion is None else {DISPERSION: solution.dispersion})
    return np.array([values.get(name, math.nan) for name in family.parameter_names])
