"""What a fit keeps of its covariates when it is saved: enough for marginal means and R², without its rows."""

from typing import NamedTuple

from hlik.formula.notation.syntax import Scalar


class Covariate(NamedTuple):
    """A column of the fixed terms or the offsets, on the fitted rows."""

    mean: float | None  # None if it holds labels
    values: list[Scalar]  # its labels; for a number, the 10th, 50th and 90th percentiles, or its only two values


class Moments(NamedTuple):
    fixed_variance: float  # of Xβ over the rows
    of_designs: dict[str, list[list[float]]]  # by factor, the mean of zzᵀ over the rows


class Summaries(NamedTuple):
    covariates: dict[str, Covariate]
    moments: Moments
