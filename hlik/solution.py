"""What an estimator returns: arrays, without the labels of a table."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from hlik.model import Floats

Status = Literal["converged", "boundary", "separated", "not_converged"]


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    """The estimates of one method on one `Model`.

    `coef` and `cov` cover every column of X. A column in `aliased` is a linear function of earlier ones, and its
    entries are NaN. A column in `separated` has no finite estimate: its coefficient is a large number of the right
    sign, so that predictions are right, and its variance is infinite. The dictionaries follow the order of
    `Model.groups`, and random effects are indexed by code. `sd_se` is NaN for a variance at zero.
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
    # Which function `loglik` is: "laplace", "restricted laplace", "quadrature 9", "restricted quadrature 9", "none".
    criterion: str
    dispersion: float | None = None
    dispersion_se: float | None = None
    aliased: tuple[str, ...] = ()
    separated: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()  # whole sentences for the user
    timings: dict[str, float] = field(default_factory=dict)  # seconds by stage
    diagnostics: dict[str, float] = field(default_factory=dict)  # counts of passes; R-hat and the like for NUTS
    draws: Any = None  # ArviZ data, for NUTS

    @property
    def se(self) -> Floats:
        """Standard errors of the coefficients."""
        return np.sqrt(np.diagonal(self.cov))
