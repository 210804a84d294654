"""The functions that a formula may call. Nothing outside FUNCTIONS can be reached from one.

A function that takes `learn` depends on the data as a whole. `learn(compute)` runs `compute` on the fitted rows and
keeps the answer, so that new data get the same knots, centres and levels. One that takes `names` gets the name of each
argument, as cbind() needs for its columns.
"""

from collections.abc import Callable
from functools import partial, reduce
from importlib import import_module
from itertools import chain
from typing import Any

import numpy as np

from hlik.arrays import Floats
from hlik.errors import ArgumentError
from hlik.formula.columns.values import (
    TRUE,
    Learn,
    Value,
    comparison,
    constants,
    elementwise,
    numbers,
    one_number,
    row_numbers,
    whole_number,
)
from hlik.formula.functions import categories, coding
from hlik.formula.functions.curves import bs, ns, poly, scale
from hlik.formula.functions.groups import ave
from hlik.formula.functions.intervals import cut
from hlik.formula.functions.smooth import s

MAX_CONSTANTS = 10_000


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


def log(x: Value, base: Value | None = None) -> Value:
    if base is None:
        return elementwise(np.log, [x])
    if isinstance(base, tuple) and base in ((2,), (10,)):  # so that log(1000, 10) is exactly 3
        return elementwise(np.log2 if base == (2,) else np.log10, [x])
    return elementwise(lambda x, base: np.log(x) / np.log(base), [x, base])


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


def _extreme(function: np.ufunc) -> Callable[..., Value]:
    return lambda x, *others: elementwise(lambda *values: reduce(function, values), [x, *others])


def _not(x: Value) -> Value:
    return comparison(np.equal, x, (0,))


def _round(x: Floats, digits: int) -> Floats:
    """The nearer of the two candidates as they are stored, as in R: 0.15 is a little less, so it gives 0.1."""
    unit = 10.0**digits
    below = np.floor(x * unit)
    down, up = below / unit, np.ceil(x * unit) / unit
    return np.where((x - down < up - x) | ((x - down == up - x) & (below % 2 == 0)), down, up)


def _variance(x: Floats) -> float:
    if len(x) < 2:
        raise ArgumentError("it needs at least two rows")
    return float(np.var(x, ddof=1))


def _special(name: str) -> Callable[[Floats], Any]:
    return lambda x: getattr(import_module("scipy.special"), name)(x)


_UNARY = {
    **{name: getattr(np, name) for name in ("abs", "sign", "sqrt", "exp", "expm1", "log1p", "log2", "log10")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "floor", "trunc")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "ceiling": np.ceil,
    "as.integer": np.trunc,
    **dict.fromkeys(("as.numeric", "as.double"), np.asarray),
    "qnorm": _special("ndtri"),
    "pnorm": _special("ndtr"),
    "qlogis": lambda p: np.log(p / (1 - p)),
    "plogis": lambda x: 1 / (1 + np.exp(-x)),
}
_ARITHMETIC = {"*": np.multiply, "/": np.divide, "^": np.power, "%%": np.mod, "%/%": np.floor_divide}
_COMPARISONS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
_LOGIC = {"&": np.logical_and, "|": np.logical_or}
_SUMMARIES: dict[str, Callable[[Floats], Any]] = {
    "mean": np.mean,
    "median": np.median,
    "sd": lambda x: np.sqrt(_variance(x)),
    "var": _variance,
    "IQR": lambda x: np.ptp(np.quantile(x, [0.25, 0.75])),
    "sum": np.sum,
    "min": np.min,
    "max": np.max,
    "range": lambda x: (x.min(), x.max()),
}
FUNCTIONS: dict[str, Callable[..., Value]] = {
    "s": s,
    "ns": ns,
    "bs": bs,
    **dict.fromkeys(("poly", "polym"), poly),
    "scale": scale,
    **dict.fromkeys(("factor", "as.factor", "droplevels"), categories.factor),
    **dict.fromkeys(("ordered", "as.ordered"), categories.ordered),
    "as.character": categories.as_character,
    "C": coding.with_contrasts,
    "contr.treatment": coding.treatment,
    "contr.poly": coding.polynomial,
    **{f"contr.{kind}": partial(coding.of_kind, kind) for kind in ("SAS", "sum", "helmert")},
    "cbind": coding.cbind,
    "rbind": coding.rbind,
    "matrix": coding.matrix,
    "relevel": categories.relevel,
    "interaction": categories.interaction,
    "paste": categories.paste,
    "paste0": lambda *parts: categories.paste(*parts, sep=("",)),
    "dummy": categories.dummy,
    "cut": cut,
    "ifelse": categories.ifelse,
    **dict.fromkeys(("I", "("), lambda x: x),
    "as.logical": lambda x: comparison(np.not_equal, x, (0,)),
    "log": log,
    "round": lambda x, digits=(0,): elementwise(partial(_round, digits=whole_number(digits, "digits", -15, 15)), [x]),
    "pmin": _extreme(np.minimum),
    "pmax": _extreme(np.maximum),
    **{name: _unary(function) for name, function in _UNARY.items()},
    **{name: _summary(statistic) for name, statistic in _SUMMARIES.items()},
    "quantile": quantile,
    "ave": ave,
    "c": concatenate,
    **dict.fromkeys(("seq", ":"), seq),
    "+": lambda *sides: elementwise(np.add if len(sides) == 2 else np.positive, sides),
    "-": lambda *sides: elementwise(np.subtract if len(sides) == 2 else np.negative, sides),
    **{name: _binary(function) for name, function in _ARITHMETIC.items()},
    **{name: partial(comparison, function) for name, function in (_COMPARISONS | _LOGIC).items()},
    "!": _not,
    "==": categories.equal,
    "!=": lambda left, right: _not(categories.equal(left, right)),
    "%in%": categories.is_in,
}
