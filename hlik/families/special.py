"""Special functions for the compiled families, in plain arithmetic that vectorizes. Reach them through `numerics`."""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from hlik.arrays import Floats
from hlik.families.derivatives import LOGLIK_BY_PHI, SCORE
from hlik.jit.compiler import inline, kernel, subroutine
from hlik.jit.simd import EXP_LIMIT as EXP_LIMIT
from hlik.jit.simd import exp as exp
from hlik.jit.simd import log as log
from hlik.jit.simd import log1p as log1p

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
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


def at(value: Any, i: int) -> float:
    """Row i's value of a parameter, which is one number or has one for each row. Each case is compiled apart."""
    return value[i] if isinstance(value, np.ndarray) else value


@overload(at, jit_options={"forceinline": True})
def _at(value: Any, i: Any) -> Any:
    def of_number(value: Any, i: Any) -> Any:
        return value

    def of_array(value: Any, i: Any) -> Any:
        return value[i]

    return of_array if isinstance(value, types.Array) else of_number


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


def stirling_error(x: Any) -> tuple[Any, Any]:
    """S(x) and S′(x) for any x > 0, or for an array of them."""
    return _stirling_errors(x) if isinstance(x, np.ndarray) else _stirling_error(x)


@overload(stirling_error)
def _stirling_error_by_type(x: Any) -> Any:
    return _stirling_errors if isinstance(x, types.Array) else _stirling_error


@subroutine
def _stirling_errors(x: Any) -> tuple[Floats, Floats]:
    values, slopes = np.empty(len(x)), np.empty(len(x))
    for i in range(len(x)):
        values[i], slopes[i] = _stirling_error(x[i])
    return values, slopes


@subroutine
def _stirling_error(x: Any) -> tuple[float, float]:
    """From S(x) = S(x + 1) + (x + ½) log(1 + 1/x) − 1."""
    value = slope = 0.0
    while x < STIRLING_FROM:
        step = np.log1p(1.0 / x)
        value += (x + 0.5) * step - 1.0
        slope += step - (x + 0.5) / (x * (x + 1.0))
        x += 1.0
    rest, rest_slope = _stirling_series(x)
    return value + rest, slope + rest_slope


def log_rising(counts: Floats, k: Any, values: Floats, slopes: Floats) -> None:
    """For each count y, Σ log(1 + j/k) over j < y, and its derivative in log k. Each count may have its own k.

    The sum is log Γ(y + k) − log Γ(k) − y log k, without that form's cancellation at large k. Its first terms are added
    up, and Stirling's series continues from there.
    """
    (_log_rising_by_row if isinstance(k, np.ndarray) else _log_rising_from_table)(counts, k, values, slopes)


@overload(log_rising)
def _log_rising_by_type(counts: Any, k: Any, values: Any, slopes: Any) -> Any:
    return _log_rising_by_row if isinstance(k, types.Array) else _log_rising_from_table


@subroutine
def _log_rising_by_row(counts: Any, k: Any, values: Any, slopes: Any) -> None:
    for i in range(len(counts)):
        value = slope = 0.0
        for j in range(1, int(min(counts[i], STIRLING_FROM))):
            value += log1p(j / k[i])
            slope -= j / (k[i] + j)
        values[i], slopes[i] = value, slope
        if counts[i] > STIRLING_FROM:
            _add_later_terms(counts[i : i + 1], k[i], STIRLING_FROM, values[i : i + 1], slopes[i : i + 1])


@subroutine
def _log_rising_from_table(counts: Any, k: Any, values: Any, slopes: Any) -> None:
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
    if largest > last:
        _add_later_terms(counts, k, last, values, slopes)


@subroutine
def _add_later_terms(counts: Floats, k: float, last: int, values: Floats, slopes: Floats) -> None:
    """Those from j = `last` on."""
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


@subroutine
def category_ends(y: Floats, eta: Floats, thresholds: Floats, far: float) -> tuple[Floats, Floats]:
    """The thresholds below and above each row's category, less η. One that is infinite is `far` beyond the other."""
    lower, upper, last = np.empty(len(y)), np.empty(len(y)), len(thresholds)
    for i in range(len(y)):
        k = int(y[i])
        a, b = thresholds[max(k - 1, 0)] - eta[i], thresholds[min(k, last - 1)] - eta[i]
        lower[i], upper[i] = a if k > 0 else min(a, 0.0) - far, b if k < last else max(b, 0.0) + far
    return lower, upper


@subroutine
def by_log_gaps(y: Floats, thresholds: Floats, derivatives: Floats) -> None:
    """From the derivatives by a row's upper threshold to those by the log of each category's width.

    A wider category raises all the thresholds above it. For a row in a higher one, that is the same as a lower η.
    """
    for k in range(len(thresholds) - 1, 0, -1):
        gap = thresholds[k] - thresholds[k - 1]
        for order in range(3):
            by_gap, by_upper = derivatives[LOGLIK_BY_PHI + 3 * (k - 1) + order], derivatives[LOGLIK_BY_PHI + order]
            by_eta, sign = derivatives[SCORE + order], 1.0 if order == SCORE else -1.0  # ∂r/∂η is −W
            for i in range(len(y)):
                by_gap[i] = gap * (by_upper[i] if y[i] == k else sign * by_eta[i] if y[i] > k else 0.0)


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
