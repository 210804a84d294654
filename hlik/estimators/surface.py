"""A criterion as a function of the coordinates that are free."""

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from hlik.core.rows import Parameters
from hlik.estimators.criteria import Criterion, Evaluation
from hlik.estimators.problem import Problem
from hlik.model import Floats


class Free(Enum):
    VARIANCES = auto()  # and the dispersion
    COEF = auto()
    ALL = auto()


class Point(NamedTuple):
    x: Floats
    value: float
    gradient: Floats
    parameters: Parameters
    tolerance: float  # to which the inner problems were solved


class Surface:
    """`criterion` as a function of x, which is the `part` of the problem's coordinates. The rest is held at `start`."""

    def __init__(self, problem: Problem, criterion: Criterion, free: Free, start: Parameters) -> None:
        self._whole = whole = problem.coordinates
        self._criterion, self._free, self._held = criterion, free, start
        first = whole.dispersions if free is Free.COEF else 0
        self.part = part = slice(first, whole.dispersions if free is Free.VARIANCES else None)
        self.lower, self.upper, self.longest = whole.lower[part], whole.upper[part], whole.longest[part]
        self.start = whole.of(start)[part]
        self._latest: tuple[Point, Evaluation] | None = None

    def __call__(self, x: Floats, tolerance: float) -> Point:
        at, self._latest = self.parameters(x, self._held), None
        found = self._criterion(at, tolerance)
        if self._free is Free.COEF:
            gradient = found.by_coef
        else:
            by_x = found.by_variance * (at.variances + self._whole.noise)
            gradient = self._whole.join(by_x, found.by_log_dispersion, found.by_coef)[self.part]
        point = Point(x, found.value, gradient, Parameters(at.variances, at.dispersion, found.coef), tolerance)
        self._latest = point, found
        return point

    def parameters(self, x: Floats, held: Parameters) -> Parameters:
        if self._free is Free.COEF:
            return Parameters(held.variances, held.dispersion, x)
        factors, first_coef = self._whole.factors, self._whole.dispersions
        dispersion = math.exp(x[factors]) if first_coef > factors else 1.0
        coef = x[first_coef:] if self._free is Free.ALL else held.coef
        return Parameters(self._whole.noise * np.expm1(x[:factors]), dispersion, coef)

    def curvature(self, point: Point) -> Floats | None:
        """Minus the exact Hessian in all of the problem's coordinates, with NaN for those where it is not known.

        None if the criterion has no formula for it.
        """
        if self._latest is None or self._latest[0] is not point:  # the criterion's workspace has moved on
            self(point.x, point.tolerance)
        assert self._latest is not None
        found = self._latest[1]
        if (known := found.information()) is None:
            return None
        return self._whole.information(known, point.parameters.variances, found.by_variance)
