"""All the parameters of a solution in one list, under the labels of `Fit.confint`."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from hlik.arrays import Floats
from hlik.solution import Solution
from hlik.terms import correlation_name, sd_name

DISPERSION = "dispersion"


class Parameter(NamedTuple):
    label: str
    kind: Literal["coefficient", "SD", "correlation", "family"]
    effects: tuple[str, ...]  # the one of an SD, and the two of a correlation
    estimate: float
    se: float


def parameters(solution: Solution, names: Sequence[str]) -> list[Parameter]:
    """The coefficients (`names`) that are not aliased, then `variance_parameters`."""
    coefficients = [
        Parameter(name, "coefficient", (), float(estimate), float(se))
        for name, estimate, se in zip(names, solution.coef, solution.se, strict=True)
        if name not in solution.aliased
    ]
    return coefficients + variance_parameters(solution)


def variance_parameters(solution: Solution) -> list[Parameter]:
    """The SDs, the correlations, and the family's own parameters."""
    found = [Parameter(sd_name(name), "SD", (name,), sd, solution.sd_se[name]) for name, sd in solution.sd.items()]
    for pair, estimate in solution.corr.items():
        found.append(Parameter(correlation_name(*pair), "correlation", pair, estimate, solution.corr_se[pair]))
    if solution.dispersion is not None:
        se = np.nan if solution.dispersion_se is None else solution.dispersion_se
        found.append(Parameter(DISPERSION, "family", (), solution.dispersion, se))
    for name, estimate in solution.extra.items():
        found.append(Parameter(name, "family", (), estimate, solution.extra_se[name]))
    return found


def family_parameters(solution: Solution) -> Floats:
    """As the methods of a `Family` take them."""
    return np.array([] if solution.dispersion is None else [solution.dispersion, *solution.extra.values()])
