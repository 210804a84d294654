"""The linear predictor and the mean for new rows."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hlik.errors import InputError, did_you_mean
from hlik.formula import as_frame
from hlik.result.links import inverse_link
from hlik.result.rows import working_coef

if TYPE_CHECKING:
    from hlik.result.fit import Fit

SCALES = ("response", "link")


def predict(fit: "Fit", data: pd.DataFrame | None, random: bool | str | Iterable[str], scale: str) -> pd.Series:
    if scale not in SCALES:
        raise InputError(f"Unknown scale {scale!r}. {did_you_mean(str(scale), SCALES)}")
    factors = _chosen_factors(fit, random)
    link = fit.link if scale == "response" else "identity"
    if data is None:
        if len(factors) < len(fit.levels):
            raise InputError("A fit does not keep its covariates. Pass the data to predict without random effects.")
        return fit.rows.aligned(inverse_link(link, fit.rows.eta), "prediction")
    data = as_frame(data)
    eta = fit.design.fixed_matrix(data) @ working_coef(fit.solution) + fit.design.offset(data)
    for factor, codes in fit.design.group_codes(data, factors).items():
        eta += np.where(codes < 0, 0.0, fit.solution.ranef[factor][codes])
    return pd.Series(inverse_link(link, eta), index=data.index, name="prediction", copy=False)


def _chosen_factors(fit: "Fit", random: bool | str | Iterable[str]) -> list[str]:
    if isinstance(random, bool | np.bool_):
        return list(fit.levels) if random else []
    if not isinstance(random, Iterable):
        raise InputError(f"`random` must be True, False or the names of grouping factors, not {random!r}.")
    return [fit.checked_factor(name) for name in dict.fromkeys([random] if isinstance(random, str) else random)]
