"""All that the density needs, in three flat arrays. A C function can take them by their addresses."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hlik.arrays import Floats, Integers, Mask
from hlik.estimators.nuts.kernels.callbacks import keep_draw, log_posterior_for
from hlik.estimators.nuts.kernels.coordinates import Coordinates
from hlik.estimators.nuts.kernels.likelihood import Rows, log_likelihood_for
from hlik.estimators.nuts.kernels.unpacking import ENTRY
from hlik.estimators.nuts.target import Target
from hlik.families.compiled import Compiled

BLOCK_STEP, LONGEST_BLOCK = 16, 256  # rows


class Packed(NamedTuple):
    """The arrays of each type end to end."""

    floats: Floats
    indices: NDArray[np.uint32]
    table: Integers  # for each array: where it starts and ends, and its shape, filled up to three axes
    sizes: Integers  # of those three

    @classmethod
    def of(cls, target: Target, at: Coordinates) -> "Packed":
        """The inverse of `unpack`."""
        floats: list[Floats] = []
        indices: list[NDArray[np.uint32]] = []
        table = []
        for array in (*_rows(target), *at, np.append(target.coef_precision, target.priors.sd_rate)):
            alike = indices if array.dtype == np.uint32 else floats
            start = sum(earlier.size for earlier in alike)
            table += [start, start + array.size, *array.shape, 0, 0][:ENTRY]
            alike.append(array)
        flat = np.concatenate(floats, axis=None), np.concatenate(indices, axis=None), np.array(table, np.int64)
        return cls(*flat, np.array([array.size for array in flat], np.int64))

    @property
    def addresses(self) -> NDArray[np.uintp]:
        return np.array([array.ctypes.data for array in self], np.uintp)


@cache
def callbacks_for(family: Compiled, weighted: bool) -> tuple[int, int]:
    """The addresses of the two `callbacks`. They serve every model of this family."""
    return log_posterior_for(log_likelihood_for(family.kernel, weighted), family.spread_power), keep_draw()


def _rows(target: Target) -> Rows:
    rows = len(target.y)
    blocks = -(-rows // LONGEST_BLOCK)
    length = -(-rows // (blocks * BLOCK_STEP)) * BLOCK_STEP

    def in_blocks(columns: NDArray[Any]) -> NDArray[Any]:
        # Neighbours often share a level, and adding to it twice in a row stalls the CPU. So they are kept apart.
        padded = columns[:, np.arange(blocks * length) % rows]
        return np.ascontiguousarray(padded.reshape(len(columns), length, blocks).transpose(2, 0, 1))

    places = np.vstack([np.empty((0, rows)), *(factor.places for factor in target.factors)]).astype(np.uint32)
    Z = np.vstack([np.empty((0, rows)), *(factor.Z.T for factor in target.factors)])
    is_intercept = np.all(Z == 1, axis=1)
    weights = np.ones(rows) if target.weights is None else target.weights
    level_X, level_start, by_level = _by_level(target, target.X)
    level_places, _, is_nested = _by_level(target, places.T)
    is_nested &= is_intercept & (places[:, 0] < (target.factors[-1].start if target.factors else 0))
    places, Z, is_intercept = places[~is_nested], Z[~is_nested], is_intercept[~is_nested]
    return Rows(
        places=in_blocks(places[np.argsort(is_intercept, kind="stable")]),
        outcome=in_blocks(np.vstack([target.y, target.trials, weights, target.offset])),
        X=in_blocks(target.X.T[~by_level]),
        Z=in_blocks(Z[~is_intercept]),
        lengths=np.bincount(np.arange(rows) % blocks).astype(np.uint32),
        level_X=np.ascontiguousarray(level_X[:, by_level].T),
        level_places=np.ascontiguousarray(level_places[:, is_nested].T),
        level_start=np.array([level_start], np.uint32),
        columns=np.argsort(by_level, kind="stable").astype(np.uint32),
    )


def _by_level(target: Target, X: NDArray[Any]) -> tuple[NDArray[Any], int, Mask]:
    """X at one row of each level, where the levels' intercepts start in u, and which columns never differ from it."""
    if not target.factors or (largest := target.factors[-1]).intercept is None:
        return X[:0], 0, np.zeros(X.shape[1], dtype=bool)
    level_X = np.zeros((largest.levels, X.shape[1]), dtype=X.dtype)
    level_X[largest.codes] = X
    return level_X, largest.start + largest.intercept * largest.levels, np.all(level_X[largest.codes] == X, axis=0)
