"""What an expression can be worth, and the conversions between those kinds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hlik.errors import BadValueError, InputError
from hlik.formula.factor import Factor, factorize
from hlik.formula.syntax import Scalar
from hlik.model import Floats

Constant = tuple[Scalar, ...]
Learn = Callable[[Callable[[], Any]], list[Any]]

TRUE, FALSE = (True,), (False,)


@dataclass(frozen=True)
class Basis:
    """Several columns, computed only once their place in the design matrix exists."""

    width: int
    fill: Callable[[Floats], object]


Value = Constant | NDArray[Any] | Factor | Basis


class ArgumentError(InputError):
    """A function of the formula was misused. The evaluator adds which call it was."""


def numbers(value: Value) -> Floats:
    """Rows or constants as floats. Text must spell numbers."""
    if isinstance(value, Basis):
        raise ArgumentError("it needs one column, not a basis of several")
    if isinstance(value, Factor):
        values = value.level_numbers()[value.codes]
        if np.isnan(values).any():
            row = int(np.isnan(values).argmax())
            advice = ". Convert dates and durations to numbers, such as days" if value.origin == "time" else ""
            raise BadValueError("X", row, f"{value.label(row)!r} is not a number{advice}", value.column)
        return values
    if isinstance(value, tuple) and any(isinstance(item, str) for item in value):
        raise ArgumentError("it needs numbers, not text in quotes")
    return np.asarray(value, dtype=np.float64)


def row_numbers(value: Value) -> Floats:
    """A finite number for each row."""
    if isinstance(value, tuple):
        raise ArgumentError("it needs a column, not a constant")
    values = numbers(value)
    if not np.isfinite(values).all():
        row = int(np.isfinite(values).argmin())
        raise BadValueError("X", row, f"{values[row]:g} is not a finite number")
    return values


def as_factor(value: Value) -> Factor:
    if isinstance(value, Factor):
        return value
    if not isinstance(value, np.ndarray):
        raise ArgumentError("it needs one column")
    return factorize(row_numbers(value) if value.dtype.kind == "f" and not np.isfinite(value).all() else value)


def constants(value: Value, name: str) -> Constant:
    if not isinstance(value, tuple):
        raise ArgumentError(f"`{name}` must be written out, as in c(1, 2), and cannot be a column")
    return value


def one_number(value: Value, name: str) -> float:
    if len(constants(value, name)) != 1:
        raise ArgumentError(f"`{name}` must be a single value")
    return float(numbers(value)[0])


def whole_number(value: Value, name: str, low: int, high: int) -> int:
    number = one_number(value, name)
    if not (low <= number <= high and number.is_integer()):
        raise ArgumentError(f"`{name}` must be a whole number from {low} to {high}")
    return int(number)


def elementwise(function: Callable[..., Any], values: Sequence[Value]) -> Value:
    """`function` of the values as numbers. Constants give a constant."""
    lengths = {len(value) for value in values if isinstance(value, tuple)} - {1}
    all_constant = all(isinstance(value, tuple) for value in values)
    if len(lengths) > all_constant:
        raise ArgumentError("the lengths of its arguments do not agree")
    result = function(*map(numbers, values))
    return tuple(result.tolist()) if all_constant else result


def comparison(function: np.ufunc, left: Value, right: Value) -> Value:
    def compare(a: Floats, b: Floats) -> Any:
        undefined = np.isnan(a) | np.isnan(b)
        if undefined.any():  # or log(-1) > 0 would quietly be false
            raise BadValueError("X", int(undefined.argmax()), "an undefined value cannot be compared")
        return function(a, b)

    return elementwise(compare, [left, right])
