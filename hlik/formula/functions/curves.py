"""Splines, polynomials and scaling."""

import numpy as np
import pandas as pd

from hlik.formula.spline import natural_spline
from hlik.formula.values import (
    FALSE,
    TRUE,
    ArgumentError,
    Basis,
    Learn,
    Value,
    constants,
    numbers,
    one_number,
    row_numbers,
    whole_number,
)
from hlik.model import Floats

MAX_KNOTS = 100
MAX_DEGREE = 20


def ns(
    learn: Learn,
    x: Value,
    df: Value | None = None,
    knots: Value | None = None,
    intercept: Value = FALSE,
    boundary_knots: Value | None = None,
) -> Basis:
    values = row_numbers(x)
    with_intercept = bool(one_number(intercept, "intercept"))

    def choose_knots() -> list[float]:
        ends = numbers(constants(boundary_knots, "Boundary.knots")) if boundary_knots is not None else values
        if boundary_knots is not None and len(ends) != 2:
            raise ArgumentError("`Boundary.knots` must be two numbers")
        low, high = ends.min(), ends.max()
        inside = values if boundary_knots is None or knots is not None else values[(values >= low) & (values <= high)]
        if low == high or not len(inside):
            raise ArgumentError("there is no range of values to fit a curve to")
        if knots is not None or df is None:
            return [low, high, *numbers(constants(() if knots is None else knots, "knots"))]
        spans = whole_number(df, "df", 1 + with_intercept, MAX_KNOTS) - with_intercept
        quantiles = np.quantile(inside, np.arange(1, spans) / spans)
        if ((quantiles == low) | (quantiles == high)).any():
            raise ArgumentError("so many values are tied that a knot falls on a boundary. Lower `df`, or give `knots`")
        return [low, high, *quantiles]

    learnt = numbers(tuple(learn(choose_knots)))
    ends, interior = learnt[:2], learnt[2:]
    if len(interior) > MAX_KNOTS:
        raise ArgumentError(f"the limit is {MAX_KNOTS} knots")
    if len(interior) and not ends[0] < interior.min() <= interior.max() < ends[1]:
        raise ArgumentError(f"the knots must lie between the boundary knots, {ends[0]:g} and {ends[1]:g}")
    return Basis(
        len(interior) + 1 + with_intercept,
        lambda out: natural_spline(values, interior, ends, intercept=with_intercept, out=out),
    )


def poly(learn: Learn, x: Value, degree: Value = (1,), raw: Value = FALSE) -> Basis:
    """Powers, or polynomials orthonormal on the fitted rows: bₖ₊₁ pₖ₊₁ = (x − aₖ) pₖ − bₖ pₖ₋₁, with p₀ = 1/b₀."""
    values = row_numbers(x)
    width = whole_number(degree, "degree", 1, MAX_DEGREE)
    if one_number(raw, "raw"):
        return Basis(width, lambda out: np.power(values[:, None], np.arange(1, width + 1), out=out))

    def recurrence() -> list[float]:
        if len(pd.unique(values)) <= width:
            raise ArgumentError("`degree` must be less than the number of different values")
        a, b = [], [np.sqrt(len(values))]
        previous, current = np.zeros(1), np.full(1, 1 / b[0])
        for _ in range(width):
            a.append(np.sum(values * current**2))
            following = (values - a[-1]) * current - b[-1] * previous
            b.append(np.sqrt(np.sum(following**2)))
            previous, current = current, following / b[-1]
        return a + b

    learnt = numbers(tuple(learn(recurrence)))
    a, b = learnt[:width], learnt[width:]

    def fill(out: Floats) -> None:
        previous, current = np.zeros(1), 1 / b[:1]
        for k in range(width):
            out[:, k] = ((values - a[k]) * current - b[k] * previous) / b[k + 1]
            previous, current = current, out[:, k]

    return Basis(width, fill)


def scale(learn: Learn, x: Value, center: Value = TRUE, scale: Value = TRUE) -> Value:
    values = row_numbers(x)

    def choose() -> list[float]:
        shift, spread = one_number(center, "center"), one_number(scale, "scale")
        if constants(center, "center")[0] is True:
            shift = values.mean()
        if isinstance(constants(scale, "scale")[0], bool):
            spread = np.sqrt(np.sum((values - shift) ** 2) / max(1, len(values) - 1)) if spread else 1.0
        if spread == 0:
            raise ArgumentError("the values do not vary")
        return [shift, spread]

    shift, spread = numbers(tuple(learn(choose)))
    return (values - shift) / spread
