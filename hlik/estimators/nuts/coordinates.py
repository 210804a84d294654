"""Coordinates (t, γ, z) in which the posterior is close to independent normals.

    σₖ = kneeₖ · log(1 + exp tₖ)
    δ  = basis · γ, with γ₀ stretched as the intercept's posterior SD grows with σ
    uⱼ = sⱼ² · pullⱼ + sⱼ zⱼ,   sⱼ² = 1 / (1/σ² + informationⱼ)
    b  = centre + δ, with b₀ lowered by Σ driftⱼ sⱼ², which keeps the expected number of events as σ moves

uⱼ is standardized by its approximate conditional mean and SD; pullⱼ is linear in δ and in the effects of smaller
factors. A level without information gets the non-centred form uⱼ = σzⱼ, and a well-informed one the centred form.
The map is triangular and its Jacobian is in the density, so a poor choice of constants costs time and nothing else.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from hlik.estimators.nuts.anchor import RIDGE, Anchor, indicator
from hlik.estimators.nuts.target import Target
from hlik.model import Floats

KNEE = 0.5  # of the anchor's σ. Below the knee t acts like log σ, and above it like σ


class Coordinates(NamedTuple):
    """The constants of the map. Arrays over levels follow the order of u."""

    starts: NDArray[np.uint32]  # of each factor in u
    knee: Floats
    stretch: Floats  # γ₀ is multiplied by √(stretch[-1] + Σ stretch[k] σₖ²)
    centre: Floats
    basis: Floats  # upper triangular
    information: Floats
    drift: Floats
    pull: Floats  # pullⱼ = pull[j] − δ · coef_coupling[:, j] − Σ coupling[e] u[l] over the pairs[e] = (j, l)
    coef_coupling: Floats
    pair_starts: NDArray[np.uint32]  # of each factor in pairs
    pairs: NDArray[np.uint32]
    coupling: Floats

    @classmethod
    def around(cls, anchor: Anchor, target: Target) -> "Coordinates":
        """The constants that would whiten the posterior if it were the normal distribution of `anchor`."""
        X, size = target.X, int(target.starts[-1])
        factors = range(len(target.factors))
        indicators = [indicator(target, k) for k in factors]
        tau = np.repeat(anchor.sd**-2, np.diff(target.starts))

        information, skew, coef_coupling = np.zeros(size), np.zeros(size), np.zeros((size, X.shape[1]))
        blocks = []
        for k, Zt in enumerate(indicators):
            span, kept = target.span(k), _kept_share(anchor, target, k)
            weighted = Zt * (kept * anchor.weight)
            information[span], skew[span] = weighted.sum(axis=1), Zt @ (kept * anchor.weight_slope)
            coef_coupling[span] = weighted @ X
            blocks.append([weighted @ other.T * float(m < k) for m, other in enumerate(indicators)])
        coupling = sparse.block_array(blocks, format="csr")
        coupling.eliminate_zeros()
        variance = 1 / (tau + information)
        own_pull = anchor.effects / variance

        # The precision of δ, given that u follows it by −response · δ.
        response = np.zeros_like(coef_coupling)
        for span in map(target.span, factors):
            response[span] = variance[span, None] * (coef_coupling - coupling @ response)[span]
        left = X - sum(response[codes] for codes in target.codes)
        precision = left.T @ (anchor.weight[:, None] * left) + response.T @ (tau[:, None] * response)
        precision += (max(target.coef_precision, RIDGE) + 1e-12 * precision.trace()) * np.eye(X.shape[1])

        centre, drift, stretch = anchor.coef.copy(), np.zeros(size), np.append(np.zeros(len(factors)), 1.0)
        if target.has_intercept:
            total = anchor.weight.sum() + 1.0
            drift = (information * own_pull + skew / 2) / total
            centre[0] += drift @ variance
            stretch = np.append(1 / np.diff(target.starts), 1 / total)  # var b₀ ≈ Σ σₖ²/qₖ + 1/ΣW
            stretch /= stretch @ np.append(anchor.sd**2, 1.0)

        entries = coupling.tocoo()
        return cls(
            starts=target.starts.astype(np.uint32),
            knee=KNEE * anchor.sd,
            stretch=stretch,
            centre=centre,
            basis=np.ascontiguousarray(np.triu(np.linalg.inv(linalg.cholesky(precision)))),
            information=information,
            drift=drift,
            pull=own_pull + coupling @ anchor.effects,
            coef_coupling=np.ascontiguousarray(coef_coupling.T),
            pair_starts=coupling.indptr[target.starts].astype(np.uint32),
            pairs=np.column_stack([entries.row, entries.col]).astype(np.uint32),
            coupling=entries.data,
        )

    def scattered_start(self, rng: np.random.Generator) -> Floats:
        """A random position near the anchor, with each σ between half and one and a half times the anchor's."""
        t = np.log(np.expm1(rng.uniform(0.5, 1.5, len(self.knee)) / KNEE))
        return np.append(t, rng.standard_normal(len(self.centre) + len(self.pull)))


def _kept_share(anchor: Anchor, target: Target, k: int) -> Floats:
    """The share of each row's W that informs factor k once the larger factors have taken up what they can."""
    kept = np.ones(len(anchor.weight))
    for larger in range(len(target.factors) - 1, k, -1):
        codes, weight = target.codes[larger], kept * anchor.weight
        cells = np.unique(codes * target.starts[-1] + target.codes[k], return_inverse=True)[1]
        kept *= 1 - np.bincount(cells, weight)[cells] / (anchor.sd[larger] ** -2 + np.bincount(codes, weight)[codes])
    return kept
