"""The distributions of a scenario file. Truncated ones are drawn by inverting their distribution function."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, ndtr, ndtri

from hlik.arrays import Floats, Integers
from scenarios.schema import BadKeyError, Section, flag, key, number, whole

MAX_COUNT = 100_000
LARGE = 1e9


@dataclass(frozen=True, kw_only=True)
class TruncatedCount(Section):
    """A count in (lower, upper], or in [lower, upper] if `lower_included`."""

    lower: int = key(whole(0, MAX_COUNT))
    upper: int = key(whole(0, MAX_COUNT))
    lower_included: bool = key(flag, False)

    def log_weight(self, counts: Integers) -> Floats:
        """The log probability before truncation, up to a constant."""
        raise NotImplementedError

    @property
    def smallest(self) -> int:
        return self.lower if self.lower_included else self.lower + 1

    def check(self) -> None:
        if self.upper < self.smallest:
            raise BadKeyError("upper", f"is {self.upper}, but the smallest count is {self.smallest}.")

    def probabilities(self) -> tuple[Integers, Floats]:
        """The possible counts, and the probability of each."""
        counts = np.arange(self.smallest, self.upper + 1)
        log_weight = self.log_weight(counts)
        weight = np.exp(log_weight - log_weight.max())
        return counts, weight / weight.sum()

    def expectation(self) -> float:
        counts, probability = self.probabilities()
        return float(counts @ probability)

    def draw(self, rng: np.random.Generator, size: int) -> Integers:
        counts, probability = self.probabilities()
        return counts[draw_index(rng, probability, size)]


@dataclass(frozen=True, kw_only=True)
class NegativeBinomial(TruncatedCount):
    """Before truncation, the variance is mean + mean² / size."""

    mean: float = key(number(1e-6, MAX_COUNT))
    size: float = key(number(1e-6, 1e6))

    def log_weight(self, counts: Integers) -> Floats:
        return gammaln(counts + self.size) - gammaln(counts + 1) - counts * np.log1p(self.size / self.mean)


@dataclass(frozen=True, kw_only=True)
class Poisson(TruncatedCount):
    rate: float = key(number(1e-6, MAX_COUNT))
    upper: int = key(whole(0, MAX_COUNT), MAX_COUNT)

    def log_weight(self, counts: Integers) -> Floats:
        return counts * np.log(self.rate) - gammaln(counts + 1)


@dataclass(frozen=True, kw_only=True)
class Normal(Section):
    """`mean` and `sd` are those before truncation to [lower, upper]."""

    mean: float = key(number(-LARGE, LARGE))
    sd: float = key(number(1 / LARGE, LARGE))
    lower: float | None = key(number(-LARGE, LARGE), None)
    upper: float | None = key(number(-LARGE, LARGE), None)

    def check(self) -> None:
        start, stop = self._kept()
        if stop - start < 1e-6:
            bound = "upper" if self.lower is None else "lower"
            raise BadKeyError(bound, "leaves next to none of the distribution between `lower` and `upper`.")

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        start, stop = self._kept()
        return self.mean + self.sd * ndtri(rng.uniform(start, stop, size))

    def _kept(self) -> tuple[float, float]:
        """The distribution function at the two bounds."""
        return (
            0.0 if self.lower is None else ndtr((self.lower - self.mean) / self.sd),
            1.0 if self.upper is None else ndtr((self.upper - self.mean) / self.sd),
        )


@dataclass(frozen=True, kw_only=True)
class Bernoulli(Section):
    probability: float = key(number(1e-6, 1 - 1e-6))

    def draw(self, rng: np.random.Generator, size: int) -> Integers:
        return (rng.random(size) < self.probability).astype(np.int8)


@dataclass(frozen=True, kw_only=True)
class Lognormal(Section):
    meanlog: float = key(number(-20, 20))
    sdlog: float = key(number(0, 3))

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        return np.exp(self.meanlog + self.sdlog * rng.standard_normal(size))


def draw_index(rng: np.random.Generator, probability: Floats, size: int) -> Integers:
    """`size` positions in `probability`, each drawn with its own probability."""
    return np.searchsorted(np.cumsum(probability)[:-1], rng.random(size), side="right")
