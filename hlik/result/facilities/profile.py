"""Standardized ratios by level of a grouping factor."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hlik.arrays import Floats
from hlik.errors import InputError, listed
from hlik.result.display.layout import Section, Shown, Table
from hlik.result.effect_rows import effects_of, prior_variance
from hlik.result.facilities.expected import Total, expectations
from hlik.result.facilities.limits import Spread
from hlik.result.fitted import FittedModel
from hlik.result.inference.delta import variance_errors
from hlik.result.inference.explained import heterogeneity_table, median_ratio_name
from hlik.result.inference.intervals import normal_quantile
from hlik.result.marginal.averages import unit_counts
from hlik.result.rebuild import rebuild
from hlik.result.text import label_text, number, percent, slug, span_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

WARNING_LEVEL, OUTLIER_LEVEL = 0.95, 0.998  # of the funnel's limits
MOST_SHOWN = 40
MANY_OUTLIERS = 0.2


class FacilityProfile(Shown):
    """Made by `Fit.standardized`.

    `table` has a row for each level: its `rows`; the `observed` total of the outcome, and the total `expected` of those
    rows in a typical level; their `ratio`, with `lower` and `upper`; the empirical Bayes ratio,
    `shrunken`, with `shrunken_lower` and `shrunken_upper`; and `outlier`, which is "high", "low" or empty.
    """

    def __init__(self, fit: FittedModel, factor: str, level: float, overdispersion: bool) -> None:
        _check_outcome(fit)
        normal_quantile(level)
        self.factor, self.level, self.overdispersion = fit.checked_factor(factor), level, overdispersion
        self.name, self._fit = slug(f"standardized {factor}"), fit
        model, count = rebuild(fit).model, fit.levels[factor]
        typical, predicted, expected, by_effects, self._held, self._integrated = expectations(fit, model, factor)
        if (expected.values <= 0).any():
            raise InputError(f"Some level of {factor} has an expected total of zero or less, and so no ratio.")
        codes, units = model.groups[factor], unit_counts(model)
        multiplies = model.weights is not None and not fit.distribution.weights_are_precisions
        observed = np.bincount(codes, model.y * model.weights if multiplies else model.y, count)
        trials = np.bincount(codes, units, count) if fit.distribution.takes_trials else None

        def spread(total: Total, between: Floats | float = 0.0) -> Spread:
            with np.errstate(divide="ignore", invalid="ignore"):
                dispersion = total.variance / (total.mean * (1 if trials is None else 1 - total.mean / trials))
                log_se = np.sqrt(expected.se**2 + between) / expected.values
            return Spread(expected.estimates, trials, dispersion, log_se, expected.df)

        between, slopes = prior_variance(fit, {factor: by_effects}, count)  # of a level's true total
        between_se = np.sqrt(np.einsum("ia,ab,ib->i", slopes, variance_errors(fit)[1], slopes))
        self._null, own = spread(typical, between * overdispersion), spread(predicted)
        (lower, upper), excess = own.limits(observed, level), self._null.excess(observed, OUTLIER_LEVEL)
        shrunken = own.shrunken(observed, between, between_se, level)
        columns = {
            "rows": np.bincount(codes, minlength=count),
            "observed": observed,
            "expected": expected.estimates,
            "ratio": observed / expected.estimates,
            "lower": lower,
            "upper": upper,
            **dict(zip(["shrunken", "shrunken_lower", "shrunken_upper"], shrunken, strict=True)),
            "outlier": pd.Categorical.from_codes((excess > 1) + 2 * (excess < -1), ["", "high", "low"]).astype(str),
        }
        self.table = pd.DataFrame(columns, fit.design.group_levels[factor].rename(factor))
        self._excess = np.abs(excess)
        self._reasons = [] if expected.is_known.all() else sorted(set(expected.reasons) - {""})

    @property
    def outliers(self) -> pd.DataFrame:
        """The rows of `table` that lie outside the funnel's 99.8% limits, the farthest first."""
        flagged = np.flatnonzero(self.table["outlier"] != "")
        return self.table.iloc[flagged[np.argsort(-self._excess[flagged], kind="stable")]]

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader should know, in whole sentences."""
        factor, table, fit = self.factor, self.table, self._fit
        notes = [
            f"Expected is for the same rows in a typical {factor}, whose effect is zero. In all, "
            f"{_total_text(table['observed'].sum())} were observed and {_total_text(table['expected'].sum())} expected."
        ]
        notes += [f"The effects of {listed(self._integrated)} are averaged over."] if self._integrated else []
        notes += [f"The effects of {listed(self._held)} are held at their estimates."] if self._held else []
        high, low = ((table["outlier"] == side).sum() for side in ("high", "low"))
        cause = f"chance and the usual variation by {factor}" if self.overdispersion else "chance alone"
        notes.append(
            f"Outside the {percent(OUTLIER_LEVEL)} limits for {cause} are {high:,} high and {low:,} low "
            f"levels, of {len(table):,}."
        )
        if high + low > max(MANY_OUTLIERS * len(table), 2) and not self.overdispersion:
            notes[-1] += " With so many, ask which stand out from that spread: overdispersion=True (--overdispersion)."
        notes += [] if fit.design.parts else [self._heterogeneity_text()]
        notes += [f"Some levels have no estimate, since {why}." for why in self._reasons]
        if not any(fit.solution.sd[effect] for effect in effects_of(fit, factor)):
            notes.append(f"The variance of {factor} is estimated at zero, so every shrunken ratio is 1.")
        if fit.status == "not_converged":
            notes.append("The fit did not converge, so these numbers cannot be trusted.")
        return tuple(notes)

    def funnel_plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Each ratio against its expected total, with the 95% and 99.8% limits. The farthest outliers are named."""
        from hlik.result.facilities.funnel import funnel_plot

        title = f"Limits for chance and the usual variation by {self.factor}" if self.overdispersion else ""
        return funnel_plot(self.table, self.outliers, self._null, (WARNING_LEVEL, OUTLIER_LEVEL), title, ax)

    def section(self) -> Section:
        table, title = self.table.sort_values("ratio", ascending=False), f"Standardized ratios by {self.factor}"
        if len(table) > MOST_SHOWN:
            chosen = np.argsort(-self._excess, kind="stable")[: MOST_SHOWN // 2]
            title += f": the {len(chosen)} of {len(table):,} that stand out most"
            table = self.table.iloc[chosen].sort_values("ratio", ascending=False)
        interval = f"{percent(self.level)} interval"
        rows = [
            [
                label_text(row.Index),
                f"{row.rows:,}",
                _total_text(row.observed),
                _total_text(row.expected),
                number(row.ratio, 3),
                span_text(row.lower, row.upper),
                number(row.shrunken, 3),
                span_text(row.shrunken_lower, row.shrunken_upper),
                row.outlier,
            ]
            for row in table.itertuples()
        ]
        header = ["Rows", "Observed", "Expected", "Ratio", interval, "Shrunken", interval, "Outlier"]
        return Section(title, Table.of_labels([self.factor], header, rows), self.notes)

    def flat_table(self) -> pd.DataFrame:
        return self.table.rename_axis("level").reset_index()

    def figure(self) -> "Figure":
        return self.funnel_plot()

    def _heterogeneity_text(self) -> str:
        row = heterogeneity_table(self._fit, self.level).loc[self.factor]
        text = (
            f"The intraclass correlation is {number(row['icc'], 3)} ({span_text(row['icc_lower'], row['icc_upper'])})"
        )
        if np.isfinite(row.get("median_ratio", np.nan)):
            limits = span_text(row["median_ratio_lower"], row["median_ratio_upper"])
            text += f", and the {median_ratio_name(self._fit)} {number(row['median_ratio'], 3)} ({limits})"
        return f"{text}."


def _check_outcome(fit: FittedModel) -> None:
    if fit.distribution.is_custom:
        raise InputError(
            "A log-density does not define a variance, so it has no standardized ratios. See ranef_table()."
        )
    if fit.design.categories or fit.all_effects != fit.effects:
        which = "of ordered categories" if fit.design.categories else "with random effects outside the mean"
        raise InputError(f"A model {which} has no standardized ratios. To compare its levels, see ranef_table().")
    if fit.design.residual_term:
        raise InputError("A model with correlated residuals has no standardized ratios. See ranef_table().")
    if fit.rows.y.min() < 0:
        raise InputError("The outcome can be negative, so its ratios mean nothing. See ranef_table() for differences.")


def _total_text(total: float) -> str:
    return f"{total:,.0f}" if total >= 1000 or float(total).is_integer() else number(total, 3)
