"""What a fit remembers of its rows: enough for fitted values and residuals, and never the matrix X."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd

from hlik.arrays import Floats, Mask
from hlik.formula import Built
from hlik.model import Model
from hlik.parameters import DISPERSION, in_part
from hlik.solution import Solution


@dataclass(frozen=True, eq=False)
class FittedRows:
    """`index` and `used` cover every row of the input. The other arrays cover the rows that were used."""

    index: pd.Index
    used: Mask
    y: Floats
    trials: Floats | None  # None when every row is one trial
    eta: Floats  # with the offset and the random effects
    weights: Floats | None = None  # as in `Model`
    given_weights: Floats | None = None  # the user's, which are the trials if the outcome is a proportion
    means: Floats | None = None  # by the user's function `mean`, which a saved fit does not keep
    times: Floats | None = None  # as in `Model`
    parts: dict[str, Floats] = field(default_factory=dict)  # their predictors, as `eta` is the mean's

    @classmethod
    def of(cls, built: Built, solution: Solution) -> Self:
        model = built.model
        eta = linear_predictor(model, solution)
        # Copies, since the model's arrays may be views of arrays that the user goes on to change.
        trials = model.trials.copy() if model.distribution.takes_trials and (model.trials != 1).any() else None
        given = None if built.weights is None else built.weights.copy()
        return cls(
            index=built.index,
            used=built.used,
            y=model.y.copy(),
            trials=trials,
            eta=eta,
            weights=None if model.weights is None else given,
            given_weights=given,
            times=None if model.times is None else model.times.copy(),
            parts=part_predictors(model, solution),
        )

    @property
    def proportions(self) -> bool:
        """Whether the outcome was given as proportions, with the trials as weights."""
        if self.trials is None or self.given_weights is None or self.weights is not None:
            return False
        return np.array_equal(np.rint(self.given_weights), self.trials)

    @property
    def outcomes(self) -> list[Floats]:
        """The outcome, the trials and the weights of each row."""
        ones = np.broadcast_to(1.0, len(self.y))
        return [ones if values is None else values for values in (self.y, self.trials, self.weights)]

    @property
    def exposure(self) -> Floats:
        """As in `Model`."""
        return self.outcomes[1] if self.times is None else self.times

    @property
    def observed(self) -> list[Floats]:
        """The times, if there are any, and then the `outcomes`."""
        return self.outcomes if self.times is None else [*self.times.T, *self.outcomes]

    def aligned(self, values: Floats, name: str) -> pd.Series:
        return aligned(values, self.index, self.used, name)


def aligned(values: Floats, index: pd.Index, used: Mask, name: str) -> pd.Series:
    """One value per used row, spread over the input's index with NaN where a row was left out."""
    spread = np.full(len(used), np.nan)
    spread[used] = values
    return pd.Series(spread, index=index, name=name, copy=False)


def linear_predictor(model: Model, solution: Solution) -> Floats:
    return model.linear_predictor(working_coef(solution), solution.ranef)


def part_predictors(model: Model, solution: Solution) -> dict[str, Floats]:
    """With a covariance of the residuals, the log of each row's SD stands for the predictor of the dispersion."""
    if (term := model.residual_term) and term.Z is not None:
        with np.errstate(divide="ignore"):
            return {DISPERSION: np.log(term.Z @ [solution.sd[effect] for effect in term.effects])}
    return {
        name: model.linear_predictor(part_coef(solution, name, part.names), solution.ranef, name)
        for name, part in model.parts.items()
    }


def part_coef(solution: Solution, part: str, names: Iterable[str]) -> Floats:
    """As `working_coef`."""
    return np.nan_to_num([solution.extra[in_part(part, name)] for name in names])


def working_coef(solution: Solution) -> Floats:
    """The coefficients that make η. An aliased column is out of the model, which is a coefficient of zero."""
    return np.where(np.isnan(solution.coef), 0.0, solution.coef) if solution.aliased else solution.coef
