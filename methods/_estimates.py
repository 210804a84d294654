"""What a method returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from hlik import Model, Solution
from methods._intervals import LEVEL, interval_fields

if TYPE_CHECKING:
    from hlik import Fit

ByColumn = ArrayLike | Mapping[str, Any]
FROM_SOLUTION = (
    *("coef", "se", "sd", "sd_se", "ranef", "ranef_se", "corr", "corr_se", "dispersion", "dispersion_se"),
    *("status", "warnings", "diagnostics"),
)


@dataclass(frozen=True, eq=False)
class Estimates:
    """One method's answer for one data set. Every field is optional, and NaN means "not estimated".

    `coef`, `se` and `p_value` have one value for each of `model.names`, or map some of those names to values. `sd`,
    `sd_se`, `sd_p_value`, `ranef` and `ranef_se` map the names in `model.effects` to a number, or to one number for
    each code. `corr` and `corr_se` map pairs of those names. `other` and its companions map names of your own, and
    also give the interval or p-value of "dispersion" or of a correlation such as "cor(g, x|g)".

    Intervals are laid out like their estimates, with a 95% (lower, upper) pair in place of each number, and a limit may
    be infinite. Without one, the Wald interval is scored. Without a p-value, a test rejects if the interval excludes
    zero. `status` is "converged", "boundary", "separated", "not_converged" or "not_estimable".

    `fitted` is the `Fit` behind the estimates, whose names and codes they then have, or the data set's `Model` with
    another family or link.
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
    p_value: ByColumn | None = None
    sd_p_value: Mapping[str, float] | None = None
    corr: Mapping[Any, float] | None = None
    corr_se: Mapping[Any, float] | None = None
    dispersion: float | None = None
    dispersion_se: float | None = None
    other: Mapping[str, float] | None = None
    other_se: Mapping[str, float] | None = None
    other_interval: Mapping[str, ArrayLike] | None = None
    other_p_value: Mapping[str, float] | None = None
    fitted: "Fit | Model | None" = None

    @classmethod
    def of(cls, solution: "Solution | Fit", **more: Any) -> Self:
        """The estimates of `hlik.fit` or `hlik.estimate`, with any `more` fields, such as intervals.

        A `Fit` gives the intervals and p-values of its `coef_table()`, and a `Solution` Satterthwaite's where it has
        them, unless `more` has its own inference for `coef`.
        """
        fit, solution = (None, solution) if isinstance(solution, Solution) else (solution, solution.solution)
        fields = {name: getattr(solution, name) for name in FROM_SOLUTION}
        needs_inference = not more.keys() & {"coef", "se", "coef_interval"}
        if fit is not None:
            fields |= {"coef": fit.coef, "se": fit.se, "warnings": fit.warnings, "fitted": fit}
            fields |= _inference(fit) if needs_inference else {}
        elif solution.covariance_slopes is not None and needs_inference:
            from hlik.satterthwaite import coefficient_intervals, coefficient_p_values

            fields["coef_interval"] = np.column_stack(coefficient_intervals(solution))
            fields["p_value"] = coefficient_p_values(solution)
        for name, extra in (("other", solution.extra), ("other_se", solution.extra_se)):
            if extra:
                more[name] = extra | dict(more.get(name) or {})
        return cls(**fields | more)


def _inference(fit: "Fit") -> dict[str, Any]:
    """A profile also has the intervals of the SDs. Otherwise those are scored as the built-in methods' are."""
    from hlik.result.inference.intervals import plain_limits, shows_profile

    fields = interval_fields(plain_limits(fit, LEVEL), fit.coef.index, fit.all_effects)
    fields = fields if shows_profile(fit, LEVEL) else {"coef_interval": fields["coef_interval"]}
    return fields | {"p_value": fit.pvalues.to_dict()}
