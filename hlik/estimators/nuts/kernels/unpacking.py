"""Views of the density's arrays, out of the three of `packing.Packed`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hlik.arrays import Floats, Integers
from hlik.estimators.nuts.kernels.coordinates import Coordinates
from hlik.estimators.nuts.kernels.likelihood import Rows
from hlik.jit.compiler import kernel, subroutine

ROW_ARRAYS = len(Rows._fields)
ENTRY = 5  # numbers that `Packed.table` holds for each array


@kernel
def unpack(floats: Floats, indices: NDArray[np.uint32], table: Integers) -> tuple[Rows, Coordinates, Floats]:
    rows = Rows(
        places=_cube(indices, table, 0),
        outcome=_cube(floats, table, 1),
        X=_cube(floats, table, 2),
        Z=_cube(floats, table, 3),
        lengths=_vector(indices, table, 4),
        level_X=_matrix(floats, table, 5),
        level_places=_matrix(indices, table, 6),
        level_start=_vector(indices, table, 7),
        columns=_vector(indices, table, 8),
    )
    table = table[ENTRY * ROW_ARRAYS :]
    at = Coordinates(
        starts=_matrix(indices, table, 0),
        pairs=_matrix(indices, table, 1),
        knee=_vector(floats, table, 2),
        noise=_vector(floats, table, 3),
        lkj=_matrix(floats, table, 4),
        stretch=_matrix(floats, table, 5),
        centre=_vector(floats, table, 6),
        basis=_matrix(floats, table, 7),
        information=_vector(floats, table, 8),
        drift=_vector(floats, table, 9),
        score=_vector(floats, table, 10),
        coef_coupling=_matrix(floats, table, 11),
        coupling=_vector(floats, table, 12),
    )
    return rows, at, _vector(floats, table, 13)


@subroutine
def _vector(flat: Any, table: Integers, k: int) -> Any:
    return flat[table[ENTRY * k] : table[ENTRY * k + 1]]


@subroutine
def _matrix(flat: Any, table: Integers, k: int) -> Any:
    return _vector(flat, table, k).reshape(table[ENTRY * k + 2], table[ENTRY * k + 3])


@subroutine
def _cube(flat: Any, table: Integers, k: int) -> Any:
    return _vector(flat, table, k).reshape(table[ENTRY * k + 2], table[ENTRY * k + 3], table[ENTRY * k + 4])
