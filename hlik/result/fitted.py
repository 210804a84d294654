"""What a fit holds: the estimates with the user's labels. Tables, tests and plots are functions of it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd

from hlik.arrays import Floats, Mask
from hlik.errors import InputError, checked_random_name
from hlik.families import FAMILIES, Family, find_family, saved_family
from hlik.families.means import StoredMean
from hlik.families.variants import variant
from hlik.formula import Built
from hlik.parameters import DISPERSION, REAL, Kind, Parameter, in_part
from hlik.result.errors import Errors, ModelErrors
from hlik.result.estimates import PredictorEstimates, part_solution
from hlik.result.parameters import Estimated, estimate_of, family_values
from hlik.result.rows import FittedRows
from hlik.result.source import Source, used_columns
from hlik.result.spans import Aliasing
from hlik.result.summaries import Summaries
from hlik.solution import Solution
from hlik.support import find_estimator
from hlik.terms import variance_parameters

STEP = 1e-6  # of a difference in a family's parameter: relative, unless that can have any sign


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FittedModel(PredictorEstimates):
    """What a `Fit` stores. As a predictor, it is the mean's."""

    rows: FittedRows
    family: str  # "custom (name of the function)" for a log-density
    link: str
    missing: dict[str, int]  # missing values by column; their rows were left out
    notes: tuple[str, ...]  # how the data were read, such as which level is the event
    timings: dict[str, float]  # seconds by stage
    source: Source = field(default_factory=Source)
    aliasing: Aliasing | None = None  # None if no column is aliased, and in a file of version 1
    intervals: str = "wald"  # or "profile": those that tables and plots show
    # The profile intervals found so far, by level and label.
    profiles: dict[float, dict[str, tuple[float, float]]] = field(default_factory=dict)
    adjusted: Errors | None = None  # from `with_se`. The solution keeps the estimator's own
    summaries: Summaries | None = None  # of a loaded fit; None in a file before version 5

    @classmethod
    def of(cls, built: Built, solution: Solution, design_seconds: float, source: Source | None = None) -> Self:
        model, family = built.model, built.model.family
        source = source or Source()
        rows = FittedRows.of(built, solution)
        if source.mean is not None:
            parameters = model.distribution.by_row(family_values(solution, model.distribution), rows.parts)
            rows = replace(rows, means=source.mean(rows.eta, parameters))
        return cls(
            solution=solution,
            design=built.design,
            rows=rows,
            family=family if isinstance(family, str) else f"custom ({getattr(family, '__name__', 'log-density')})",
            link=model.link,
            missing=dict(built.missing),
            notes=tuple(built.notes),
            timings={"design": design_seconds} | solution.timings,
            source=source,
            aliasing=Aliasing.of(model, solution.aliased) if solution.aliased else None,
            intervals="profile" if find_estimator(solution.method).is_penalized else "wald",
        )

    # Estimates

    @property
    def dispersion(self) -> float | None:
        """Such as the residual SD (gaussian) or the size (nbinom2). None if the family has no such parameter."""
        return self.solution.dispersion

    @property
    def dispersion_se(self) -> float | None:
        return self.solution.dispersion_se

    @property
    def extra(self) -> pd.Series:
        """The other parameters of the family and of the structures, such as `power` (tweedie) or `df` (student_t)."""
        return pd.Series({one: self.solution.extra[one] for one in self._extra_labels}, name="extra", dtype=float)

    @property
    def extra_se(self) -> pd.Series:
        return pd.Series({one: self.solution.extra_se[one] for one in self._extra_labels}, name="extra_se", dtype=float)

    @property
    def edf(self) -> pd.Series:
        """The effective degrees of freedom of each smooth term, such as `s(age)`. A straight line has 1."""
        return pd.Series(self.solution.edf, name="edf", dtype=float)

    @property
    def thresholds(self) -> pd.DataFrame:
        """The `estimate` and `se` of each θ in link P(y ≤ k) = θₖ − η. It has no rows unless the outcome is ordinal."""
        found = [(one.value, one.se) for one in self.variance_estimates if one.parameter.kind is Kind.THRESHOLD]
        index = pd.Index([f"{low}|{high}" for low, high in pairwise(self.design.categories)], str, name="threshold")
        return pd.DataFrame(found, index, ["estimate", "se"], dtype=float)

    @cached_property
    def draws(self) -> Any:
        """The posterior draws of a NUTS fit as ArviZ data, with the data's own labels. Otherwise None."""
        if self.solution.draws is None:
            return None
        from hlik.estimators.nuts.draws import labelled

        return labelled(self.solution.draws, self.design.group_levels)

    # What was fitted, and how it went

    @property
    def formula(self) -> str:
        return self.design.formula

    @property
    def method(self) -> str:
        return self.solution.method

    @property
    def warnings(self) -> tuple[str, ...]:
        """What a reader of the estimates should know, in whole sentences."""
        doubts = self.notes if self.design.event is None else self.notes[1:]  # the note on the event is no doubt
        return doubts + self.solution.warnings

    @property
    def diagnostics(self) -> dict[str, float]:
        """Counts of the optimizer's work; for NUTS, R-hat, effective sample size and divergences."""
        return self.solution.diagnostics

    @property
    def solver(self) -> str:
        """One of "dense", "sparse" and "iterative". The last gives an approximate answer."""
        return self.solution.solver

    @property
    def monte_carlo_error(self) -> dict[str, float]:
        """Of an iterative fit's estimates, by the labels of `confint`, and of "loglik". Empty for an exact solver."""
        return self.solution.monte_carlo_error

    @property
    def data(self) -> pd.DataFrame | None:
        """The columns that the model uses, as they were when it was fitted. None for a loaded fit."""
        return None if self.source.table is None else used_columns(self.source.table, self.design)

    @property
    def n(self) -> int:
        """The number of rows that were used."""
        return len(self.rows.y)

    # Likelihood

    @property
    def loglik(self) -> float:
        """The log-likelihood that `criterion` names, with every constant. NaN for NUTS."""
        return self.solution.loglik

    @property
    def criterion(self) -> str:
        """Which function `loglik` is, such as "laplace", "restricted laplace" or "quadrature 9"."""
        return self.solution.criterion

    @property
    def parameters(self) -> int:
        """How many were estimated: the coefficients, and those of the covariance structures and the family.

        The penalized coefficients of a smooth term are integrated out, as random effects are. It counts their variance.
        """
        others = len(self.variance_parameters) + len(self.design.smooths)
        return int(self.free.sum()) + others - sum(len(part.aliased) for part in self._parts.values())

    @property
    def aic(self) -> float:
        return 2 * self.parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        return float(np.log(self.n)) * self.parameters - 2 * self.loglik

    # For the functions of a fit

    @property
    def errors(self) -> Errors:
        """The kind of standard error that is in use."""
        return self.adjusted or ModelErrors(self.solution)

    @property
    def distribution(self) -> Family:
        """The family as an object."""
        design = self.design
        if self.family in FAMILIES:
            return variant(find_family(self.family, self.link), design.parts, design.categories, design.cuts)
        rows = self.rows
        stored = None if rows.means is None else StoredMean(rows.eta, rows.means, rows.parts.get(DISPERSION))
        # The names of a log-density's parameters are those that no structure claims.
        claimed = {parameter.label for term in design.all_terms for parameter in term.parameters}
        claimed |= {in_part(part, name) for part, own in design.parts.items() for name in own.names}
        names = [DISPERSION] * (self.dispersion is not None or DISPERSION in design.parts)
        names += [one for one in self.solution.extra if one not in claimed]
        return saved_family(self.family, self.link, self.source.mean or stored, tuple(names))

    @cached_property
    def variance_parameters(self) -> tuple[Parameter, ...]:
        """As `Model.variance_parameters`."""
        names = {part: own.names for part, own in self.design.parts.items()}
        return variance_parameters(self.design.all_terms, self.distribution, names)

    @property
    def variance_components(self) -> list[Estimated]:
        """Those that are neither thresholds nor the coefficients of a part."""
        return [one for one in self.variance_estimates if one.parameter.kind not in (Kind.THRESHOLD, Kind.PART)]

    @property
    def variance_estimates(self) -> list[Estimated]:
        return [estimate_of(self.solution, parameter) for parameter in self.variance_parameters]

    @property
    def family_values(self) -> Floats:
        """The family's parameters, as its methods take them. One that has a predictor is NaN."""
        return family_values(self.solution, self.distribution)

    @property
    def row_parameters(self) -> Floats:
        """The same for the fitted rows, by row if some have a predictor."""
        return self.distribution.by_row(self.family_values, self.rows.parts)

    def family_steps(self) -> Iterator[tuple[int, float, Floats]]:
        """For a difference in each: its place among `variance_parameters`, a step, and `family_values` after that."""
        values, labels = self.family_values, [parameter.label for parameter in self.variance_parameters]
        for n, parameter in enumerate(self.distribution.parameters):
            if parameter.label in labels and (step := STEP * (1.0 if parameter.range == REAL else values[n])):
                yield labels.index(parameter.label), step, values + step * (np.arange(len(values)) == n)

    def predictor(self, name: str) -> PredictorEstimates:
        """That of a part, or the mean's for ""."""
        return self._parts[name] if name else self

    @property
    def all_effects(self) -> dict[str, str]:
        """As `Model.effects`, which has those of every predictor."""
        return {effect: term.factor for term in self.design.all_terms for effect in term.effects}

    @property
    def all_levels(self) -> dict[str, int]:
        """As `Model.levels`."""
        return {factor: len(self.solution.ranef[effect]) for effect, factor in self.all_effects.items()}

    @property
    def random_factors(self) -> list[str]:
        """Those that have effects in some predictor, and not only correlated residuals."""
        return list(dict.fromkeys(term.factor for term in self.design.all_terms if not term.is_residual))

    def checked_factor(self, name: str) -> str:
        """The name, once it is known to be a grouping factor's."""
        return checked_random_name(name, self.levels, "grouping factor")

    def checked_effect(self, name: str) -> str:
        """The name, once it is known to be a random effect's."""
        return checked_random_name(name, self.effects, "random effect")

    def chosen_factors(self, choice: bool | str | Iterable[str], argument: str) -> list[str]:
        """All the grouping factors, none, or those named."""
        if isinstance(choice, bool | np.bool_):
            return self.random_factors if choice else []
        if not isinstance(choice, Iterable):
            raise InputError(f"`{argument}` must be True, False or the names of grouping factors, not {choice!r}.")
        names = dict.fromkeys([choice] if isinstance(choice, str) else choice)
        chosen = [checked_random_name(name, self.all_levels, "grouping factor") for name in names]
        if residual := next((name for name in chosen if name not in self.random_factors), None):
            raise InputError(f"`{argument}` names {residual}, which has correlated residuals and no random effects.")
        return chosen

    def __getstate__(self) -> dict[str, Any]:
        state = {part.name: getattr(self, part.name) for part in fields(self)}
        return state | {"source": self.source.portable(self.design)}

    def violated(self, X: Floats) -> Mask:
        """By row and aliased column, whether xᵀβ would change if another column had been dropped in its place."""
        return np.zeros((len(X), len(self.aliased)), dtype=bool) if self.aliasing is None else self.aliasing.violated(X)

    @cached_property
    def _parts(self) -> dict[str, PredictorEstimates]:
        return {
            name: PredictorEstimates(solution=part_solution(self.solution, name, design), design=design)
            for name, design in self.design.parts.items()
        }

    @property
    def _extra_labels(self) -> list[str]:
        kinds = Kind.STRUCTURE, Kind.FAMILY
        return [one.label for one in self.variance_parameters if one.kind in kinds and one.label != DISPERSION]
