"""The parameters that a user sees, as smooth functions of the engine's. Each is on a scale that suits its profile."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats
from hlik.core.parameters import Parameters
from hlik.estimators.prepare.coordinates import Coordinates, FamilyScale
from hlik.estimators.prepare.problem import Problem
from hlik.families.base import FARTHEST
from hlik.parameters import INTERCEPT, Kind, Parameter, sd_labels


class Slopes(NamedTuple):
    """A value with its gradients, as in `objectives.Evaluation`."""

    value: float
    by_covariance: Floats
    by_log_family: Floats
    by_coef: Floats

    @classmethod
    def constant(cls, value: float, at: Parameters) -> "Slopes":
        return cls(
            value, np.zeros((len(at.covariance.variances),) * 2), np.zeros(len(at.family)), np.zeros(len(at.coef))
        )


class Quantity(ABC):
    range = -math.inf, math.inf
    longest_step = 3.0
    sds: tuple[str, ...] = ()  # the labels of SDs without which it means nothing

    @abstractmethod
    def __call__(self, at: Parameters) -> Slopes: ...

    def reported(self, value: float) -> float:
        """On the user's scale."""
        return value

    def has_run_off(self, at: Parameters) -> bool:
        """Whether its predictor is as good as infinite there."""
        return False


class Coefficient(Quantity):
    longest_step = math.inf

    def __init__(self, row: Floats) -> None:
        self._row = row

    def __call__(self, at: Parameters) -> Slopes:
        return Slopes.constant(float(self._row.dot(at.coef)), at)._replace(by_coef=self._row)


class StandardDeviation(Quantity):
    """log(1 + σ²/noise), as in `covariance.VarianceScale`."""

    def __init__(self, row: Floats, noise: float, ceiling: float) -> None:
        self._row, self._noise = row, noise
        self.range = 0.0, math.log1p(0.5 * ceiling * (row @ row) / self._noise)

    def __call__(self, at: Parameters) -> Slopes:
        row = _along_axes(self._row, at)
        variance = row.dot(row * at.variances)
        G = row[:, None] * (row / (variance + self._noise))
        return Slopes.constant(math.log1p(variance / self._noise), at)._replace(by_covariance=G)

    def reported(self, value: float) -> float:
        return math.inf if value >= self.range[1] else math.sqrt(self._noise * math.expm1(max(value, 0.0)))


class Dependence(Quantity):
    """A correlation, or another parameter that says how some effects covary. It is profiled as it is."""

    def __init__(self, parameter: Parameter, rows: Floats, sds: tuple[str, ...]) -> None:
        self._parameter, self._rows, self.sds, self.range = parameter, rows, sds, parameter.range
        self.longest_step = (self.range[1] - self.range[0]) / 5

    def __call__(self, at: Parameters) -> Slopes:
        value, G = dependence(self._parameter, _along_axes(self._rows, at), at.variances)
        return Slopes.constant(value, at)._replace(by_covariance=G)


class FamilyParameter(Quantity):
    """Its coordinate in the search."""

    def __init__(self, number: int, scale: FamilyScale) -> None:
        self._number, self._scale, self.range = number, scale, (scale.lower, scale.upper)

    def __call__(self, at: Parameters) -> Slopes:
        phi = at.family.item(self._number)
        found = Slopes.constant(self._scale.of(phi), at)
        found.by_log_family[self._number] = 1.0 / self._scale.log_slope(phi)
        return found

    def reported(self, value: float) -> float:
        if self._scale.power and value in (self.range[0], math.inf):
            return math.inf if (value == math.inf) == (self._scale.power > 0) else 0.0
        return self._scale.parameter(value) if value < math.inf else math.inf


class RestatedParameter(Quantity):
    """One that the search has in another form, such as a threshold or a part's coefficient."""

    longest_step = math.inf

    def __init__(self, problem: Problem, label: str) -> None:
        self._family, self._label, basis = problem.data.family, label, problem.screened.basis
        self._intercept = basis[0] if len(basis) else np.empty(0)

    def __call__(self, at: Parameters) -> Slopes:
        value, by_log_family, by_intercept = self._family.restated(self._intercept.dot(at.coef), at.family)[self._label]
        return Slopes.constant(value, at)._replace(by_log_family=by_log_family, by_coef=by_intercept * self._intercept)

    def has_run_off(self, at: Parameters) -> bool:
        return bool(np.abs(np.log(at.family)).max(initial=0.0) > FARTHEST)


def quantities(problem: Problem, coordinates: Coordinates, at: Parameters) -> dict[str, Quantity | None]:
    """By the labels of `Fit.confint`. One that has no finite estimate is None, and an aliased one is left out."""
    model, screened, rows, position = problem.model, problem.screened, problem.Z_basis, problem.effect_positions
    found: dict[str, Quantity | None] = {}
    for name, row, aliased, separated in zip(
        model.names, screened.basis, screened.aliased, screened.separated, strict=True
    ):
        if not aliased:
            found[name] = None if separated else Coefficient(row)
    sd_of = sd_labels(model.variance_parameters)
    restated, unbounded = problem.data.family.restated(0.0, at.family), problem.unbounded
    if INTERCEPT in restated and found[INTERCEPT]:
        found[INTERCEPT] = RestatedParameter(problem, INTERCEPT)
    if model.categories:
        del found[INTERCEPT]
    for parameter in model.variance_parameters:
        if parameter.label in unbounded or not position.keys() >= set(parameter.effects):
            found[parameter.label] = None
            continue
        if parameter.label in restated:
            if not math.isnan(restated[parameter.label].value):
                found[parameter.label] = RestatedParameter(problem, parameter.label)
            continue
        own = rows[[position[effect] for effect in parameter.effects]]
        if parameter.kind is Kind.SD:
            noise = float(_along_axes(own[0], at) ** 2 @ coordinates.noise)
            found[parameter.label] = StandardDeviation(own[0], noise, coordinates.placed[0].structure.scale.ceiling)
        elif parameter.kind is Kind.FAMILY:
            number = problem.data.family.parameter_names.index(parameter.label)
            found[parameter.label] = FamilyParameter(number, coordinates.family[number])
        else:
            sds = tuple(sd_of[effect] for effect in parameter.effects if effect in sd_of)
            found[parameter.label] = Dependence(parameter, own, sds)
    return found


def dependence(parameter: Parameter, rows: Floats, variances: Floats) -> tuple[float, Floats]:
    """Its value and its gradient G. `rows` gives each of its effects as a combination of independent ones."""
    if parameter.of_covariance is None:
        return correlation(rows, variances)
    value, gradient = parameter.of_covariance((rows * variances) @ rows.T)
    return float(value), rows.T @ gradient @ rows


def correlation(rows: Floats, variances: Floats) -> tuple[float, Floats]:
    """That of two combinations of independent effects, with its gradient G."""
    a, b = rows / np.sqrt(rows**2 @ variances)[:, None]
    r = float(a.dot(b * variances))
    return r, 0.5 * (np.outer(a, b - r * a) + np.outer(b, a - r * b))


def _along_axes(rows: Floats, at: Parameters) -> Floats:
    return rows if at.covariance.axes is None else rows.dot(at.covariance.axes)
