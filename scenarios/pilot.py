"""Scenarios that simulate from a fit to pilot data, with other effect sizes and other numbers and sizes of groups."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from hashlib import sha256
from typing import TYPE_CHECKING, Any

import numpy as np

from hlik.errors import InputError
from hlik.parameters import Kind, sd_name
from scenarios.dataset import Dataset, Truth, outcome_of
from scenarios.generators import Generator, add, checked_grid
from scenarios.resizing.copies import resized

if TYPE_CHECKING:
    import pandas as pd

    from hlik import Fit
    from scenarios.resizing.resizer import Resizer
    from scenarios.resizing.sizer import Sizer

Values = float | Iterable[float]
USED = "(used)"  # a column that marks the rows which a simulation keeps


def from_fit(
    name: str,
    fit: "Fit",
    data: Any = None,
    *,
    groups: Mapping[str, int | Iterable[int]] | None = None,
    size: Mapping[str, int | Iterable[int]] | None = None,
    coef: Mapping[str, Values] | None = None,
    sd: Mapping[str, Values] | None = None,
    dispersion: Values | None = None,
    title: str | None = None,
) -> None:
    """Enter scenarios that draw new random effects and outcomes from `fit`, and fit its formula again.

    Below, a list makes a design factor, and one number replaces the pilot's value in all the scenarios.

    Args:
        name: It selects all the scenarios, which are named like `pilot-20-0.4`.
        fit: From `hlik.fit` or `hlik.load`. Its estimates are the truth.
        data: The covariates to simulate for. By default the fit's own, which a loaded fit does not have. A planned
            study needs no outcome.
        groups: Numbers of groups by grouping column, as in `{"clinic": [10, 20]}`. Each new group has the rows of one
            of the pilot's, and they are chosen so that arms and sequences keep their proportions. A number that cannot
            keep the design is refused, or gets a warning.
        size: Numbers of rows in each group, as in `{"clinic": [15, 30]}`, which makes the design factor `clinic_size`.
            A group gets whole copies of its rows, and then a part that keeps the balance of treatments and times.
            Copies of the groups nested in it are new groups.
        coef: True coefficients by name, as in `{"treat": [0.0, 0.4]}`.
        sd: True SDs by effect.
        dispersion: The true dispersion.
        title: Of the study's report.
    """
    from scenarios.resizing.resizer import Resizer
    from scenarios.resizing.sizer import Sizer

    # Each change is (argument, key), and has a name as a design factor.
    changes: dict[tuple[str, str], Any] = {}
    for argument, given in {"groups": groups, "size": size, "coef": coef, "sd": sd}.items():
        if given is None:
            continue
        if not hasattr(given, "items"):
            raise InputError(f"`{argument}` must be a dict by name, as in {{name: {given!r:.60}}}.")
        changes |= {(argument, key): values for key, values in given.items()}
    changes |= {} if dispersion is None else {("dispersion", "dispersion"): dispersion}
    varied = {change: list(v) for change, v in changes.items() if isinstance(v, Iterable) and not isinstance(v, str)}
    factors = {_factor_name(*change): change for change in varied}
    if len(factors) < len(varied):
        raise InputError(f"Two design factors of {name!r} have the same name. Rename a column of the pilot data.")
    grid = checked_grid(name, {factor: varied[change] for factor, change in factors.items()})
    fixed = {change: value for change, value in changes.items() if change not in varied}
    table = _complete_rows(fit, data)
    used = fit.simulator(newdata=table).rows.used  # not those with a weight of zero, or with blank text
    resizer = Resizer(fit.design, table[used].reset_index(drop=True))
    pilot = Pilot(fit, resizer, Sizer(resizer), fixed, factors)
    former = SystematicPilot(fit, resizer, pilot.sizer, fixed, factors, marked=table.assign(**{USED: used}))
    details, previous = {}, None
    for scenario, settings in grid.items():  # refuses a wrong name or value now, not in every replicate
        chosen = pilot.chosen(settings)
        counts, sizes = chosen["groups"], chosen["size"]
        resizer.check_counts(counts)
        pilot.sizer.check_sizes(sizes, counts)
        if (counts, sizes) != previous:
            rows, previous = resizer.checked(counts), (counts, sizes)
            if sizes:
                rows = pilot.sizer.checked(rows, sizes, fit.distribution)
            detail = {} if sizes else _allocation(former, counts, rows)  # no earlier version had sizes
        pilot.simulator(settings, rows)
        details[scenario] = detail
    title = title or f"Simulations from {fit.formula}"
    digest, describe = _digest(fit, table, fixed), partial(_details, pilot, former)
    add(Generator(name, pilot, grid, title, digest=digest, details=details, former=former, describe=describe))


@dataclass(eq=False)
class Pilot:
    """The generator's function. It builds a design matrix once for all the replicates that come in a row."""

    fit: "Fit"
    resizer: "Resizer"
    sizer: "Sizer"
    fixed: dict[tuple[str, str], Any]
    factors: dict[str, tuple[str, str]]
    _last: Any = None

    def __call__(self, rng: np.random.Generator, /, **settings: Any) -> Dataset:
        if self._last is None or self._last[0] != settings:
            chosen = self.chosen(settings)
            table = self.sizer.resize(self.table(chosen["groups"]), chosen["size"])
            self._last = settings, table, *self.simulator(settings, table)
        _, table, simulator, truth = self._last
        model = simulator.model(rng)
        formula, outcome = outcome_of(self.fit.formula, model, table.columns)
        make_table = partial(table.assign, **outcome)
        return Dataset(
            model,
            truth,
            formula=formula,
            make_table=make_table,
            written_formula=self.fit.formula,
            options=self.fit.design.keywords,
        )

    def table(self, counts: Mapping[str, int]) -> "pd.DataFrame":
        return self.resizer.resize(counts).table

    def chosen(self, settings: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
        """The arguments of `from_fit`, with one scenario's value in place of each list."""
        chosen: dict[str, dict[str, Any]] = {"groups": {}, "size": {}, "coef": {}, "sd": {}, "dispersion": {}}
        for (argument, key), value in (self.fixed | {self.factors[f]: v for f, v in settings.items()}).items():
            chosen[argument][key] = value
        return chosen

    def simulator(self, settings: Mapping[str, Any], table: "pd.DataFrame") -> tuple[Any, Truth]:
        """The simulator and the truth of one scenario, on its table."""
        fit, chosen = self.fit, self.chosen(settings)
        dispersion = chosen["dispersion"].get("dispersion")
        simulator = fit.simulator(newdata=table, coef=chosen["coef"], sd=chosen["sd"], dispersion=dispersion)
        known = [one for one in fit.variance_estimates if one.parameter.kind is not Kind.SD and not np.isnan(one.value)]
        other = fit.corr.dropna().to_dict() | {one.parameter.label: one.value for one in known if not np.isinf(one.se)}
        coef = {name: value for name, value in chosen["coef"].items() if name in fit.coef}
        other |= {name: value for name, value in chosen["coef"].items() if name not in coef} | chosen["dispersion"]
        smooth = [fit.design.names[j] for j in fit.design.smooth_columns]  # a refit has a basis of its own
        truth = Truth(fit.coef.drop(smooth, errors="ignore").to_dict() | coef, dict(simulator.sd), {}, other)
        return simulator, truth


@dataclass(eq=False, kw_only=True)
class SystematicPilot(Pilot):
    """The generator of version 0.2: a systematic sample of each column in turn, whatever that does to the design."""

    marked: "pd.DataFrame"  # the complete rows, with the column `USED`

    def table(self, counts: Mapping[str, int]) -> "pd.DataFrame":
        table = self.marked
        for column, count in counts.items():
            table = resized(table, column, count, self.resizer.grouping, self.resizer.covariates)
        return table[table[USED]].drop(columns=USED).reset_index(drop=True)


def _factor_name(argument: str, key: str) -> str:
    return {"sd": sd_name(key), "size": f"{key}_size"}.get(argument, key)


def _digest(fit: "Fit", table: "pd.DataFrame", fixed: Mapping[tuple[str, str], Any]) -> str:
    """Of what all the scenarios share. Estimates count to six digits, so that the pilot can be fitted again."""
    own = fit.solution
    values = *fit.coef, *own.sd.values(), *own.corr.values(), own.dispersion or 0, *own.extra.values()
    shared = [fit.formula, fit.family, fit.link, [f"{value:.6g}" for value in values], sorted(fixed.items())]
    return _hashed([*shared, table.to_csv(index=False), *fit.design.keywords.items()])


def _details(pilot: Pilot, former: SystematicPilot, settings: Mapping[str, Any]) -> dict[str, str]:
    """Of a scenario between those of the grid. Refuses numbers that would be refused in the grid."""
    chosen = pilot.chosen(settings)
    rows = pilot.resizer.checked(chosen["groups"])
    if chosen["size"]:
        pilot.sizer.checked(rows, chosen["size"], pilot.fit.distribution)
        return {}
    return _allocation(former, chosen["groups"], rows)


def _allocation(former: SystematicPilot, counts: Mapping[str, int], rows: "pd.DataFrame") -> dict[str, str]:
    """What a scenario's definition must say of its `rows`, so that results on other rows are never mixed with its own.

    A definition that says nothing stands for the systematic sample, which takes only single columns in `counts`.
    """
    if counts.keys() <= set(former.resizer.grouping) and rows.equals(former.table(counts)):
        return {}
    return {"allocation": f"rebalanced to keep the pilot's design ({_hashed(rows.to_csv(index=False))})"}


def _hashed(content: object) -> str:
    return sha256(str(content).encode()).hexdigest()[:16]


def _complete_rows(fit: "Fit", data: Any) -> "pd.DataFrame":
    """Of the columns that the fit uses. Those of a planned study's outcome may be absent or empty."""
    from hlik.formula import as_frame, variables
    from hlik.formula.notation.algebra import parse

    if data is None and fit.data is None:
        raise InputError("A loaded fit has no table. Pass the pilot data too: from_fit(name, fit, data).")
    table = as_frame(fit.data if data is None else data)
    columns = [
        name for name in dict.fromkeys([*variables(*fit.design.formulas).columns, fit.design.weights]) if name in table
    ]
    outcome = parse(fit.formula).outcome.columns
    needed = [name for name in columns if name not in outcome or table[name].notna().any()]
    return table[columns].dropna(subset=needed).reset_index(drop=True)
