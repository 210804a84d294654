"""An `exp` and a `log` that let loops vectorize, sums that do, and indices that need no test.

Numba calls the C library for both, one number at a time, which keeps the whole loop around the call scalar.
Compiled, these are plain arithmetic, good to a few units in the last place.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from hlik.jit.compiler import inline, inline_for, instructions_for, summing_kernel

# ln 2 in two parts, so that k · LN2_HIGH is exact.
LN2_HIGH = 6.93147180369123816490e-01
LN2_LOW = 1.90821492927058770002e-10
LOG2_E = 1.4426950408889634
ROUNDER = 1.5 * 2.0**52  # adding it rounds to an integer, which lands in the low bits
SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
EXP_LIMIT = 300.0  # products and squares of two results stay finite and normal


def unsigned(index: Any) -> Any:
    """Marks an index that is not negative. Compiled code then leaves out the test for one that counts from the end."""
    return index


@instructions_for(unsigned)
def _unsigned(index: Any) -> Any:
    return types.uint64(index), lambda c, builder, s, args: c.cast(builder, args[0], index, types.uint64)


@intrinsic
def _bits_of(_context: Any, value: Any) -> Any:
    return types.int64(types.float64), lambda c, builder, s, args: builder.bitcast(
        args[0], c.get_value_type(types.int64)
    )


@intrinsic
def _from_bits(_context: Any, bits: Any) -> Any:
    return types.float64(types.int64), lambda c, builder, s, args: builder.bitcast(
        args[0], c.get_value_type(types.float64)
    )


def exp(x: float) -> float:
    """The argument is clamped to ±EXP_LIMIT."""
    return np.exp(EXP_LIMIT if x > EXP_LIMIT else -EXP_LIMIT if x < -EXP_LIMIT else x)


def log(x: float) -> float:
    """For positive, finite, normal x."""
    return np.log(x)


@inline_for(exp)
def _exp(x: float) -> float:
    """eˣ = 2ᵏ eʳ with |r| ≤ ½ ln 2."""
    x = EXP_LIMIT if x > EXP_LIMIT else x
    x = -EXP_LIMIT if x < -EXP_LIMIT else x
    shifted = x * LOG2_E + ROUNDER
    k = shifted - ROUNDER
    r = x - k * LN2_HIGH - k * LN2_LOW
    r2 = r * r
    r4 = r2 * r2
    low = (1 / 2 + r * (1 / 6)) + r2 * (1 / 24 + r * (1 / 120))
    middle = (1 / 720 + r * (1 / 5040)) + r2 * (1 / 40320 + r * (1 / 362880))
    high = (1 / 3628800 + r * (1 / 39916800)) + r2 * (1 / 479001600 + r * (1 / 6227020800))
    return (1.0 + (r + r2 * (low + r4 * (middle + r4 * high)))) * _from_bits((_bits_of(shifted) + 1023) << 52)


@inline_for(log)
def _log(x: float) -> float:
    """ln x = k ln 2 + 2 atanh(s), with x = 2ᵏ m and s = (m − 1) / (m + 1)."""
    k = (_bits_of(x) - SQRT_HALF_BITS) >> 52
    m = _from_bits(_bits_of(x) - (k << 52))
    s = (m - 1.0) / (m + 1.0)
    s2 = s * s
    s4 = s2 * s2
    s8 = s4 * s4
    low = (2 / 3 + s2 * (2 / 5)) + s4 * (2 / 7 + s2 * (2 / 9))
    high = (2 / 11 + s2 * (2 / 13)) + s4 * (2 / 15 + s2 * (2 / 17)) + s8 * (2 / 19 + s2 * (2 / 21))
    power = float(np.int32(k))
    return power * LN2_HIGH + (2.0 * s + (s * s2 * (low + s8 * high) + power * LN2_LOW))


@inline
def log1p(x: float) -> float:
    """ln(1 + x), with the rounding error of the sum put back."""
    total = 1.0 + x
    return log(total) + (x - (total - 1.0)) / total


@summing_kernel
def total(x: Any) -> float:
    result = 0.0
    for i in range(len(x)):
        result += x[i]
    return result


@summing_kernel
def inner(x: Any, y: Any) -> float:
    """Σ xᵢyᵢ over the length of x."""
    result = 0.0
    for i in range(len(x)):
        result += x[i] * y[i]
    return result
