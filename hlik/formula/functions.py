"""The functions that a formula may call. Nothing outside FUNCTIONS can be reached from one.

A function that takes `learn` depends on the data as a whole. `learn(compute)` runs `compute` on the fitted rows and
keeps the answer, so that new data get the same knots, centres and levels.
"""

from collections.abc import Callable
from functools import partial, reduce
from itertools import chain, pairwise
from typing import Any

import numpy as np
import pandas as pd

from hlik.errors import BadValueError
from hlik.formula.factor import Factor, as_levels, combinations, joined_labels, level_texts, listing, match
from hlik.formula.spline import natural_spline
from hlik.formula.values import (
    ArgumentError,
    Basis,
    Value,
    as_factor,
    constants,
    elementwise,
    numbers,
    one_number,
    row_numbers,
    whole_number,
)
from hlik.model import Floats

Learn = Callable[[Callable[[], Any]], list[Any]]

MAX_KNOTS = 100
MAX_DEGREE = 20
MAX_CONSTANTS = 10_000
TRUE, FALSE = (True,), (False,)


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
        previous, current = 0.0, np.full(len(values), 1 / b[0])
        for _ in range(width):
            a.append(np.sum(values * current**2))
            following = (values - a[-1]) * current - b[-1] * previous
            b.append(np.sqrt(np.sum(following**2)))
            previous, current = current, following / b[-1]
        return a + b

    learnt = numbers(tuple(learn(recurrence)))
    a, b = learnt[:width], learnt[width:]

    def fill(out: Floats) -> None:
        previous, current = 0.0, 1 / b[0]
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


def factor(learn: Learn, x: Value, levels: Value | None = None, labels: Value | None = None) -> Factor:
    given = as_factor(x)
    if levels is None and labels is None:
        return Factor(given.codes, given.levels, "declared", given.column)
    wanted = as_levels(learn(given.levels.tolist) if levels is None else constants(levels, "levels"))
    if not wanted.is_unique:
        raise ArgumentError("`levels` has a repeat")
    return _labelled(given.known_codes(wanted, "the levels"), wanted, labels)


def relevel(learn: Learn, x: Value, ref: Value) -> Factor:
    given = as_factor(x)

    def reference() -> list[Any]:
        if len(constants(ref, "ref")) == 1 and isinstance(constants(ref, "ref")[0], str):
            position = match(as_levels(constants(ref, "ref")), given.levels)[0]
        elif isinstance(x, Factor):  # as in R, a number is a position
            position = whole_number(ref, "ref", 1, len(given.levels)) - 1
        else:
            raise ArgumentError('it needs a factor and a label in quotes, as in relevel(factor(x), ref = "2")')
        if position < 0:
            raise ArgumentError(f"`ref` is not among the levels: {listing(given.levels)}")
        return given.levels[[position]].tolist()

    first = match(as_levels(learn(reference)), given.levels)[0]
    moved = given.reordered(np.argsort(np.arange(len(given.levels)) != first, kind="stable"))
    return Factor(moved.codes, moved.levels, "declared", given.column)


def interaction(*parts: Value) -> Factor:
    if not parts:
        raise ArgumentError("it needs columns")
    factors = [as_factor(part) for part in parts]
    codes, members = combinations([part.codes for part in reversed(factors)])
    return Factor(codes, joined_labels([part.levels for part in factors], members[::-1], "."))


def cut(
    x: Value, breaks: Value, labels: Value | None = None, include_lowest: Value = FALSE, right: Value = TRUE
) -> Factor:
    values = row_numbers(x)
    edges = np.sort(numbers(constants(breaks, "breaks")))
    if len(edges) < 2 or not (edges[1:] > edges[:-1]).all():
        raise ArgumentError("`breaks` must be two or more different numbers")
    closed_right = bool(one_number(right, "right"))
    codes = np.searchsorted(edges, values, side="left" if closed_right else "right").astype(np.int32) - 1
    spellings = ([f"{edge:.{digits}g}".replace("inf", "Inf") for edge in edges] for digits in range(3, 18))
    texts = ["Inf".rjust(4) if t == "Inf" else t for t in next(s for s in spellings if len(set(s)) == len(s))]
    names = [f"({a},{b}]" if closed_right else f"[{a},{b})" for a, b in pairwise(texts)]
    if one_number(include_lowest, "include.lowest"):
        end = 0 if closed_right else -1
        codes[values == edges[end]] = end % len(names)
        names[end] = f"[{names[end][1:-1]}]"
    outside = (codes < 0) | (codes == len(names))
    if outside.any():
        row = int(outside.argmax())
        raise BadValueError("X", row, f"{values[row]:g} is in none of the intervals from {names[0]} to {names[-1]}")
    return _labelled(codes, as_levels(names), labels)


def _labelled(codes: Any, levels: pd.Index, labels: Value | None) -> Factor:
    if labels is None:
        return Factor(codes, levels).without_unused_levels()
    if len(constants(labels, "labels")) != len(levels):
        raise ArgumentError(f"`labels` must have one label for each of the {len(levels)} levels")
    merged, distinct = as_levels(constants(labels, "labels")).factorize()
    return Factor(merged.astype(np.int32)[codes], distinct).without_unused_levels()


def ifelse(test: Value, yes: Value, no: Value) -> Value:
    if not (_holds_labels(yes) or _holds_labels(no)):
        return elementwise(lambda t, a, b: np.where(np.isnan(t), np.nan, np.where(t != 0, a, b)), (test, yes, no))
    choices = [Factor(c.codes, level_texts(c.levels)) for c in map(_recyclable_factor, (yes, no))]
    levels = choices[0].levels.append(choices[1].levels).unique().sort_values()
    codes = np.where(row_numbers(test) != 0, *(choice.codes_among(levels) for choice in choices))
    return Factor(codes, levels).without_unused_levels()


def equal(left: Value, right: Value) -> Value:
    if isinstance(left, tuple) and not isinstance(right, tuple):
        left, right = right, left
    if isinstance(left, tuple) or not (_holds_labels(left) or _holds_labels(right)):
        return _comparison(np.equal)(left, right)
    rows = as_factor(left)
    return rows.codes == _recyclable_factor(right).codes_among(rows.levels)


def is_in(x: Value, table: Value) -> Value:
    rows = as_factor(x)
    return np.isin(rows.codes, match(as_levels(constants(table, "%in%")), rows.levels))


def _holds_labels(value: Value) -> bool:
    return isinstance(value, Factor) or (isinstance(value, tuple) and any(isinstance(item, str) for item in value))


def _recyclable_factor(value: Value) -> Factor:
    if not isinstance(value, tuple):
        return as_factor(value)
    if len(value) != 1:
        raise ArgumentError("it needs one value here. To compare with several, use %in%")
    return Factor(np.zeros(1, dtype=np.int32), as_levels(value))


def seq(from_: Value, to: Value, by: Value | None = None, length_out: Value | None = None) -> Value:
    if not (isinstance(from_, tuple) and isinstance(to, tuple)):
        raise ArgumentError("it needs two numbers. To combine factors inside a function, use interaction()")
    start, stop = one_number(from_, "from"), one_number(to, "to")
    if length_out is not None:
        return tuple(np.linspace(start, stop, whole_number(length_out, "length.out", 1, MAX_CONSTANTS)).tolist())
    step = np.copysign(1, stop - start) if by is None else np.float64(one_number(by, "by"))
    steps = (stop - start) / step + 1e-10
    if not 0 <= steps < MAX_CONSTANTS:
        raise ArgumentError(f"a sequence must have from 1 to {MAX_CONSTANTS:,} values")
    return tuple((start + step * np.arange(int(steps) + 1)).tolist())


def concatenate(*items: Value) -> Value:
    joined = tuple(chain.from_iterable(constants(item, "c()") for item in items))
    if len(joined) > MAX_CONSTANTS:
        raise ArgumentError(f"the limit is {MAX_CONSTANTS:,} values")
    return joined


def quantile(learn: Learn, x: Value, probs: Value = (0, 0.25, 0.5, 0.75, 1), na_rm: Value = TRUE) -> Value:
    shares = numbers(constants(probs, "probs"))
    if not ((shares >= 0) & (shares <= 1)).all():
        raise ArgumentError("`probs` must lie from 0 to 1")
    return tuple(learn(lambda: np.quantile(row_numbers(x), shares)))


def _summary(statistic: Callable[[Floats], Any]) -> Callable[..., Value]:
    def summarize(learn: Learn, x: Value, *, na_rm: Value = TRUE) -> Value:  # incomplete rows are gone already
        return tuple(learn(lambda: np.atleast_1d(statistic(row_numbers(x)))))

    return summarize


def _unary(function: Callable[[Floats], Any]) -> Callable[..., Value]:
    return lambda x: elementwise(function, [x])


def _binary(function: Callable[[Floats, Floats], Any]) -> Callable[..., Value]:
    return lambda left, right: elementwise(function, [left, right])


def _comparison(function: Callable[[Floats, Floats], Any]) -> Callable[..., Value]:
    def compare(left: Floats, right: Floats) -> Any:
        undefined = np.isnan(left) | np.isnan(right)
        if undefined.any():  # or log(-1) > 0 would quietly be false
            raise BadValueError("X", int(undefined.argmax()), "an undefined value cannot be compared")
        return function(left, right)

    return _binary(compare)


def _extreme(function: np.ufunc) -> Callable[..., Value]:
    return lambda x, *others: elementwise(lambda *values: reduce(function, values), [x, *others])


_not = _unary(np.logical_not)
_UNARY = {
    **{name: getattr(np, name) for name in ("abs", "sign", "sqrt", "exp", "expm1", "log1p", "log2", "log10")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "floor")},
    "ceiling": np.ceil,
    "as.integer": np.trunc,
    "as.numeric": np.asarray,
    "qlogis": lambda p: np.log(p / (1 - p)),
    "plogis": lambda x: 1 / (1 + np.exp(-x)),
}
_ARITHMETIC = {"*": np.multiply, "/": np.divide, "^": np.power, "%%": np.mod, "%/%": np.floor_divide}
_COMPARISONS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
_LOGIC = {"&": np.logical_and, "|": np.logical_or}
_SUMMARIES: dict[str, Callable[[Floats], Any]] = {
    "mean": np.mean,
    "median": np.median,
    "sd": partial(np.std, ddof=1),
    "min": np.min,
    "max": np.max,
    "range": lambda x: (x.min(), x.max()),
}
FUNCTIONS: dict[str, Callable[..., Value]] = {
    "ns": ns,
    "poly": poly,
    "scale": scale,
    **dict.fromkeys(("factor", "as.factor", "as.character", "C"), factor),
    "relevel": relevel,
    "interaction": interaction,
    "cut": cut,
    "ifelse": ifelse,
    **dict.fromkeys(("I", "("), lambda x: x),
    "log": lambda x, base=(np.e,): elementwise(lambda x, base: np.log(x) / np.log(base), [x, base]),
    "round": lambda x, digits=(0,): elementwise(lambda x: x.round(whole_number(digits, "digits", -15, 15)), [x]),
    "pmin": _extreme(np.minimum),
    "pmax": _extreme(np.maximum),
    **{name: _unary(function) for name, function in _UNARY.items()},
    **{name: _summary(statistic) for name, statistic in _SUMMARIES.items()},
    "quantile": quantile,
    "c": concatenate,
    **dict.fromkeys(("seq", ":"), seq),
    "+": lambda *sides: elementwise(np.add if len(sides) == 2 else np.positive, sides),
    "-": lambda *sides: elementwise(np.subtract if len(sides) == 2 else np.negative, sides),
    **{name: _binary(function) for name, function in _ARITHMETIC.items()},
    **{name: _comparison(function) for name, function in (_COMPARISONS | _LOGIC).items()},
    "!": _not,
    "==": equal,
    "!=": lambda left, right: _not(equal(left, right)),
    "%in%": is_in,
}
