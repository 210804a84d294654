"""Coordinates (t, c, γ, z) in which the posterior is close to independent normals.

    σₐ = kneeₐ · log(1 + exp tₐ) for each SD, and likewise for the family's spread s
    ρ  = tanh c for each partial correlation. With the SDs they give Q, the prior precision of one level's effects
    δ  = basis · γ, with each γ stretched as the posterior SD in its direction grows with σ and s
    uⱼ = Cⱼ⁻ᵀ (Cⱼ⁻¹ scoreⱼ + ψ zⱼ),   Cⱼ Cⱼᵀ = ψ² Q + informationⱼ
    b  = centre + δ, with b₀ lowered by Σ driftⱼ / diag(Cⱼ)², which keeps the expected number of events as σ moves

So uⱼ, the effects of level j, is standardized by its approximate conditional mean and covariance. scoreⱼ is the
log-likelihood's slope at uⱼ = 0, taken as linear in δ and in the effects of smaller factors. ψ is s over the anchor's
where W is proportional to 1/s², and otherwise 1. A level without information gets the non-centred form, and a
well-informed one the centred form. The map is triangular and its Jacobian is in the density, so a poor choice of
constants costs time and nothing else.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hlik.arrays import Floats

# The columns of `Coordinates.starts`: where a factor begins among the SDs, in u, in `information` and in `pairs`.
IN_SDS, IN_EFFECTS, IN_INFORMATION, IN_PAIRS = range(4)


class Coordinates(NamedTuple):
    """The constants of the map. Arrays over levels follow the order of u."""

    starts: NDArray[np.uint32]  # a row for each factor, and one for the end
    pairs: NDArray[np.uint32]
    knee: Floats  # for the SDs, then for s if there is one
    noise: Floats  # ψ = noise[0] + noise[1] · s
    lkj: Floats  # at (a, c) with a > c, the prior of c is (1 − ρ²) to this power; zero where ρ is 0
    stretch: Floats  # γₘ is multiplied by √(stretch[m, -1] ψ² + Σ stretch[m, a] σₐ²)
    centre: Floats
    basis: Floats  # upper triangular
    information: Floats  # each factor's as (effect, effect, level), end to end
    drift: Floats
    score: Floats  # scoreⱼ = score[j] − δ · coef_coupling[:, j] − Σ coupling[e] u[l] over the pairs[e] = (j, l)
    coef_coupling: Floats
    coupling: Floats
