"""What an estimator finds, in the problem's own basis and order."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

from hlik.arrays import Floats, Mask
from hlik.core.parameters import Parameters
from hlik.estimators.prepare.coordinates import Coordinates
from hlik.estimators.search.objectives import State
from hlik.estimators.search.optimize import MonteCarlo, Optimum
from hlik.solution import CovarianceSlopes


@dataclass(frozen=True, eq=False)
class Estimate:
    coordinates: Coordinates
    x: Floats
    covariance: Floats  # of x
    loglik: float
    criterion: str
    converged: bool
    state: State  # from which to find the random effects
    restricted: bool = False  # whether the variances allow for the error in β
    flat: Mask | None = None  # as in `Optimum`
    curvature: Floats | None = None  # of p_u(h), as from `Surface.curvature`, if the estimator came by it
    covariance_slopes: CovarianceSlopes | None = None
    monte_carlo: MonteCarlo | None = None

    @classmethod
    def of(cls, best: Optimum, covariance: Floats, criterion: str, *, restricted: bool = False) -> Self:
        slopes = None
        if best.covariance_slopes is not None and best.coef_covariance is not None:
            slopes = CovarianceSlopes(best.coef_covariance, best.covariance_slopes, best.covariance)
        found = best.coordinates, best.x, covariance, best.value, criterion, best.converged, best.state
        return cls(*found, restricted, best.flat, best.curvature, slopes, best.monte_carlo)

    @cached_property
    def parameters(self) -> Parameters:
        return self.coordinates.parameters(self.x)
