"""What the estimators know of a covariance structure."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import numpy as np

from hlik.arrays import Floats, Mask
from hlik.core import heuristics, tolerances


class VarianceScale(NamedTuple):
    """A variance has the coordinate log(1 + σ²/noise), where `noise` is about the sampling variance of a level's mean.

    Well above that the coordinate is log σ², in which the likelihood is nearly quadratic. Near zero it is σ², whose
    gradient tells whether zero is the optimum; the gradient in σ vanishes there regardless.

    `noise` starts as a guess from the GLM. Where one variance dwarfs the residual, that is wrong by as much. So
    a search measures it from the effects' *reliability*, 1 − Var(u)/σ², which is σ²/(σ² + noise) for the true noise.
    """

    noise: Floats  # for each effect
    ceiling: float  # a search that reaches this variance has run away

    def of(self, variances: Floats | float) -> Floats:
        return np.log1p(variances / self.noise)

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        return np.full(len(self.noise), np.log1p(tolerances.FLOOR)), self.of(self.ceiling)


def damped(ratios: Floats) -> Floats:
    """Of σ²/noise. Far above the noise, it does not matter how far."""
    return ratios / (ratios + heuristics.CLEAR_SIGNAL)


def is_misjudged(ratios: Floats) -> Mask:
    """From the ratios of `damped` values: those measured, to those that a scale assumes."""
    return (ratios > heuristics.MISJUDGED) | (ratios < 1.0 / heuristics.MISJUDGED)


def signal_to_noise(reliability: Floats, floor: float = tolerances.FLOOR) -> Floats:
    """σ²/noise. Below the floor it is lost in rounding."""
    return np.maximum(reliability / np.maximum(1.0 - reliability, 1e-12), floor)


def floored(ratios: Floats, floor: float = tolerances.FLOOR) -> Floats:
    """A σ²/noise that is close to its floor is put on it, since a search would see nothing to gain by going there."""
    return np.where(ratios < heuristics.NEAR_FLOOR * floor, floor, ratios)


class Structure(ABC):
    """Coordinates θ for the covariance Σ = ΛΛᵀ of a term's k effects, with Λ = axes · diag(√variances).

    G stands for a gradient by Σ along those axes, as in `core.parameters.LogLikelihood`. An instance never changes.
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

    @abstractmethod
    def rescaled(self, theta: Floats, reliability: Floats) -> tuple[Self, Floats] | None:
        """Coordinates with the noise that the reliability matrix implies, and θ in them; or None if these will do."""

    def is_zero(self, variances: Floats) -> Mask:
        return variances <= 1.001 * tolerances.FLOOR * self.scale.noise

    def matters(self, theta: Floats) -> Mask:
        """False for a coordinate that cannot change Σ here, because a variance is zero."""
        return np.ones(len(theta), dtype=bool)

    def recentred(self, theta: Floats, G: Floats, *, at_end: bool) -> tuple[Self, Floats] | None:
        """Better coordinates around θ, and θ in them; or None if these will do. `at_end` says that the search stops."""
        return None
