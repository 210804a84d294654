"""A structure as the covariance of the residuals, in a Gaussian model that has one row at most for each effect.

There is then no W. But Σ = (Σ − σ²I) + σ²I, and the rows can stand for the second part. So the passes see an ordinary
mixed model, with σ² at half of Σ's least eigenvalue. The likelihood does not depend on that choice, and so its
derivatives by θ are those with σ held.
"""

from functools import lru_cache
from typing import Self

import numpy as np

from hlik.arrays import Floats, Mask
from hlik.covariance.base import Structure


class ResidualCovariance(Structure):
    """Its axes are Σ's eigenvectors. Its variances lack σ², which equals the least of them."""

    def __init__(self, whole: Structure) -> None:
        super().__init__(whole.scale)
        self.whole, self.lower, self.upper, self.is_variance = whole, whole.lower, whole.upper, whole.is_variance

    @staticmethod
    def whitening(R: Floats) -> Floats:
        return np.eye(len(R))

    @staticmethod
    def components(k: int) -> Floats:
        raise NotImplementedError("They are those of the whole.")

    def start(self, variances: Floats) -> Floats:
        return self.whole.start(variances)

    def factor(self, theta: Floats) -> tuple[Floats, Floats]:
        values, vectors, _, _ = _split(self.whole, theta.tobytes())
        return values - values.min() / 2, vectors

    def adjoint(self, theta: Floats, variances: Floats, G: Floats) -> Floats:
        _, _, own, rotation = _split(self.whole, theta.tobytes())
        return self.whole.adjoint(theta, own, rotation.T @ G @ rotation)

    def information(self, theta: Floats, variances: Floats, G: Floats, of_variances: Floats) -> Floats:
        _, _, own, rotation = _split(self.whole, theta.tobytes())
        of_own = np.square(np.sqrt(of_variances) @ rotation**2)
        return self.whole.information(theta, own, rotation.T @ G @ rotation, of_own)

    def derivatives(self, theta: Floats, variances: Floats, G: Floats) -> tuple[Floats, Floats]:
        _, _, own, rotation = _split(self.whole, theta.tobytes())
        first, second = self.whole.derivatives(theta, own, rotation.T @ G @ rotation)
        return rotation @ first @ rotation.T, second

    def nearest(self, covariance: Floats) -> tuple[Self, Floats]:
        whole, theta = self.whole.nearest(covariance)
        return type(self)(whole), theta

    def recentred(self, theta: Floats, G: Floats, *, at_end: bool) -> tuple[Self, Floats] | None:
        rotation = _split(self.whole, theta.tobytes())[3]
        found = self.whole.recentred(theta, rotation.T @ G @ rotation, at_end=at_end)
        return found and (type(self)(found[0]), found[1])

    def rescaled(self, theta: Floats, reliability: Floats) -> None:
        return None

    def matters(self, theta: Floats) -> Mask:
        return self.whole.matters(theta)


@lru_cache(maxsize=4)
def _split(whole: Structure, key: bytes) -> tuple[Floats, Floats, Floats, Floats]:
    """Σ's eigenvalues and eigenvectors, the structure's own variances, and its own axes in terms of those vectors."""
    own, axes = whole.factor(np.frombuffer(key).copy())
    axes = np.eye(len(own)) if axes is None else axes
    vectors, roots, _ = np.linalg.svd(axes * np.sqrt(own))
    return roots**2, vectors, own, vectors.T @ axes
