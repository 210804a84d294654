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
from scipy.sparse.linalg import splu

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

        information, blocks = np.zeros(size), []
        for k, Zt in enumerate(indicators):
            weighted = Zt * (_kept_share(anchor, target, k) * anchor.weight)
            information[target.span(k)] = weighted.sum(axis=1)
            blocks.append([weighted @ other.T * float(m < k) for m, other in enumerate(indicators)])
        coupling = sparse.block_array(blocks, format="csr")
        coupling.eliminate_zeros()
        variance = 1 / (tau + information)
        own_pull = anchor.effects / variance

        # u should follow δ by −response · δ, and the precision of δ is what is left then.
        response = _response(sparse.vstack(indicators, format="csr"), anchor.weight, tau, X, target.starts[-2])
        coef_coupling = response / variance[:, None] + coupling @ response
        left = X - sum(response[codes] for codes in target.codes)
        precision = left.T @ (anchor.weight[:, None] * left) + response.T @ (tau[:, None] * response)
        precision += (max(target.coef_precision, RIDGE) + 1e-12 * precision.trace()) * np.eye(X.shape[1])

        centre, drift, stretch = anchor.coef.copy(), np.zeros(size), np.append(np.zeros(len(factors)), 1.0)
        if target.has_intercept:
            total = anchor.weight.sum() + 1.0
            share = np.full(len(X), 1 / total)  # of a shift in η, what the larger factors do not undo
            for k in reversed(factors):
                span, Zt = target.span(k), indicators[k]
                drift[span] = own_pull[span] * (Zt @ (share * anchor.weight)) + Zt @ (share * anchor.weight_slope) / 2
                share *= (tau * variance)[target.codes[k]]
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


def _response(Zt: sparse.csr_array, weight: Floats, tau: Floats, X: Floats, cut: int) -> Floats:
    """(ZᵀWZ + diag τ)⁻¹ ZᵀWX. The levels from `cut` on are the largest factor's, whose block is diagonal."""
    weighted = Zt * weight
    H, right = sparse.csr_array(weighted @ Zt.T + sparse.diags_array(tau)), weighted @ X
    diagonal, cross = H.diagonal()[cut:], H[:cut, cut:]
    small = right[:cut]
    if small.size:
        scaled = cross * (1 / diagonal)
        small = splu(sparse.csc_array(H[:cut, :cut] - scaled @ cross.T)).solve(small - scaled @ right[cut:])
    return np.vstack([small, (right[cut:] - cross.T @ small) / diagonal[:, None]])


def _kept_share(anchor: Anchor, target: Target, k: int) -> Floats:
    """The share of each row's W that informs factor k once the larger factors have taken up what they can."""
    kept = np.ones(len(anchor.weight))
    for larger in range(len(target.factors) - 1, k, -1):
        codes, weight = target.codes[larger], kept * anchor.weight
        cells = np.unique(codes * target.starts[-1] + target.codes[k], return_inverse=True)[1]
        kept *= 1 - np.bincount(cells, weight)[cells] / (anchor.sd[larger] ** -2 + np.bincount(codes, weight)[codes])
    return kept
