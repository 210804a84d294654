"""What an expression can be worth, and the conversions between those kinds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hlik.arrays import Floats, Integers
from hlik.errors import ArgumentError, BadValueError
from hlik.formula.columns.contrasts import Contrasts
from hlik.formula.columns.factor import Factor, factorize
from hlik.formula.notation.syntax import Scalar
from hlik.lazy import RowIndex

Constant = tuple[Scalar, ...]
Learn = Callable[[Callable[[], Any]], Any]

TRUE, FALSE = (True,), (False,)


@dataclass(frozen=True, eq=False)
class Basis:
    """Columns that are computed row by row from `inputs`, and only once their place in a matrix exists."""

    labels: tuple[str, ...]  # what each column adds to the name of its expression
    inputs: tuple[Any, ...]  # each has a value for each row
    write: Callable[..., object]  # (out, *inputs). It is pickled with a large model, so it cannot be a lambda

    @classmethod
    def numbered(cls, width: int, inputs: tuple[Any, ...], write: Callable[..., object]) -> "Basis":
        return cls(("",) if width == 1 else tuple(str(j + 1) for j in range(width)), inputs, write)

    @classmethod
    def of_levels(cls, codes: Integers, levels: Integers, labels: Sequence[str]) -> "Basis":
        """An indicator for each of `levels`."""
        return cls(tuple(labels), (codes,), partial(_write_indicators, levels.astype(codes.dtype)[:, None]))

    @property
    def width(self) -> int:
        return len(self.labels)

    def fill(self, rows: RowIndex, out: Floats) -> None:
        self.write(out, *[values[rows] for values in self.inputs])


Value = Constant | NDArray[Any] | Factor | Basis | Contrasts


def numbers(value: Value) -> Floats:
    """Rows or constants as floats. Text must spell numbers."""
    if isinstance(value, np.ndarray):
        return value.astype(np.float64, copy=False)
    if isinstance(value, Contrasts):
        raise ArgumentError("contrasts belong in C(), as in C(arm, contr.sum)")
    if isinstance(value, Basis):
        if value.width > 1:
            raise ArgumentError("it needs one column, not a basis of several")
        column = np.empty((len(value.inputs[0]), 1))
        with np.errstate(all="ignore"):
            value.fill(slice(None), column)
        return column[:, 0]
    if isinstance(value, Factor):
        values = value.level_numbers()[value.codes]
        if np.isnan(values).any():
            row = int(np.isnan(values).argmax())
            advice = ". Convert dates and durations to numbers, such as days" if value.origin == "time" else ""
            raise BadValueError("X", row, f"{value.label(row)!r} is not a number{advice}", value.column)
        return values
    if any(isinstance(item, str) for item in value):
        raise ArgumentError("it needs numbers, not text in quotes")
    return np.asarray(value, dtype=np.float64)


def row_values(value: Value) -> NDArray[Any]:
    """A finite number for each row, in the type that it has in the table."""
    if isinstance(value, tuple):
        raise ArgumentError("it needs a column, not a constant")
    values = value if isinstance(value, np.ndarray) else numbers(value)
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        row = int(np.isfinite(values).argmin())
        raise BadValueError("X", row, f"{values[row]:g} is not a finite number")
    return values


def row_numbers(value: Value) -> Floats:
    """A finite float for each row."""
    return numbers(row_values(value))


def as_factor(value: Value) -> Factor:
    return value if isinstance(value, Factor) else factorize(row_values(value))


def is_logical(value: Value) -> bool:
    if isinstance(value, tuple):
        return all(isinstance(item, bool) for item in value)
    return isinstance(value, np.ndarray) and value.dtype == bool


def constants(value: Value, name: str) -> Constant:
    if not isinstance(value, tuple):
        raise ArgumentError(f"`{name}` must be written out, as in c(1, 2), and cannot be a column")
    return value


def one_number(value: Value, name: str) -> float:
    if len(constants(value, name)) != 1:
        raise ArgumentError(f"`{name}` must be a single value")
    return float(numbers(value)[0])


def one_text(value: Value, name: str) -> str:
    text, *others = constants(value, name) or (0,)
    if others or not isinstance(text, str):
        raise ArgumentError(f"`{name}` must be text in quotes")
    return text


def whole_number(value: Value, name: str, low: int, high: int) -> int:
    number = one_number(value, name)
    if not (low <= number <= high and number.is_integer()):
        raise ArgumentError(f"`{name}` must be a whole number from {low} to {high}")
    return int(number)


def elementwise(function: Callable[..., Any], values: Sequence[Value]) -> Value:
    """`function` of the values as numbers. Constants give a constant, and contrasts with single numbers contrasts."""
    if found := [value for value in values if isinstance(value, Contrasts)]:
        if sum(isinstance(value, tuple) and len(value) == 1 for value in values) < len(values) - 1:
            raise ArgumentError("contrasts can be combined only with a single number, as in contr.sum(2)/2")
        matrix, names = found[0].as_matrix()
        return Contrasts.of(function(*(matrix if value is found[0] else numbers(value) for value in values)), names)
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


def _write_indicators(levels: Integers, out: Floats, codes: Integers) -> None:
    np.equal(codes, levels, out=out.T)
