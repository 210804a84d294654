"""A family's derivatives under another link than the one that its loop is written for."""

import numpy as np

from hlik.arrays import Floats, Mask
from hlik.families.derivatives import LOGLIK, LOGLIK_BY_PHI, SCORE, WEIGHT, WEIGHT_SLOPE


def relinked(derivatives: Floats, first: Floats, second: Floats, third: Floats) -> Floats:
    """From the derivatives by g(η) to those by η, in place. The other arguments are g′, g″ and g‴."""
    r, W = derivatives[SCORE], derivatives[WEIGHT]
    derivatives[WEIGHT_SLOPE] = first * (derivatives[WEIGHT_SLOPE] * first**2 + 3 * W * second) - r * third
    for row in (LOGLIK, *range(LOGLIK_BY_PHI, len(derivatives), 3)):
        derivatives[row + WEIGHT] = derivatives[row + WEIGHT] * first**2 - derivatives[row + SCORE] * second
        derivatives[row + SCORE] *= first
    return derivatives


def impossible_where(outside: Mask, derivatives: Floats) -> Floats:
    """ℓ = −∞ in those rows, with derivatives of zero: a search turns back, and a quadrature node gets no weight."""
    derivatives[:, outside] = 0.0
    derivatives[LOGLIK, outside] = -np.inf
    return derivatives
