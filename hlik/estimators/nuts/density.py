"""The log-posterior in the sampler's coordinates, and its gradient by one reverse sweep through the map."""

import numpy as np

from hlik.core.compiler import summing_kernel
from hlik.core.simd import log
from hlik.estimators.nuts.coordinates import Coordinates
from hlik.estimators.nuts.likelihood import Rows, log_likelihood, zeros_apart
from hlik.model import Floats


@summing_kernel
def _forward(position: Floats, at: Coordinates) -> tuple[Floats, Floats, Floats, Floats, Floats, float]:
    """σ, b and u at a position, and the intermediate s, pull and stretch."""
    factors, columns, levels = len(at.knee), len(at.centre), len(at.pull)
    gamma, z = position[factors : factors + columns], position[factors + columns :]
    sd, coef = zeros_apart(factors), zeros_apart(columns)
    effects, spread, pull = zeros_apart(levels), zeros_apart(levels), zeros_apart(levels)
    for j in range(levels):
        pull[j] = at.pull[j]

    stretch = at.stretch[factors]
    for k in range(factors):
        sd[k] = at.knee[k] * np.logaddexp(0.0, position[k])
        stretch += at.stretch[k] * sd[k] ** 2
    stretch = np.sqrt(stretch)

    for c in range(columns):
        delta = 0.0
        for m in range(c, columns):
            delta += at.basis[c, m] * gamma[m] * (stretch if m == 0 else 1.0)
        coef[c] = at.centre[c] + delta
        for j in range(levels):
            pull[j] -= delta * at.coef_coupling[c, j]

    drift = 0.0
    for k in range(factors):
        for e in range(np.uint64(at.pair_starts[k]), np.uint64(at.pair_starts[k + 1])):
            pull[at.pairs[e, 0]] -= at.coupling[e] * effects[at.pairs[e, 1]]
        tau = 1.0 / sd[k] ** 2
        for j in range(np.uint64(at.starts[k]), np.uint64(at.starts[k + 1])):  # unsigned indices vectorize
            s = 1.0 / np.sqrt(tau + at.information[j])
            spread[j] = s
            effects[j] = s * (s * pull[j] + z[j])
            drift += at.drift[j] * s * s
    if columns:
        coef[0] -= drift
    return sd, coef, effects, spread, pull, stretch


@summing_kernel
def parameters(positions: Floats, at: Coordinates) -> tuple[Floats, Floats, Floats]:
    """σ, b and u for each row of `positions`."""
    draws = len(positions)
    sds, coefs = np.empty((draws, len(at.knee))), np.empty((draws, len(at.centre)))
    effects = np.empty((draws, len(at.pull)))
    for d in range(draws):
        sd, coef, effect, _, _, _ = _forward(positions[d], at)
        for k in range(len(sd)):
            sds[d, k] = sd[k]
        for c in range(len(coef)):
            coefs[d, c] = coef[c]
        for j in range(len(effect)):
            effects[d, j] = effect[j]
    return sds, coefs, effects


@summing_kernel
def log_posterior(
    position: Floats, priors: Floats, binomial: bool, rows: Rows, at: Coordinates
) -> tuple[float, Floats]:
    """log p(y, σ, b, u) + log |Jacobian| up to a constant, and its gradient. `d_x` is the derivative in x."""
    coef_precision, sd_rate = priors[0], priors[1]
    sd, coef, effects, spread, pull, stretch = _forward(position, at)
    factors, columns, levels = len(sd), len(coef), len(effects)
    gradient, d_pull = zeros_apart(len(position)), zeros_apart(levels)
    gamma, z = position[factors : factors + columns], position[factors + columns :]
    d_gamma, d_z = gradient[factors : factors + columns], gradient[factors + columns :]

    total, d_coef, d_effects = log_likelihood(rows, binomial, coef, effects)
    for c in range(columns):
        total -= 0.5 * coef_precision * coef[c] ** 2
        d_coef[c] -= coef_precision * coef[c]
    d_intercept = d_coef[0] if columns else 0.0

    for k in range(factors - 1, -1, -1):
        tau, inverse_sd = 1.0 / sd[k] ** 2, 1.0 / sd[k]
        d_log_sd = 0.0
        for j in range(np.uint64(at.starts[k]), np.uint64(at.starts[k + 1])):
            s, u = spread[j], effects[j]
            total += log(s * inverse_sd) - 0.5 * tau * u * u  # the prior of u, and ∂u/∂z = s
            d_u = d_effects[j] - tau * u
            d_z[j], d_pull[j] = d_u * s, d_u * s * s
            d_log_s = 1.0 + s * (d_u * (2.0 * s * pull[j] + z[j]) - 2.0 * s * d_intercept * at.drift[j])
            d_log_sd += tau * (d_log_s * s * s + u * u) - 1.0  # ∂ log s / ∂ log σ = τs²
        for e in range(np.uint64(at.pair_starts[k]), np.uint64(at.pair_starts[k + 1])):
            d_effects[at.pairs[e, 1]] -= at.coupling[e] * d_pull[at.pairs[e, 0]]
        total -= sd_rate * sd[k]
        gradient[k] = d_log_sd * inverse_sd - sd_rate  # in σ, until the last loop

    for c in range(columns):
        d_delta = d_coef[c]
        for j in range(levels):
            d_delta -= d_pull[j] * at.coef_coupling[c, j]
        for m in range(c, columns):
            d_gamma[m] += at.basis[c, m] * d_delta
    d_log_stretch = 1.0
    total += np.log(stretch)
    if columns:
        d_gamma[0] *= stretch
        d_log_stretch += d_gamma[0] * gamma[0]

    for k in range(factors):
        slope = 1.0 / (1.0 + np.exp(-position[k]))  # ∂σ/∂t, over the knee
        d_sd = gradient[k] + d_log_stretch * at.stretch[k] * sd[k] / stretch**2
        total += np.log(slope)
        gradient[k] = d_sd * at.knee[k] * slope + 1.0 - slope
    return total, gradient
