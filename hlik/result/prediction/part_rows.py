"""The predictors of a fit's parts on some rows, with all that their errors and their random effects need."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from hlik.arrays import Floats, Integers
from hlik.parameters import in_part
from hlik.result import effect_rows
from hlik.result.fitted import FittedModel
from hlik.result.rows import part_coef


class PartRows(NamedTuple):
    """By row. Slopes are by `Fit.variance_parameters`, which hold the parts' coefficients."""

    values: Floats
    by_variances: Floats
    error: Floats | float = 0.0  # the variance of the error in its random effects
    variance: Floats | float = 0.0  # of the effects that are to be integrated out
    slopes: Floats | float = 0.0  # of that variance

    def at_zero_effects(self) -> "PartRows":
        """With nothing integrated out. The unknown effects are then an error."""
        return PartRows(self.values, self.by_variances, self.error + self.variance)


Parts = Mapping[str, PartRows]


def of_matrix(fit: FittedModel, part: str, X: Floats, offset: Floats) -> PartRows:
    """With its random effects at zero."""
    names, labels = fit.design.parts[part].names, [parameter.label for parameter in fit.variance_parameters]
    by_variances = np.zeros((len(X), len(labels)))
    by_variances[:, [labels.index(in_part(part, name)) for name in names]] = X
    return PartRows(X @ part_coef(fit.solution, part, names) + offset, by_variances)


def of_table(
    fit: FittedModel, frame: pd.DataFrame, factors: Collection[str], codes: Mapping[str, Integers]
) -> dict[str, PartRows]:
    return {part: of_part(fit, part, frame, factors, codes) for part in fit.design.parts}


def of_part(
    fit: FittedModel, part: str, frame: pd.DataFrame, factors: Collection[str], codes: Mapping[str, Integers]
) -> PartRows:
    """With the effects of `factors`: the estimates in the levels that have `codes`, and a variance in new ones."""
    design = fit.design.parts[part]
    fixed = of_matrix(fit, part, design.fixed_matrix(frame), design.offset(frame))
    random = effect_rows.of_table(fit, frame, factors, codes, part)
    variance, slopes = effect_rows.prior_variance(fit, effect_rows.new_designs(random), len(frame), part)
    return fixed._replace(
        values=fixed.values + effect_rows.estimated_shift(fit, random, part),
        error=effect_rows.shift_variance(fit, random, part),
        variance=variance,
        slopes=slopes,
    )
