"""What a fit remembers of its rows: enough for fitted values and residuals, and never the matrix X."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hlik.model import Floats, Model
from hlik.solution import Solution


@dataclass(frozen=True, eq=False)
class Rows:
    """`index` and `used` cover every row of the input. The other arrays cover the rows that were used."""

    index: pd.Index
    used: NDArray[np.bool_]
    y: Floats
    trials: Floats | None  # None when every row is one trial
    eta: Floats  # with the offset and the random effects

    @classmethod
    def of(cls, index: pd.Index, used: NDArray[np.bool_], model: Model, solution: Solution) -> Self:
        eta = model.X @ working_coef(solution)
        eta += model.offset
        for factor, codes in model.groups.items():
            eta += solution.ranef[factor][codes]
        # Copies, since the model's arrays may be views that keep the user's whole table alive and change with it.
        trials = model.trials.copy() if model.family == "binomial" and (model.trials != 1).any() else None
        return cls(index, used, model.y.copy(), trials, eta)

    def aligned(self, values: Floats, name: str) -> pd.Series:
        """One value per used row, spread over the input's index with NaN where a row was left out."""
        spread = np.full(len(self.used), np.nan)
        spread[self.used] = values
        return pd.Series(spread, index=self.index, name=name, copy=False)


def working_coef(solution: Solution) -> Floats:
    """The coefficients that make η. An aliased column is out of the model, which is a coefficient of zero."""
    return np.where(np.isnan(solution.coef), 0.0, solution.coef) if solution.aliased else solution.coef
