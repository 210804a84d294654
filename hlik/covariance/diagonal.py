"""Independent effects, each with its own variance. A scalar term is the case of one."""

from functools import cache
from typing import Self

import numpy as np

from hlik.arrays import Floats
from hlik.covariance.base import Structure, VarianceScale, damped, floored, is_misjudged, signal_to_noise
from hlik.parameters import Parameter


class Diagonal(Structure):
    is_independent = True

    def __init__(self, scale: VarianceScale) -> None:
        super().__init__(scale)
        self.lower, self.upper = scale.bounds
        self.is_variance = np.ones(len(self.lower), dtype=bool)

    @classmethod
    def parameters(cls, effects: tuple[str, ...]) -> tuple[Parameter, ...]:
        return tuple(map(Parameter.sd, effects))

    @classmethod
    def count(cls, k: int) -> int:
        return k

    @staticmethod
    def whitening(R: Floats) -> Floats:
        """Only a change of units. Centring a slope would change which effects are independent."""
        return np.diag(1.0 / np.linalg.norm(R, axis=0))

    @staticmethod
    def components(k: int) -> Floats:
        return np.eye(k)[:, :, None] * np.eye(k)

    def start(self, variances: Floats) -> Floats:
        return self.scale.of(variances)

    def factor(self, theta: Floats) -> tuple[Floats, None]:
        return self.scale.noise * np.expm1(theta), None

    def adjoint(self, theta: Floats, variances: Floats, G: Floats) -> Floats:
        return G.diagonal() * (variances + self.scale.noise)

    def information(self, theta: Floats, variances: Floats, G: Floats, of_variances: Floats) -> Floats:
        return of_variances * (variances + self.scale.noise) ** 2

    def rescaled(self, theta: Floats, reliability: Floats) -> tuple[Self, Floats] | None:
        variances, measured = self.factor(theta)[0], signal_to_noise(reliability.diagonal())
        if not (wrong := is_misjudged(damped(measured) / damped(np.expm1(theta)))).any():
            return None
        new = type(self)(self.scale._replace(noise=np.where(wrong, variances / measured, self.scale.noise)))
        return new, np.where(wrong, np.log1p(floored(measured)), theta)

    def derivatives(self, theta: Floats, variances: Floats, G: Floats) -> tuple[Floats, Floats]:
        slopes, identity = variances + self.scale.noise, _identity(len(theta))
        return identity * slopes, identity.diagonal() * (G.diagonal() * slopes)

    def nearest(self, covariance: Floats) -> tuple[Self, Floats]:
        return self, self.scale.start_at(covariance.diagonal())


@cache
def _identity(k: int) -> Floats:
    """Of three axes."""
    return Diagonal.components(k)
