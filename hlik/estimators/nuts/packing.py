"""All that the density needs, in three flat arrays. nutpie takes about a second to compile each array that it swaps."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hlik.arrays import Floats, Integers
from hlik.estimators.nuts.coordinates import Coordinates
from hlik.estimators.nuts.kernels.density import forward, reverse
from hlik.estimators.nuts.kernels.likelihood import Rows, log_likelihood_for
from hlik.estimators.nuts.target import Target
from hlik.families.compiled import Compiled
from hlik.jit.compiler import kernel, subroutine

ROW_ARRAYS = len(Rows._fields)
ENTRY = 5  # numbers that `Packed.table` holds for each array


class Packed(NamedTuple):
    """The arrays of each type end to end."""

    floats: Floats
    indices: NDArray[np.uint32]
    table: Integers  # for each array: where it starts and ends, and its shape, filled up to three axes

    @classmethod
    def of(cls, target: Target, at: Coordinates) -> "Packed":
        """The inverse of `_unpack`."""
        floats: list[Floats] = []
        indices: list[NDArray[np.uint32]] = []
        table = []
        for array in (*Rows.of(target), *at, np.append(target.coef_precision, target.priors.sd_rate)):
            alike = indices if array.dtype == np.uint32 else floats
            start = sum(earlier.size for earlier in alike)
            table += [start, start + array.size, *array.shape, 0, 0][:ENTRY]
            alike.append(array)
        return cls(np.concatenate(floats, axis=None), np.concatenate(indices, axis=None), np.array(table, np.int64))


@cache
def log_posterior_for(family: Compiled, weighted: bool) -> Any:
    """The log-posterior for one family, as calls to compiled kernels. Python can run it, and Numba can compile it."""
    log_likelihood, power = log_likelihood_for(family.kernel, weighted), family.spread_power

    def log_posterior(
        position: Floats, gradient: Floats, floats: Floats, indices: NDArray[np.uint32], table: Integers
    ) -> float:
        """Its value, up to a constant. Fills `gradient`."""
        rows, at, priors = _unpack(floats, indices, table)
        point = forward(position, at)
        parameters = point.sd[len(at.lkj) :].copy()
        for j in range(len(parameters)):
            parameters[j] **= power
        value, d_log_dispersion, d_coef, d_u = log_likelihood(rows, point.coef, point.u, parameters)
        return value + reverse(position, at, point, priors, power * d_log_dispersion, d_coef, d_u, gradient)

    return log_posterior


@kernel
def _unpack(floats: Floats, indices: NDArray[np.uint32], table: Integers) -> tuple[Rows, Coordinates, Floats]:
    rows = Rows(
        places=_cube(indices, table, 0),
        outcome=_cube(floats, table, 1),
        X=_cube(floats, table, 2),
        Z=_cube(floats, table, 3),
        lengths=_vector(indices, table, 4),
        level_X=_matrix(floats, table, 5),
        level_start=_vector(indices, table, 6),
        columns=_vector(indices, table, 7),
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
