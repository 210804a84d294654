"""Survival curves, S(t) = exp(−H₀(t) exp η), with pointwise bands that are symmetric in log(−log S)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hlik.arrays import Floats
from hlik.errors import InputError
from hlik.families.survival import STOP, Survival
from hlik.formula.notation.algebra import parse
from hlik.formula.outcome import survival_arguments
from hlik.result import effect_rows
from hlik.result.fitted import FittedModel
from hlik.result.inference.delta import Linearized
from hlik.result.inference.intervals import normal_quantile
from hlik.result.marginal.averages import EFFECTS
from hlik.result.marginal.grid import Grid, Names, covariate_names, settings_text
from hlik.result.marginal.means import Basis, Means
from hlik.result.marginal.reference import by_text
from hlik.result.prediction import part_rows
from hlik.result.prediction.response import response_of
from hlik.result.text import number, slug

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

TABLE_TIMES, DRAWN_TIMES = 8, 101  # at most, by default; and in a plot
FRAILTIES = {
    False: "These are for a typical group, whose random effects are zero. For the population, pass integrate=True.",
    True: EFFECTS["integrated"],
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SurvivalCurves(Means):
    """Made by `Fit.survival_curve`. The time is the last label, and comparisons are made at each time."""

    at_times: Callable[[Floats], Means]

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """The whole curves with their bands, up to the table's last time or to the end of the follow-up."""
        from hlik.result.marginal.plot import means_plot

        end = max(_last_time(self.shown.fit), self.labels[self.by[0]].max())
        drawn = self.at_times(np.linspace(0, end, DRAWN_TIMES))
        labels = drawn.labels[[*self.by, *self._own]]
        figure = means_plot(labels, drawn.table, self.quantity, self.setting, self.level, ax)
        (ax or figure.axes[0]).set_ylim(0, 1.02)
        return figure


def survival_curve(
    fit: FittedModel, by: Names, times: ArrayLike | None, at: Mapping[str, Any] | None, integrate: bool, level: float
) -> SurvivalCurves:
    if not fit.distribution.takes_times:
        raise InputError(f"A survival curve needs a fit of Surv(time, status), and this one is {fit.family}.")
    normal_quantile(level)
    grid = Grid.of(fit, covariate_names(fit.design, by, "by"), at)
    at_times = partial(_table, fit, grid, bool(integrate), level)
    table = at_times(_round_times(_last_time(fit)) if times is None else _checked(times))
    return SurvivalCurves(**{field.name: getattr(table, field.name) for field in fields(table)}, at_times=at_times)


def _table(fit: FittedModel, grid: Grid, integrate: bool, level: float, times: Floats) -> Means:
    family, name = fit.distribution, survival_arguments(parse(fit.formula).outcome)[1].text
    assert isinstance(family, Survival)
    (eta, parts), count = grid.predictors(fit), len(grid.labels)
    unknown = effect_rows.NONE_UNKNOWN
    if integrate:
        held = fit.design.typical | {column: own[0] for column, own in grid.held.items()}
        frame = pd.DataFrame(held | grid.labels.to_dict("series"), grid.labels.index)
        random = effect_rows.of_table(fit, frame, fit.levels, {})
        unknown = effect_rows.unknown_effects(fit, effect_rows.new_designs(random), count)
        new = part_rows.of_table(fit, frame, fit.all_levels, {})
        parts = {key: own._replace(variance=new[key].variance, slopes=new[key].slopes) for key, own in parts.items()}
    shown = Linearized.stacked([response_of(eta, unknown, parts, partial(_survival, family, time)) for time in times])
    # At a survival of exactly 0 or 1 the transform has no slope, and the band no width.
    inside = shown.values.clip(np.finfo(float).tiny, np.nextafter(1.0, 0.0))
    is_inside = inside == shown.values
    working = shown.mapped(np.log(-np.log(inside)), is_inside / (inside * np.log(inside)))
    notes = [*grid.notes, *[FRAILTIES[integrate]] * bool(fit.all_levels)]
    if times.max() > _last_time(fit):
        notes.append(f"The follow-up ends at {number(_last_time(fit))}. Beyond that is extrapolation.")
    who = ("Population" if integrate else "Typical group") * bool(fit.all_levels)
    return Means(
        name=slug(" ".join(["survival", *grid.names])),
        title=f"Survival{by_text(grid.names)}",
        quantity="Survival",
        labels=pd.DataFrame({name: times}).merge(grid.labels, how="cross")[[*grid.names, name]],
        by=(name,),
        level=level,
        shown=shown,
        working=working,
        back=_from_log_hazard,
        basis=Basis(shown),
        is_response=True,
        setting=", ".join(filter(None, [who, settings_text(grid.held)])),
        remarks=tuple(notes),
    )


def _survival(family: Survival, time: float, eta: Floats, parameters: Floats) -> Floats:
    return np.exp(-family.baseline(np.full(len(eta), time), parameters) * family.link.inverse(eta))


def _from_log_hazard(values: Floats) -> Floats:
    return np.exp(-np.exp(values))


def _last_time(fit: FittedModel) -> float:
    return float(fit.rows.exposure[:, STOP].max())


def _round_times(last: float) -> Floats:
    """Multiples of 1, 2 or 5 times a power of ten."""
    unit = 10 ** np.floor(np.log10(last / TABLE_TIMES))
    step = next(size * unit for size in (1, 2, 5, 10) if last // (size * unit) <= TABLE_TIMES)
    return np.array([float(f"{step * k:.12g}") for k in range(1, int(last / step + 1e-9) + 1)])


def _checked(times: ArrayLike) -> Floats:
    try:
        values = np.array(times, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not len(values) or not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"`times` must be finite numbers from 0 up, such as [30, 90], and not {times!r:.80}.")
    return np.unique(values)
