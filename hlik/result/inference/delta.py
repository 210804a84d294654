"""The delta method, on which every mean, contrast, curve and prediction rests.

Estimates come with their Jacobian by the coefficients and by `Fit.variance_parameters`. The fit's `errors` give the
coefficients' covariance and the degrees of freedom, and its joint covariance gives the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Self

import numpy as np

from hlik.arrays import Floats, Mask
from hlik.errors import InputError
from hlik.result.errors import MODEL
from hlik.result.fitted import FittedModel
from hlik.result.rows import working_coef
from hlik.satterthwaite import t_quantile
from hlik.terms import INTERCEPT


@dataclass(frozen=True, kw_only=True, eq=False)
class Linearized:
    """Every array has a row for each estimate."""

    fit: FittedModel
    values: Floats  # with each aliased coefficient at zero
    by_coef: Floats
    by_variances: Floats
    aliased: Mask  # by aliased column: whether the value would change if another column had been dropped in its place
    rows: Floats | None = None  # if the estimates are linear in β: multiples of `by_coef` that are the size of X's rows
    # The variance of a further error that is independent of the parameters', as a random effect's is; and its slopes.
    own_variance: Floats | float = 0.0
    own_slopes: Floats | float = 0.0

    @classmethod
    def of(cls, fit: FittedModel, rows: Floats, offset: Floats | float = 0.0) -> Self:
        """rows·β + offset"""
        return cls(
            fit=fit,
            values=rows @ working_coef(fit.solution) + offset,
            by_coef=rows,
            by_variances=np.zeros((len(rows), len(fit.variance_parameters))),
            aliased=fit.violated(rows),
            rows=rows,
        )

    @classmethod
    def stacked(cls, pieces: Sequence[Self]) -> Self:
        """One after another. They have no `own_variance`."""
        fields = ("values", "by_coef", "by_variances", "aliased")
        return cls(fit=pieces[0].fit, **{f: np.concatenate([getattr(one, f) for one in pieces]) for f in fields})

    def combined(self, weights: Floats) -> Self:
        """Linear combinations, one for each row of `weights`. Some have an estimate though their parts have none."""
        assert not np.any(self.own_variance), "the covariances of those errors are not known"
        sizes = np.abs(weights)
        rows = None if self.rows is None else weights @ self.rows / sizes.max(axis=1, keepdims=True)

        def combine(parts: Floats) -> Floats:
            """What is only rounding becomes zero, and a part without weight does not pass on its NaN."""
            unknown = ~np.isfinite(parts)
            parts = np.where(unknown, 0.0, parts)
            sums = weights @ parts
            return np.where(sizes @ unknown > 0, np.nan, sums * (np.abs(sums) > 1e-14 * (sizes @ np.abs(parts))))

        return replace(
            self,
            values=combine(self.values),
            by_coef=combine(self.by_coef),
            by_variances=combine(self.by_variances),
            aliased=sizes @ self.aliased > 0 if rows is None else self.fit.violated(rows),
            rows=rows,
            own_variance=0.0,
            own_slopes=0.0,
        )

    def mapped(self, values: Floats, slopes: Floats) -> Self:
        """A function of each estimate, from its values and derivatives."""
        column = slopes[:, None]
        with np.errstate(invalid="ignore", over="ignore"):
            return replace(
                self,
                values=values,
                by_coef=self.by_coef * column,
                by_variances=self.by_variances * column,
                rows=None,
                own_variance=self.own_variance * slopes**2,
                own_slopes=self.own_slopes * column**2 if np.ndim(self.own_slopes) else self.own_slopes,
            )

    @cached_property
    def separated(self) -> Mask:
        """By separated column, whether the value rests on it."""
        return np.abs(self.by_coef[:, np.isinf(self.fit.solution.cov.diagonal())]) > 0

    @cached_property
    def is_known(self) -> Mask:
        return ~(self.aliased.any(axis=1) | self.separated.any(axis=1) | np.isnan(self.values))

    @property
    def estimates(self) -> Floats:
        """NaN where the data hold none."""
        return np.where(self.is_known, self.values, np.nan)

    @property
    def reasons(self) -> list[str]:
        """Why there is no estimate, or else empty."""
        return list(map(self._reason, self.aliased, self.separated, self.values))

    @cached_property
    def se(self) -> Floats:
        """Infinite where a value rests on a separated column."""
        se = np.sqrt(self._sampling_variance + self.own_variance)
        return np.where(self.is_known, se, np.where(self.separated.any(axis=1), np.inf, np.nan))

    @cached_property
    def df(self) -> Floats:
        """That of the coefficients' part. With `own_variance`, Satterthwaite's for the sum of the two variances."""
        errors = self.fit.errors
        df = errors.df(self._regular_by_coef)
        if errors.has_df and np.any(self.own_variance):
            with np.errstate(divide="ignore", invalid="ignore"):
                # The two estimates move together, so their SDs add.
                spread = np.nan_to_num(self._sampling_variance * np.sqrt(2 / df))
                if np.any(self.own_slopes):
                    spread += np.sqrt(_quadratic(np.asarray(self.own_slopes), variance_errors(self.fit)[1]))
                df = np.maximum(2 * (self.se**2 / spread) ** 2, np.fmin(df, 1.0))
        return np.where(self.is_known, df, np.nan)

    def limits(self, level: float) -> tuple[Floats, Floats]:
        return self.within(t_quantile(self.df, level))

    def within(self, multiples: Floats) -> tuple[Floats, Floats]:
        """So many standard errors either side."""
        centre, margin = np.where(np.isinf(self.se), 0.0, self.values), multiples * self.se
        return centre - margin, centre + margin

    @property
    def t(self) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.estimates / self.se

    @cached_property
    def _regular_by_coef(self) -> Floats:
        return np.where(np.isfinite(self.by_coef) & self.fit.regular, self.by_coef, 0.0)

    @cached_property
    def _sampling_variance(self) -> Floats:
        fit, by_coef = self.fit, self._regular_by_coef
        variance = _quadratic(by_coef, np.where(np.outer(fit.regular, fit.regular), fit.errors.cov, 0.0))
        by_variances = np.nan_to_num(self.by_variances)
        if by_variances.any():
            mixed, of_variances = variance_errors(fit)
            if fit.solution.coef_slopes is not None:  # β's estimate follows θ's, which often undoes θ's direct effect
                by_variances += by_coef @ fit.solution.coef_slopes * by_variances.any(axis=1, keepdims=True)
            variance += 2 * (by_coef @ mixed * by_variances).sum(axis=1) + _quadratic(by_variances, of_variances)
        return np.maximum(variance, 0.0)

    def _reason(self, aliased: Mask, separated: Mask, value: float) -> str:
        if aliased.any():
            names = ", ".join(compress(self.fit.aliased, aliased))
            return f"it needs the aliased {names}: the data lack a combination of values, such as an empty cell"
        if separated.any():
            advice = ". If the reference level has no events, choose another" * (INTERCEPT in self.fit.separated)
            return f"it rests on the separated {', '.join(compress(self.fit.separated, separated))}{advice}"
        return "it is not defined for these values" if np.isnan(value) else ""


def variance_errors(fit: FittedModel) -> tuple[Floats, Floats]:
    """The variance parameters' covariance with the coefficients, and their own. One on a bound counts as known."""
    if fit.solution.joint_cov is None:
        raise InputError(
            "This fit was saved by an earlier release, and lacks the joint covariance of its coefficients and "
            "variances. Fit it again, as with fit.update(data=...)."
        )
    count = len(fit.design.names)
    matrix = np.nan_to_num(fit.solution.joint_cov.matrix[:, count:], nan=0.0)
    takes_them_as_known = fit.errors.kind != MODEL and fit.distribution.is_linear
    return matrix[:count] * (not takes_them_as_known), matrix[count:]


def _quadratic(rows: Floats, matrix: Floats) -> Floats:
    return (rows @ matrix * rows).sum(axis=1)
