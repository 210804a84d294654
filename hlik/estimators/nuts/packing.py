"""All that the density needs, in three flat arrays. nutpie takes about a second to compile each array that it swaps."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hlik.core.compiler import summing_kernel
from hlik.estimators.nuts.coordinates import Coordinates
from hlik.estimators.nuts.density import log_posterior
from hlik.estimators.nuts.likelihood import BLOCK, FIRST_COLUMN, Rows
from hlik.estimators.nuts.target import Target
from hlik.model import Floats, Integers


class Packed(NamedTuple):
    """The arrays of each type end to end, and where each array starts."""

    floats: Floats
    indices: NDArray[np.uint32]
    cuts: Integers

    @classmethod
    def of(cls, target: Target, at: Coordinates) -> "Packed":
        """The inverse of the unpacking in `packed_log_posterior`."""
        rows, priors = Rows.of(target), np.array([target.coef_precision, target.sd_rate])
        floats = [rows.values, priors, at.knee, at.stretch, at.centre, at.basis]
        floats += [at.information, at.drift, at.pull, at.coef_coupling, at.coupling]
        indices = [rows.codes, at.starts, at.pair_starts, at.pairs]
        cuts = [np.cumsum([0, *(array.size for array in arrays)]) for arrays in (floats, indices)]
        return cls(np.concatenate(floats, axis=None), np.concatenate(indices, axis=None), np.concatenate(cuts))


@summing_kernel
def packed_log_posterior(
    position: Floats, binomial: bool, floats: Floats, indices: NDArray[np.uint32], cuts: Integers
) -> tuple[Floats, Floats]:
    """`log_posterior` on views of the packed arrays, with its value as an array of no dimensions."""
    f, i = cuts[:12], cuts[12:]
    factors, columns, levels = f[3] - f[2], f[5] - f[4], f[7] - f[6]
    blocks = i[1] // (factors * BLOCK)
    rows = Rows(
        values=floats[: f[1]].reshape(blocks, FIRST_COLUMN + columns, BLOCK),
        codes=indices[: i[1]].reshape(blocks, factors, BLOCK),
    )
    at = Coordinates(
        starts=indices[i[1] : i[2]],
        knee=floats[f[2] : f[3]],
        stretch=floats[f[3] : f[4]],
        centre=floats[f[4] : f[5]],
        basis=floats[f[5] : f[6]].reshape(columns, columns),
        information=floats[f[6] : f[7]],
        drift=floats[f[7] : f[8]],
        pull=floats[f[8] : f[9]],
        coef_coupling=floats[f[9] : f[10]].reshape(columns, levels),
        pair_starts=indices[i[2] : i[3]],
        pairs=indices[i[3] :].reshape(f[11] - f[10], 2),
        coupling=floats[f[10] :],
    )
    total, gradient = log_posterior(position, floats[f[1] : f[2]], binomial, rows, at)
    return np.array(total), gradient
