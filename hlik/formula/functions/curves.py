"""Splines, polynomials and scaling."""

from functools import partial
from itertools import product
from math import comb
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hlik.arrays import Floats
from hlik.errors import ArgumentError
from hlik.formula.columns.cubics import write_pieces
from hlik.formula.columns.spline import b_spline, natural_pieces
from hlik.formula.columns.values import (
    FALSE,
    TRUE,
    Basis,
    Learn,
    Value,
    constants,
    numbers,
    one_number,
    row_numbers,
    row_values,
    whole_number,
)
from hlik.formula.notation.algebra import MAX_COLUMNS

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
    values = row_values(x)
    with_intercept = bool(one_number(intercept, "intercept"))
    ends, interior = _knots(learn, values, df, knots, boundary_knots, without_knots=1 + with_intercept)
    write = partial(write_pieces, *natural_pieces(interior, ends, with_intercept))
    return Basis.numbered(len(interior) + 1 + with_intercept, (values,), write)


def bs(
    learn: Learn,
    x: Value,
    df: Value | None = None,
    knots: Value | None = None,
    degree: Value = (3,),
    intercept: Value = FALSE,
    boundary_knots: Value | None = None,
) -> Basis:
    values = row_values(x)
    power, with_intercept = whole_number(degree, "degree", 1, MAX_DEGREE), bool(one_number(intercept, "intercept"))
    ends, interior = _knots(learn, values, df, knots, boundary_knots, without_knots=power + with_intercept)
    write = partial(_write_function, b_spline(interior, ends, power, with_intercept))
    return Basis.numbered(len(interior) + power + with_intercept, (values,), write)


def poly(learn: Learn, x: Value, *others: Value, degree: Value | None = None, raw: Value = FALSE) -> Basis:
    """Powers, or polynomials orthonormal on the fitted rows. Of several columns, all products up to the degree."""
    if others and isinstance(others[0], tuple):  # poly(x, 2), or poly(x, 2, TRUE)
        if degree is not None or len(others) > 2:
            raise ArgumentError("it takes columns, and then `degree` and `raw`")
        degree, raw, others = others[0], others[1] if len(others) == 2 else raw, ()
    if any(isinstance(other, tuple) for other in others):
        raise ArgumentError("with several columns, the degree needs its name, as in poly(x, z, degree = 2)")
    columns = tuple(map(row_values, (x, *others)))
    top = whole_number((1,) if degree is None else degree, "degree", 1, MAX_DEGREE)
    if len(columns) > 4 or comb(top + len(columns), top) > MAX_COLUMNS:
        raise ArgumentError(f"the limit is 4 variables and {MAX_COLUMNS:,} columns")
    recurrences: list[Any] = [None] * len(columns)
    if not one_number(raw, "raw"):
        learnt = learn(lambda: [value for values in columns for value in _recurrence(numbers(values), top)])
        recurrences = list(numbers(tuple(learnt)).reshape(len(columns), 2 * top + 1))
    if not others:
        return Basis.numbered(top, columns, partial(_write_polynomials, recurrences[0]))
    degrees = [d[::-1] for d in product(range(top + 1), repeat=len(columns)) if 0 < sum(d) <= top]
    labels = tuple(".".join(map(str, d)) for d in degrees)
    return Basis(labels, columns, partial(_write_products, recurrences, np.array(degrees)))


def scale(learn: Learn, x: Value, center: Value = TRUE, scale: Value = TRUE) -> Value:
    values = row_numbers(x)

    def choose() -> list[float]:
        shift, spread = one_number(center, "center"), one_number(scale, "scale")
        if constants(center, "center")[0] is True:
            shift = values.mean()
        if isinstance(constants(scale, "scale")[0], bool):
            spread = np.sqrt(np.sum((values - shift) ** 2) / max(1, len(values) - 1)) if spread else 1.0
            if constants(scale, "scale")[0] and spread <= 1e-14 * abs(shift):  # all that is left is rounding
                spread = 0
        if spread == 0:
            raise ArgumentError("the values do not vary")
        return [shift, spread]

    shift, spread = numbers(tuple(learn(choose)))
    return (values - shift) / spread


def _knots(
    learn: Learn, values: NDArray[Any], df: Value | None, knots: Value | None, ends: Value | None, without_knots: int
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The boundary and interior knots. `df` counts the columns, of which a spline `without_knots` has some already."""

    def choose() -> list[float]:
        boundary = values if ends is None else numbers(constants(ends, "Boundary.knots"))
        if ends is not None and len(boundary) != 2:
            raise ArgumentError("`Boundary.knots` must be two numbers")
        low, high = float(boundary.min()), float(boundary.max())
        if knots is not None or df is None:
            given = numbers(constants(() if knots is None else knots, "knots"))
            if df is not None and one_number(df, "df") != len(given) + without_knots:
                raise ArgumentError(f"with these knots `df` is {len(given) + without_knots}. Give one or the other")
            return [low, high, *given]
        inside = numbers(values)
        inside = inside if ends is None else inside[(inside >= low) & (inside <= high)]
        if low == high or not len(inside):
            raise ArgumentError("there is no range of values to fit a curve to")
        spans = whole_number(df, "df", without_knots, MAX_KNOTS) - without_knots + 1
        quantiles = np.quantile(inside, np.arange(1, spans) / spans)
        if ((quantiles == low) | (quantiles == high)).any():
            raise ArgumentError("so many values are tied that a knot falls on a boundary. Lower `df`, or give `knots`")
        return [low, high, *quantiles]

    low, high, *interior = numbers(tuple(learn(choose))).tolist()
    if not -np.inf < low < high < np.inf:
        raise ArgumentError("there is no finite range of values to fit a curve to")
    if len(interior) > MAX_KNOTS:
        raise ArgumentError(f"the limit is {MAX_KNOTS} knots")
    if not all(low < knot < high for knot in interior):
        raise ArgumentError(f"the knots must lie between the boundary knots, {low:g} and {high:g}")
    return (low, high), tuple(sorted(interior))


def _recurrence(values: Floats, degree: int) -> list[float]:
    """The aₖ and then the bₖ of bₖ₊₁ pₖ₊₁ = (x − aₖ) pₖ − bₖ pₖ₋₁, with p₀ = 1/b₀."""
    if len(pd.unique(values[:1000])) <= degree and len(pd.unique(values)) <= degree:
        raise ArgumentError("`degree` must be less than the number of different values")
    a, b = [], [np.sqrt(len(values))]
    previous, current = np.zeros(1), np.full(1, 1 / b[0])
    for _ in range(degree):
        a.append(np.sum(values * current**2))
        following = (values - a[-1]) * current - b[-1] * previous
        b.append(np.sqrt(np.sum(following**2)))
        previous, current = current, following / b[-1]
    return a + b


def _write_function(function: Any, out: Floats, x: NDArray[Any]) -> None:
    out[:] = function(numbers(x))


def _write_polynomials(recurrence: Floats | None, out: Floats, x: NDArray[Any]) -> None:
    values, degree = numbers(x), out.shape[1]
    if recurrence is None:
        np.power(values[:, None], np.arange(1, degree + 1), out=out)
        return
    a, b = recurrence[:degree], recurrence[degree:]
    previous, current = np.zeros(1), 1 / b[:1]
    for k in range(degree):
        out[:, k] = ((values - a[k]) * current - b[k] * previous) / b[k + 1]
        previous, current = current, out[:, k]


def _write_products(recurrences: list[Floats | None], degrees: NDArray[Any], out: Floats, *xs: NDArray[Any]) -> None:
    out[:] = 1.0
    powers = np.ones((len(out), degrees.max() + 1), order="F")
    for recurrence, x, wanted in zip(recurrences, xs, degrees.T, strict=True):
        _write_polynomials(recurrence, powers[:, 1:], x)
        out *= powers[:, wanted]
