"""What a fit remembers of its rows: enough for fitted values and residuals, and never the matrix X."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from hlik.arrays import Floats, Integers, Mask
from hlik.formula import Built
from hlik.model import Model
from hlik.solution import Solution
from hlik.terms import Term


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

    def aligned(self, values: Floats, name: str) -> pd.Series:
        return aligned(values, self.index, self.used, name)


def aligned(values: Floats, index: pd.Index, used: Mask, name: str) -> pd.Series:
    """One value per used row, spread over the input's index with NaN where a row was left out."""
    spread = np.full(len(used), np.nan)
    spread[used] = values
    return pd.Series(spread, index=index, name=name, copy=False)


def linear_predictor(model: Model, solution: Solution) -> Floats:
    eta = model.fixed @ working_coef(solution)
    eta += model.offset
    add_random_effects(eta, model.terms, model.groups, solution.ranef)
    return eta


def add_random_effects(
    eta: Floats, terms: Iterable[Term], groups: Mapping[str, Integers], effects: Mapping[str, Floats]
) -> None:
    """η += Zu."""
    for term in terms:
        for j, effect in enumerate(term.effects):
            shift = effects[effect][groups[term.factor]]
            if term.Z is not None:
                shift *= term.Z[:, j]
            eta += shift


def working_coef(solution: Solution) -> Floats:
    """The coefficients that make η. An aliased column is out of the model, which is a coefficient of zero."""
    return np.where(np.isnan(solution.coef), 0.0, solution.coef) if solution.aliased else solution.coef
