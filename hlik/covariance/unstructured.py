"""Any covariance matrix: Σ = Q L diag(variances) LᵀQᵀ, with L a unit lower triangle and Q a fixed basis.

θ holds the variances' coordinates and then L's entries below the diagonal. A singular Σ has a variance at zero, where
the gradient is one by Σ itself. But if that variance comes before a larger one, L cannot rotate Σ every way, and a
search would stop short. So Q is reset to Σ's eigenvectors, the largest first, whenever the variances fall out of order
or L grows. Among equal eigenvalues Q follows the gradient's, so that any direction in which Σ should leave zero is an
axis.

Q is a rotation, unless the data show some directions far better than others. It is then stretched so that the noise is
the same along all its columns, and the eigenvectors are those in that metric. Its determinant stays ±1.
"""

from functools import cache
from itertools import combinations
from typing import Any, Self

import numpy as np

from hlik.arrays import Floats, Integers, Mask
from hlik.covariance.base import FLOOR, LOWEST, Structure, VarianceScale, damped, floored, is_misjudged, signal_to_noise
from hlik.parameters import Parameter

LARGEST_ENTRY, LARGEST_RISE = 1.0, 4.0  # of L, and from one variance to a later one
TIE = 1e-6  # relative difference between equal eigenvalues


class Unstructured(Structure):
    is_free = True

    def __init__(self, scale: VarianceScale, basis: Floats | None = None) -> None:
        super().__init__(scale)
        self._k = k = len(scale.noise)
        self._basis, (self._identity, self._below, self._no_entries) = basis, _triangle_of(k)
        self.lower, self.upper = np.full(self.count(k), -np.inf), np.full(self.count(k), np.inf)
        self.lower[:k] = LOWEST
        self.upper[:k] = scale.of(scale.ceiling if basis is None else scale.ceiling / np.square(basis).sum(axis=0))
        self.is_variance = self.lower == LOWEST

    @classmethod
    def parameters(cls, effects: tuple[str, ...]) -> tuple[Parameter, ...]:
        return *map(Parameter.sd, effects), *(Parameter.correlation(*pair) for pair in combinations(effects, 2))

    @classmethod
    def count(cls, k: int) -> int:
        return k * (k + 1) // 2

    @staticmethod
    def whitening(R: Floats) -> Floats:
        return np.linalg.inv(R) * np.sign(R.diagonal())

    @staticmethod
    def components(k: int) -> Floats:
        rows, columns = np.nonzero(np.tri(k))
        matrices, each = np.zeros((len(rows), k, k)), np.arange(len(rows))
        matrices[each, rows, columns] = matrices[each, columns, rows] = 1.0
        return matrices

    def start(self, variances: Floats) -> Floats:
        return np.concatenate([self.scale.of(variances), self._no_entries])

    def factor(self, theta: Floats) -> tuple[Floats, Floats]:
        L = self._triangle(theta)
        return self.scale.noise * np.expm1(theta[: self._k]), L if self._basis is None else self._basis.dot(L)

    def adjoint(self, theta: Floats, variances: Floats, G: Floats) -> Floats:
        return _kernels().adjoint(theta, variances, self.scale.noise, np.ascontiguousarray(G))

    def derivatives(self, theta: Floats, variances: Floats, G: Floats) -> tuple[Floats, Floats]:
        return _kernels().derivatives(theta, variances, self.scale.noise, np.ascontiguousarray(G))

    def nearest(self, covariance: Floats) -> tuple[Self, Floats]:
        values, vectors = np.linalg.eigh(-covariance)
        return type(self)(self.scale, vectors), np.concatenate([self.scale.start_at(-values), self._no_entries])

    def information(self, theta: Floats, variances: Floats, G: Floats, of_variances: Floats) -> Floats:
        (a, b), noise = self._below, self.scale.noise
        source = np.maximum(variances, 0.1 * noise)[b]  # a smaller one may yet grow
        of_L = 2.0 * source * (source * np.sqrt(of_variances[a] * of_variances[b]) + np.maximum(-G.diagonal()[a], 0.0))
        return np.concatenate([of_variances * (variances + noise) ** 2, of_L])

    def matters(self, theta: Floats) -> Mask:
        return np.concatenate([np.ones(self._k, dtype=bool), (theta > self.lower)[self._below[1]]])

    def recentred(self, theta: Floats, G: Floats, *, at_end: bool) -> tuple[Self, Floats] | None:
        variances = self.scale.noise * np.expm1(theta[: self._k])
        in_order = all(later <= LARGEST_RISE * earlier for earlier, later in combinations(variances.tolist(), 2))
        if self._basis is not None and in_order and max(map(abs, theta[self._k :].tolist())) <= LARGEST_ENTRY:
            if not at_end or np.count_nonzero(zero := self.is_zero(variances)) < 2:
                return None
            if np.linalg.eigvalsh(G[np.ix_(zero, zero)])[-1] <= 0:
                return None
        L, floor = self._triangle(theta), FLOOR * self.scale.noise[0]
        rotation, roots, _ = np.linalg.svd(L * np.sqrt(variances))
        values = np.where(roots**2 < 100 * floor, floor, roots**2)
        back = np.linalg.solve(L, rotation)
        gradient = back.T @ G @ back
        for tied in np.split(np.arange(self._k), 1 + np.flatnonzero(values[1:] < (1 - TIE) * values[:-1])):
            if len(tied) > 1:
                rotation[:, tied] = rotation[:, tied] @ np.linalg.eigh(-gradient[np.ix_(tied, tied)])[1]
        theta = self.start(values)
        theta[: self._k][values == floor] = self.lower[0]
        new = type(self)(self.scale, rotation if self._basis is None else self._basis.dot(rotation))
        return new, np.minimum(theta, new.upper)

    def rescaled(self, theta: Floats, reliability: Floats) -> tuple[Self, Floats] | None:
        variances, axes = self.factor(theta)
        values, vectors = np.linalg.eigh(reliability)
        measured, assumed = signal_to_noise(values), damped(variances / self.scale.noise)
        relative = (vectors * damped(measured)) @ vectors.T / np.sqrt(np.outer(assumed, assumed))
        if not is_misjudged(np.linalg.eigvalsh(relative)).any():
            return None
        ratios = measured[::-1]
        noise = np.exp(np.log(variances / ratios).mean())
        basis = (axes * np.sqrt(variances)) @ vectors[:, ::-1] / np.sqrt(ratios * noise)
        new = type(self)(self.scale._replace(noise=np.full(self._k, noise)), basis)
        theta = np.concatenate([np.log1p(floored(ratios)), self._no_entries])
        return new, np.minimum(theta, new.upper)

    def _triangle(self, theta: Floats) -> Floats:
        L = self._identity.copy()
        L[self._below] = theta[self._k :]
        return L


@cache
def _triangle_of(k: int) -> tuple[Floats, tuple[Integers, ...], Floats]:
    """The identity, the places below its diagonal, and its entries there."""
    return np.eye(k), np.nonzero(np.tri(k, k, -1)), np.zeros(k * (k - 1) // 2)


@cache
def _kernels() -> Any:
    """A model can be built without importing Numba."""
    from hlik.covariance import kernels

    return kernels
