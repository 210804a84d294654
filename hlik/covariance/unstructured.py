"""Any covariance matrix: Σ = Q L diag(variances) LᵀQᵀ, with L a unit lower triangle and Q a fixed rotation.

θ holds the variances' coordinates and then L's entries below the diagonal. A singular Σ has a variance at zero, where
the gradient is one by Σ itself. But if that variance comes before a larger one, L cannot turn Σ every way, and a search
would stop short. So Q is reset to Σ's eigenvectors, the largest first, whenever the variances fall out of order or L
grows. Among equal eigenvalues Q follows the gradient's, so that any direction in which Σ should leave zero is an axis.
"""

from typing import Self

import numpy as np

from hlik.arrays import Floats, Mask
from hlik.core import tolerances
from hlik.covariance.base import Structure, VarianceScale

LARGEST_ENTRY, LARGEST_RISE = 1.0, 4.0  # of L, and from one variance to a later one
TIE = 1e-6  # relative difference between equal eigenvalues


class Unstructured(Structure):
    def __init__(self, scale: VarianceScale, rotation: Floats | None = None) -> None:
        super().__init__(scale)
        self._k = k = len(scale.noise)
        self._rotation, self._identity = rotation, np.eye(k)
        self._below = np.nonzero(np.tri(k, k, -1))
        (lower, upper), free = scale.bounds, np.full(len(self._below[0]), np.inf)
        self.lower, self.upper = np.concatenate([lower, -free]), np.concatenate([upper, free])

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
        return np.concatenate([self.scale.of(variances), np.zeros(len(self._below[0]))])

    def factor(self, theta: Floats) -> tuple[Floats, Floats]:
        L = self._triangle(theta)
        return self.scale.noise * np.expm1(theta[: self._k]), L if self._rotation is None else self._rotation.dot(L)

    def adjoint(self, theta: Floats, variances: Floats, G: Floats) -> Floats:
        """Along the axes, a change dL adds E·diag(variances) and its transpose, with E = L⁻¹dL."""
        by_L = np.linalg.solve(self._triangle(theta).T, 2.0 * G * variances)
        return np.concatenate([G.diagonal() * (variances + self.scale.noise), by_L[self._below]])

    def information(self, theta: Floats, variances: Floats, G: Floats, of_variances: Floats) -> Floats:
        (a, b), noise = self._below, self.scale.noise
        source = np.maximum(variances, 0.1 * noise)[b]  # a smaller one may yet grow
        of_L = 2.0 * source * (source * np.sqrt(of_variances[a] * of_variances[b]) + np.maximum(-G.diagonal()[a], 0.0))
        return np.concatenate([of_variances * (variances + noise) ** 2, of_L])

    def matters(self, theta: Floats) -> Mask:
        return np.concatenate([np.ones(self._k, dtype=bool), (theta > self.lower)[self._below[1]]])

    def recentred(self, theta: Floats, G: Floats, *, at_end: bool) -> tuple[Self, Floats] | None:
        variances = self.scale.noise * np.expm1(theta[: self._k])
        in_order = (variances <= LARGEST_RISE * np.minimum.accumulate(variances)).all()
        if self._rotation is not None and in_order and np.abs(theta[self._k :]).max() <= LARGEST_ENTRY:
            zero = self.is_zero(variances)
            if not at_end or zero.sum() < 2 or np.linalg.eigvalsh(G[np.ix_(zero, zero)])[-1] <= 0:
                return None
        axes, floor = self.factor(theta)[1], tolerances.FLOOR * self.scale.noise[0]
        rotation, roots, _ = np.linalg.svd(axes * np.sqrt(variances))
        values = np.where(roots**2 < 100 * floor, floor, roots**2)
        back = np.linalg.solve(axes, rotation)
        gradient = back.T @ G @ back
        for tied in np.split(np.arange(self._k), 1 + np.flatnonzero(values[1:] < (1 - TIE) * values[:-1])):
            if len(tied) > 1:
                rotation[:, tied] = rotation[:, tied] @ np.linalg.eigh(-gradient[np.ix_(tied, tied)])[1]
        theta = self.start(values)
        theta[: self._k][values == floor] = self.lower[0]
        return type(self)(self.scale, rotation), np.minimum(theta, self.upper)

    def _triangle(self, theta: Floats) -> Floats:
        L = self._identity.copy()
        L[self._below] = theta[self._k :]
        return L
