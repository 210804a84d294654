"""What a competitor returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from numpy.typing import ArrayLike

from hlik import Solution

ByColumn = ArrayLike | Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Estimates:
    """One method's answer for one data set. Every field is optional, and NaN means "not estimated".

    `coef` and `se` have one value for each of `model.names`, or map some of those names to values. `sd`, `sd_se`,
    `ranef` and `ranef_se` map a grouping factor's name to a number, or to one number for each of its codes.
    `coef_interval` and `sd_interval` are laid out like `coef` and `sd`, with a 95% (lower, upper) pair in place of
    each number; without them, coverage is that of the Wald interval. `status` is "converged", "boundary",
    "separated", "not_converged" or "not_estimable".
    """

    coef: ByColumn | None = None
    se: ByColumn | None = None
    sd: Mapping[str, float] | None = None
    sd_se: Mapping[str, float] | None = None
    ranef: Mapping[str, ArrayLike] | None = None
    ranef_se: Mapping[str, ArrayLike] | None = None
    status: str = "converged"
    coef_interval: ByColumn | None = None
    sd_interval: Mapping[str, ArrayLike] | None = None
    warnings: Sequence[str] = ()
    diagnostics: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, solution: Solution, **more: Any) -> Self:
        """The estimates in one of the engine's solutions, with any `more` fields, such as intervals."""
        names = ("coef", "se", "sd", "sd_se", "ranef", "ranef_se", "status", "warnings", "diagnostics")
        return cls(**{name: getattr(solution, name) for name in names} | more)
