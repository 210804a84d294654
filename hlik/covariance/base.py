"""All that the rest of hlik knows of a covariance structure."""

from abc import ABC, abstractmethod
from functools import cached_property
from itertools import combinations
from typing import NamedTuple, Self

import numpy as np

from hlik.arrays import Floats, Mask
from hlik.parameters import Parameter

FLOOR = 1e-8  # times the noise: the variance that stands for zero, and keeps the precision finite
LOWEST = float(np.log1p(FLOOR))  # its coordinate
NEAR_FLOOR = 100.0  # times its new floor, below which a variance is put there
LEAST_START = 0.1  # times the noise: the least variance from which a search starts
MISJUDGED = 10.0  # a scale whose noise is wrong by this factor is replaced
CLEAR_SIGNAL = 100.0  # but not while the variance is so many times the noise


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

    def start_at(self, variances: Floats) -> Floats:
        """For rough estimates, which may be negative."""
        return self.of(np.minimum(np.maximum(variances, LEAST_START * self.noise), self.ceiling / 2))

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        return np.full(len(self.noise), LOWEST), self.of(self.ceiling)


def damped(ratios: Floats) -> Floats:
    """Of σ²/noise. Far above the noise, it does not matter how far."""
    return ratios / (ratios + CLEAR_SIGNAL)


def is_misjudged(ratios: Floats) -> Mask:
    """From the ratios of `damped` values: those measured, to those that a scale assumes."""
    return (ratios > MISJUDGED) | (ratios < 1.0 / MISJUDGED)


def signal_to_noise(reliability: Floats, floor: float = FLOOR) -> Floats:
    """σ²/noise. Below the floor it is lost in rounding."""
    return np.maximum(reliability / np.maximum(1.0 - reliability, 1e-12), floor)


def floored(ratios: Floats, floor: float = FLOOR) -> Floats:
    """A σ²/noise that is close to its floor is put on it, since a search would see nothing to gain by going there."""
    return np.where(ratios < NEAR_FLOOR * floor, floor, ratios)


class Structure(ABC):
    """Coordinates θ for the covariance Σ = ΛΛᵀ of a term's k effects, with Λ = axes · diag(√variances).

    G stands for a gradient by Σ along those axes, as in `core.parameters.LogLikelihood`. An instance never changes.
    """

    is_independent = False  # Σ is diagonal
    is_free = False  # Σ may be any covariance matrix
    is_serial = False  # the effects are those of visits, whose order matters
    times: tuple[float, ...] | None = None  # of the visits, if Σ depends on them
    # The bounds of θ. A variance that reaches its upper one has run away. At any other bound a fit may end.
    lower: Floats
    upper: Floats

    def __init__(self, scale: VarianceScale) -> None:
        self.scale = scale

    @classmethod
    def at(cls, times: tuple[float, ...]) -> type["Structure"]:
        """The structure for effects at these ascending times."""
        return cls

    # What a user sees

    @classmethod
    def parameters(cls, effects: tuple[str, ...]) -> tuple[Parameter, ...]:
        """One for each coordinate. By default the first SDs and correlations that decide the rest, by `components`."""
        k = len(effects)
        components = cls.components(k)
        variances, chosen = components.diagonal(axis1=1, axis2=2), np.empty((0, len(components)))
        found: list[Parameter] = []
        for a, b in (*zip(range(k), range(k), strict=True), *combinations(range(k), 2)):
            if len(found) == len(components):
                break
            if np.linalg.matrix_rank(more := np.vstack([chosen, components[:, a, b]])) > len(found):
                shared = [effects[c] for c in range(k) if np.array_equal(variances[:, c], variances[:, a])]
                found.append(Parameter.sd(*shared) if a == b else Parameter.correlation(effects[a], effects[b]))
                chosen = more
        return tuple(found)

    @classmethod
    def count(cls, k: int) -> int:
        """How many parameters k effects have. It is asked before a term is made, and so for any k."""
        return len(cls.components(k))

    # What the search needs

    @cached_property
    def is_variance(self) -> Mask:
        """Which coordinates are those of a `VarianceScale`. By default, those that have its floor as their bound."""
        return self.lower == LOWEST

    @staticmethod
    @abstractmethod
    def whitening(R: Floats) -> Floats:
        """A matrix B such that Z·B is well scaled and gives the same model. R is triangular, with ZᵀZ/n = RᵀR."""

    @staticmethod
    @abstractmethod
    def components(k: int) -> Floats:
        """Symmetric matrices that span the changes of Σ at a typical θ, one for each coordinate."""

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
        return variances <= 1.001 * FLOOR * self.scale.noise

    def matters(self, theta: Floats) -> Mask:
        """False for a coordinate that cannot change Σ here, because a variance is zero."""
        return np.ones(len(theta), dtype=bool)

    def recentred(self, theta: Floats, G: Floats, *, at_end: bool) -> tuple[Self, Floats] | None:
        """Better coordinates around θ, and θ in them; or None if these will do. `at_end` says that the search stops."""
        return None

    # What `support.LINEAR_HESSIAN` needs of the structures that it declares

    def derivatives(self, theta: Floats, variances: Floats, G: Floats) -> tuple[Floats, Floats]:
        """∂Σ/∂θ along the axes, a matrix for each coordinate; and tr(G ∂²Σ/∂θ∂θᵀ)."""
        raise NotImplementedError

    def nearest(self, covariance: Floats) -> tuple[Self, Floats]:
        """Good coordinates around a symmetric matrix of this form, and θ in them. No variance is left near zero."""
        raise NotImplementedError
