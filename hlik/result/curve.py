"""The relative-risk curve of one covariate, and the range in which it stays near 1."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from hlik.errors import InputError, did_you_mean
from hlik.formula import Design, variables
from hlik.model import Floats
from hlik.result.display.text import number, printable, stretch_text
from hlik.result.links import ratio_name
from hlik.result.wald import contrast, normal_quantile

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from hlik.result.fit import Fit

BAND = (0.9, 1.1)
GRID_POINTS = 201
# Each round of the search for a crossing narrows it by this factor, so three find it to 1e-9 of the distance searched.
SEARCH_STEPS = 1000
SEARCH_ROUNDS = 3


class ReferenceRange(tuple[float, float]):
    """The pair (lower, upper): the stretch around the reference value in which the ratio stays within `band`.

    An end is open (`lower_open`, `upper_open`) when the curve is still within the band where its grid stops. Such an
    end is the edge of the grid, and no finding. `narrowest` is the stretch in which the whole pointwise interval is
    within the band, and `widest` the one in which some of it is. Together they give an interval for each end.
    """

    band: tuple[float, float]
    lower_open: bool
    upper_open: bool
    narrowest: tuple[float, float]
    widest: tuple[float, float]

    def __new__(cls, ends: tuple[float, float], **details: Any) -> Self:
        made = super().__new__(cls, ends)
        vars(made).update(details)
        return made

    @property
    def lower(self) -> float:
        return self[0]

    @property
    def upper(self) -> float:
        return self[1]

    def __repr__(self) -> str:
        return stretch_text(self.lower, self.upper, self.lower_open, self.upper_open)


class RiskCurve:
    """exp(η(x) − η(reference)) for one covariate x, within the same groups and with the other covariates held.

    `measure` says what the ratio is: a rate ratio, an odds ratio or a hazard ratio. `held` has the values of the
    covariates that share a term with x. The others cancel.
    """

    def __init__(
        self,
        fit: "Fit",
        variable: str,
        reference: float | None,
        grid: ArrayLike | None,
        level: float,
        at: Mapping[str, Any] | None,
    ) -> None:
        design = fit.design
        check_curve_variable(design, variable)
        self.variable = variable
        self.measure = ratio_name(fit.link)
        self.level = level
        self.reference = float(_numbers(design.typical[variable] if reference is None else reference, "reference")[0])
        self.observed = tuple(map(float, design.ranges[variable]))
        self._fit = fit
        self._z = normal_quantile(level)
        self._others = held_values(design, variable, at or {})
        partners = {name for used in design.term_variables.values() if variable in used for name in used}
        self.held = {name: value for name, value in self._others.items() if name in partners}
        default_grid = np.union1d(np.linspace(*design.ranges[variable], GRID_POINTS), self.reference)
        self._grid = default_grid if grid is None else _numbers(grid, "grid")
        self.span = min(float(self._grid.min()), self.reference), max(float(self._grid.max()), self.reference)
        self._check_estimable()

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each point of the grid: `value`, `ratio`, and the pointwise interval `lower`, `upper`."""
        with np.errstate(over="ignore"):
            ratio, lower, upper = np.exp(self._log_ratios(self._grid))
        return pd.DataFrame({"value": self._grid, "ratio": ratio, "lower": lower, "upper": upper})

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader of this curve should know, in whole sentences."""
        notes = []
        if self.held:
            values = ", ".join(f"{name} = {value}" for name, value in self.held.items())
            notes.append(f"The curve of {self.variable} depends on other covariates, and is given at {values}.")
        (lowest, highest), (start, stop) = self.observed, self.span
        if start < lowest or stop > highest:
            notes.append(
                f"The data have {self.variable} from {number(lowest)} to {number(highest)}. Beyond that, the curve "
                "is extrapolated."
            )
        if self.table["ratio"].isna().any():
            notes.append("Part of the curve rests on a separated column, and has no estimate.")
        if self._fit.status == "not_converged":
            notes.append("The fit did not converge, so the curve cannot be trusted.")
        return tuple(notes)

    def reference_range(self, low: float = BAND[0], high: float = BAND[1]) -> ReferenceRange:
        """Where the ratio stays between `low` and `high`. The ends are solved for, and not read off the grid."""
        check_band(low, high)
        floor, ceiling = np.log([low, high])

        def stretch(within: Callable[[Floats, Floats, Floats], NDArray[np.bool_]]) -> tuple[float, float]:
            start, stop = (self._reach(edge, within) for edge in self.span)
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
        from hlik.result.display.plots import curve_plot

        return curve_plot(self, self.reference_range(low, high), ax)

    def __repr__(self) -> str:
        return printable(f"<RiskCurve: {self.measure} of {self.variable} against {number(self.reference)}>")

    def _weights(self, values: Floats) -> Floats:
        """Rows of X at the values, less the row at the reference."""
        points = np.append(values, self.reference)
        try:
            X = self._fit.design.fixed_matrix(pd.DataFrame({self.variable: points} | self._others))
        except InputError as error:
            raise InputError(f"The curve has a point at which the model is not defined. {error}") from None
        return np.where((values == self.reference)[:, None], 0.0, X[:-1] - X[-1])

    def _log_ratios(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        estimate, se = contrast(self._fit.solution, self._weights(values))
        centre = np.where(np.isinf(se), 0.0, estimate)
        return estimate, centre - self._z * se, centre + self._z * se

    def _reach(self, edge: float, within: Callable[[Floats, Floats, Floats], NDArray[np.bool_]]) -> float:
        """How far one can walk from the reference towards `edge` before `within` first fails."""
        inside, outside = self.reference, edge
        for _ in range(SEARCH_ROUNDS):
            values = np.linspace(inside, outside, SEARCH_STEPS + 1)
            failures = np.flatnonzero(~within(*self._log_ratios(values[1:])))
            if not len(failures):
                return outside
            inside, outside = map(float, values[failures[0] : failures[0] + 2])
        return inside

    def _check_estimable(self) -> None:
        moving = (self._weights(self._grid) != 0).any(axis=0)
        names = [name for name, moves in zip(self._fit.design.names, moving, strict=True) if moves]
        constant = self.observed[0] == self.observed[1]
        if constant or (names and all(name in self._fit.aliased for name in names)):
            raise InputError(
                f"{self.variable!r} has no curve of its own: it is constant, or a linear function of other columns."
            )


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


def _covariates(design: Design) -> list[str]:
    return list(dict.fromkeys(name for used in design.term_variables.values() for name in used))


def held_values(design: Design, variable: str, at: Mapping[str, Any]) -> dict[str, Any]:
    """A value for every other covariate: the one in `at`, or else a typical one."""
    others = [name for name in _covariates(design) if name != variable]
    for name, value in at.items():
        if name not in others:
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
