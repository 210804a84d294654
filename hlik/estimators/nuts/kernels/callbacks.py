"""The two C functions that nutpie's threads call. Each returns 0 for success."""

from typing import Any

import numpy as np
from numba import carray, types

from hlik.estimators.nuts.kernels.density import forward, reverse
from hlik.estimators.nuts.kernels.unpacking import unpack
from hlik.jit.compiler import c_function

NUMBERS, ADDRESSES = types.CPointer(types.float64), types.CPointer(types.voidptr)
NOT_FINITE = 1  # for any positive code, nutpie takes the step for a divergence


def log_posterior_for(log_likelihood: Any, power: float) -> int:
    """The address of the function for one family's `log_likelihood`, whose dispersion is its spread to this power."""

    def log_posterior(size: int, x: Any, by_x: Any, value: Any, data: Any) -> int:
        """Writes the value, up to a constant, and the gradient. `data` is `Packed.addresses`."""
        position, gradient, sizes = carray(x, size), carray(by_x, size), carray(data[3], 3, np.int64)
        rows, at, priors = unpack(
            carray(data[0], sizes[0], np.float64),
            carray(data[1], sizes[1], np.uint32),
            carray(data[2], sizes[2], np.int64),
        )
        point = forward(position, at)
        parameters = np.empty(len(point.sd) - len(at.lkj))
        for j in range(len(parameters)):
            parameters[j] = point.sd[len(at.lkj) + j] ** power
        loglik, d_log_dispersion, d_coef, d_u = log_likelihood(rows, point.coef, point.u, parameters)
        value[0] = loglik + reverse(position, at, point, priors, power * d_log_dispersion, d_coef, d_u, gradient)
        is_finite = abs(value[0]) < np.inf
        for i in range(len(gradient)):
            is_finite &= abs(gradient[i]) < np.inf
        return 0 if is_finite else NOT_FINITE

    return c_function(log_posterior, (types.int64, NUMBERS, NUMBERS, NUMBERS, ADDRESSES))


def keep_draw() -> int:
    """The address of the function that says what to store of a draw: its position."""

    def copy(size: int, stored_size: int, x: Any, stored: Any, data: Any) -> int:
        for i in range(size):
            stored[i] = x[i]
        return 0

    return c_function(copy, (types.int64, types.int64, NUMBERS, NUMBERS, ADDRESSES))
