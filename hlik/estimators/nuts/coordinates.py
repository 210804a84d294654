"""The constants that whiten the posterior around its anchor. `kernels/coordinates.py` defines the map."""

from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from hlik.arrays import Floats
from hlik.estimators.nuts.anchor import RIDGE, Anchor, level_variance, times_blocks
from hlik.estimators.nuts.kernels.coordinates import Coordinates
from hlik.estimators.nuts.priors import LKJ_SHAPE
from hlik.estimators.nuts.target import Factor, Target

KNEE = 0.5  # of the anchor's σ. Below the knee t acts like log σ, and above it like σ
LEAST_NOISE_SHARE = 1e-3  # of a coefficient's variance, the part that is taken to stay when every σ is zero


def coordinates_around(anchor: Anchor, target: Target) -> Coordinates:
    """The constants that would whiten the posterior if it were the normal distribution of `anchor`."""
    X, factors, weight = target.X, target.factors, anchor.weight
    sd = np.concatenate([[], *anchor.sd])
    levels = [factor.levels for factor in factors for _ in range(factor.width)]
    effect_of = np.repeat(np.arange(len(sd)), levels)  # for each entry of u
    tau = sd[effect_of] ** -2
    Zt = sparse.vstack([sparse.csr_array((0, len(X))), *(factor.Zt for factor in factors)], format="csr")
    # u should follow δ by −response · δ, and the precision of δ is what is left then.
    information, coupling, response = _eliminate(Zt, anchor, target)
    left = X - Zt.T @ response
    precision = left.T @ (weight[:, None] * left) + response.T @ (tau[:, None] * response)
    precision += np.diag(np.maximum(target.coef_precision, RIDGE) + 1e-12 * precision.trace())
    basis = np.triu(np.linalg.inv(linalg.cholesky(precision)))

    def times_precision(columns: Floats) -> Floats:
        product = tau[:, None] * columns + coupling @ columns
        for factor, blocks in zip(factors, information, strict=True):
            product[factor.span] += times_blocks(blocks, columns[factor.span])
        return product

    # The variance of γₘ has the slope ‖τ · response · basis[:, m]‖² in σₐ², over the entries of effect a.
    stretch = np.zeros((len(sd), len(basis)))
    np.add.at(stretch, effect_of, (tau[:, None] * response @ basis) ** 2)
    stretch = np.vstack([stretch, np.maximum(1 - sd**2 @ stretch, LEAST_NOISE_SHARE)]).T

    centre, drift = anchor.coef.copy(), np.zeros(target.size)
    if target.has_intercept:
        drift, at_anchor = _drift(anchor, target, information)
        centre[0] += at_anchor

    family, entries = target.family, coupling.tocoo()
    in_effects = [*(factor.start for factor in factors), target.size]
    in_sds = np.cumsum([0, *(factor.width for factor in factors)])
    in_information = np.cumsum([0, *(blocks.size for blocks in information)])
    return Coordinates(
        starts=np.column_stack([in_sds, in_effects, in_information, coupling.indptr[in_effects]]).astype(np.uint32),
        pairs=np.column_stack([entries.row, entries.col]).astype(np.uint32),
        knee=KNEE * np.append(sd, [anchor.spread] * family.has_dispersion),
        noise=np.array([0.0, 1 / anchor.spread] if family.spread_is_scale else [1.0, 0.0]),
        lkj=_lkj_powers(target),
        stretch=np.ascontiguousarray(stretch),
        centre=centre,
        basis=np.ascontiguousarray(basis),
        information=np.concatenate([[], *(blocks.transpose(1, 2, 0).ravel() for blocks in information)]),
        drift=drift,
        score=times_precision(anchor.effects[:, None])[:, 0],
        coef_coupling=np.ascontiguousarray(times_precision(response).T),
        coupling=entries.data,
    )


def scattered_start(at: Coordinates, rng: np.random.Generator) -> Floats:
    """A random position near the anchor, with each σ between half and one and a half times the anchor's."""
    t = np.log(np.expm1(rng.uniform(0.5, 1.5, len(at.knee)) / KNEE))
    c = rng.uniform(-0.5, 0.5, np.count_nonzero(at.lkj))
    return np.concatenate([t, c, rng.standard_normal(len(at.centre) + len(at.score))])


def _eliminate(Zt: sparse.csr_array, anchor: Anchor, target: Target) -> tuple[list[Floats], sparse.csr_array, Floats]:
    """Integrate the factors out of H = ZᵀWZ + diag τ, the largest first, each as if its levels were independent.

    Returns each factor's information by level, the entries that then tie it to smaller factors, and H⁻¹ ZᵀWX.
    """
    factors, weighted, size = target.factors, Zt * anchor.weight, target.size
    left, right = sparse.csr_array(weighted @ Zt.T), weighted @ target.X
    pattern, response = left != 0, np.zeros(right.shape)
    information: list[Floats] = []
    coupling = sparse.csr_array((size, size))
    for factor, sd in zip(factors[::-1], anchor.sd[::-1], strict=True):
        cut, span, (rows, columns) = factor.start, factor.span, _block_places(factor)
        blocks = left[cut + rows.ravel(), cut + columns.ravel()].reshape(rows.shape)
        values, vectors = np.linalg.eigh(blocks)
        information.insert(0, vectors * np.maximum(values, 0.0)[:, None] @ vectors.transpose(0, 2, 1))
        variance = sparse.csr_array((level_variance(information[0], sd).ravel(), (rows.ravel(), columns.ravel())))
        cross = sparse.coo_array(left[span, :cut] * pattern[span, :cut])
        coupling += sparse.csr_array((cross.data, (cut + cross.row, cross.col)), shape=coupling.shape)
        scaled = variance @ cross
        left = sparse.csr_array(left[:cut, :cut] - cross.T @ scaled)
        if factor is factors[-1]:  # its levels are independent, so what is left is exact
            if response[:cut].size:
                tau = [np.repeat(s**-2, f.levels) for f, s in zip(factors[:-1], anchor.sd, strict=False)]
                H = sparse.csc_array(left + sparse.diags_array(np.concatenate(tau)))
                response[:cut] = splu(H).solve(right[:cut] - scaled.T @ right[span])
            response[span] = variance @ right[span] - scaled @ response[:cut]
    return information, coupling, response


def _block_places(factor: Factor) -> tuple[NDArray[np.intp], ...]:
    """The row and the column, among the factor's effects, of each entry of each level's block."""
    places = np.arange(factor.levels)[:, None] + factor.levels * np.arange(factor.width)
    return tuple(np.broadcast_arrays(places[:, :, None], places[:, None, :]))


def _drift(anchor: Anchor, target: Target, information: list[Floats]) -> tuple[Floats, float]:
    """How the W-weighted mean of η moves with each random intercept's variance; and the sum at the anchor."""
    drift, total = np.zeros(target.size), 0.0
    share = np.full(len(target.y), 1 / (anchor.weight.sum() + 1.0))  # of a shift in η, what larger factors do not undo
    for factor, sd, blocks in zip(target.factors[::-1], anchor.sd[::-1], information[::-1], strict=True):
        if (a := factor.intercept) is not None:
            span = slice(factor.start + a * factor.levels, factor.start + (a + 1) * factor.levels)
            variance = np.linalg.cholesky(blocks + np.diag(sd**-2))[:, a, a] ** -2
            of_mean, of_variance = (
                np.bincount(factor.codes, share * values, factor.levels)
                for values in (anchor.weight, anchor.weight_slope / 2)
            )
            drift[span] = anchor.effects[span] / variance * of_mean + of_variance
            total += drift[span] @ variance
            share *= (variance / sd[a] ** 2)[factor.codes]
    return drift, total


def _lkj_powers(target: Target) -> Floats:
    """Under LKJ the partial correlations are independent betas (Lewandowski, Kurowicka and Joe, 2009)."""
    powers = np.zeros((len(target.effects), len(target.effects)))
    for term in target.model.terms:
        first, width = target.effects.index(term.effects[0]), len(term.effects)
        for c, a in combinations(range(width) if term.covariance.is_free else (), 2):
            powers[first + a, first + c] = LKJ_SHAPE + (width - 2 - c) / 2
    return powers
