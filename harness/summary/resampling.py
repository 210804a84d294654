"""The user's own measures, with Monte Carlo errors from a bootstrap over the replicates."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from harness.own_measures import OwnMeasure
from harness.summary.hypothesis import Hypothesis
from harness.summary.intervals import scored
from harness.summary.rejection import CELL
from hlik.arrays import Floats
from hlik.errors import InputError

RESAMPLES = 200  # the error is then itself good to 1/√(2 × 200) = 5%


def own_rows(estimates: pd.DataFrame, measures: Sequence[OwnMeasure], hypothesis: Hypothesis) -> pd.DataFrame:
    """Rows of `summary.csv`. The resamples depend only on the number of fits, so equal fits give equal bytes."""
    rows = []
    for cell, fits in scored(estimates, hypothesis).groupby(CELL, observed=True):
        for own in measures:
            given = fits[list(own.arguments)].dropna()
            if n := len(given):
                arrays = {name: given[name].to_numpy(dtype=float) for name in own.arguments}
                rng = np.random.default_rng(n)
                value = _evaluate(own, arrays, np.arange(n), cell)
                again = np.array([_evaluate(own, arrays, rng.integers(n, size=n), cell) for _ in range(RESAMPLES)])
                mcse = again.std(ddof=1) if n > 1 and np.isfinite(again).all() else np.nan
                rows.append((*cell, own.name, value, mcse, n))
    return pd.DataFrame(rows, columns=[*CELL, "measure", "value", "mcse", "n"]).dropna(subset="value")


def _evaluate(own: OwnMeasure, arrays: Mapping[str, Floats], chosen: np.ndarray, cell: tuple[str, ...]) -> float:
    scenario, method, _, parameter = cell
    try:
        with np.errstate(all="ignore"):
            value = own.function(**{name: array[chosen] for name, array in arrays.items()})
        if np.ndim(value) != 0:
            raise TypeError(f"it must return one number, but returned shape {np.shape(value)}")
        return float(value)
    except Exception as error:
        raise InputError(
            f"The measure {own.name!r} failed for {parameter} of {method} in {scenario}: {type(error).__name__}: "
            f"{error}. The fits are stored, so mend the measure and run again."
        ) from error
