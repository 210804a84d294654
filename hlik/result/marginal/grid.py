"""The values that covariates are set to, and the rows of X that average over those not asked about."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any, Self

import numpy as np
import pandas as pd

from hlik.arrays import Floats
from hlik.errors import InputError, did_you_mean, listed
from hlik.formula import Design
from hlik.formula.columns.labels import as_levels, listing, match
from hlik.formula.notation.algebra import columns_of, parse
from hlik.formula.notation.syntax import Scalar
from hlik.result.describe import covariates_of, lacking
from hlik.result.fitted import FittedModel
from hlik.result.inference.delta import Linearized
from hlik.result.prediction.part_rows import PartRows, of_matrix
from hlik.result.summaries import Covariate
from hlik.result.text import label_text, number

Names = str | Iterable[str] | None
Values = dict[str, list[Scalar]]  # by column

MOST_ROWS = 2_000_000  # of a grid


def covariate_names(design: Design, names: Names, argument: str) -> list[str]:
    """The columns. A predictor of one column, such as factor(week), stands for that column."""
    known = design.fixed_covariates
    predictors = [node for node in design.fixed_predictors if len(node.columns) == 1]
    column_of = {node.text: node.columns[0] for node in predictors} | {name: name for name in known}
    for name in (given := as_list(names, argument)):
        if name in design.all_groupings and name not in column_of:
            raise InputError(
                f"{name} is a grouping factor, and no fixed term uses it. For its levels, see ranef or standardized()."
            )
        if name not in column_of:
            hint = did_you_mean(name, known) if known else "It has none."
            raise InputError(f"`{argument}` names {name!r}, which is not a covariate of the fixed terms. {hint}")
    return [column_of[name] for name in given]


def as_list(names: Names, argument: str) -> list[str]:
    given = (
        [] if names is None else list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    )
    if not all(isinstance(name, str) for name in given):
        raise InputError(f"`{argument}` must be the name of a column, or a list of names, not {names!r}.")
    return given


def check_distinct(names: list[str]) -> None:
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{twice[0]} is named twice.")


def given_values(design: Design, covariates: Mapping[str, Covariate], at: Mapping[str, Any] | None) -> Values:
    """`at`, with a list for each column, and with labels as the fit knows them."""
    if not isinstance(at, Mapping | None):
        raise InputError(f"`at` must be a dict of values by column, such as {{'age': 60}}, not {at!r}.")
    found = {}
    for name, value in zip(covariate_names(design, at, "at"), (at or {}).values(), strict=True):
        values = pd.Index(np.ravel(value).tolist() if isinstance(value, np.ndarray) or np.ndim(value) == 0 else value)
        if values.empty or values.hasnans or not values.is_unique:
            raise InputError(f"`at` needs one value for {name}, or several different ones, not {value!r}.")
        if name in covariates and covariates[name].mean is None:
            levels = as_levels(covariates[name].values)
            if (positions := match(as_levels(values), levels)).min() < 0:
                raise InputError(
                    f"{name} has no level {values.tolist()[positions.argmin()]!r}. It has {listing(levels)}."
                )
            values = levels[positions]
        elif name in design.ranges and not (values.dtype.kind in "iuf" and np.isfinite(values).all()):
            raise InputError(f"`at` needs finite numbers for {name}, not {value!r}.")
        found[name] = values.tolist()
    return found


def cells(values: Values, names: list[str]) -> pd.DataFrame:
    """Every combination, with the first name varying fastest."""
    if (count := prod(len(values[name]) for name in names)) > MOST_ROWS:
        raise InputError(f"{listed(names)} have {count:,} combinations, which is too many. Fix some with `at`.")
    rows = [combination[::-1] for combination in product(*(values[name] for name in reversed(names)))]
    return pd.DataFrame(rows, index=range(count), columns=names)


def extrapolation_notes(design: Design, values: Values) -> list[str]:
    notes = []
    for name in (name for name in values if name in design.ranges and name in columns_of(design.fixed_predictors)):
        (low, high), numbers = design.ranges[name], np.array(values[name], dtype=np.float64)
        if numbers.min() < low or numbers.max() > high:
            notes.append(f"The data have {name} from {number(low)} to {number(high)}. Beyond that is extrapolation.")
    return notes


def settings_text(values: Values) -> str:
    return ", ".join(f"{name} = {' or '.join(map(label_text, own))}" for name, own in values.items())


@dataclass(frozen=True, eq=False)
class Grid:
    """The reference grid of emmeans: each level of the factors, and numbers at their means."""

    design: Design
    names: list[str]  # of the variables that are kept apart
    values: Values  # of every covariate

    @classmethod
    def of(cls, fit: FittedModel, names: list[str], at: Mapping[str, Any] | None) -> Self:
        """A number in `names` that has only two values keeps both."""
        check_distinct(names)
        covariates = covariates_of(fit)
        given = given_values(fit.design, covariates, at)
        if unknown := [name for name in fit.design.fixed_covariates if name not in covariates | given]:
            raise lacking(f"the means or levels of {listed(unknown)}", ", or give their values in `at`")
        values: Values = {
            name: own if mean is None or (name in names and len(own) == 2) else [mean]
            for name, (mean, own) in covariates.items()
        }
        return cls(fit.design, names, values | given)

    @property
    def labels(self) -> pd.DataFrame:
        return cells(self.values, self.names)

    @property
    def held(self) -> Values:
        return {name: values for name, values in self.values.items() if name not in self.names and len(values) == 1}

    @property
    def notes(self) -> list[str]:
        notes = [f"Held at {settings_text(self.held)}."] if self.held else []
        if averaged := [name for name in self.values if name not in (*self.names, *self.held)]:
            notes.append(f"Averaged with equal weights over the levels of {listed(averaged)}.")
        return notes + extrapolation_notes(self.design, self.values)

    def matrix(self, shifts: Mapping[str, float] | None = None, predictor: str = "") -> Floats:
        """A term is averaged over its own variables alone, since the whole grid can be vast."""
        design = self.design.predictors[predictor]
        X, by_others = np.ones((len(self.labels), len(design.names))), {}  # type: ignore[var-annotated]
        for term, used in design.term_variables.items():
            by_others.setdefault(self._averaged(used), []).extend(design.terms[term])
        for others, columns in by_others.items():
            X[:, columns] = self._mean(design.fixed_matrix, others, shifts or {})[:, columns]
        return X

    def offset(self, predictor: str = "") -> Floats:
        design = self.design.predictors[predictor]
        return self._mean(design.offset, self._averaged(columns_of(parse(design.formula).offsets)), {})

    def predictors(self, fit: FittedModel) -> tuple[Linearized, dict[str, PartRows]]:
        """η and those of the parts, with the random effects at zero."""
        parts = {name: of_matrix(fit, name, self.matrix(None, name), self.offset(name)) for name in self.design.parts}
        return Linearized.of(fit, self.matrix(), self.offset()), parts

    def _averaged(self, used: Iterable[str]) -> tuple[str, ...]:
        return tuple(sorted(name for name in used if name not in self.names and len(self.values[name]) > 1))

    def _mean(self, function: Any, others: tuple[str, ...], shifts: Mapping[str, float]) -> Floats:
        frame = cells(self.values, [*self.names, *others])
        for name in (name for name in self.values if name not in frame):
            frame[name] = self.values[name][0]
        for name, shift in shifts.items():
            frame[name] += shift
        try:
            found = function(frame)
        except InputError as error:
            raise InputError(f"The model is not defined at some point of the grid. {error}") from None
        return found.reshape(-1, len(self.labels), *found.shape[1:]).mean(axis=0)
