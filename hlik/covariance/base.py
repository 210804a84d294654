"""What the estimators know of a covariance structure."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import numpy as np

from hlik.arrays import Floats, Mask
from hlik.core import tolerances


class VarianceScale(NamedTuple):
    """A variance has the coordinate log(1 + σ²/noise), where `noise` is about the sampling variance of a label's mean.

    Well above that the coordinate is log σ², in which the likelihood is nearly quadratic. Near zero it is σ², whose
    gradient tells whether zero is the optimum; the gradient in σ vanishes there regardless.
    """

    noise: Floats  # for each effect
    ceiling: float  # a search that reaches this variance has run away

    def of(self, variances: Floats | float) -> Floats:
        return np.log1p(variances / self.noise)

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        return np.full(len(self.noise), np.log1p(tolerances.FLOOR)), self.of(self.ceiling)


class Structure(ABC):
    """Coordinates θ for the covariance Σ = ΛΛᵀ of a term's k effects, with Λ = axes · diag(√variances).

    G stands for a gradient by Σ along those axes, as in `core.parameters.Derivatives`. An instance never changes.
    """

    lower: Floats
    upper: Floats

    def __init__(self, scale: VarianceScale) -> None:
        self.scale = scale

    @staticmethod
    @abstractmethod
    def whitening(R: Floats) -> Floats:
        """A matrix B such that Z·B is well scaled and gives the same model. R is triangular, with ZᵀZ/n = RᵀR."""

    @staticmethod
    @abstractmethod
    def components(k: int) -> Floats:
        """Symmetric matrices that span the changes of Σ, one for each coordinate."""

    @abstractmethod
    def start(self, variances: Floats) -> Floats:
        """θ for independent effects of these variances."""

    @abstractmethod
    def factor(self, theta: Floats) -> tuple[Floats, Floats | None]:
        """The variances, and the axes or None for the identity."""

    @abstractmethod
    def adjoint(self, theta: Floats, variances: Floats, G: Floats) -> Floats:
        """The gradient by θ."""

    @abstractmethod
    def information(self, theta: Floats, variances: Floats, G: Floats, of_variances: Floats) -> Floats:
        """A guess at the diagonal of minus the Hessian in θ, from that in each variance."""

    def is_zero(self, variances: Floats) -> Mask:
        return variances <= 1.001 * tolerances.FLOOR * self.scale.noise

    def matters(self, theta: Floats) -> Mask:
        """False for a coordinate that cannot change Σ here, because a variance is zero."""
        return np.ones(len(theta), dtype=bool)

    def recentred(self, theta: Floats, G: Floats, *, at_end: bool) -> tuple[Self, Floats] | None:
        """Better coordinates around θ, and θ in them; or None if these will do. `at_end` says that the search stops."""
        return None
