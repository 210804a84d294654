"""A criterion in the coordinates that the optimizer walks in."""

from enum import Flag, auto
from typing import NamedTuple

import numpy as np

from hlik.core.rows import Parameters
from hlik.estimators.criteria import Criterion
from hlik.estimators.problem import Problem
from hlik.model import Floats

FLOOR = 1e-8  # a variance of this many `noise` units stands for zero, and keeps τ finite
CEILING = 1e4  # a search that reaches this many times a moderate variance has run away
LONGEST_STEP = 1.5  # in the coordinate of a variance or the dispersion


class Free(Flag):
    VARIANCES = auto()  # and the dispersion
    COEF = auto()
    ALL = VARIANCES | COEF


class Point(NamedTuple):
    x: Floats
    value: float
    gradient: Floats
    parameters: Parameters
    tolerance: float  # to which the inner problems were solved


class Coordinates:
    """x = (log(1 + σ²/noise) for each factor, log φ if there is one, β), cut down to what is free.

    `noise` is about the sampling variance of one level's mean. Well above it the coordinate is log σ², in which the
    likelihood is nearly quadratic. Near zero it is σ², whose gradient tells whether zero is the optimum; the
    gradient in σ vanishes there regardless.
    """

    def __init__(self, problem: Problem, free: Free) -> None:
        scales, family = problem.scales, problem.rows.family
        self.free = free
        self.noise = np.minimum(problem.rows.sizes / (scales.row_information * len(problem.model.y)), scales.variance)
        self.factors = factors = len(self.noise)
        self.dispersions = factors + family.has_dispersion  # how many coordinates come before β
        columns = problem.X.shape[1]
        self._chosen = np.repeat(
            [Free.VARIANCES in free, family.has_dispersion and Free.VARIANCES in free, Free.COEF in free],
            [factors, 1, columns],
        )
        self.lower = self.pick(np.full(factors, np.log1p(FLOOR)), -np.inf, np.full(columns, -np.inf))
        self.upper = self.pick(
            np.log(CEILING * max(scales.variance, 1.0) / self.noise),
            np.log(family.largest_dispersion),
            np.full(columns, np.inf),
        )
        self.longest = self.pick(np.full(factors, LONGEST_STEP), LONGEST_STEP, np.full(columns, 2 * problem.rows.reach))

    def pick(self, variances: Floats, dispersion: float, coef: Floats) -> Floats:
        return np.concatenate((variances, np.array([dispersion]), coef))[self._chosen]

    def of(self, at: Parameters) -> Floats:
        return np.clip(
            self.pick(np.log1p(at.variances / self.noise), np.log(at.dispersion), at.coef), self.lower, self.upper
        )

    def parameters(self, x: Floats, held: Parameters) -> Parameters:
        if Free.VARIANCES not in self.free:
            return Parameters(held.variances, held.dispersion, x)
        dispersion = float(np.exp(x[self.factors])) if self.dispersions > self.factors else 1.0
        coef = x[self.dispersions :] if Free.COEF in self.free else held.coef
        return Parameters(self.noise * np.expm1(x[: self.factors]), dispersion, coef)


class Surface:
    """`criterion` as a function of x, with all else held at `start`."""

    def __init__(self, problem: Problem, criterion: Criterion, free: Free, start: Parameters) -> None:
        self.coordinates = Coordinates(problem, free)
        self.start = self.coordinates.of(start)
        self._criterion, self._held = criterion, start

    def __call__(self, x: Floats, tolerance: float) -> Point:
        coordinates = self.coordinates
        at = coordinates.parameters(x, self._held)
        found = self._criterion(at, tolerance)
        gradient = coordinates.pick(
            found.by_variance * (at.variances + coordinates.noise), found.by_log_dispersion, found.by_coef
        )
        return Point(x, found.value, gradient, Parameters(at.variances, at.dispersion, found.coef), tolerance)


def block_diagonal(of_variances: Floats, of_coef: Floats) -> Floats:
    """A matrix for `Free.ALL`, from one for each part."""
    first_coef = len(of_variances)
    whole = np.zeros((first_coef + len(of_coef),) * 2)
    whole[:first_coef, :first_coef], whole[first_coef:, first_coef:] = of_variances, of_coef
    return whole
