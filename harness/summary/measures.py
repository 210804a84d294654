"""Performance measures and their Monte Carlo standard errors.

Arrays have one replicate per row and any trailing shape; each measure reduces the first axis. An entry that is not
finite is missing, and costs only its own column.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from hlik.arrays import Floats

Z_95 = 1.959963984540054


@dataclass(frozen=True, eq=False)
class Measure:
    """A statistic of `n` replicates.

    `influence` holds each replicate's first-order share of the statistic's error, scaled so that its squares sum to
    the Monte Carlo variance. Influences add, which gives the error of a difference or an average of measures that
    share their replicates.
    """

    value: Floats
    mcse: Floats
    n: NDArray[np.intp]
    influence: Floats

    @classmethod
    def from_influence(cls, value: Floats, n: NDArray[np.intp], influence: Floats) -> "Measure":
        mcse = np.sqrt(np.einsum("i...,i...->...", influence, influence))
        return cls(value, np.where((n > 1) & np.isfinite(value), mcse, np.nan), n, influence)

    def __sub__(self, other: "Measure") -> "Measure":
        return Measure.from_influence(self.value - other.value, self.n, self.influence - other.influence)

    def log(self) -> "Measure":
        return Measure.from_influence(np.log(self.value), self.n, self.influence / self.value)

    def average(self) -> "Measure":
        """The mean over the last axis, of the columns that have a value."""
        known = np.isfinite(self.value)
        count = known.sum(axis=-1)
        return Measure.from_influence(
            np.where(known, self.value, 0).sum(axis=-1) / count,
            np.where(known, self.n, 0).max(axis=-1),
            np.where(known, self.influence, 0).sum(axis=-1) / count,
        )


def mean(x: Floats) -> Measure:
    """The mean, with error sd / √n."""
    missing = ~np.isfinite(x)
    gaps = missing.any()
    n = len(x) - missing.sum(axis=0) if gaps else np.full(x.shape[1:], len(x))
    value = (np.where(missing, 0, x) if gaps else x).sum(axis=0) / n
    influence = x - value
    if gaps:
        influence[missing] = 0
    influence *= 1 / np.sqrt(n * (n - 1.0))
    return Measure.from_influence(value, n, influence)


def empirical_se(error: Floats, bias: Measure) -> Measure:
    """The standard deviation s, with the normal-theory error s / √(2(n − 1))."""
    sd = _sd(bias)
    squares = mean(np.square(error - bias.value))
    return Measure(sd, sd / np.sqrt(2 * (bias.n - 1.0)), bias.n, squares.influence * (0.5 / sd))


def standardized_bias(error: Floats, bias: Measure) -> Measure:
    """100 |mean| / sd, with its jackknife error. It has no value if the errors do not vary."""
    n, sd = bias.n, _sd(bias)
    value = np.where(sd > 0, 100 * np.abs(bias.value) / sd, np.nan)
    # Without replicate i, whose deviation is c, the mean moves by −c/(n − 1) and the sum of squares by −c² n/(n − 1).
    shift = (error - bias.value) * (1 / (n - 1.0))
    squares = (n - 1) * sd**2 - np.square(shift) * (n * (n - 1.0))
    left_out = mean(np.abs(bias.value - shift) / np.sqrt(squares))
    # The jackknife is undefined if leaving one replicate out leaves no spread.
    defined = (n > 2) & ~(squares <= 1e-12 * n * sd**2).any(axis=0)
    scale = np.where(defined, -100 * np.sqrt(n - 2.0) * (n - 1), np.nan)
    return Measure.from_influence(value, n, left_out.influence * scale)


def model_se(se: Floats) -> Measure:
    """√(mean se²), with the delta method's error."""
    squares = mean(np.square(se))
    value = np.sqrt(squares.value)
    return Measure.from_influence(value, squares.n, squares.influence * np.where(value > 0, 0.5 / value, 0))


def share(hits: Floats) -> Measure:
    """The share C of ones, with the binomial error √(C(1 − C) / n)."""
    found = mean(hits)
    return replace(found, mcse=np.sqrt(found.value * (1 - found.value) / found.n))


def mean_width(width: Floats) -> Measure:
    """The mean, which one interval with an infinite limit makes infinite."""
    found, infinite = mean(width), np.isinf(width).any(axis=0)
    value, mcse = np.where(infinite, np.inf, found.value), np.where(infinite, np.nan, found.mcse)
    return Measure(value, mcse, (~np.isnan(width)).sum(axis=0), found.influence)


def median(x: Floats) -> Measure:
    """The median, with the error of Maritz and Jarrett: that of a bootstrap with infinitely many resamples."""
    from scipy.special import betainc

    present = np.isfinite(x)
    n = present.sum(axis=0)
    ordered = np.sort(np.where(present, x, np.inf), axis=0)
    value, mcse = np.full(n.shape, np.nan), np.full(n.shape, np.nan)
    for size in np.unique(n[n > 0]):
        columns = n == size
        kept = ordered[:size, columns]
        value[columns] = middle = (kept[(size - 1) // 2] + kept[size // 2]) / 2
        # The chance that a resample's median is each order statistic.
        chance = np.diff(betainc((size + 1) / 2, (size + 1) / 2, np.arange(size + 1) / size))
        kept -= middle
        variance = np.einsum("i,ij,ij->j", chance, kept, kept) - np.einsum("i,ij->j", chance, kept) ** 2
        mcse[columns] = np.sqrt(variance) if size > 1 else np.nan
    return Measure(value, mcse, n, np.where(present, np.sign(x - value), 0) * (mcse / np.sqrt(n)))


def without_infinities(x: Floats) -> Floats:
    """Mark them as missing, in place."""
    x[np.isinf(x)] = np.nan
    return x


def wald_hits(error: Floats, se: Floats) -> Floats:
    """1 where estimate ± 1.96 se holds the truth, 0 where it does not, NaN where there is no interval."""
    return np.where(np.isfinite(error) & np.isfinite(se), np.abs(error) <= Z_95 * se, np.nan)


def performance(error: Floats, se: Floats, hits: Floats) -> dict[str, Measure]:
    """The measures that random effects have too, from errors (estimate − truth), standard errors and interval hits."""
    with np.errstate(all="ignore"):
        bias = mean(error)
        return {
            "bias": bias,
            "std_bias": standardized_bias(error, bias),
            "mse": mean(np.square(error)),
            "median_abs_error": median(np.abs(error)),
            "emp_se": empirical_se(error, bias),
            "model_se": model_se(np.where(np.isfinite(error), se, np.nan)),
            "coverage": share(hits),
        }


def _sd(bias: Measure) -> Floats:
    """The standard deviation behind a mean; zero if it is only the rounding of equal errors."""
    sd = bias.mcse * np.sqrt(bias.n)
    return np.where(sd <= 1e-12 * np.abs(bias.value), 0, sd)
