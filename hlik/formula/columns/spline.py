"""Spline bases, with the same columns as R's `splines::ns` and `splines::bs`."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hlik.arrays import Floats
from hlik.errors import InputError
from hlik.formula.columns.cubics import write_pieces


def natural_spline(
    x: ArrayLike,
    knots: Sequence[float] | Floats,
    boundary_knots: Sequence[float] | Floats,
    *,
    intercept: bool = False,
    out: Floats | None = None,
) -> Floats:
    """The basis at `x`: a column for each interior knot and one more, linear beyond the boundary knots.

    A NaN in `x` gives a row of NaN. `out` receives the result, so a design matrix can be filled in place.
    """
    x = np.ravel(np.asarray(x, dtype=np.float64))
    origins, pieces = natural_pieces(
        tuple(sorted(map(float, knots))), tuple(sorted(map(float, boundary_knots))), intercept
    )
    shape = (len(x), pieces.shape[1])
    if out is None:
        out = np.empty(shape, order="F")
    elif out.shape != shape:
        raise ValueError(f"`out` must have the shape {shape}.")
    write_pieces(origins, pieces, out, x)
    return out


def b_spline(knots: Sequence[float], boundary: Sequence[float], degree: int, intercept: bool) -> Any:
    """The basis as a function of x. Beyond the boundary knots, the outer polynomials go on."""
    from scipy.interpolate import BSpline

    all_knots = np.concatenate([[boundary[0]] * (degree + 1), knots, [boundary[1]] * (degree + 1)])
    return BSpline(all_knots, np.eye(len(knots) + degree + 1)[:, 0 if intercept else 1 :], degree)


@lru_cache(maxsize=128)
def natural_pieces(knots: tuple[float, ...], boundary: tuple[float, ...], intercept: bool) -> tuple[Floats, Floats]:
    """Column j is Σₘ pieces[p, j, m] (x − origins[p])ᵐ on piece p. The first and last pieces are the linear tails."""
    if len(boundary) != 2 or not np.isfinite([*knots, *boundary]).all() or boundary[0] == boundary[1]:
        raise InputError("A natural spline needs finite knots and two different boundary knots.")
    low, high = boundary
    if knots and not low < knots[0] <= knots[-1] < high:
        raise InputError(f"The knots of a natural spline must lie between its boundary knots, {low:g} and {high:g}.")
    starts = np.array(sorted({low, *knots}))
    cubics = _b_splines(np.array([low] * 4 + list(knots) + [high] * 4), starts)[:, 0 if intercept else 1 :]

    h = high - starts[-1]
    at_low = cubics[0]
    at_high = cubics[-1] @ np.array([[1, 0, 0, 0], [h, 1, 0, 0], [h**2, 2 * h, 1, 0], [h**3, 3 * h**2, 3 * h, 1]])
    at_high[:-3, 2] = 0  # only the last three B-splines curve there; rounding must not choose a reflection's sign
    linear = np.array([1.0, 1.0, 0.0, 0.0])
    pieces = np.concatenate([[at_low * linear], cubics, [at_high * linear]])
    natural = null_space(np.column_stack([at_low[:, 2], at_high[:, 2]]))  # no curvature at either boundary
    return np.array([low, *starts, high]), np.ascontiguousarray(natural @ pieces)


def _b_splines(knots: Floats, starts: Floats) -> Floats:
    """Cubic B-splines as polynomials in x − starts[p], by the Cox–de Boor recurrence: [piece, spline, power]."""
    start = starts[:, None]
    basis = np.zeros((len(starts), len(knots) - 1, 4))
    basis[:, :, 0] = (knots[:-1] <= start) & (start < knots[1:])
    for degree in (1, 2, 3):
        # Bᵢ ← wᵢBᵢ + (1 − wᵢ₊₁)Bᵢ₊₁, with wᵢ = (x − tᵢ) / (tᵢ₊d − tᵢ)
        width = knots[degree:] - knots[:-degree]
        scaled = basis / np.where(width > 0, width, 1.0)[:, None]
        weighted = scaled * (start - knots[:-degree])[:, :, None]
        weighted[:, :, 1:] += scaled[:, :, :-1]
        basis = weighted[:, :-1] + (basis - weighted)[:, 1:]
    return basis


def null_space(constraints: Floats) -> Floats:
    """Orthonormal rows orthogonal to the columns of `constraints`.

    Any such basis spans the same model. Householder reflections with LINPACK's signs give the one that R reports.
    """
    size, count = constraints.shape
    rotation = np.eye(size)
    for j in range(count):
        v = rotation[j:] @ constraints[:, j]
        v /= np.linalg.norm(v) * (-1 if v[0] < 0 else 1)
        v[0] += 1
        rotation[j:] -= np.outer(v, v @ rotation[j:]) / v[0]
    return rotation[count:]
