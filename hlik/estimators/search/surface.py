"""An objective as a function of the coordinates that are free."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats, Mask
from hlik.core import heuristics, tolerances
from hlik.core.laplace.kernels.linear_hessian import LinearHessian
from hlik.core.laplace.linear_hessian import linear_hessian
from hlik.core.parameters import Parameters
from hlik.core.predictors.by_row import ByRow
from hlik.estimators.prepare.coordinates import Coordinates
from hlik.estimators.prepare.problem import Problem
from hlik.estimators.search.information import reliabilities, variance_information
from hlik.estimators.search.objectives import Evaluation, Objective, State


class Free(Enum):
    VARIANCES = auto()  # and the family's parameters
    COEF = auto()
    ALL = auto()


class Point(NamedTuple):
    x: Floats
    value: float
    gradient: Floats
    parameters: Parameters
    tolerance: float  # to which the inner problems were solved
    evaluation: Evaluation
    hessian: LinearHessian | None = None  # in x, from `Surface.with_hessian`

    @property
    def state(self) -> State:
        return self.evaluation.state


@dataclass(frozen=True, eq=False)
class Surface:
    """`objective` as a function of x, which is the `part` of the coordinates. The rest stay as they are in `origin`."""

    problem: Problem
    coordinates: Coordinates
    objective: Objective
    free: Free
    origin: Floats
    cap: Floats | float = np.inf  # upper bounds for the part, beside the coordinates' own

    @cached_property
    def part(self) -> slice:
        first_coef = self.coordinates.first_coef
        return slice(first_coef if self.free is Free.COEF else 0, first_coef if self.free is Free.VARIANCES else None)

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        return self.coordinates.lower[self.part], np.minimum(self.coordinates.upper[self.part], self.cap)

    @property
    def edges(self) -> tuple[Floats, Floats]:
        """The bounds at which an optimum may lie."""
        return self.bounds[0], self.coordinates.upper_edge[self.part]

    @property
    def longest(self) -> Floats:
        return self.coordinates.longest[self.part]

    @cached_property
    def _held(self) -> Parameters:
        return self.coordinates.parameters(self.origin)

    @cached_property
    def slack(self) -> float:
        """How many times coarser the search's decrements may be, since the objective has a Monte Carlo error."""
        return 1.0 if self.problem.data.solver.is_exact else tolerances.SLACK

    def __call__(self, x: Floats, tolerance: float, start: State) -> Point:
        # Parameters from x have no coefficients if the objective finds them.
        at = self._held._replace(coef=x) if self.free is Free.COEF else self.coordinates.parameters(x)
        return self._point(x, at, tolerance, self.objective(at, tolerance, start))

    def batches(self, point: Point) -> Iterator[Point]:
        """The point as each batch of the iterative solver's probes would give it."""
        for found in point.evaluation.batches():
            yield self._point(point.x, point.parameters, point.tolerance, found)

    def _point(self, x: Floats, at: Parameters, tolerance: float, found: Evaluation) -> Point:
        if self.free is Free.COEF:
            return Point(
                x=x, value=found.value, gradient=found.by_coef, parameters=at, tolerance=tolerance, evaluation=found
            )
        by_coef = found.by_coef if self.free is Free.ALL else found.by_coef[:0]
        gradient = self.coordinates.gradient(
            x, at, found.by_covariance, found.by_log_family, by_coef, found.by_smoothing
        )
        return Point(
            x=x,
            value=found.value,
            gradient=gradient,
            parameters=at._replace(coef=found.coef),
            tolerance=tolerance if found.linear is None else tolerances.TIGHT,
            evaluation=found,
        )

    def with_hessian(self, point: Point) -> Point:
        """The same point. A Gaussian model's gets its Hessian, unless the residual is so near zero that digits lack."""
        fit, at = point.evaluation.linear, point.parameters
        if fit is None or point.hessian is not None:
            return point
        scale = None if at.residual else self.coordinates.family[0]
        slope = 2.0 * scale.log_slope(at.family.item()) if scale else 1.0  # of log σ²
        if slope**2 * tolerances.HESSIAN_CANCELLATION > 1:
            return point
        first, second = self.coordinates.derivatives(point.x, at.covariance.variances, fit.found.by_covariance)
        found = linear_hessian(fit, first, slope)
        found.information[:-1, :-1] -= second
        if scale is None:  # σ is held
            return point._replace(hessian=LinearHessian(found[0][:-1, :-1].copy(), found[1][:-1], found[2][:-1]))
        found.information[-1, -1] -= point.gradient[-1] * (1 if scale.is_residual else 2)  # σ² ∝ e^x − 1, or e^2x
        return point._replace(hessian=found)

    def held_gradient(self, point: Point) -> Floats:
        """By the coordinates before β, on a surface that holds them."""
        found = point.evaluation
        return self.coordinates.gradient(
            self.origin, point.parameters, found.by_covariance, found.by_log_family, found.by_coef[:0]
        )

    def at_origin(self, tolerance: float, start: State) -> Point:
        return self(self.origin[self.part], tolerance, start)

    def whole(self, x: Floats, coef: Floats) -> Floats:
        """All the coordinates. `coef` is used if x has no coefficients."""
        if self.free is Free.COEF:
            return np.concatenate((self.origin[: self.coordinates.first_coef], x))
        return x if self.free is Free.ALL else np.concatenate((x, coef))

    def has_run_away(self, point: Point) -> bool:
        """Whether some variance has reached its upper bound."""
        return bool((point.x >= self.bounds[1])[self.coordinates.is_variance[self.part]].any())

    def has_lost_a_part(self, information: Floats) -> bool:
        """Whether all of some part's coefficients have ceased to matter, as when there are no extra zeros."""
        if self.free is Free.COEF or not isinstance(family := self.problem.screened.family, ByRow):
            return False
        is_flat = np.abs(information.diagonal()[self.coordinates.first_family :]) < tolerances.RUNAWAY_SE**-2
        return any(span.stop > span.start and is_flat[span].all() for _, span in family.spans.values())

    def matters(self, x: Floats) -> Mask:
        return np.ones(len(x), dtype=bool) if self.free is Free.COEF else self.coordinates.matters(x)

    def variance_information(self, point: Point) -> Floats:
        """A guess at the diagonal of minus the Hessian, for the coordinates before β."""
        guess = variance_information(self.problem, self.coordinates, point.parameters, point.state)
        return self.coordinates.information(point.x, point.parameters, point.evaluation.by_covariance, guess)

    def curvature(self, point: Point) -> Floats | None:
        """Minus the exact Hessian in all the coordinates, with NaN where it is unknown; None without a formula."""
        formula = point.evaluation.information
        if formula is None or (known := formula()) is None:
            return None
        variances = point.parameters.covariance.variances
        return self.coordinates.from_log_precisions(known, variances, point.evaluation.by_covariance)

    def recentred(self, point: Point, *, at_end: bool) -> tuple["Surface", Mask] | None:
        """The same objective in better coordinates, if any, with its origin at the point; and which changed."""
        if self.free is Free.COEF:
            return None
        found, at = None, point.parameters
        if at.covariance.axes is not None:
            found = self.coordinates.recentred(point.x, point.evaluation.by_covariance, at_end=at_end)
        is_capped = isinstance(self.cap, np.ndarray)  # a cap holds only for the present scales
        if found is None and not is_capped and self.problem.precision_gain(at) > heuristics.DWARFED:
            # The coefficients may fit the last rows that keep a residual off zero. Elsewhere they matter little.
            over_coef = point.evaluation.restricted and self.coordinates.family[0].is_residual
            found = self.coordinates.rescaled(
                point.x, *reliabilities(self.problem, at, point.state, over_coef=over_coef)
            )
        if found is None:
            return None
        origin = self.whole(np.minimum(found[1], self.cap), point.parameters.coef)
        return replace(self, coordinates=found[0], origin=origin), found[2]
