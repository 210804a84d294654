"""The relative-risk curve of one covariate, and the range in which it stays near 1."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import compress
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hlik.arrays import Floats, Integers, Mask
from hlik.errors import InputError, did_you_mean
from hlik.formula import Design, variables
from hlik.result.effect_rows import EffectRows, effects_of
from hlik.result.fitted import FittedModel
from hlik.result.inference.delta import Linearized
from hlik.result.inference.intervals import normal_quantile
from hlik.result.inference.tables import ratio_name
from hlik.result.prediction.known_effects import TOO_WIDE, KnownEffects, known_effects, with_effects
from hlik.result.prediction.reference_range import ReferenceRange
from hlik.result.text import number, printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


BAND = (0.9, 1.1)
GRID_POINTS = 201
# Each round of the search for a crossing narrows it by this factor, so three find it to 1e-9 of the distance searched.
SEARCH_STEPS = 1000
SEARCH_ROUNDS = 3
DRAWN_LEVELS = 40


class RiskCurve:
    """exp(η(x) − η(reference)) for one covariate x, within the same groups and with the other covariates held.

    `measure` says what the ratio is: a rate ratio, an odds ratio or a hazard ratio. `held` has the values of the
    covariates that share a term with x. The others cancel.

    With a random slope in x, the curve differs between the levels of the factors in `varies_by`. It is then that of a
    typical group, whose effects are zero, except for the factors whose level is given in `groups`.
    """

    def __init__(
        self,
        fit: FittedModel,
        variable: str,
        reference: float | None,
        grid: ArrayLike | None,
        level: float,
        at: Mapping[str, Any] | None,
    ) -> None:
        design = fit.design
        check_curve_variable(design, variable)
        self.variable = variable
        self.measure = ratio_name(fit.distribution)
        self.level = level
        self.reference = float(_numbers(design.typical[variable] if reference is None else reference, "reference")[0])
        self.observed = tuple(map(float, design.ranges[variable]))
        self._fit = fit
        normal_quantile(level)
        self._others = held_values(design, variable, at or {})
        self._codes = chosen_levels(design, variable, at or {})
        self.groups = {factor: design.group_levels[factor][[code]].tolist()[0] for factor, code in self._codes.items()}
        self.varies_by = _varying_factors(design, variable)
        partners = {name for used in _variables_by_term(design) if variable in used for name in used}
        self.held = {name: value for name, value in self._others.items() if name in partners}
        default_grid = np.union1d(np.linspace(*design.ranges[variable], GRID_POINTS), self.reference)
        self._grid = default_grid if grid is None else _numbers(grid, "grid")
        self.span = min(float(self._grid.min()), self.reference), max(float(self._grid.max()), self.reference)
        self._confounded = self._check_estimable()

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each point of the grid: `value`, `ratio`, and the pointwise interval `lower`, `upper`."""
        with np.errstate(over="ignore"):
            ratio, lower, upper = np.exp(self._log_ratios(self._grid))
        return pd.DataFrame({"value": self._grid, "ratio": ratio, "lower": lower, "upper": upper})

    def by_level(self, factor: str) -> pd.DataFrame:
        """The ratio by level of a factor in `varies_by`: a row for each point of the grid, a column for each level."""
        if self._fit.checked_factor(factor) not in self.varies_by:
            raise InputError(f"The curve is the same in each level of {factor}: it has no slope in {self.variable}.")
        return self._level_curves(factor, np.arange(self._fit.levels[factor]))

    def sample_of_levels(self) -> dict[str, pd.DataFrame]:
        """As `by_level`, for each factor with no chosen level: up to 40 levels, at even ranks with both extremes."""
        samples = {}
        for factor in (name for name in self.varies_by if name not in self.groups):
            slopes = self._slopes(self._grid, factor)
            farthest = np.argmax(np.abs(slopes) @ self._fit.sd[effects_of(self._fit, factor)].to_numpy())
            order = np.argsort(slopes[farthest] @ self._modes(factor))
            ranks = np.rint(np.linspace(0, len(order) - 1, min(len(order), DRAWN_LEVELS))).astype(np.intp)
            samples[factor] = self._level_curves(factor, order[ranks])
        return samples

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader of this curve should know, in whole sentences."""
        notes = []
        if self.held:
            values = ", ".join(f"{name} = {value}" for name, value in self.held.items())
            notes.append(f"The curve of {self.variable} depends on other covariates, and is given at {values}.")
        if any(self.variable in own.fixed_covariates for own in self._fit.design.parts.values()):
            notes.append(
                f"{self.variable} is also in another predictor, which this curve leaves out. See effect_plot()."
            )
        if summaries := self._fit.design.group_summaries:
            notes.append(f"The curve is that within a group, with no change in {' or '.join(summaries)}.")
        for factor in self.varies_by:
            if factor in self.groups:
                notes.append(f"This is the curve for {factor} = {self.groups[factor]}.")
            else:
                notes.append(f"The curve varies by {factor}. This one is for a typical {factor}, with effects of zero.")
        if self.groups and self._fit.source.table is None:
            notes.append(TOO_WIDE)
        if self._confounded:
            notes.append(
                f"The data cannot tell {self.variable} from {', '.join(self._confounded)}, which the fit dropped. The "
                "curve includes the effect of both."
            )
        if self._fit.aliased and self._fit.aliasing is None:
            notes.append("The fit has aliased columns, and its file does not say whether the curve depends on them.")
        (lowest, highest), (start, stop) = self.observed, self.span
        if start < lowest or stop > highest:
            notes.append(
                f"The data have {self.variable} from {number(lowest)} to {number(highest)}. Beyond that, the curve "
                "is extrapolated."
            )
        if self.table["ratio"].isna().any():
            notes.append("Part of the curve rests on a separated or aliased column, and has no estimate.")
        if self._fit.status == "not_converged":
            notes.append("The fit did not converge, so the curve cannot be trusted.")
        return tuple(notes)

    def reference_range(self, low: float = BAND[0], high: float = BAND[1]) -> ReferenceRange:
        """Where the ratio stays between `low` and `high`. The ends are solved for, and not read off the grid."""
        check_band(low, high)
        floor, ceiling = np.log([low, high])

        def stretch(within: Callable[[Floats, Floats, Floats], Mask]) -> tuple[float, float]:
            start, stop = (self._walk(edge, within) for edge in self.span)
            return start, stop

        ends = stretch(lambda estimate, lower, upper: (floor <= estimate) & (estimate <= ceiling))
        narrowest = widest = (np.nan, np.nan)
        if self.table["lower"].notna().all():  # a fit that did not converge may have no covariance
            narrowest = stretch(lambda estimate, lower, upper: (floor <= lower) & (upper <= ceiling))
            widest = stretch(lambda estimate, lower, upper: (floor <= upper) & (lower <= ceiling))
        return ReferenceRange(
            ends,
            band=(low, high),
            lower_open=ends[0] == self.span[0],
            upper_open=ends[1] == self.span[1],
            narrowest=narrowest,
            widest=widest,
        )

    def plot(self, low: float = BAND[0], high: float = BAND[1], *, ax: "Axes | None" = None) -> "Figure":
        """The curve with its pointwise interval, the band from `low` to `high`, and the reference range."""
        from hlik.result.prediction.curve_plot import curve_plot

        return curve_plot(self, self.reference_range(low, high), ax)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_known_effects"}

    def __repr__(self) -> str:
        return printable(f"<RiskCurve: {self.measure} of {self.variable} against {number(self.reference)}>")

    def _changes(self, values: Floats, columns: Callable[[pd.DataFrame], Floats]) -> Floats:
        """Rows of a matrix at the values, less its row at the reference."""
        points = np.append(values, self.reference)
        try:
            matrix = columns(pd.DataFrame({self.variable: points} | self._others))
        except InputError as error:
            raise InputError(f"The curve has a point at which the model is not defined. {error}") from None
        return np.where((values == self.reference)[:, None], 0.0, matrix[:-1] - matrix[-1])

    def _weights(self, values: Floats) -> Floats:
        return self._changes(values, self._fit.design.fixed_matrix)

    def _slopes(self, values: Floats, factor: str) -> Floats:
        """The change in the factor's columns of Z."""
        design = self._fit.design
        return self._changes(values, lambda rows: np.column_stack(list(design.random_matrix(rows, [factor]).values())))

    def _modes(self, factor: str) -> Floats:
        """A column for each level."""
        return np.array([self._fit.solution.ranef[effect] for effect in effects_of(self._fit, factor)])

    @cached_property
    def _known_effects(self) -> KnownEffects | None:
        return known_effects(self._fit) if self._codes else None

    def _estimates(self, values: Floats, codes: Mapping[str, int]) -> Linearized:
        """The log ratios in these levels. A dropped column of another covariate only confounds them."""
        fixed = Linearized.of(self._fit, self._weights(values))
        part = {
            name: EffectRows(self._slopes(values, name), np.full(len(values), code)) for name, code in codes.items()
        }
        return with_effects(replace(fixed, aliased=fixed.aliased & self._own_aliased), part, self._known_effects)

    def _log_ratios(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        found = self._estimates(values, self._codes)
        lower, upper = np.where(found.is_known, found.limits(self.level), [[-np.inf], [np.inf]])
        return found.estimates, lower, upper

    def _level_curves(self, factor: str, codes: Integers) -> pd.DataFrame:
        common = self._estimates(self._grid, {name: code for name, code in self._codes.items() if name != factor})
        with np.errstate(over="ignore"):
            ratios = np.exp(
                common.estimates[:, None] + self._slopes(self._grid, factor) @ self._modes(factor)[:, codes]
            )
        labels = self._fit.design.group_levels[factor][codes].rename(factor)
        return pd.DataFrame(ratios, pd.Index(self._grid, name="value"), labels)

    @cached_property
    def _own_aliased(self) -> Mask:
        """Which of the aliased columns are functions of the variable, such as its slope in an empty cell."""
        design = self._fit.design
        terms = [term for term, used in design.term_variables.items() if self.variable in used]
        own = {design.names[j] for term in terms for j in design.terms[term]}
        return np.array([name in own for name in self._fit.aliased], dtype=bool)

    def _walk(self, edge: float, within: Callable[[Floats, Floats, Floats], Mask]) -> float:
        """How far one can walk from the reference towards `edge` before `within` first fails."""
        inside, outside = self.reference, edge
        for _ in range(SEARCH_ROUNDS):
            values = np.linspace(inside, outside, SEARCH_STEPS + 1)
            failures = np.flatnonzero(~within(*self._log_ratios(values[1:])))
            if not len(failures):
                return outside
            inside, outside = map(float, values[failures[0] : failures[0] + 2])
        return inside

    def _check_estimable(self) -> list[str]:
        """Refuse a curve with no estimate at all. Returns the other covariates' dropped columns that it stands for."""
        weights = self._weights(self._grid)
        names = list(compress(self._fit.design.names, np.asarray(weights.any(axis=0))))
        if self._fit.design.group_summaries and not names and not self.varies_by:
            raise InputError(
                f"{self.variable!r} has no effect within a group, so it has no curve. For the curve of a group's "
                "summary, compute that as a column."
            )
        constant = self.observed[0] == self.observed[1]
        if constant or (names and all(name in self._fit.aliased for name in names)):
            raise InputError(
                f"{self.variable!r} has no curve of its own: it is constant, or a linear function of other columns."
            )
        return list(compress(self._fit.aliased, self._fit.violated(weights).any(axis=0) & ~self._own_aliased))


def check_curve_variable(design: Design, variable: str) -> None:
    """Refuse a variable that has no curve."""
    covariates = _covariates(design)
    if variable not in covariates:
        raise InputError(f"The model has no covariate {variable!r}. {did_you_mean(str(variable), covariates)}")
    if variable not in design.ranges or variable in variables(design.formula).labels:
        raise InputError(f"{variable!r} is a factor, so it has no curve. Read its levels in the table of ratios.")


def as_curves(curves: Iterable[RiskCurve]) -> list[RiskCurve]:
    """The curves as a list. One that was passed alone is taken as a list of one."""
    listed = list(curves) if isinstance(curves, Iterable) else [curves]
    if not all(isinstance(curve, RiskCurve) for curve in listed):
        raise InputError("`curves` must be a list of curves, such as [fit.risk_curve('age')].")
    return listed


def check_band(low: float, high: float) -> None:
    """Refuse a band that the curve, which is 1 at the reference, does not start in."""
    if not (all(isinstance(end, Real) for end in (low, high)) and 0 < low < 1 < high < np.inf):
        raise InputError(f"The band must have positive ends on either side of 1, as 0.9 and 1.1, not {low} and {high}.")


def _variables_by_term(design: Design) -> list[tuple[str, ...]]:
    return [*design.term_variables.values(), *design.effect_variables.values()]


def _covariates(design: Design) -> list[str]:
    return list(dict.fromkeys(name for used in _variables_by_term(design) for name in used))


def _varying_factors(design: Design, variable: str) -> tuple[str, ...]:
    effects = [(term.factor, one) for term in design.random_terms if not term.is_by_visit for one in term.effects]
    return tuple(dict.fromkeys(factor for factor, effect in effects if variable in design.effect_variables[effect]))


def chosen_levels(design: Design, variable: str, at: Mapping[str, Any]) -> dict[str, int]:
    """The code of the level that `at` gives for a grouping factor, if the curve varies by that factor."""
    codes = {}
    for factor in (name for name in at if name in design.groupings):
        labels = design.group_levels[factor]
        texts = list(labels.astype(str))
        found = np.flatnonzero(labels == at[factor]).tolist() or [
            j for j, text in enumerate(texts) if text == str(at[factor])
        ]
        if not found:
            raise InputError(f"{factor} has no level {at[factor]!r}. {did_you_mean(str(at[factor]), texts[:10_000])}")
        codes[factor] = found[0]
    return {factor: codes[factor] for factor in _varying_factors(design, variable) if factor in codes}


def held_values(design: Design, variable: str, at: Mapping[str, Any]) -> dict[str, Any]:
    """A value for every other covariate: the one in `at`, or else a typical one."""
    others = [name for name in _covariates(design) if name != variable]
    for name, value in at.items():
        if name not in others and name not in design.groupings:
            raise InputError(f"`at` names {name!r}, which is not another covariate. {did_you_mean(str(name), others)}")
        if np.ndim(value) or pd.isna(value):
            raise InputError(f"`at` needs one value for {name!r}, not {value!r}.")
    return {name: at.get(name, design.typical[name]) for name in others}


def _numbers(values: ArrayLike, what: str) -> Floats:
    try:
        numbers = np.array(values, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {what} must be numeric: {error}") from error
    if numbers.ndim > 1 or not len(numbers) or not np.isfinite(numbers).all():
        raise InputError(f"The {what} must be finite and not empty, with no more than one dimension.")
    if what == "reference" and len(numbers) > 1:
        raise InputError("The reference must be a single number.")
    return numbers
