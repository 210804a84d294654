"""The priors, for standardized columns and, in the Gaussian family, a standardized outcome."""

from typing import NamedTuple

import numpy as np

from hlik.errors import InputError, check_choice
from hlik.model import Model

COEF_SD = 2.5
LKJ_SHAPE = 1.0  # uniform over correlation matrices
# The likelihood of σ falls like σ^(1 − levels), so under a flat prior σ has a mean only from four levels on.
FEWEST_LEVELS_FLAT = 4


class Priors(NamedTuple):
    """Zero means flat."""

    intercept_precision: float  # of a normal
    slope_precision: float
    sd_rate: float  # of an exponential, for each SD and for the family's spread


PRIORS = {
    "weak": Priors(COEF_SD**-2, COEF_SD**-2, 1.0),
    "flat-slopes": Priors(COEF_SD**-2, 0.0, 1.0),
    "flat": Priors(0.0, 0.0, 0.0),
}


def priors_for(model: Model, name: str) -> Priors:
    check_choice("priors", name, PRIORS)
    if PRIORS[name].sd_rate == 0:
        for factor, codes in model.groups.items():
            if (observed := len(np.unique(codes))) < FEWEST_LEVELS_FLAT:
                raise InputError(
                    f"The grouping factor {factor!r} has {observed} levels, and under flat priors its SD has no "
                    f"posterior mean with fewer than {FEWEST_LEVELS_FLAT}. Use priors='weak'."
                )
    return PRIORS[name]
