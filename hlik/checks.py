"""The checks that an array passes on its way into a model."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hlik.arrays import Floats, Mask
from hlik.errors import BadValueError, InputError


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
