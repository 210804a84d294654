"""The result of `hlik.fit`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from hlik.errors import InputError, did_you_mean
from hlik.result import comparison, prediction, wald
from hlik.result.curve import BAND, RiskCurve, as_curves
from hlik.result.display.summary import Summary
from hlik.result.display.text import printable
from hlik.result.links import ratio_name
from hlik.result.residuals import residuals
from hlik.result.rows import Rows
from hlik.solution import Solution, Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from hlik.formula import Built, Design


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit:
    """A fitted model. Made by `hlik.fit` and `hlik.load`; its pandas objects are built when first asked for."""

    solution: Solution
    design: "Design"
    rows: Rows
    family: str  # "custom (name of the function)" for a log-density
    link: str
    missing: dict[str, int]  # missing values by column; their rows were left out
    notes: tuple[str, ...]  # how the data were read, such as which level is the event
    timings: dict[str, float]  # seconds by stage

    @classmethod
    def of(cls, built: "Built", solution: Solution, design_seconds: float) -> Self:
        model, family = built.model, built.model.family
        return cls(
            solution=solution,
            design=built.design,
            rows=Rows.of(built.index, built.used, model, solution),
            family=family if isinstance(family, str) else f"custom ({getattr(family, '__name__', 'log-density')})",
            link=model.link,
            missing=dict(built.missing),
            notes=tuple(built.notes),
            timings={"design": design_seconds} | solution.timings,
        )

    # Estimates

    @cached_property
    def coef(self) -> pd.Series:
        """The fixed effects, in R's column order and without aliased columns."""
        return pd.Series(self.solution.coef[self._kept], index=self._names, name="coef")

    @cached_property
    def se(self) -> pd.Series:
        """Standard errors of the fixed effects: infinite for a separated column."""
        return pd.Series(self.solution.se[self._kept], index=self._names, name="se")

    @cached_property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix of the fixed effects."""
        return pd.DataFrame(self.solution.cov[np.ix_(self._kept, self._kept)], index=self._names, columns=self._names)

    @cached_property
    def sd(self) -> pd.Series:
        """The standard deviation of each grouping factor's effects."""
        return pd.Series(self.solution.sd, name="sd", dtype=float)

    @cached_property
    def sd_se(self) -> pd.Series:
        """Standard errors of `sd`: NaN for a variance at zero."""
        return pd.Series(self.solution.sd_se, name="sd_se", dtype=float)

    @cached_property
    def ranef(self) -> dict[str, pd.DataFrame]:
        """For each grouping factor, its effects' `estimate` and `se`, indexed by the data's own labels."""
        return {
            factor: pd.DataFrame(
                {"estimate": effects, "se": self.solution.ranef_se[factor]}, index=self.design.group_levels[factor]
            )
            for factor, effects in self.solution.ranef.items()
        }

    @property
    def dispersion(self) -> float | None:
        """The residual SD (gaussian) or the size (nbinom2). None if the family has no such parameter."""
        return self.solution.dispersion

    @property
    def dispersion_se(self) -> float | None:
        return self.solution.dispersion_se

    @cached_property
    def draws(self) -> Any:
        """The posterior draws of a NUTS fit as ArviZ data, with the data's own labels. Otherwise None."""
        if self.solution.draws is None:
            return None
        labels = {f"{factor}_level": levels.to_numpy() for factor, levels in self.design.group_levels.items()}
        return self.solution.draws.assign_coords(labels, groups="posterior")

    # What was fitted, and how it went

    @property
    def formula(self) -> str:
        return self.design.formula

    @property
    def method(self) -> str:
        return self.solution.method

    @property
    def status(self) -> Status:
        """One of "converged", "boundary" (a variance is zero), "separated" and "not_converged"."""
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
    def n(self) -> int:
        """The number of rows that were used."""
        return len(self.rows.y)

    @property
    def levels(self) -> dict[str, int]:
        """The number of levels of each grouping factor."""
        return {factor: len(effects) for factor, effects in self.solution.ranef.items()}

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
        """How many coefficients, variances and dispersions were estimated."""
        return len(self._names) + len(self.solution.sd) + (self.dispersion is not None)

    @property
    def aic(self) -> float:
        return 2 * self.parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        return float(np.log(self.n)) * self.parameters - 2 * self.loglik

    def lr_test(self, other: "Fit") -> wald.ChiSquareTest:
        """The likelihood-ratio test of two nested fits, in either order. Refuses fits that cannot be compared."""
        if not isinstance(other, Fit):
            raise InputError(f"A likelihood-ratio test needs another Fit, not {type(other).__name__}.")
        return comparison.lr_test(self, other)

    # Tables and Wald inference

    def coef_table(self, level: float = 0.95) -> pd.DataFrame:
        """By coefficient: `estimate`, `se`, the Wald interval `lower` and `upper`, `z` and `p_value`."""
        return wald.coef_table(self, level)

    def ratio_table(self, level: float = 0.95) -> pd.DataFrame:
        """By coefficient: the rate, odds or hazard `ratio`, with `lower`, `upper` and `p_value`."""
        ratio_name(self.link)
        return wald.ratio_table(self, level)

    def variance_table(self, level: float = 0.95) -> pd.DataFrame:
        """Each factor's SD and the family's dispersion: `parameter`, `levels`, `estimate`, `se`, `lower`, `upper`."""
        return wald.variance_table(self, level)

    def ranef_table(self, level: float = 0.95) -> pd.DataFrame:
        """Every random effect in one table: `factor`, `level`, `estimate`, `se`, `lower` and `upper`."""
        parts = {factor: effects.rename_axis("level") for factor, effects in self.ranef.items()}
        stacked = [part.reset_index().astype({"level": str}).assign(factor=factor) for factor, part in parts.items()]
        table = pd.concat(stacked, ignore_index=True)
        return wald.with_interval(table[["factor", "level", "estimate", "se"]], level)

    def wald_test(self, *terms: str) -> wald.ChiSquareTest:
        """The joint test that all coefficients of the terms are zero. A variable stands for every term that uses it."""
        return wald.wald_test(self, terms)

    def term_tests(self) -> pd.DataFrame:
        """The Wald test of each term, given all the others: `statistic`, `df` and `p_value`."""
        return wald.term_tests(self)

    # Rows

    @property
    def fitted(self) -> pd.Series:
        """The mean of each row given its random effects, on the input's index: NaN where a row was left out."""
        return self.predict().rename("fitted")

    def residuals(self, kind: str = "deviance") -> pd.Series:
        """Residuals of the kind "deviance", "pearson" or "response", aligned as `fitted` is."""
        return self.rows.aligned(residuals(self.rows, kind, self.family, self.link, self.dispersion), "residual")

    def predict(
        self, data: pd.DataFrame | None = None, *, random: bool | str | Iterable[str] = True, scale: str = "response"
    ) -> pd.Series:
        """The mean (or η, with `scale="link"`) for each row of `data`, or of the fitted data if none is given.

        `random` says whose effects to add: every factor's, none, or those named. A group that the fit has not seen has
        an effect of zero. A row with a missing covariate gives NaN.
        """
        return prediction.predict(self, data, random, scale)

    def risk_curve(
        self,
        variable: str,
        reference: float | None = None,
        grid: ArrayLike | None = None,
        level: float = 0.95,
        *,
        at: Mapping[str, Any] | None = None,
    ) -> RiskCurve:
        """The ratio at each value of a numeric covariate against `reference`, by default its median.

        The default grid spans the data. Where the covariate interacts with others, `at` gives their values; by default
        they are at their median or first level.
        """
        return RiskCurve(self, variable, reference, grid, level, at)

    # Showing and keeping

    def summary(self, level: float = 0.95) -> Summary:
        """The fit on one page: a string that prints as text, and shows as tables in a notebook."""
        return Summary.of(self, level)

    def forest_plot(
        self, names: Sequence[str] | None = None, level: float = 0.95, *, ax: "Axes | None" = None
    ) -> "Figure":
        """The named coefficients (by default all but the intercept) with intervals, as ratios if the link allows."""
        from hlik.result.display.plots import forest_plot

        return forest_plot(self, names, level, ax)

    def caterpillar_plot(self, factor: str, level: float = 0.95, *, ax: "Axes | None" = None) -> "Figure":
        """A grouping factor's effects in rank order, with intervals."""
        from hlik.result.display.plots import caterpillar_plot

        return caterpillar_plot(self, self.checked_factor(factor), level, ax)

    def write_report(
        self,
        path: str | PathLike[str],
        curves: Iterable[RiskCurve] = (),
        *,
        band: tuple[float, float] = BAND,
        level: float = 0.95,
        title: str = "Mixed model report",
    ) -> None:
        """Write one self-contained HTML page: the summary, each curve with its reference range, and the plots."""
        from hlik.result.display.report import write_report

        write_report(self, path, as_curves(curves), band, level, title)

    def write_tables(self, folder: str | PathLike[str], curves: Iterable[RiskCurve] = (), level: float = 0.95) -> None:
        """Write the tidy tables as CSV files that are safe to open in a spreadsheet."""
        from hlik.result.display.spreadsheet import write_tables

        write_tables(self, folder, as_curves(curves), level)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit to one file, for `hlik.load`. It holds the outcomes and the groups' labels, but no draws."""
        from hlik.result.storage import save

        save(self, path)

    def checked_factor(self, name: str) -> str:
        """The name, once it is known to be a grouping factor's."""
        if name not in self.levels:
            raise InputError(f"The model has no grouping factor {name!r}. {did_you_mean(str(name), self.levels)}")
        return name

    def __repr__(self) -> str:
        return printable(f"<Fit {self.formula} | {self.family}, {self.method}, {self.n:,} rows, {self.status}>")

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @cached_property
    def _kept(self) -> NDArray[np.bool_]:
        return np.array([name not in self.aliased for name in self.design.names], dtype=bool)

    @cached_property
    def _names(self) -> pd.Index:
        return pd.Index([name for name in self.design.names if name not in self.aliased], dtype=str)
