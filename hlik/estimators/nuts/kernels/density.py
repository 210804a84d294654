"""The map from the sampler's coordinates to the parameters, and the reverse sweep that gives the gradient.

`coordinates` defines the map. `d_x` is the log-posterior's derivative in x.
"""

from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats
from hlik.estimators.nuts.kernels.arrays import add_products, add_rows, zeros_apart
from hlik.estimators.nuts.kernels.coordinates import IN_EFFECTS, IN_INFORMATION, IN_PAIRS, IN_SDS, Coordinates
from hlik.estimators.nuts.kernels.covariance import PRECISION, ROOT, covariance_of, reverse_covariance
from hlik.estimators.nuts.kernels.levels import Standardized, forward_levels, reverse_levels
from hlik.jit.compiler import inline, kernel, subroutine, summing_kernel


class Point(NamedTuple):
    """The parameters at one position, and what the reverse sweep needs of the way there."""

    sd: Floats  # and then the spread, if there is one
    coef: Floats
    u: Floats
    covariance: Floats  # as from `covariance_of`
    noise: float  # ψ
    stretch: Floats
    roots: Floats  # each level's C, laid out as the information is
    solved: Floats  # C⁻¹ score


@inline
def _split(vector: Floats, at: Coordinates) -> tuple[Floats, Floats, Floats, Floats]:
    """t, c, γ and z."""
    first_z = len(vector) - len(at.score)
    first_gamma = first_z - len(at.centre)
    return vector[: len(at.knee)], vector[len(at.knee) : first_gamma], vector[first_gamma:first_z], vector[first_z:]


@inline
def _vectors(values: Floats, starts: Floats, k: int) -> Floats:
    """Factor k's part of an array that is laid out as u is, as (effect, level)."""
    first, last = np.int64(starts[k, IN_EFFECTS]), np.int64(starts[k + 1, IN_EFFECTS])
    width = np.int64(starts[k + 1, IN_SDS]) - np.int64(starts[k, IN_SDS])
    return values[first:last].reshape(width, (last - first) // width)


@inline
def _matrices(values: Floats, starts: Floats, k: int) -> Floats:
    """Factor k's part of an array that is laid out as the information is, as (effect, effect, level)."""
    first, last = np.int64(starts[k, IN_INFORMATION]), np.int64(starts[k + 1, IN_INFORMATION])
    width = np.int64(starts[k + 1, IN_SDS]) - np.int64(starts[k, IN_SDS])
    return values[first:last].reshape(width, width, (last - first) // (width * width))


@inline
def _block(matrix: Floats, starts: Floats, k: int) -> Floats:
    """Factor k's part of a matrix over all effects."""
    return matrix[starts[k, IN_SDS] : starts[k + 1, IN_SDS], starts[k, IN_SDS] : starts[k + 1, IN_SDS]]


@summing_kernel
def _weighted_squares(weights: Floats, values: Floats) -> float:
    result = 0.0
    for j in range(len(weights)):
        result += weights[j] * values[j] * values[j]
    return result


@kernel
def forward(position: Floats, at: Coordinates) -> Point:
    t, partial, gamma, z = _split(position, at)
    effects, columns, starts = len(at.lkj), len(gamma), at.starts
    sd = np.empty(len(t))
    for a in range(len(t)):
        sd[a] = at.knee[a] * np.logaddexp(0.0, t[a])
    noise = at.noise[0] + (at.noise[1] * sd[effects] if len(sd) > effects else 0.0)
    covariance = covariance_of(sd, partial, at.lkj)

    stretch, coef = np.empty(columns), np.zeros(columns)
    for m in range(columns):
        variance = at.stretch[m, effects] * noise * noise
        for a in range(effects):
            variance += at.stretch[m, a] * sd[a] * sd[a]
        stretch[m] = np.sqrt(variance)
        for c in range(m + 1):
            coef[c] -= at.basis[c, m] * gamma[m] * stretch[m]  # −δ, for now
    u, score, roots = np.empty(len(z)), at.score.copy(), np.empty(len(at.information))
    add_rows(coef, at.coef_coupling, score)
    for c in range(columns):
        coef[c] = at.centre[c] - coef[c]

    for k in range(len(starts) - 1):
        for e in range(np.uint64(starts[k, IN_PAIRS]), np.uint64(starts[k + 1, IN_PAIRS])):
            score[at.pairs[e, 0]] -= at.coupling[e] * u[at.pairs[e, 1]]
        root, drift = _matrices(roots, starts, k), _vectors(at.drift, starts, k)
        forward_levels(
            _block(covariance[PRECISION], starts, k),
            noise,
            _matrices(at.information, starts, k),
            _vectors(z, starts, k),
            root,
            _vectors(score, starts, k),
            _vectors(u, starts, k),
        )
        for a in range(len(root) if columns else 0):
            coef[0] -= _weighted_squares(drift[a], root[a, a])
    return Point(sd=sd, coef=coef, u=u, covariance=covariance, noise=noise, stretch=stretch, roots=roots, solved=score)


@kernel
def reverse(
    position: Floats, at: Coordinates, point: Point, priors: Floats, d_log_spread: float, d_coef: Floats, d_u: Floats,
    gradient: Floats,
) -> float:  # fmt: skip
    """Returns log prior + log |Jacobian|, up to a constant. Fills `gradient`, given the likelihood's derivatives.

    `priors` holds the precision of each coefficient's prior, and then the rate of the SDs'.
    """
    t, partial, gamma, z = _split(position, at)
    d_t, d_partial, d_gamma, d_z = _split(gradient, at)
    sd, noise, starts = point.sd, point.noise, at.starts
    effects, columns, total = len(at.lkj), len(gamma), 0.0
    for i in range(len(gradient) - len(z)):
        gradient[i] = 0.0
    for c in range(columns):
        total -= 0.5 * priors[c] * point.coef[c] ** 2
        d_coef[c] -= priors[c] * point.coef[c]

    d_Q, levels, d_log_noise = np.zeros((effects, effects)), np.empty(effects), 0.0
    for k in range(len(starts) - 2, -1, -1):
        u = _vectors(point.u, starts, k)
        value, slope = reverse_levels(
            _block(point.covariance[PRECISION], starts, k),
            noise,
            Standardized(
                z=_vectors(z, starts, k),
                root=_matrices(point.roots, starts, k),
                solved=_vectors(point.solved, starts, k),
                u=u,
            ),
            _vectors(at.drift, starts, k),
            -d_coef[0] if columns else 0.0,
            _vectors(d_u, starts, k),
            _vectors(d_z, starts, k),
            _block(d_Q, starts, k),
        )
        total += value
        d_log_noise += slope
        for a in range(len(u)):
            levels[starts[k, IN_SDS] + a] = u.shape[1]
        # This factor's part of d_u is now the derivative in its score.
        for e in range(np.uint64(starts[k, IN_PAIRS]), np.uint64(starts[k + 1, IN_PAIRS])):
            d_u[at.pairs[e, 1]] -= at.coupling[e] * d_u[at.pairs[e, 0]]
    # Until the last loop, d_t holds the derivative in log σ.
    total += reverse_covariance(point.covariance, partial, at.lkj, levels, d_Q, d_t, d_partial)

    through_score = zeros_apart(columns)
    add_products(at.coef_coupling, d_u, through_score)
    for m in range(columns):
        for c in range(m + 1):
            d_gamma[m] += at.basis[c, m] * (d_coef[c] - through_score[c]) * point.stretch[m]
        total += np.log(point.stretch[m])
        share = (1.0 + d_gamma[m] * gamma[m]) / point.stretch[m] ** 2
        d_log_noise += share * at.stretch[m, effects] * noise * noise
        for a in range(effects):
            d_t[a] += share * at.stretch[m, a] * sd[a] * sd[a]
    if len(t) > effects:
        d_t[effects] = d_log_spread + d_log_noise * at.noise[1] * sd[effects] / noise

    for a in range(len(t)):
        slope = 1.0 / (1.0 + np.exp(-t[a]))  # ∂σ/∂t, over the knee
        total += np.log(slope) - priors[columns] * sd[a]
        d_t[a] = (d_t[a] / sd[a] - priors[columns]) * at.knee[a] * slope + 1.0 - slope
    return total


@kernel
def parameters(positions: Floats, at: Coordinates) -> tuple[Floats, Floats, Floats, Floats]:
    """The root of the effects' covariance, the spread if there is one, b and u, for each row of `positions`."""
    draws, effects = len(positions), len(at.lkj)
    root, spread = np.empty((draws, effects, effects)), np.empty((draws, len(at.knee) - effects))
    coef, u = np.empty((draws, len(at.centre))), np.empty((draws, len(at.score)))
    for d in range(draws):
        point = forward(positions[d], at)
        for a in range(effects):
            _copy(point.covariance[ROOT, a], root[d, a])
        _copy(point.sd[effects:], spread[d])
        _copy(point.coef, coef[d])
        _copy(point.u, u[d])
    return root, spread, coef, u


@subroutine
def _copy(source: Floats, target: Floats) -> None:
    """Numba takes seconds to compile an assignment to a slice."""
    for i in range(len(source)):
        target[i] = source[i]
