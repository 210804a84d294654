"""What an estimator returns: arrays, without the labels of a table."""

from dataclasses import dataclass, field
from enum import Enum
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from hlik.arrays import Floats
from hlik.parameters import Pair

Status = Literal["converged", "boundary", "separated", "not_converged"]


class Integration(Enum):
    LAPLACE = "laplace"
    QUADRATURE = "quadrature"  # over the largest factor
    BY_LEVEL = "quadrature by level"  # over both of two factors


@dataclass(frozen=True)
class Criterion:
    """Which approximate likelihood a log-likelihood is. Its text is what users see, and what a saved fit holds."""

    integration: Integration
    nodes: int | None = field(default=None, kw_only=True)  # of `Integration.QUADRATURE`
    restricted: bool = field(default=False, kw_only=True)  # whether the coefficients are integrated out too

    def __str__(self) -> str:
        return "restricted " * self.restricted + self.integration.value + (f" {self.nodes}" if self.nodes else "")

    @classmethod
    def from_text(cls, text: str) -> Self:
        name, _, nodes = (rest := text.removeprefix("restricted ")).rpartition(" ")
        if nodes.isdigit():
            return cls(Integration(name), nodes=int(nodes), restricted=rest != text)
        return cls(Integration(rest), restricted=rest != text)


LAPLACE = Criterion(Integration.LAPLACE)
NO_CRITERION = "none"  # the text for a method that has no likelihood


class JointCovariance(NamedTuple):
    """Of every column's coefficient and then of `Model.variance_parameters`, each on the scale on which it is reported.

    Its diagonal holds the squared standard errors, and a parameter that has none is NaN throughout. Where a method's
    errors of β take the variances as known, the entries between the two are zero.
    """

    labels: tuple[str, ...]  # as in `Fit.confint`
    matrix: Floats


class CovarianceSlopes(NamedTuple):
    """What Satterthwaite's degrees of freedom need. θ holds the variance parameters, in any coordinates."""

    cov: Floats  # of β with θ known, (XᵀV⁻¹X)⁻¹; zero for an aliased column
    slopes: Floats  # its derivative by each entry of θ, along the first axis
    theta_cov: Floats  # the inverse Hessian of the criterion that chose θ; zero for an entry on the boundary


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    """The estimates of one method on one `Model`.

    `coef` and `cov` cover every column of X. A column in `aliased` is a linear function of earlier ones, and its
    entries are NaN. A column in `separated` has no finite estimate: its coefficient is a large number of the right
    sign, so that predictions are right, and its variance is infinite. `sd` and `ranef` have the keys of
    `Model.effects`, and random effects are indexed by code. `sd_se` is NaN for a variance at zero.

    `sd` and `corr` give the whole covariance that a structure implies. Which of them are its free parameters, and which
    only follow from those, is told by `Term.parameters`.
    """

    method: str
    status: Status
    coef: Floats
    cov: Floats
    sd: dict[str, float]
    sd_se: dict[str, float]
    ranef: dict[str, Floats]
    ranef_se: dict[str, Floats]
    loglik: float  # NaN for NUTS, which maximizes nothing
    criterion: str  # which function `loglik` is: "laplace", "restricted laplace", "quadrature 9", ..., or "none"
    dispersion: float | None = None
    dispersion_se: float | None = None
    aliased: tuple[str, ...] = ()
    separated: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()  # whole sentences for the user
    timings: dict[str, float] = field(default_factory=dict)  # seconds by stage
    diagnostics: dict[str, float] = field(default_factory=dict)  # counts of passes; R-hat and the like for NUTS
    draws: Any = None  # ArviZ data, for NUTS
    corr: dict[Pair, float] = field(default_factory=dict)  # of `Term.correlated`; NaN if either SD is zero
    corr_se: dict[Pair, float] = field(default_factory=dict)  # NaN at ±1
    # By level, the covariance of the errors in two of its effects. It goes with `ranef_se`.
    ranef_error_cov: dict[Pair, Floats] = field(default_factory=dict)
    # By label, the parameters of the family and of the structures that have no field of their own.
    extra: dict[str, float] = field(default_factory=dict)
    extra_se: dict[str, float] = field(default_factory=dict)
    covariance_slopes: CovarianceSlopes | None = None  # where tests are t and F
    least_df: float = 0.0  # that such a test is given
    solver: str = "dense"  # or "sparse", or "iterative", whose answer is approximate
    # Of an iterative fit, by the labels of `Fit.confint`, and for "loglik".
    monte_carlo_error: dict[str, float] = field(default_factory=dict)
    joint_cov: JointCovariance | None = None  # None in a fit that an earlier release saved
    # How β's estimate moves with each of `Model.variance_parameters`, if `joint_cov` leaves that out and it is known.
    coef_slopes: Floats | None = None
    # By label, the derivatives by those parameters of each SD and correlation that is not one of them.
    implied_slopes: dict[str, Floats] = field(default_factory=dict)
    # By smooth term, its effective degrees of freedom, and those that its test takes.
    edf: dict[str, float] = field(default_factory=dict)
    reference_df: dict[str, float] = field(default_factory=dict)
    smoothing_error: Floats | None = None  # the part of `cov` that comes from the error in their smoothness

    @property
    def se(self) -> Floats:
        """Standard errors of the coefficients."""
        return np.sqrt(np.diagonal(self.cov))

    @property
    def likelihood(self) -> Criterion | None:
        """`criterion` as a record. None if the method has no likelihood."""
        return None if self.criterion == NO_CRITERION else Criterion.from_text(self.criterion)
