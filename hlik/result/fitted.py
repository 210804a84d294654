"""What a fit holds: the estimates with the user's labels. Tables, tests and plots are functions of it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from hlik.arrays import Floats, Mask
from hlik.errors import InputError, checked_random_name
from hlik.families import Family, saved_family
from hlik.families.means import StoredMean
from hlik.formula import Built, Design
from hlik.parameters import DISPERSION, Kind, Pair, Parameter, correlation_name
from hlik.result.errors import Errors, ModelErrors
from hlik.result.parameters import Estimated, estimate_of, family_values
from hlik.result.rows import FittedRows
from hlik.result.source import Source, used_columns
from hlik.result.spans import Aliasing
from hlik.result.summaries import Summaries
from hlik.solution import Solution, Status
from hlik.support import find_estimator
from hlik.terms import effect_name, variance_parameters


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FittedModel:
    """The stored part of a `Fit`. Its pandas objects are built when first asked for."""

    solution: Solution
    design: Design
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
            rows = replace(rows, means=source.mean(rows.eta, family_values(solution, model.distribution)))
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

    @cached_property
    def coef(self) -> pd.Series:
        """The fixed effects, in R's column order and without aliased columns."""
        return pd.Series(self.solution.coef[self.kept], index=self._names, name="coef")

    @cached_property
    def se(self) -> pd.Series:
        """Standard errors of the fixed effects: infinite for a separated column."""
        return pd.Series(np.sqrt(self.errors.cov.diagonal())[self.kept], index=self._names, name="se")

    @cached_property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix of the fixed effects."""
        return pd.DataFrame(self.errors.cov[np.ix_(self.kept, self.kept)], index=self._names, columns=self._names)

    @cached_property
    def sd(self) -> pd.Series:
        """The standard deviation of each random effect: `patient` for an intercept, `age|patient` for a slope."""
        return pd.Series(self.solution.sd, name="sd", dtype=float)

    @cached_property
    def sd_se(self) -> pd.Series:
        """Standard errors of `sd`: NaN for a variance at zero."""
        return pd.Series(self.solution.sd_se, name="sd_se", dtype=float)

    @cached_property
    def corr(self) -> pd.Series:
        """The correlations that are not held at zero, labelled as `cor(patient, age|patient)`. NaN if an SD is zero."""
        return _by_pair(self.solution.corr, "corr")

    @cached_property
    def corr_se(self) -> pd.Series:
        """Standard errors of `corr`: NaN at ±1."""
        return _by_pair(self.solution.corr_se, "corr_se")

    @cached_property
    def ranef_cov(self) -> dict[str, pd.DataFrame]:
        """For each grouping factor, the covariance matrix of its effects, by column. Separate terms have zeros."""
        matrices = {}
        for factor in self.levels:
            columns = [column for term in self.design.random_terms if term.factor == factor for column in term.columns]
            effects = [effect_name(factor, column) for column in columns]
            matrix = covariance_matrix(effects, self.solution.sd, self.solution.corr)
            matrices[factor] = pd.DataFrame(matrix, index=columns, columns=columns)
        return matrices

    @cached_property
    def ranef(self) -> dict[str, pd.DataFrame]:
        """For each random effect, its `estimate` and `se`, indexed by the data's own labels."""
        solution, labels = self.solution, self.design.group_levels
        return {
            effect: pd.DataFrame({"estimate": solution.ranef[effect], "se": solution.ranef_se[effect]}, labels[factor])
            for effect, factor in self.effects.items()
        }

    @property
    def dispersion(self) -> float | None:
        """Such as the residual SD (gaussian) or the size (nbinom2). None if the family has no such parameter."""
        return self.solution.dispersion

    @property
    def dispersion_se(self) -> float | None:
        return self.solution.dispersion_se

    @property
    def extra(self) -> pd.Series:
        """The parameters that are no SD, correlation or dispersion, such as a log-density's after its first."""
        return pd.Series(self.solution.extra, name="extra", dtype=float)

    @property
    def extra_se(self) -> pd.Series:
        return pd.Series(self.solution.extra_se, name="extra_se", dtype=float)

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
    def status(self) -> Status:
        """One of "converged", "boundary" (a covariance is singular), "separated" and "not_converged"."""
        return self.solution.status

    @property
    def warnings(self) -> tuple[str, ...]:
        """What a reader of the estimates should know, in whole sentences."""
        doubts = self.notes if self.design.event is None else self.notes[1:]  # the note on the event is no doubt
        return doubts + self.solution.warnings

    @property
    def aliased(self) -> tuple[str, ...]:
        """Columns that were dropped because they are linear functions of earlier ones."""
        return self.solution.aliased

    @property
    def separated(self) -> tuple[str, ...]:
        """Columns whose coefficient has no finite estimate."""
        return self.solution.separated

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
    def effects(self) -> dict[str, str]:
        """The grouping factor of each random effect."""
        return {effect: term.factor for term in self.design.random_terms for effect in term.effects}

    @property
    def n(self) -> int:
        """The number of rows that were used."""
        return len(self.rows.y)

    @property
    def levels(self) -> dict[str, int]:
        """The number of levels of each grouping factor."""
        return {factor: len(self.solution.ranef[effect]) for effect, factor in self.effects.items()}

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
        """How many were estimated: the coefficients, and those of the covariance structures and the family."""
        return len(self._names) + len(self.variance_parameters)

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
        stored = None if self.rows.means is None else StoredMean(self.rows.eta, self.rows.means)
        # The names of a log-density's parameters are those that no structure claims.
        claimed = {parameter.label for term in self.design.random_terms for parameter in term.parameters}
        names = [DISPERSION] * (self.dispersion is not None) + [
            one for one in self.solution.extra if one not in claimed
        ]
        return saved_family(self.family, self.link, self.source.mean or stored, tuple(names))

    @cached_property
    def variance_parameters(self) -> tuple[Parameter, ...]:
        """As `Model.variance_parameters`."""
        return variance_parameters(self.design.random_terms, self.distribution)

    @property
    def variance_estimates(self) -> list[Estimated]:
        return [estimate_of(self.solution, parameter) for parameter in self.variance_parameters]

    @property
    def family_values(self) -> Floats:
        """The family's parameters, as its methods take them."""
        return family_values(self.solution, self.distribution)

    @property
    def family_positions(self) -> list[int]:
        """Where those are among `variance_parameters`."""
        return [n for n, parameter in enumerate(self.variance_parameters) if parameter.kind is Kind.FAMILY]

    def checked_factor(self, name: str) -> str:
        """The name, once it is known to be a grouping factor's."""
        return checked_random_name(name, self.levels, "grouping factor")

    def checked_effect(self, name: str) -> str:
        """The name, once it is known to be a random effect's."""
        return checked_random_name(name, self.effects, "random effect")

    def chosen_factors(self, choice: bool | str | Iterable[str], argument: str) -> list[str]:
        """All the grouping factors, none, or those named."""
        if isinstance(choice, bool | np.bool_):
            return list(self.levels) if choice else []
        if not isinstance(choice, Iterable):
            raise InputError(f"`{argument}` must be True, False or the names of grouping factors, not {choice!r}.")
        return [self.checked_factor(name) for name in dict.fromkeys([choice] if isinstance(choice, str) else choice)]

    def __getstate__(self) -> dict[str, Any]:
        state = {part.name: getattr(self, part.name) for part in fields(self)}
        return state | {"source": self.source.portable(self.design)}

    @cached_property
    def kept(self) -> Mask:
        """Which columns of X are not aliased."""
        return np.array([name not in self.aliased for name in self.design.names], dtype=bool)

    @cached_property
    def regular(self) -> Mask:
        """Which are neither aliased nor separated."""
        return self.kept & ~np.isinf(self.solution.cov.diagonal())

    def violated(self, X: Floats) -> Mask:
        """By row and aliased column, whether xᵀβ would change if another column had been dropped in its place."""
        return np.zeros((len(X), len(self.aliased)), dtype=bool) if self.aliasing is None else self.aliasing.violated(X)

    @cached_property
    def _names(self) -> pd.Index:
        return pd.Index([name for name in self.design.names if name not in self.aliased], dtype=str)


def covariance_matrix(effects: Sequence[str], sd: Mapping[str, float], corr: Mapping[Pair, float]) -> Floats:
    """Of effects of one factor, in the model's order. A correlation that is absent or NaN counts as zero."""
    upper = np.nan_to_num([[corr.get((first, second), 0.0) for second in effects] for first in effects])
    scale = np.array([sd[effect] for effect in effects])
    return (upper + upper.T + np.eye(len(effects))) * np.outer(scale, scale)


def _by_pair(values: Mapping[Pair, float], name: str) -> pd.Series:
    return pd.Series({correlation_name(*pair): value for pair, value in values.items()}, name=name, dtype=float)
