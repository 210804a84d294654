"""Special functions for the compiled families, in plain arithmetic that vectorizes. Reach them through `numerics`."""

import math
from typing import Any

import numpy as np

from hlik.arrays import Floats
from hlik.jit.compiler import inline, kernel, subroutine
from hlik.jit.simd import EXP_LIMIT as EXP_LIMIT
from hlik.jit.simd import exp as exp
from hlik.jit.simd import log as log
from hlik.jit.simd import log1p as log1p

SERIES_BELOW = 0.02  # |x| for which log(1 + x) − x is summed as a series
STIRLING_FROM = 16  # from here on, five terms of Stirling's series are exact to 1e-16
TABLED_COUNTS = 64

# With t = (x − 4) / (x + 4), the polynomial in t that equals (x + 4) · hazard_excess(x) at 24 Chebyshev nodes.
# The highest power comes first. Its relative error is below 1e-14 for all x ≥ 0.
HAZARD_POLYNOMIAL = np.array([
    4.8611188317376884e-08, -5.758154730748813e-07, -4.3258501062037176e-08, 5.552337172428697e-06,
    -2.8963738589122513e-06, -2.811684666836474e-05, 2.6866094168557683e-05, 0.0001016056039574222,
    -0.00015108724827217072, -0.0002872814143784525, 0.0006658013546922561, 0.0005940270115250867,
    -0.002485874442278416, -0.0003733595953788336, 0.007961425277866013, -0.004488629246346234,
    -0.020800455752336886, 0.03165653153985306, 0.03370366772968806, -0.1382244916950516,
    0.0675179279211914, 0.40195670381075316, -1.1822045015192741, 1.804857155915753,
])  # fmt: skip


@subroutine
def weigh(derivatives: Floats, weights: Floats | None) -> None:
    """Multiply each column by its weight."""
    if weights is not None:
        for row in range(len(derivatives)):
            for i in range(len(weights)):
                derivatives[row, i] *= weights[i]


@inline
def log1p_minus(x: float, log_of_sum: float) -> float:
    """log(1 + x) − x, given log(1 + x). It keeps its relative accuracy as x goes to zero."""
    x2 = x * x
    high = (-1 / 6 + x * (1 / 7)) + x2 * (-1 / 8 + x * (1 / 9) - x2 * (1 / 10))
    series = x2 * ((-1 / 2 + x * (1 / 3)) + x2 * ((-1 / 4 + x * (1 / 5)) + x2 * high))
    return series if abs(x) < SERIES_BELOW else log_of_sum - x


@inline
def hazard_excess(x: float) -> float:
    """φ(x) / Φ(−x) − x, for x ≥ 0."""
    scale = 1.0 / (x + 4.0)
    t = (x - 4.0) * scale
    c, t2, odd, even = HAZARD_POLYNOMIAL, t * t, 0.0, 0.0
    for j in range(0, 24, 2):
        odd, even = odd * t2 + c[j], even * t2 + c[j + 1]
    return (odd * t + even) * scale


@inline
def _stirling_series(x: float) -> tuple[float, float]:
    """S(x) = log Γ(x) − (x − ½) log x + x − ½ log 2π, and S′(x), for x ≥ STIRLING_FROM."""
    v = 1.0 / x
    w = v * v
    value = v * (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w * (1 / 1680 - w * (1 / 1188)))))
    return value, -w * (1 / 12 - w * (1 / 120 - w * (1 / 252 - w * (1 / 240 - w * (1 / 132)))))


@subroutine
def stirling_error(x: float) -> tuple[float, float]:
    """S(x) and S′(x) for any x > 0, from S(x) = S(x + 1) + (x + ½) log(1 + 1/x) − 1."""
    value = slope = 0.0
    while x < STIRLING_FROM:
        step = np.log1p(1.0 / x)
        value += (x + 0.5) * step - 1.0
        slope += step - (x + 0.5) / (x * (x + 1.0))
        x += 1.0
    rest, rest_slope = _stirling_series(x)
    return value + rest, slope + rest_slope


@subroutine
def log_rising(counts: Floats, k: float, values: Floats, slopes: Floats) -> None:
    """For each count y, Σ log(1 + j/k) over j < y, and its derivative in log k.

    The sum is log Γ(y + k) − log Γ(k) − y log k, without that form's cancellation at large k. Small counts are read
    from a table, and Stirling's series continues from its last entry.
    """
    largest: Any = 0
    for i in range(len(counts)):
        largest = max(largest, np.int32(min(counts[i], TABLED_COUNTS + 1.0)))
    last = min(largest, TABLED_COUNTS)
    table = np.zeros((2, last + 1))
    for j in range(last):
        table[0, j + 1], table[1, j + 1] = log1p(j / k), -j / (k + j)
    for j in range(last):
        table[0, j + 1] += table[0, j]
        table[1, j + 1] += table[1, j]
    for i in range(len(counts)):
        entry = np.uint32(min(counts[i], float(last)))
        values[i], slopes[i] = table[0, entry], table[1, entry]
    if largest == last:
        return

    start = k + last
    log_start, (start_error, start_slope) = log1p(last / k), _stirling_series(start)
    for i in range(len(counts)):
        more = max(counts[i] - last, 0.0)
        end, x = start + more, more / start
        growth = log1p(x)
        bend = log1p_minus(x, growth)
        error, slope = _stirling_series(end)
        values[i] += start * bend + (more - 0.5) * growth + more * log_start + (error - start_error)
        slopes[i] += k * (bend + 0.5 * x / end + (slope - start_slope)) - last * x


@kernel
def sum_log_factorials(counts: Floats, weights: Floats | None) -> float:
    """Σ weight · log count!"""
    table = np.zeros(TABLED_COUNTS)
    for j in range(2, TABLED_COUNTS):
        table[j] = table[j - 1] + log(float(j))
    total = 0.0
    for i in range(len(counts)):
        value = table[int(counts[i])] if counts[i] < TABLED_COUNTS else math.lgamma(counts[i] + 1)
        total += value if weights is None else weights[i] * value
    return total
