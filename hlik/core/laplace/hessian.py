"""The exact Hessian of the Laplace approximation p_u(h), in β and each λ = log τ. It takes two passes.

A dot marks the rate of change along each of those directions, so a dotted number is a row of numbers. The effects w
follow by ẇ = −H⁻¹(AᵀW ḃase + τλ̇w), and they move η. With k and z as in `approximation`, and
ω = W + ½(kW″ − W′Az),

    −Hessian = Σᵢ ωᵢ η̇ᵢη̇ᵢᵀ + Σ τẇẇᵀ + Σ τ(w − ½z)(λ̇ẇᵀ + ẇλ̇ᵀ) + diag(½q − ∂p/∂λ) − ½ tr(H⁻¹ḢH⁻¹Ḣ).

The trace is taken through the elimination. With bⱼ = cⱼ/Dⱼ, eⱼ = ċⱼ − Ḋⱼbⱼ and P = S⁻¹, it is

    Σⱼ ḊⱼḊⱼᵀ/Dⱼ² + 2 Σⱼ eⱼᵀPeⱼ/Dⱼ + tr(PṠPṠ).
"""

import numpy as np

from hlik.arrays import Floats
from hlik.core import heuristics
from hlik.core.laplace.approximation import Laplace
from hlik.core.laplace.fixed_coef import FixedCoef
from hlik.core.laplace.kernels import hessian as kernels
from hlik.core.solvers.dense import DenseInverse
from hlik.families.derivatives import WEIGHT_SLOPE
from hlik.jit.workers import Workers

STRIP = 32  # rows or columns of S that a thread takes at a time
NUDGE = 3e-5  # of `max_step`: the step in η for the central difference that gives W″


def laplace_information(found: Laplace, fixed: FixedCoef, coef: Floats) -> Floats | None:
    """Minus the Hessian in (β, λ). For intercepts. None unless the solver is dense, and the columns are few."""
    uncertainty, p, by_base = found.uncertainty, fixed.coef_count, found.loglik.by_base
    mode, h, data = uncertainty.mode, uncertainty.mode.h, uncertainty.mode.h.data
    size, width, every = len(mode.w), p + len(h.tau), range(len(h.chunks))
    if not isinstance(uncertainty.inverse, DenseInverse):
        return None
    if size**2 * width > heuristics.LARGEST_HESSIAN:
        return None
    P, effect_of_column, tau = uncertainty.inverse.matrix, data.layout.effect_of_column, h.tau.item(0)
    base, nudge = fixed.base(coef), NUDGE * data.max_step if data.max_step < np.inf else 1.0

    def add_rhs(n: int, rhs: Floats) -> None:
        chunk = h.chunks[n]
        kernels.add_rhs(chunk.block, mode.groups[n], tau, p, fixed.slopes(base, chunk.rows, chunk.groups, width), rhs)

    def add_sums(n: int, information: Floats, S_dot: Floats) -> None:
        chunk = h.chunks[n]
        below, W_slope, above = (mode.derivatives(n, shift)[WEIGHT_SLOPE] for shift in (-nudge, 0.0, nudge))
        slopes = fixed.slopes(base, chunk.rows, chunk.groups, width)
        fixed.add_curvature(base, chunk.rows, chunk.groups, slopes, by_base[chunk.rows], information)
        rows = kernels.RowSlopes(eta_dot=slopes, W_slope=W_slope, W_second=(above - below) / (2 * nudge))
        inverse = uncertainty.block_inverse(n)
        kernels.add_sums(chunk.block, mode.groups[n], inverse, found.z_own[n], rows, directions, information, S_dot)

    (rhs,) = data.workers.sweep(add_rhs, every, (size, width))
    rhs[np.arange(size), p + effect_of_column] -= h.prior * mode.w
    directions = kernels.Directions(tau=tau, own=p, v_dot=P.dot(rhs), P=P, z=found.z)
    information, S_dot = data.workers.sweep(add_sums, every, (width, width), (size**2, width))
    kernels.add_prior(directions, effect_of_column, h.prior, mode.w, information, S_dot)
    information -= 0.5 * _trace_of_products(P, S_dot.reshape(size, size, width), data.workers)
    information.flat[p * (width + 1) :: width + 1] += (
        0.5 * data.layout.levels_of_effect + h.covariance.variances * found.loglik.by_covariance.diagonal()
    )
    return information


def _trace_of_products(P: Floats, S_dot: Floats, workers: Workers) -> Floats:
    """tr(PṠPṠ), for each pair of directions. Ṡ is overwritten by PṠ."""
    width = S_dot.shape[2]
    strips = [slice(first, first + STRIP) for first in range(0, len(P), STRIP)]

    def multiply(strip: slice) -> None:
        own = S_dot[:, strip]
        own[:] = P.dot(own.reshape(len(P), -1)).reshape(own.shape)

    def add_trace(strip: slice, trace: Floats) -> None:
        trace += S_dot[strip].reshape(-1, width).T.dot(S_dot[:, strip].swapaxes(0, 1).reshape(-1, width))

    workers.sweep(multiply, strips)
    return workers.sweep(add_trace, strips, (width, width))[0]
