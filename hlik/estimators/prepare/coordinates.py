"""The coordinates that the optimizer walks in: x = (θ of each covariance structure, the family's parameters, β).

While the smoothness of smooth terms is sought, their variances come before β.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats, Mask
from hlik.core import heuristics, tolerances
from hlik.core.laplace.mode import NOTHING
from hlik.core.parameters import Covariance, Parameters
from hlik.covariance import Diagonal, Structure
from hlik.covariance.base import damped, floored, is_misjudged, signal_to_noise
from hlik.covariance.residual import ResidualCovariance
from hlik.parameters import POSITIVE

NEAR_ZERO = 1e-3  # `noise` units, below which a Hessian in log τ has lost too many digits to give one in σ²


class FamilyScale(NamedTuple):
    """A family's parameter φ has the coordinate log φ, unless the family turns into a simpler one at a limit of φ.

    The likelihood is flat in log φ there. So κ = φ^power, which is zero at that limit, is treated as a variance is: its
    coordinate is log(1 + κ/noise), with `noise` about its standard error. A residual SD that can be zero is such a φ.
    """

    power: int  # 0 for log φ
    noise: float
    lower: float  # of the coordinate
    upper: float = math.inf
    effect: int | None = None  # the one whose distribution has this parameter

    @classmethod
    def within(cls, least: float, most: float) -> "FamilyScale":
        """log φ, for a φ in this range."""
        return cls(0, 1.0, math.log(least) if least else -math.inf, math.log(most))

    @classmethod
    def between(cls, lower: float, upper: float, phi: float, information: float) -> "FamilyScale":
        """For the limits of `Family.parameter_limits`. `information` is that on log φ, at `phi`."""
        if (lower, upper) == POSITIVE:
            return cls.within(lower, upper)
        power, least = (-1, 1.0 / upper) if upper < math.inf else (1, lower)
        noise = min(phi**power / math.sqrt(information + 1e-300), max(phi**power, 1.0))
        return cls(power, noise, math.log1p(least / noise))

    @classmethod
    def of_shape(cls, least: float, effect: int) -> "FamilyScale":
        """For a parameter of an effect's distribution, which is normal where that is infinite."""
        noise = heuristics.SHAPE_NOISE
        return cls(-1, noise, math.log1p(1 / tolerances.NORMAL_SHAPE / noise), math.log1p(1 / least / noise), effect)

    @classmethod
    def of_residual(cls, noise: float) -> "FamilyScale":
        """`noise` is about the variance that the random effects give a row."""
        return cls(2, noise, math.log1p(tolerances.RESIDUAL_FLOOR))

    @property
    def is_residual(self) -> bool:
        return self.power == 2

    def of(self, phi: float) -> float:
        return max(math.log1p(phi**self.power / self.noise) if self.power else math.log(phi), self.lower)

    def parameter(self, x: float) -> float:
        return (self.noise * math.expm1(x)) ** (1 / self.power) if self.power else math.exp(min(x, 700.0))

    def log_slope(self, phi: float) -> float:
        """d log φ / dx"""
        return (1.0 + self.noise / phi**self.power) / self.power if self.power else 1.0

    def rescaled(self, x: float, reliability: Floats) -> tuple["FamilyScale", float] | None:
        """As `Structure.rescaled`, for a residual.

        If the random effects cannot fit every row, its reliability stays above zero. So the floor recedes as σ falls.
        """
        measured = signal_to_noise(reliability, tolerances.RESIDUAL_FLOOR)
        if not (self.is_residual and is_misjudged(damped(measured) / damped(np.expm1(x)))):
            return None
        sd = self.parameter(x)
        new = self.of_residual(sd**2 / float(measured))
        is_above_floor = floored(measured, tolerances.RESIDUAL_FLOOR) > tolerances.RESIDUAL_FLOOR
        return new, new.of(sd) if is_above_floor else new.lower


class Guess(NamedTuple):
    """About the information on the effects' variances, the logs of the family's parameters, the smooths' variances."""

    of_variances: Floats
    of_log_family: Floats
    of_smoothing: Floats = NOTHING


class Placed(NamedTuple):
    """A structure, with the positions of its effects among all effects, and of its θ in x."""

    structure: Structure
    effects: slice
    theta: slice


class Coordinates:
    def __init__(
        self,
        structures: Sequence[Structure],
        family: Sequence[FamilyScale],
        coef_count: int,
        max_step: float,
        smoothness: Diagonal | Floats,
    ) -> None:
        """`smoothness` has the coordinates of the smooth terms' variances, or else those variances."""
        self.family, self._coef_count, self._max_step = tuple(family), coef_count, max_step
        self._smoothness, self._sought = smoothness, smoothness if isinstance(smoothness, Diagonal) else None
        self.placed: list[Placed] = []
        effects = first = 0
        for structure in structures:
            k, count = len(structure.scale.noise), len(structure.lower)
            self.placed.append(Placed(structure, slice(effects, effects + k), slice(first, first + count)))
            effects, first = effects + k, first + count
        self.effects, self.first_family, last = effects, first, first + len(family)
        self.first_coef = last + (len(self._sought.lower) if self._sought else 0)
        self.smoothing = slice(last, self.first_coef)
        self.residual = next((some for kind, some, _ in self.placed if isinstance(kind, ResidualCovariance)), None)
        self.lower, self.upper, self.longest = np.full((3, self.first_coef + coef_count), np.inf)
        self.lower[self.first_coef :] = -np.inf
        self.lower[first:last] = [scale.lower for scale in family]
        self.upper[first:last] = [scale.upper for scale in family]
        self.is_variance = np.zeros(len(self.lower), dtype=bool)
        for structure, _, theta in self.placed:
            self.lower[theta], self.upper[theta] = structure.lower, structure.upper
            self.is_variance[theta] = structure.is_variance
        if self._sought:
            self.lower[self.smoothing], self.upper[self.smoothing] = self._sought.lower, self._sought.upper
            self.is_variance[self.smoothing] = True
        # The upper bounds at which a fit may end. A variance's is none: a search that gets there has run away.
        self.upper_edge = np.where(self.is_variance, np.inf, self.upper)
        self.longest[: self.first_coef], self.longest[self.first_coef :] = heuristics.LONGEST_STEP, 2 * max_step

    @cached_property
    def noise(self) -> Floats:
        """Of each effect, along the covariance's axes."""
        return np.concatenate([np.empty(0), *(placed.structure.scale.noise for placed in self.placed)])

    def start(self, variances: Floats, family: Floats, coef: Floats) -> Floats:
        """x for independent effects. Any coordinates of smooth terms are left at zero."""
        return self._joined([structure.start(variances[some]) for structure, some, _ in self.placed], family, coef)

    def capped(self, variances: Floats, at: Parameters) -> Floats:
        """Upper bounds that keep each effect's variance below these, and leave the other coordinates alone."""
        return np.where(self.is_variance, self.start(variances, at.family, at.coef), np.inf)

    def on_edge(self, x: Floats) -> Mask:
        """Which coordinates, other than variances, are on a bound."""
        return ~self.is_variance & ((x <= self.lower) | (x >= self.upper))

    def has_run_away(self, x: Floats) -> Mask:
        """Which variances are at their upper bound. x may stop short of β."""
        return self.is_variance[: len(x)] & (x >= self.upper[: len(x)] - 1e-9)

    def parameters(self, x: Floats) -> Parameters:
        family = np.array([scale.parameter(x.item(n)) for n, scale in enumerate(self.family, self.first_family)])
        covariance, held = self.covariance(x), self._smoothness
        if self.residual:
            family = np.sqrt([covariance.variances[self.residual].min()])
        smoothing = held.factor(x[self.smoothing])[0] if isinstance(held, Diagonal) else held
        return Parameters(covariance, family, x[self.first_coef :], smoothing, self.residual)

    def holding_smoothness(self, x: Floats) -> "Coordinates":
        structures, smoothness = [placed.structure for placed in self.placed], self.parameters(x).smoothing
        return Coordinates(structures, self.family, self._coef_count, self._max_step, smoothness)

    def covariance(self, x: Floats) -> Covariance:
        if len(self.placed) == 1:
            return Covariance(*self.placed[0].structure.factor(x[: self.first_family]))
        variances, axes = np.empty(self.effects), None
        for structure, effects, theta in self.placed:
            variances[effects], own = structure.factor(x[theta])
            if own is not None:
                axes = np.eye(self.effects) if axes is None else axes
                axes[effects, effects] = own
        return Covariance(variances, axes)

    def gradient(
        self,
        x: Floats,
        at: Parameters,
        G: Floats,
        by_log_family: Floats,
        by_coef: Floats,
        by_smoothing: Floats = NOTHING,
    ) -> Floats:
        """By x, from the gradients that an objective gives. It stops short of β if `by_coef` is empty."""
        variances = at.covariance.variances
        by_theta = [s.adjoint(x[theta], variances[some], G[some, some]) for s, some, theta in self.placed]
        by_family = by_log_family * self.log_slopes(at.family) if self.family else NOTHING
        by_smoothing = by_smoothing * (at.smoothing + self._sought.scale.noise) if self._sought else NOTHING
        return np.concatenate((*by_theta, by_family, by_smoothing, by_coef))

    def log_slopes(self, family: Floats) -> list[float]:
        return [scale.log_slope(phi) for scale, phi in zip(self.family, family.tolist(), strict=False)]

    def information(self, x: Floats, at: Parameters, G: Floats, guess: Guess) -> Floats:
        """A guess at the diagonal of minus the Hessian, up to β."""
        variances = at.covariance.variances
        of_theta = [
            structure.information(x[theta], variances[some], G[some, some], guess.of_variances[some])
            for structure, some, theta in self.placed
        ]
        of_family = guess.of_log_family * np.square(self.log_slopes(at.family))
        of_smoothing = guess.of_smoothing * (at.smoothing + self._sought.scale.noise) ** 2 if self._sought else NOTHING
        return np.concatenate((*of_theta, of_family, of_smoothing)) + 1e-6

    def derivatives(self, x: Floats, variances: Floats, G: Floats) -> tuple[Floats, Floats]:
        """As `Structure.derivatives`, for all of them."""
        found = [s.derivatives(x[theta], variances[some], G[some, some]) for s, some, theta in self.placed]
        if len(found) == 1:
            return found[0]
        first, second = np.zeros((self.first_family, self.effects, self.effects)), np.zeros((self.first_family,) * 2)
        for (_, some, theta), own in zip(self.placed, found, strict=True):
            first[theta, some, some], second[theta, theta] = own
        return first, second

    def nearest(self, covariance: Floats, family: Floats, coef: Floats) -> tuple["Coordinates", Floats]:
        """As `Structure.nearest`, for all of them."""
        structures, thetas = zip(*(s.nearest(covariance[some, some]) for s, some, _ in self.placed), strict=True)
        is_same = all(new is old.structure for new, old in zip(structures, self.placed, strict=True))
        new = (
            self
            if is_same
            else Coordinates(structures, self.family, self._coef_count, self._max_step, self._smoothness)
        )
        return new, new._joined(thetas, family, coef)

    def _joined(self, thetas: Sequence[Floats], family: Floats, coef: Floats) -> Floats:
        of_family = [scale.of(phi) for scale, phi in zip(self.family, family.tolist(), strict=False)]
        of_smoothing = np.zeros(self.smoothing.stop - self.smoothing.start)
        return np.minimum(np.concatenate((*thetas, of_family, of_smoothing, coef)), self.upper)

    def is_zero(self, variances: Floats) -> Mask:
        return np.concatenate([np.empty(0, bool), *(s.is_zero(variances[some]) for s, some, _ in self.placed)])

    def matters(self, x: Floats) -> Mask:
        matters = np.ones(len(x), dtype=bool)
        for structure, _, theta in self.placed:
            matters[theta] = structure.matters(x[theta])
        for n, scale in enumerate(self.family, self.first_family):
            if scale.effect is not None:
                matters[n] = not self.is_zero(self.covariance(x).variances)[scale.effect]
        return matters

    def recentred(self, x: Floats, G: Floats, *, at_end: bool) -> tuple["Coordinates", Floats, Mask] | None:
        """If some structure has better coordinates around x: the new ones, x in them, and which of them changed."""
        found = [structure.recentred(x[theta], G[some, some], at_end=at_end) for structure, some, theta in self.placed]
        return self._replaced(x, found, None)

    def rescaled(self, x: Floats, of_effects: Floats, of_residual: Floats) -> tuple["Coordinates", Floats, Mask] | None:
        """The same, if the measured reliabilities show that some scale's noise is far out."""
        found = [structure.rescaled(x[theta], of_effects[some, some]) for structure, some, theta in self.placed]
        return self._replaced(x, found, self.family[0].rescaled(x.item(self.first_family), of_residual))

    def _replaced(
        self, x: Floats, found: list[tuple[Structure, Floats] | None], dispersion: tuple[FamilyScale, float] | None
    ) -> tuple["Coordinates", Floats, Mask] | None:
        if not any(found) and not dispersion:
            return None
        x, changed, structures, family = x.copy(), np.zeros(len(x), dtype=bool), [], list(self.family)
        for (structure, _, theta), new in zip(self.placed, found, strict=True):
            if new:
                (structure, x[theta]), changed[theta] = new, True
            structures.append(structure)
        if dispersion:
            (family[0], x[self.first_family]), changed[self.first_family] = dispersion, True
        return Coordinates(structures, family, self._coef_count, self._max_step, self._smoothness), x, changed

    def from_log_precisions(self, known: Floats, variances: Floats, G: Floats) -> Floats:
        """Minus the Hessian in x, from that in (β, log τ) for scalar terms. NaN for φ, and near a zero variance."""
        factors, first_coef, noise = self.effects, self.first_coef, self.noise
        coef_count, ratio = len(known) - factors, noise / variances
        slope = np.where(ratio * NEAR_ZERO < 1, -1.0 - ratio, np.nan)  # of log τ in x
        information = np.full((len(self.lower),) * 2, np.nan)
        information[first_coef:, first_coef:] = known[:coef_count, :coef_count]
        information[first_coef:, :factors] = mixed = known[:coef_count, coef_count:] * slope
        information[:factors, first_coef:] = mixed.T
        second_order = np.diag(G.diagonal() * (variances + noise) * ratio)
        information[:factors, :factors] = known[coef_count:, coef_count:] * slope * slope[:, None] + second_order
        return information


def block_diagonal(of_variances: Floats, of_coef: Floats) -> Floats:
    """A matrix for all the coordinates, from one for each part."""
    first_coef = len(of_variances)
    whole = np.zeros((first_coef + len(of_coef),) * 2)
    whole[:first_coef, :first_coef], whole[first_coef:, first_coef:] = of_variances, of_coef
    return whole
