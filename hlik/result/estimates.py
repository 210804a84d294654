"""The estimates of one linear predictor, with the user's labels: the mean's, or a part's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from hlik.arrays import Floats, Mask
from hlik.formula import Design
from hlik.parameters import INTERCEPT, Pair, correlation_name, in_part
from hlik.result.errors import Errors, ModelErrors
from hlik.solution import Solution, Status
from hlik.terms import effect_name


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PredictorEstimates:
    """Its pandas objects are built when first asked for."""

    solution: Solution
    design: Design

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
        return pd.Series({effect: self.solution.sd[effect] for effect in self.effects}, name="sd", dtype=float)

    @cached_property
    def sd_se(self) -> pd.Series:
        """Standard errors of `sd`: NaN for a variance at zero."""
        return pd.Series({effect: self.solution.sd_se[effect] for effect in self.effects}, name="sd_se", dtype=float)

    @cached_property
    def corr(self) -> pd.Series:
        """The correlations that are not held at zero, labelled as `cor(patient, age|patient)`. NaN if an SD is zero."""
        return self._by_pair(self.solution.corr, "corr")

    @cached_property
    def corr_se(self) -> pd.Series:
        """Standard errors of `corr`: NaN at ±1."""
        return self._by_pair(self.solution.corr_se, "corr_se")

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
    def status(self) -> Status:
        """One of "converged", "boundary" (a covariance is singular), "separated" and "not_converged"."""
        return self.solution.status

    @property
    def aliased(self) -> tuple[str, ...]:
        """Columns that were dropped because they are linear functions of earlier ones."""
        return self.solution.aliased

    @property
    def separated(self) -> tuple[str, ...]:
        """Columns whose coefficient has no finite estimate."""
        return self.solution.separated

    @property
    def effects(self) -> dict[str, str]:
        """The grouping factor of each random effect."""
        return {effect: term.factor for term in self.design.random_terms for effect in term.effects}

    @property
    def levels(self) -> dict[str, int]:
        """The number of levels of each grouping factor."""
        return {factor: len(self.solution.ranef[effect]) for effect, factor in self.effects.items()}

    @property
    def errors(self) -> Errors:
        """The kind of standard error that is in use."""
        return ModelErrors(self.solution)

    @cached_property
    def kept(self) -> Mask:
        """Which columns of X have a coefficient: not the aliased ones, nor the intercept of an ordinal model."""
        absent = (*self.aliased, INTERCEPT) if self.design.categories else self.aliased
        return np.array([name not in absent for name in self.design.names], dtype=bool)

    @cached_property
    def free(self) -> Mask:
        """Which of those have no penalty."""
        return self.kept & ~self.design.is_penalized if self.design.smooths else self.kept

    @cached_property
    def regular(self) -> Mask:
        """Which of the `kept` are not separated."""
        return self.kept & ~np.isinf(self.solution.cov.diagonal())

    @cached_property
    def _names(self) -> pd.Index:
        return pd.Index(list(compress(self.design.names, self.kept)), dtype=str)

    def _by_pair(self, values: Mapping[Pair, float], name: str) -> pd.Series:
        effects = self.effects
        own = {correlation_name(*pair): value for pair, value in values.items() if pair[0] in effects}
        return pd.Series(own, name=name, dtype=float)


def part_solution(whole: Solution, part: str, design: Design) -> Solution:
    """A part's share of a solution, in the place of the mean's and under the names of its own `design`."""
    assert whole.joint_cov is not None
    labels = [in_part(part, name) for name in design.names]
    coef, places = np.array([whole.extra[one] for one in labels]), [whole.joint_cov.labels.index(one) for one in labels]
    cov, is_unbounded = whole.joint_cov.matrix[np.ix_(places, places)], np.isinf([whole.extra_se[x] for x in labels])
    cov[is_unbounded] = cov[:, is_unbounded] = 0.0
    cov[is_unbounded, is_unbounded] = np.inf
    effects = {effect: in_part(part, effect) for term in design.random_terms for effect in term.effects}
    pairs = {(a, b): (effects[a], effects[b]) for term in design.random_terms for a, b in term.correlated}
    renamed = dict.fromkeys(("sd", "sd_se", "ranef", "ranef_se"), effects) | dict.fromkeys(("corr", "corr_se"), pairs)
    fields: dict[str, Any] = {
        field: {own: getattr(whole, field)[label] for own, label in names.items()} for field, names in renamed.items()
    }
    return Solution(
        method=whole.method,
        status=whole.status,
        loglik=whole.loglik,
        criterion=whole.criterion,
        coef=coef,
        cov=cov,
        aliased=tuple(compress(design.names, np.isnan(coef))),
        separated=tuple(compress(design.names, is_unbounded)),
        **fields,
    )


def covariance_matrix(effects: Sequence[str], sd: Mapping[str, float], corr: Mapping[Pair, float]) -> Floats:
    """Of effects of one factor, in the model's order. A correlation that is absent or NaN counts as zero."""
    upper = np.nan_to_num([[corr.get((first, second), 0.0) for second in effects] for first in effects])
    scale = np.array([sd[effect] for effect in effects])
    return (upper + upper.T + np.eye(len(effects))) * np.outer(scale, scale)
