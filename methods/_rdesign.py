"""Holds what R makes of a formula against the model, so that a coefficient is never scored against another's truth."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import update_wrapper
from itertools import permutations
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.random import Generator

from hlik import Model
from hlik.parameters import correlation_name
from hlik.terms import effect_name
from methods._estimates import Estimates
from methods._rsession import RError, RSession

if TYPE_CHECKING:
    import pandas as pd

BY_NAME = (
    *("coef", "se", "p_value", "coef_interval", "sd", "sd_se", "sd_p_value", "sd_interval"),
    *("ranef", "ranef_se", "corr", "corr_se", "other_interval", "other_p_value"),
)
TOLERANCE = 1e-7  # relative to the sum of a column's absolute values
MOST_NAMED = 3


class CheckedAgainstModel:
    """A method in R whose answer has the model's names, and a warning if R's columns are not the model's.

    R's names for the same column depend on its version: those of `C(f, base = 2)` end in a position, or in a label.
    """

    def __init__(self, fit: Callable[..., Estimates], session: Callable[[], RSession], function: str) -> None:
        update_wrapper(self, fit)
        self.fit = fit
        self.session = session
        self.function = function

    def __call__(
        self, model: Model, rng: Generator, /, *, table: "pd.DataFrame", formula: str, **settings: Any
    ) -> Estimates:
        answer = self.fit(model, rng, table=table, formula=formula, **settings)
        probe = np.random.default_rng(0).uniform(-1, 1, len(model.y))
        try:
            theirs = self.session().design(self.function, formula, table, probe)
        except RError:  # R cannot evaluate the formula, so the function did not fit it as it stands
            return answer
        if theirs is None or theirs.numbers is None:
            return answer
        if len(theirs.numbers) != len(model.names):
            return _warned(answer, f"R makes {len(theirs.numbers)} columns of the formula, not {len(model.names)}")
        same = np.abs(theirs.numbers - probe @ model.X) <= TOLERANCE * np.abs(model.X).sum(axis=0)
        pairs = zip(theirs.texts, model.names, same, strict=True)
        answer = _renamed(answer, {r_name: name for r_name, name, is_same in pairs if is_same}, model)
        if others := [name for name, is_same in zip(model.names, same, strict=True) if not is_same]:
            more = f" and {len(others) - MOST_NAMED} more" * (len(others) > MOST_NAMED)
            return _warned(answer, f"R's columns differ from the model's in {', '.join(others[:MOST_NAMED])}{more}")
        return answer


def _warned(answer: Estimates, difference: str) -> Estimates:
    warning = f"{difference}, so the true values may not be those of R's coefficients."
    return replace(answer, warnings=[warning, *answer.warnings])


def _renamed(answer: Estimates, columns: Mapping[str, str], model: Model) -> Estimates:
    """`columns` maps R's names of columns to ours. Random slopes and their correlations are named after them."""
    if all(r_name == name for r_name, name in columns.items()):
        return answer
    effects = {
        effect_name(factor, r_name): effect_name(factor, name)
        for factor in model.groups
        for r_name, name in columns.items()
        if effect_name(factor, name) in model.effects
    }
    pairs = {correlation_name(a, b): correlation_name(effects[a], effects[b]) for a, b in permutations(effects, 2)}
    names = {**columns, **effects, **pairs}
    given = {field: value for field in BY_NAME if isinstance(value := getattr(answer, field), Mapping)}
    renamed: dict[str, Any] = {
        field: {names.get(key, key): item for key, item in value.items()} for field, value in given.items()
    }
    return replace(answer, **renamed)
