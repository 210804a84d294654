"""What an estimator finds, in the problem's own basis and order."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

from hlik.arrays import Floats, Mask
from hlik.core.parameters import Parameters
from hlik.estimators.prepare.coordinates import Coordinates
from hlik.estimators.search.objectives import State
from hlik.estimators.search.optimize import MonteCarlo, Optimum
from hlik.solution import CovarianceSlopes, Criterion


@dataclass(frozen=True, kw_only=True, eq=False)
class Estimate:
    coordinates: Coordinates
    x: Floats
    covariance: Floats  # of x
    loglik: float
    criterion: Criterion  # which function that is
    converged: bool
    state: State  # from which to find the random effects
    restricted_variances: bool = False  # whether the variances allow for the error in β
    flat: Mask | None = None  # as in `Optimum`
    is_singular: bool = False  # whether the search failed because H is nearly singular at the mode
    curvature: Floats | None = None  # of p_u(h), as from `Surface.curvature`, if the estimator came by it
    covariance_slopes: CovarianceSlopes | None = None
    monte_carlo: MonteCarlo | None = None
    coef_slopes: Floats | None = None  # dβ/dθ, where `covariance` takes θ as known
    unknown_smooths: tuple[int, ...] = ()  # as in `Optimum`

    @classmethod
    def of(cls, best: Optimum, covariance: Floats, criterion: Criterion, *, restricted_variances: bool = False) -> Self:
        slopes = None
        if best.measured.covariance_slopes is not None and best.coef_covariance is not None:
            slopes = CovarianceSlopes(best.coef_covariance, best.measured.covariance_slopes, best.covariance)
        return cls(
            coordinates=best.coordinates,
            x=best.x,
            covariance=covariance,
            loglik=best.value,
            criterion=criterion,
            converged=best.converged,
            state=best.state,
            restricted_variances=restricted_variances,
            flat=best.flat,
            curvature=best.measured.curvature,
            covariance_slopes=slopes,
            monte_carlo=best.monte_carlo,
            unknown_smooths=best.unknown_smooths,
        )

    @cached_property
    def parameters(self) -> Parameters:
        return self.coordinates.parameters(self.x)
