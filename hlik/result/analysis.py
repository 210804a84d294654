"""The methods of a `Fit` that turn its estimates into a paper's tables."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import pandas as pd
from numpy.typing import ArrayLike

from hlik.errors import InputError, check_choice
from hlik.result.comparison.refit import update
from hlik.result.comparison.tables import drop1
from hlik.result.errors import CR0, CR2, KENWARD_ROGER, KINDS, MODEL, Errors
from hlik.result.facilities.profile import FacilityProfile
from hlik.result.fitted import FittedModel
from hlik.result.inference import explained
from hlik.result.marginal import reference
from hlik.result.marginal.averages import averages
from hlik.result.marginal.grid import Names
from hlik.result.marginal.means import Means
from hlik.result.marginal.survival import SurvivalCurves, survival_curve
from hlik.result.prediction.fitted_part import FittedPart
from hlik.result.rebuild import with_table
from hlik.result.text import warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class AnalysedModel(FittedModel):
    @property
    def parts(self) -> dict[str, FittedPart]:
        """The predictors "zero" and "dispersion", if the model has them."""
        return {
            name: FittedPart(solution=self.predictor(name).solution, design=design, name=name, fit=self)
            for name, design in self.design.parts.items()
        }

    # Means

    def means(
        self,
        specs: Names = None,
        by: Names = None,
        *,
        at: Mapping[str, Any] | None = None,
        scale: str = "response",
        level: float = 0.95,
    ) -> Means:
        """The estimated marginal mean at each level of `specs`, with the random effects at zero.

        Other factors' levels have equal weights, and numbers are at their means, unless `at` gives one or several
        values. Comparisons are made within each level of `by`. `scale` is "response" or "link". An ordinal outcome's
        response is the probability of each category.
        """
        return _announced(reference.means(self, specs, by, at, scale, level))

    def trends(
        self, variable: str, by: Names = None, *, at: Mapping[str, Any] | None = None, level: float = 0.95
    ) -> Means:
        """The slope of η in a number, at each level of `by`. Comparisons are between those. Otherwise as `means`."""
        return _announced(reference.trends(self, variable, by, at, level))

    def averages(
        self,
        specs: Names = None,
        by: Names = None,
        *,
        at: Mapping[str, Any] | None = None,
        effects: str = "integrated",
        level: float = 0.95,
        data: pd.DataFrame | None = None,
    ) -> Means:
        """The mean outcome over the fitted rows, with every row set to each level of `specs` in turn.

        `by` divides the rows by any columns of the table, and `at` sets more values. The random `effects` are
        "integrated" out, for the population of groups, or "estimated", for the groups in the data.
        """
        return _announced(averages(with_table(self, data), specs, by, at, effects, level))

    def contrast(
        self, weights: Mapping[str, Any], *, scale: str = "link", adjust: str = "none", level: float = 0.95
    ) -> Means:
        """Named sums of the coefficients, such as {"B less C": {"armB": 1, "armC": -1}}.

        With `scale="response"` they are ratios. `adjust` is "holm", "bonferroni" or "none".
        """
        return _announced(reference.contrast(self, weights, scale, adjust, level))

    def effect_plot(
        self,
        variable: str,
        by: Names = None,
        *,
        at: Mapping[str, Any] | None = None,
        scale: str = "response",
        level: float = 0.95,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """The `means` over a number's range, with bands, or at a factor's levels. `by` gives a line to each level."""
        return _announced(reference.effect(self, variable, by, at, scale, level)).plot(ax=ax)

    def survival_curve(
        self,
        by: Names = None,
        times: ArrayLike | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        integrate: bool = False,
        level: float = 0.95,
    ) -> SurvivalCurves:
        """The probability of no event up to each of `times`, at each level of `by`. Its `plot` has the bands.

        Other covariates are held as in `means`. The random effects are zero, unless they are to be integrated out.
        """
        curves = survival_curve(self, by, times, at, integrate, level)
        warn(curves.gaps, stacklevel=2)
        return curves

    # Groups

    def standardized(
        self, factor: str, level: float = 0.95, *, overdispersion: bool = False, data: pd.DataFrame | None = None
    ) -> FacilityProfile:
        """Each level's observed outcomes over those expected of its rows in a typical level, and a funnel plot.

        An outlier differs by more than chance. With `overdispersion`, it also stands out from the levels' own spread.
        """
        return FacilityProfile(with_table(self, data), factor, level, overdispersion)

    def r2(self) -> pd.Series:
        """The share of the variance of the fixed effects, "marginal", and of all the effects, "conditional"."""
        return explained.r2(self)

    def icc(self) -> pd.Series:
        """The intraclass correlation: each factor's share of the variance that the fixed effects leave."""
        return explained.icc(self)

    def heterogeneity_table(self, level: float = 0.95) -> pd.DataFrame:
        """By factor, `icc` and the `median_ratio` of odds or rates between two levels. Each has `_lower`, `_upper`."""
        return explained.heterogeneity_table(self, level)

    # Other fits

    def with_se(self, kind: str, cluster: str | None = None, *, data: pd.DataFrame | None = None) -> Self:
        """The same fit with other standard errors, which its tables, Wald tests, means and predictions then use.

        `kind` is "kenward-roger", the cluster-robust "cr2" or "cr0", or "model" for the fit's own. `cluster` is a
        grouping factor or a column that contains every factor. By default it is the factor with the fewest levels.
        """
        check_choice("kind of standard error", kind, KINDS)
        if cluster is not None and kind not in (CR0, CR2):
            raise InputError(f"`cluster` is for the robust errors 'cr2' and 'cr0', and not for {kind!r}.")
        fit = with_table(replace(self, adjusted=None), data)
        if kind != MODEL:
            fit = replace(fit, adjusted=_adjusted_errors(fit, kind, cluster), intervals="wald")
        return fit if self.source.table is None else replace(fit, source=self.source)

    def update(self, formula: str | None = None, data: pd.DataFrame | None = None, **changes: Any) -> Self:
        """Fit again with another formula, table or argument of `hlik.fit`. In ". ~ . - age", a dot is the old side."""
        fit = update(self, formula, data, changes)
        warn(fit.warnings, stacklevel=2)
        return fit

    def drop1(self, terms: str | Iterable[str] | None = None, *, data: pd.DataFrame | None = None) -> pd.DataFrame:
        """The likelihood-ratio test of each fixed term that no other contains, by maximum likelihood on the same rows.

        The columns are `df`, `statistic`, `p_value`, and `delta_aic`, by which the AIC rises without the term.
        """
        return drop1(with_table(self, data), terms)


def _announced(means: Means) -> Means:
    warn(means.gaps, stacklevel=3)
    return means


def _adjusted_errors(fit: FittedModel, kind: str, cluster: str | None) -> Errors:
    from hlik.result.inference.kenward_roger import kenward_roger
    from hlik.result.inference.sandwich import cluster_robust

    if fit.status == "not_converged":
        raise InputError("The fit did not converge, so its standard errors cannot be adjusted.")
    if fit.separated:
        raise InputError(f"The separated {fit.separated[0]} has no standard error. Merge or drop its level first.")
    if not len(fit.coef) or fit.dispersion == 0:
        raise InputError("The model has no coefficients or no residual variance, so there is nothing to adjust.")
    return kenward_roger(fit) if kind == KENWARD_ROGER else cluster_robust(fit, kind, cluster)
