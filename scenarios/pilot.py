"""Scenarios that simulate from a fit to pilot data, with other effect sizes and other numbers of groups."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from hashlib import sha256
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from hlik.errors import InputError, did_you_mean
from hlik.terms import sd_name
from scenarios.dataset import Dataset, Truth, outcome_of
from scenarios.generators import Generator, add, checked_grid

if TYPE_CHECKING:
    import pandas as pd

    from hlik import Fit

Values = float | Iterable[float]


def from_fit(
    name: str,
    fit: "Fit",
    data: Any = None,
    *,
    groups: Mapping[str, int | Iterable[int]] | None = None,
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
        data: The covariates to simulate for. By default the fit's own, which a loaded fit does not have.
        groups: Numbers of groups by grouping column, as in `{"clinic": [10, 20]}`. Each new group has the rows of one
            of the pilot's, and they are chosen evenly, so that arms keep their proportions.
        coef: True coefficients by name, as in `{"treat": [0.0, 0.4]}`.
        sd: True SDs by effect.
        dispersion: The true dispersion.
        title: Of the study's report.
    """
    # Each change is (argument, key), and has a name as a design factor.
    changes: dict[tuple[str, str], Any] = {("groups", key): values for key, values in (groups or {}).items()}
    changes |= {("coef", key): values for key, values in (coef or {}).items()}
    changes |= {("sd", key): values for key, values in (sd or {}).items()}
    changes |= {} if dispersion is None else {("dispersion", "dispersion"): dispersion}
    varied = {change: list(values) for change, values in changes.items() if isinstance(values, Iterable)}
    factors = {sd_name(key) if argument == "sd" else key: (argument, key) for argument, key in varied}
    if len(factors) < len(varied):
        raise InputError(f"Two design factors of {name!r} have the same name. Rename a column of the pilot data.")
    grid = checked_grid(name, {factor: varied[change] for factor, change in factors.items()})
    fixed = {change: value for change, value in changes.items() if change not in varied}
    pilot = Pilot(fit, _complete_rows(fit, data), fixed, factors)
    for settings in grid.values():
        pilot.simulator(settings)  # refuses a wrong name or value now, not in every replicate
    add(Generator(name, pilot, grid, title or f"Simulations from {fit.formula}", digest=pilot.digest()))


@dataclass(eq=False)
class Pilot:
    """The generator's function. It builds a design matrix once for all the replicates that come in a row."""

    fit: "Fit"
    table: "pd.DataFrame"
    fixed: dict[tuple[str, str], Any]
    factors: dict[str, tuple[str, str]]
    _last: Any = None

    def __call__(self, rng: np.random.Generator, /, **settings: Any) -> Dataset:
        if self._last is None or self._last[0] != settings:
            self._last = settings, *self.simulator(settings)
        _, table, simulator, truth = self._last
        model = simulator.model(rng)
        formula, outcome = outcome_of(self.fit.formula, model, table.columns)
        return Dataset(model, truth, formula=formula, make_table=partial(table.assign, **outcome))

    def simulator(self, settings: Mapping[str, Any]) -> tuple["pd.DataFrame", Any, Truth]:
        """The table, the simulator and the truth of one scenario."""
        chosen: dict[str, dict[str, Any]] = {"groups": {}, "coef": {}, "sd": {}, "dispersion": {}}
        for (argument, key), value in (self.fixed | {self.factors[f]: v for f, v in settings.items()}).items():
            chosen[argument][key] = value
        table, fit = self.table, self.fit
        for column, count in chosen["groups"].items():
            table = resized(table, column, count, _grouping_columns(fit), _covariates(fit))
        dispersion = chosen["dispersion"].get("dispersion")
        simulator = fit.simulator(newdata=table, coef=chosen["coef"], sd=chosen["sd"], dispersion=dispersion)
        other = fit.corr.dropna().to_dict() | ({} if fit.dispersion is None else {"dispersion": fit.dispersion})
        truth = Truth(
            fit.coef.to_dict() | chosen["coef"], fit.sd.to_dict() | chosen["sd"], {}, other | chosen["dispersion"]
        )
        return table, simulator, truth

    def digest(self) -> str:
        """Of all that decides the data. Estimates count to six digits, so that the pilot can be fitted again."""
        fit = self.fit
        estimates = [f"{value:.6g}" for value in (*fit.coef, *fit.sd, *fit.corr, fit.dispersion or 0)]
        parts = [
            fit.formula,
            fit.family,
            fit.link,
            estimates,
            sorted(self.fixed.items()),
            self.table.to_csv(index=False),
        ]
        return sha256(str(parts).encode()).hexdigest()[:16]


def resized(
    table: "pd.DataFrame", column: str, count: int, grouping: list[str], covariates: Iterable[str]
) -> "pd.DataFrame":
    """The table with `count` groups in `column`, each a copy of one of its own. Nested groups are copied with them."""
    if column not in grouping:
        raise InputError(f"`groups` names {column!r}, which is not a grouping column. {did_you_mean(column, grouping)}")
    if column in covariates:
        raise InputError(f"{column!r} is also a covariate, so the fit cannot simulate new groups of it.")
    if isinstance(count, bool) or not isinstance(count, Integral) or count < 2:
        raise InputError(f"The number of groups of {column!r} must be a whole number from 2, but is {count!r}.")
    by_group = table.groupby(column, observed=True, sort=False)
    # A systematic sample, after sorting by what is constant within groups, with the coarsest first: the arm, say.
    constant = [name for name in (*covariates, *grouping) if name != column and by_group[name].nunique().max() == 1]
    keys = sorted(dict.fromkeys(constant), key=lambda name: table[name].nunique())
    labels = table.drop_duplicates(column).sort_values([*keys, column])[column].tolist()
    picks = (2 * np.arange(count) + 1) * len(labels) // (2 * count)
    rows = [by_group.indices[labels[pick]] for pick in picks]
    new = table.iloc[np.concatenate(rows)].reset_index(drop=True)
    new[column] = np.repeat(np.arange(1, count + 1), [len(part) for part in rows])
    for name in grouping:
        if name not in (column, *covariates) and table.groupby(name, observed=True)[column].nunique().max() == 1:
            new[name] = new.groupby([column, name], observed=True).ngroup() + 1
    return new


def _complete_rows(fit: "Fit", data: Any) -> "pd.DataFrame":
    from hlik.formula import as_frame, variables

    if data is None and fit.data is None:
        raise InputError("A loaded fit has no table. Pass the pilot data too: from_fit(name, fit, data).")
    table = as_frame(fit.data if data is None else data)
    used = dict.fromkeys([*variables(fit.formula).columns, fit.design.weights])
    return table[[name for name in used if name in table]].dropna().reset_index(drop=True)


def _grouping_columns(fit: "Fit") -> list[str]:
    from hlik.formula.terms import columns_of, parse

    return list(columns_of(part for parts in parse(fit.formula).groups.values() for part in parts))


def _covariates(fit: "Fit") -> tuple[str, ...]:
    from hlik.formula.terms import parse

    return parse(fit.formula).covariates
