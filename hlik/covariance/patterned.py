"""Σ = SRS, where R is a pattern of correlations with few parameters, and S holds one SD or one for each effect.

A subclass gives R. Its derivatives are taken by a complex step, f′(x) = Im f(x + ih) / h, which is exact to rounding.

θ holds the sizes and then R's coordinates. One variance has the coordinate of a `VarianceScale`. Several have
asinh(σ / √noise), since a covariance is linear in each σ. The axes are Σ's eigenvectors.
"""

import math
from abc import abstractmethod
from copy import copy
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np

from hlik.arrays import Floats, Mask
from hlik.covariance.base import FLOOR, LEAST_START, Structure, VarianceScale, damped, is_misjudged, signal_to_noise
from hlik.parameters import Parameter

EDGE = 2.5  # a correlation is tanh x / tanh EDGE: about Fisher's z, but it reaches ±1 with a slope
FIRST_CORRELATION = 0.3  # not zero, where the effects of visits would be the same as a residual
COMPLEX_STEP, STEP = 1e-30, 1e-5
VANISHED = 1e-4  # times the noise: where no variance is larger, the correlations no longer guide a search
TRIED_CORRELATIONS, PROJECTION_STEPS = 9, 5


class Patterned(Structure):
    has_one_sd: bool

    def __init__(self, scale: VarianceScale) -> None:
        super().__init__(scale)
        self.k, self._noise = len(scale.noise), float(scale.noise[0])
        self._sizes, self._has_restarted = 1 if self.has_one_sd else self.k, False
        lower, upper = self.pattern_bounds()
        self.lower = np.append(self._coordinates(np.zeros(self.k)), lower)
        self.upper = np.append(self._coordinates(np.full(self.k, scale.ceiling)), upper)
        self.is_variance = np.arange(len(self.lower)) < self._sizes

    # What a subclass gives

    @classmethod
    @abstractmethod
    def pattern_parameters(cls, effects: tuple[str, ...]) -> tuple[Parameter, ...]:
        """Those of R, one for each of its coordinates."""

    @abstractmethod
    def correlations(self, x: Any) -> Any:
        """R, from coordinates that may be complex."""

    def pattern_bounds(self) -> tuple[Floats, Floats]:
        edges = np.full(self.count(self.k) - self._sizes, EDGE)
        return -edges, edges

    def pattern_start(self) -> Floats:
        return math.atanh(FIRST_CORRELATION) * (np.arange(len(self.lower) - self._sizes) == 0)

    @cached_property
    def lags(self) -> Any:
        return np.abs(np.subtract.outer(np.arange(self.k), np.arange(self.k)))

    # What follows

    @classmethod
    def parameters(cls, effects: tuple[str, ...]) -> tuple[Parameter, ...]:
        sds = [Parameter.sd(*effects)] if cls.has_one_sd else map(Parameter.sd, effects)
        return *sds, *cls.pattern_parameters(effects)

    @classmethod
    def count(cls, k: int) -> int:
        return len(cls.parameters(tuple(map(str, range(k)))))

    @classmethod
    def whitening(cls, R: Floats) -> Floats:
        lengths = np.linalg.norm(R, axis=0)
        return np.eye(len(R)) / (np.sqrt(np.mean(lengths**2)) if cls.has_one_sd else lengths)

    @classmethod
    def components(cls, k: int) -> Floats:
        typical = cls(VarianceScale(np.ones(k), math.inf))
        return typical.jacobian(typical.start(np.ones(k)))

    def start(self, variances: Floats) -> Floats:
        return np.append(self._coordinates(variances), self.pattern_start())

    def matrix(self, theta: Floats) -> Floats:
        sds = self._sds(theta)
        return np.outer(sds, sds) * self.correlations(theta[self._sizes :])

    def jacobian(self, theta: Floats) -> Floats:
        """∂Σ/∂θ, along the first axis."""
        return _jacobian(self, theta.tobytes())

    def factor(self, theta: Floats) -> tuple[Floats, Floats | None]:
        variances, axes = _eigenvectors(self, theta.tobytes())
        return variances, None if self.is_independent else axes

    def adjoint(self, theta: Floats, variances: Floats, G: Floats) -> Floats:
        return self.jacobian(theta).reshape(len(theta), -1) @ self._by_matrix(theta, G).ravel()

    def information(self, theta: Floats, variances: Floats, G: Floats, of_variances: Floats) -> Floats:
        """As if no variance were small, since one may yet grow."""
        axes, roots = _eigenvectors(self, theta.tobytes())[1], np.sqrt(of_variances)
        grown = np.maximum(theta, self.start(np.full(self.k, LEAST_START * self._noise)))
        return np.square(axes.T @ self.jacobian(np.where(self.is_variance, grown, theta)) @ axes) @ roots @ roots

    def derivatives(self, theta: Floats, variances: Floats, G: Floats) -> tuple[Floats, Floats]:
        axes, by_matrix = _eigenvectors(self, theta.tobytes())[1], self._by_matrix(theta, G).ravel()
        first, second = axes.T @ self.jacobian(theta) @ axes, np.empty((len(theta),) * 2)
        for n, step in enumerate(STEP * np.eye(len(theta))):
            above, below = np.minimum(theta + step, self.upper), np.maximum(theta - step, self.lower)
            change = (self.jacobian(above) - self.jacobian(below)).reshape(len(theta), -1)
            second[n] = change @ by_matrix / (above[n] - below[n])
        return first, (second + second.T) / 2

    def nearest(self, covariance: Floats) -> tuple[Self, Floats]:
        """Its variances, and the pattern by the method of Gauss and Newton, kept clear of the bounds."""
        variances = np.clip(covariance.diagonal(), LEAST_START * self._noise, self.scale.ceiling / 2)
        theta, pattern = self.start(variances), slice(self._sizes, None)
        lower, upper = ((9 * bound + theta) / 10 for bound in (self.lower, self.upper))
        for _ in range(PROJECTION_STEPS * (len(theta) > self._sizes)):
            slopes = self.jacobian(theta)[pattern].reshape(-1, self.k**2)
            theta[pattern] += np.linalg.lstsq(slopes.T, (covariance - self.matrix(theta)).ravel())[0].clip(-1, 1)
            theta[pattern] = theta.clip(lower, upper)[pattern]
        return self, theta

    def matters(self, theta: Floats) -> Mask:
        slopes = np.abs(self.jacobian(theta)).max(axis=(1, 2))
        return self.is_variance | ((slopes > 1e-10 * slopes.max()) & (theta > self.lower)[self.is_variance].any())

    def rescaled(self, theta: Floats, reliability: Floats) -> tuple[Self, Floats] | None:
        """By the noise along the longest axis."""
        variances = self.factor(theta)[0]
        longest = int(variances.argmax())
        measured = signal_to_noise(reliability.diagonal())[longest]
        if not is_misjudged(damped(measured) / damped(variances[longest] / self._noise)):
            return None
        new = type(self)(self.scale._replace(noise=np.full(self.k, variances[longest] / measured)))
        return new, np.append(new._coordinates(self._sds(theta) ** 2), theta[self._sizes :])

    def recentred(self, theta: Floats, G: Floats, *, at_end: bool) -> tuple[Self, Floats] | None:
        """Σ = 0 is the optimum only if no pattern leads up from there. The search goes on, once, along the steepest."""
        if not at_end or self._sds(theta).max() ** 2 > VANISHED * self._noise:
            return None
        gain, ahead = max(self._ways_from_zero(self._by_matrix(theta, G)), key=lambda way: way[0])
        if gain <= 0:
            at_zero = np.where(self.is_variance, self.lower, theta)
            return None if np.array_equal(at_zero, theta) else (self, at_zero)
        new = copy(self)
        new._has_restarted = True
        return None if self._has_restarted else (new, ahead)

    def _ways_from_zero(self, by_matrix: Floats) -> list[tuple[float, Floats]]:
        """Small covariances, each after the gain that the gradient promises for it."""
        patterns, ways = np.tile(self.pattern_start(), (TRIED_CORRELATIONS, 1)), []
        first = slice(self._sizes, self._sizes + 1)
        patterns[:, :1] = np.linspace(self.lower[first], self.upper[first], TRIED_CORRELATIONS)
        for x in patterns:
            form = by_matrix * self.correlations(x)
            steepest = np.linalg.eigh(form)[1][:, -1]
            for sds in (
                [np.ones(self.k)] if self.has_one_sd else [steepest.clip(0), -steepest.clip(max=0), *np.eye(self.k)]
            ):
                variances = LEAST_START * self._noise * sds**2
                ways.append((sds @ form @ sds, np.append(self._coordinates(variances), x)))
        return ways

    def _by_matrix(self, theta: Floats, G: Floats) -> Floats:
        axes = _eigenvectors(self, theta.tobytes())[1]
        return axes @ G @ axes.T

    def _coordinates(self, variances: Floats) -> Floats:
        ratios = variances / self._noise
        return np.log1p([max(ratios.mean(), FLOOR)]) if self.has_one_sd else np.arcsinh(np.sqrt(ratios))

    def _sds(self, theta: Floats) -> Floats:
        if self.has_one_sd:
            return np.full(self.k, math.sqrt(self._noise * math.expm1(theta[0])))
        return math.sqrt(self._noise) * np.sinh(theta[: self.k])


def bounded(x: Any) -> Any:
    """From a coordinate within ±EDGE to a number within ±1."""
    return np.tanh(x) / math.tanh(EDGE)


@lru_cache(maxsize=4)
def _jacobian(structure: Patterned, key: bytes) -> Floats:
    theta, noise = np.frombuffer(key), structure.scale.noise[0]
    sds, x = structure._sds(theta), theta[~structure.is_variance]
    R, steps = structure.correlations(x), COMPLEX_STEP * 1j * np.eye(len(x))
    of_pattern = [np.outer(sds, sds) * structure.correlations(x + step).imag / COMPLEX_STEP for step in steps]
    if structure.has_one_sd:
        return np.array([(sds[0] ** 2 + noise) * R, *of_pattern])
    rows = np.diag(np.sqrt(sds**2 + noise))[:, :, None] * (R * sds)
    return np.array([*(rows + rows.mT), *of_pattern])


@lru_cache(maxsize=4)
def _eigenvectors(structure: Patterned, key: bytes) -> tuple[Floats, Floats]:
    """An effect without variance keeps its own axis, so that its SD is exactly zero."""
    matrix = structure.matrix(np.frombuffer(key))
    variances, axes, varies = matrix.diagonal().copy(), np.eye(len(matrix)), matrix.diagonal() > 0
    if not structure.is_independent:
        variances[varies], axes[np.ix_(varies, varies)] = np.linalg.eigh(matrix[np.ix_(varies, varies)])
    return np.maximum(variances, FLOOR * structure.scale.noise), axes
