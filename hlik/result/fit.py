"""The result of `hlik.fit`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hlik.errors import InputError, check_choice
from hlik.families.builtin.ordinal import Ordinal
from hlik.result import storage
from hlik.result.analysis import AnalysedModel
from hlik.result.comparison import likelihood_ratio
from hlik.result.display.layout import Shown, as_results
from hlik.result.display.summary import Summary
from hlik.result.inference import intervals, tables, wald
from hlik.result.inference.significance import ChiSquareTest
from hlik.result.prediction import predictor
from hlik.result.prediction.curve import BAND, RiskCurve, as_curves
from hlik.result.prediction.residuals import residuals
from hlik.result.rebuild import rebuild, with_table
from hlik.result.resampling import simulation
from hlik.result.resampling.bootstrap import Bootstrap, bootstrap
from hlik.result.resampling.replicates import Resampling, Seed, generator
from hlik.result.resampling.residual_check import ResidualCheck, check_residuals
from hlik.result.text import printable, warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

REPLICATES = 999  # so that 2.5% of one more is a whole number


class Fit(AnalysedModel):
    """A fitted model, made by `hlik.fit` or `hlik.load`.

    A loaded fit does not hold its covariates. Whatever needs them takes `data`, the table that was fitted, and checks
    it. Whatever refits simulated data does so `replicates` times, from `seed`, in `jobs` processes (by default, on all
    cores if that pays), and shows `progress` (by default, on a terminal or in a notebook).
    """

    # Tables

    def coef_table(self, level: float = 0.95) -> pd.DataFrame:
        """By coefficient: `estimate`, `se`, the interval `lower` and `upper`, `z` and `p_value`.

        A fit by `hl11` or `pagh`, and a Gaussian fit, also has Satterthwaite's `df`. Its `z` is then a t statistic.
        """
        return tables.coef_table(self, level)

    def ratio_table(self, level: float = 0.95) -> pd.DataFrame:
        """By coefficient: the rate, odds or hazard `ratio`, with `lower`, `upper` and `p_value`."""
        return tables.ratio_table(self, level)

    def variance_table(self, level: float = 0.95) -> pd.DataFrame:
        """Each SD, correlation and dispersion: `parameter`, `levels`, `estimate`, `se`, `lower` and `upper`."""
        return tables.variance_table(self, level)

    def smooth_table(self) -> pd.DataFrame:
        """By smooth term: its `edf`, and the test that the curve is flat, with the columns of `term_tests`."""
        return wald.smooth_table(self)

    def ranef_table(self, level: float = 0.95) -> pd.DataFrame:
        """Every random effect: `factor` (the effect's name), `level`, `estimate`, `se`, `lower` and `upper`."""
        return tables.ranef_table(self, level)

    def tidy(self, level: float = 0.95, *, exponentiate: bool = False) -> pd.DataFrame:
        """Every parameter, by its `effect` ("fixed", "random", "family", "threshold" or a part), `group` and `term`.

        The numbers are `estimate`, `se`, `statistic`, `df`, `p_value`, `lower` and `upper`. With `exponentiate`, the
        coefficients are ratios.
        """
        return tables.tidy_table(self, level, exponentiate)

    # The names of statsmodels

    @property
    def params(self) -> pd.Series:
        return self.coef

    @property
    def bse(self) -> pd.Series:
        return self.se

    @property
    def pvalues(self) -> pd.Series:
        return tables.t_tests(self)[1].rename("p_value")

    @property
    def nobs(self) -> int:
        return self.n

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The limits of `coef_table`, in the columns 0 and 1."""
        if not (isinstance(alpha, Real) and 0 < alpha < 0.5):
            raise InputError(f"alpha is 1 less the level, such as 0.05, and must be below 0.5, not {alpha!r}.")
        return self.coef_table(round(1 - alpha, 15))[["lower", "upper"]].set_axis([0, 1], axis=1).rename_axis(None)

    # Intervals

    def confint(
        self,
        method: str = "profile",
        level: float = 0.95,
        *,
        names: str | Iterable[str] | None = None,
        data: pd.DataFrame | None = None,
        replicates: int = REPLICATES,
        seed: Seed = None,
        jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The limits `lower` and `upper` by the method "profile", "wald" or "bootstrap".

        The rows are `names`, or else all: the coefficients, `sd(effect)`, `cor(effect, effect)` and `dispersion`.
        """
        check_choice("method of intervals", method, ("profile", "wald", "bootstrap"))
        intervals.normal_quantile(level)
        labels = intervals.chosen_labels(self, names)
        if method == "wald":
            return intervals.limits_table(intervals.wald_limits(self, level), labels)
        if self.adjusted:
            sentence = f"A {method} interval does not use the {self.adjusted.kind} errors. Those of confint('wald') do."
            warn([sentence], stacklevel=2)
        if method == "profile":
            return intervals.limits_table(intervals.profile_limits(self, level, labels, data), labels)
        refits = self.bootstrap(replicates, data=data, seed=seed, jobs=jobs, progress=progress)
        if refits.failures or len(refits.notes) > 1:
            warn([" ".join(refits.notes)], stacklevel=2)
        return refits.confint(level).loc[labels]

    def with_intervals(self, method: str, *, data: pd.DataFrame | None = None) -> Self:
        """The same fit, whose tables, summary, forest plot and report show "profile" or "wald" intervals."""
        check_choice("method of intervals", method, intervals.TABLE_METHODS)
        if method == "profile":
            intervals.check_refittable(self, "profile")
            if self.adjusted:
                raise InputError(f"A profile cannot use the {self.adjusted.kind} errors. Call with_se('model') first.")
        if self.source.table is None and data is not None:
            return replace(with_table(self, data), intervals=method)
        if data is not None or (
            method == "profile" and self.source.table is None and not intervals.profiled_levels(self)
        ):
            rebuild(self, data)
        return replace(self, intervals=method)

    # Tests

    def wald_test(self, *terms: str) -> ChiSquareTest:
        """The joint test that all coefficients of the terms are zero. A variable stands for every term that uses it."""
        return wald.wald_test(self, terms)

    def term_tests(self, type: int | None = None) -> pd.DataFrame:
        """The Wald test of each term: `statistic`, `df` and `p_value`.

        Without a `type`, it is that the term's own coefficients are zero, so a term inside an interaction is tested
        where the other variables' columns are zero. Types 2 and 3 do not depend on the factors' coding. Type 3 averages
        over the other factors' levels, and type 2 takes the interactions that contain the term to be absent.

        Where `coef_table` has `df`, the p-value is that of `F`, with `df_denominator`. A term with a separated column
        has none.
        """
        table = wald.term_tests(self, type)
        if type is not None:
            warn((f"{term}: {note}" for term, note in table.attrs["notes"].items()), stacklevel=2)
        return table

    def lr_test(
        self,
        other: "Fit",
        method: str = "chisq",
        *,
        data: pd.DataFrame | None = None,
        replicates: int = REPLICATES,
        seed: Seed = None,
        jobs: int | None = None,
        progress: bool | None = None,
    ) -> ChiSquareTest:
        """The likelihood-ratio test of two nested fits, in either order. Refuses fits that cannot be compared.

        The p-value is from the "chisq" approximation, or from a "bootstrap" that simulates from the smaller fit.
        """
        if not isinstance(other, Fit):
            raise InputError(f"A likelihood-ratio test needs another Fit, not {type(other).__name__}.")
        check_choice("method of test", method, ("chisq", "bootstrap"))
        resampling = Resampling(replicates, seed, jobs, progress) if method == "bootstrap" else None
        return likelihood_ratio.lr_test(self, other, data, resampling)

    # Simulation

    def simulate(
        self,
        seed: Seed = None,
        *,
        data: pd.DataFrame | None = None,
        newdata: pd.DataFrame | None = None,
        keep: bool | str | Iterable[str] = False,
        coef: Mapping[str, float] | None = None,
        sd: Mapping[str, float] | None = None,
        dispersion: float | None = None,
    ) -> pd.Series | pd.DataFrame:
        """A new outcome for the fitted rows, or for `newdata`, with new random effects for every group.

        `keep` holds the estimated effects of all factors, or of those named. `coef`, `sd` and `dispersion` replace
        some of the estimates. The values are those of the formula's left side, and the successes for `cbind`. For
        `Surv` they are a table of its columns, censored as the fitted rows were.
        """
        return simulation.simulator(self, data, newdata, keep, coef, sd, dispersion).series(generator(seed))

    def simulator(
        self,
        *,
        data: pd.DataFrame | None = None,
        newdata: pd.DataFrame | None = None,
        keep: bool | str | Iterable[str] = False,
        coef: Mapping[str, float] | None = None,
        sd: Mapping[str, float] | None = None,
        dispersion: float | None = None,
    ) -> simulation.Simulator:
        """As `simulate`, for many draws: the table is read once."""
        return simulation.simulator(self, data, newdata, keep, coef, sd, dispersion)

    def bootstrap(
        self,
        replicates: int = REPLICATES,
        *,
        statistic: Callable[[Self], Any] | None = None,
        data: pd.DataFrame | None = None,
        seed: Seed = None,
        jobs: int | None = None,
        progress: bool | None = None,
    ) -> Bootstrap:
        """The estimates from refits of simulated outcomes, with the failed refits counted.

        `statistic` replaces the estimates. It takes a fit, and returns a number, or several as a Series, dict or list.
        """
        return bootstrap(self, statistic, data, Resampling(replicates, seed, jobs, progress))

    def check_residuals(
        self,
        replicates: int = 199,
        *,
        data: pd.DataFrame | None = None,
        seed: Seed = None,
        jobs: int | None = None,
        progress: bool | None = None,
    ) -> ResidualCheck:
        """Test for overdispersion and excess zeros, against refits of simulated outcomes. The result has a `plot`."""
        return check_residuals(self, data, Resampling(replicates, seed, jobs, progress))

    # Rows

    @property
    def fitted(self) -> pd.Series:
        """The mean of each row given its random effects, on the input's index: NaN where a row was left out.

        For an ordinal outcome it is the probability of the row's own category.
        """
        rows, family = self.rows, self.distribution
        if isinstance(family, Ordinal):
            probabilities = family.probabilities(rows.eta, self.family_values)
            return rows.aligned(probabilities[rows.y.astype(np.intp), np.arange(self.n)], "fitted")
        return rows.aligned(family.mean(rows.eta, self.row_parameters), "fitted")

    def residuals(self, kind: str = "deviance") -> pd.Series:
        """Residuals of the kind "deviance", "pearson" or "response", aligned as `fitted` is."""
        rows, (y, _, weights) = self.rows, self.rows.outcomes
        found = residuals(kind, self.distribution, self.row_parameters, rows.eta, y, rows.exposure, weights)
        return rows.aligned(found, "residual")

    def predict(
        self,
        data: pd.DataFrame | None = None,
        *,
        random: bool | str | Iterable[str] = True,
        scale: str = "response",
        integrate: bool = False,
        interval: str | None = None,
        level: float = 0.95,
    ) -> pd.Series | pd.DataFrame:
        """The mean (or η, with `scale="link"`) for each row of `data`, or of the fitted data if none is given.

        `random` says whose effects to add: every factor's, none, or those named. A group that the fit has not seen has
        effects of zero. With `integrate`, the mean is averaged over the effects of such groups and of the factors left
        out. A row with a missing covariate gives NaN, as does one for which the data hold no estimate.

        With an `interval` the result is a table of `estimate`, `se`, `lower` and `upper`: "confidence" is for that
        mean, and "prediction" for a new outcome. Both allow for the unknown effects of a group that the fit has not
        seen. A new outcome is in such a group of each factor that is left out.

        An ordinal outcome gives a column of probabilities for each category, and with an interval, four such tables
        side by side. The mean of a survival model is the time to the event.
        """
        request = predictor.Request(scale=scale, interval=interval, level=level, integrate=integrate)
        return predictor.predict(self, data, random, request)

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
        they are at their median or first level. Where it has a random slope, `at` may name a group.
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
        """A factor's intercepts, or its slopes `column|factor`, in rank order and with intervals."""
        from hlik.result.display.plots import caterpillar_plot

        return caterpillar_plot(self, self.checked_effect(factor), level, ax)

    def write_report(
        self,
        path: str | PathLike[str],
        curves: Iterable[RiskCurve] = (),
        *,
        band: tuple[float, float] = BAND,
        level: float = 0.95,
        title: str = "Mixed model report",
        results: Iterable[Shown] = (),
    ) -> None:
        """Write one self-contained HTML page: the summary, each curve with its reference range, and the plots.

        `results` adds means, contrasts and facility profiles, each with its plot.
        """
        from hlik.result.display.report import write_report

        write_report(self, path, as_curves(curves), as_results(results), band, level, title)

    def write_tables(
        self,
        folder: str | PathLike[str],
        curves: Iterable[RiskCurve] = (),
        level: float = 0.95,
        *,
        results: Iterable[Shown] = (),
    ) -> None:
        """Write the tidy tables as CSV files that are safe to open in a spreadsheet."""
        from hlik.result.display.spreadsheet import write_tables

        write_tables(self, folder, as_curves(curves), as_results(results), level)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit to one file, for `hlik.load`. It holds the outcomes and the groups' labels, but no draws."""
        storage.save(self, path)

    def __repr__(self) -> str:
        return printable(f"<Fit {self.formula} | {self.family}, {self.method}, {self.n:,} rows, {self.status}>")

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def load(path: str | PathLike[str], data: pd.DataFrame | None = None) -> Fit:
    """Read a fit that `Fit.save` wrote. The file holds a formula, which is code: load only what you trust.

    `data` is the table that was fitted. With it, no method of the fit needs that table again.
    """
    return with_table(storage.load(path, Fit), data)
