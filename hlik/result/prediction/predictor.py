"""The linear predictor and the mean for new rows."""

import warnings
from collections.abc import Iterable
from itertools import compress

import numpy as np
import pandas as pd

from hlik.arrays import Floats, Mask
from hlik.errors import FitWarning, InputError, did_you_mean
from hlik.formula import as_frame
from hlik.lazy import LazyMatrix
from hlik.result.fitted import FittedModel
from hlik.result.rows import aligned, working_coef
from hlik.result.spans import row_blocks
from hlik.result.text import printable

SCALES = ("response", "link")


def predict(fit: FittedModel, data: pd.DataFrame | None, random: bool | str | Iterable[str], scale: str) -> pd.Series:
    if scale not in SCALES:
        raise InputError(f"Unknown scale {scale!r}. {did_you_mean(str(scale), SCALES)}")
    factors = fit.chosen_factors(random, "random")
    doubts = ["The fit did not converge, so its predictions cannot be trusted."] * (fit.status == "not_converged")
    if data is None and len(factors) == len(fit.levels):
        eta = fit.rows.aligned(fit.rows.eta, "eta")
    elif data is None:
        if fit.source.table is None or fit.source.table_is_foreign:
            raise InputError("A saved fit does not hold its covariates. Pass the data to leave out random effects.")
        eta = _linear_predictor(fit, fit.source.table, factors, [], fit.rows.used)
    else:
        frame = as_frame(data)
        eta = _linear_predictor(fit, frame, factors, doubts, np.ones(len(frame), dtype=bool))
    for sentence in doubts:
        warnings.warn(printable(sentence), FitWarning, stacklevel=3)
    values = eta.to_numpy() if scale == "link" else fit.distribution.mean(eta.to_numpy(), fit.family_values)
    return pd.Series(values, index=eta.index, name="prediction")


def _linear_predictor(
    fit: FittedModel, frame: pd.DataFrame, factors: list[str], doubts: list[str], wanted: Mask
) -> pd.Series:
    """On the `wanted` rows. What the user should know is added to `doubts`."""
    design, part = fit.design, frame if wanted.all() else frame[wanted]
    X = design.fixed_matrix(part)
    eta = X @ working_coef(fit.solution) + design.offset(part)
    eta[inestimable_rows(fit, X, doubts)] = np.nan
    groups = design.group_codes(part, factors)
    for effect, z in design.random_matrix(part, factors).items():
        codes = groups[fit.effects[effect]]
        eta += z * np.where(codes < 0, 0.0, fit.solution.ranef[effect][codes])
    for factor, codes in groups.items():
        if len(codes) and codes.max() < 0:
            doubts.append(
                f"No label of {factor} in these rows is among the fitted ones, such as "
                f"{design.group_levels[factor][:1].tolist()[0]!r}, so its effects are all zero. If these groups are "
                "new, leave the factor out with `random=`."
            )
    return aligned(eta, frame.index, wanted, "eta")


def inestimable_rows(fit: FittedModel, X: Floats | LazyMatrix, doubts: list[str]) -> Mask:
    """The rows whose xᵀβ would change if other columns had been dropped as aliased."""
    if not fit.aliased:
        return np.zeros(len(X), dtype=bool)
    if fit.aliasing is None:
        doubts.append(
            f"The fit dropped {', '.join(fit.aliased)} as aliased, and its file does not say how. A prediction for a "
            "combination of values that the data lacked may be arbitrary. Fit the model again to have that checked."
        )
        return np.zeros(len(X), dtype=bool)
    violated = np.vstack([fit.aliasing.violated(X[rows]) for rows in row_blocks(max(len(X), 1))])
    rows, columns = np.asarray(violated.any(axis=1)), np.asarray(violated.any(axis=0))
    if rows.any():
        doubts.append(
            f"There is no estimate for {rows.sum():,} of the {len(X):,} rows. They have a combination of values, such "
            f"as an empty cell, that needs the aliased {', '.join(compress(fit.aliased, columns))}."
        )
    return rows
