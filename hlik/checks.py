"""The checks that an array passes on its way into a model."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hlik.arrays import Floats, Integers, Mask
from hlik.errors import BadValueError, InputError

MAX_LEVELS = 2**31 - 1


def read_only_floats(values: ArrayLike, part: str, *, dimensions: int, rows: int | None = None) -> Floats:
    """A view of `values`, or a copy if they are not float64."""
    try:
        array = np.asarray(values, dtype=np.float64).view()
    except (TypeError, ValueError) as error:
        raise InputError(f"{part} must hold numbers: {error}") from error
    if array.ndim != dimensions:
        raise InputError(f"{part} must have {dimensions} dimension(s), but its shape is {array.shape}.")
    if rows is not None and len(array) != rows:
        raise InputError(f"{part} has {len(array)} rows, but y has {rows}.")
    array.flags.writeable = False
    return array


def refuse(bad: Mask, values: NDArray[Any], part: str, problem: str, column: str | None = None) -> None:
    """Raise for the first bad value, if there is one."""
    if np.count_nonzero(bad):
        row = int(bad.argmax())
        raise BadValueError(part, row, f"{values[row]:.12g} {problem}", column)


def checked_weights(values: ArrayLike, rows: int) -> Floats | None:
    weights = read_only_floats(values, "weights", dimensions=1, rows=rows)
    refuse(~np.isfinite(weights), weights, "weights", "is not a finite number")
    refuse(weights <= 0, weights, "weights", "is not positive, and a weight must be")
    return None if np.all(weights == 1) else weights


def checked_codes(values: ArrayLike, name: str, rows: int) -> Integers:
    codes = np.asarray(values).view()
    if codes.dtype.kind not in "iu" or codes.shape != (rows,):
        raise InputError(f"The grouping factor {name!r} needs one integer code for each of the {rows} rows.")
    lowest, highest = int(codes.min()), int(codes.max())
    if lowest < 0 or highest >= MAX_LEVELS:
        refuse((codes < 0) | (codes >= MAX_LEVELS), codes, "groups", "is not a code: number the levels from 0", name)
    if lowest == highest:
        raise InputError(f"The grouping factor {name!r} has only one level, and a variance needs at least two.")
    codes.flags.writeable = False
    return codes
