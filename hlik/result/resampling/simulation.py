"""New outcomes from a fit, on its own rows or on others."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from hlik.arrays import Floats
from hlik.errors import InputError, did_you_mean
from hlik.families import Family, find_family
from hlik.formula import as_frame
from hlik.model import Model
from hlik.parameters import DISPERSION, Kind
from hlik.result.effect_rows import covariance_root
from hlik.result.fitted import FittedModel, covariance_matrix
from hlik.result.new_rows import Covariates, covariates, sizes_of
from hlik.result.parameters import family_values
from hlik.result.prediction.predictor import inestimable_rows
from hlik.result.rebuild import rebuild
from hlik.result.rows import add_random_effects, aligned, working_coef
from hlik.result.text import warn
from hlik.solution import Solution

DRAWN_ONCE = (
    "Weights that multiply the log-density do not define a distribution, so each row is drawn once, as if it had none. "
    "If they count identical rows, intervals, tests and power from these draws are wrong: repeat the rows instead, as "
    "with table.loc[table.index.repeat(weights)], and fit again."
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Simulator:
    """Draws outcomes for one set of rows from one set of parameters. Made by `Fit.simulator`."""

    family: str
    link: str
    names: tuple[str, ...]
    index: pd.Index  # of the whole table
    rows: Covariates
    trials: Floats
    weights: Floats | None
    proportions: bool  # whether the formula's outcome is the successes over the trials
    coef: Floats
    sd: dict[str, float]
    corr: dict[tuple[str, str], float]
    family_values: dict[str, float]  # by the names of its parameters
    kept: dict[str, Floats]  # effects that are not drawn anew, by code; NaN for a level that has none

    @classmethod
    def of_model(cls, solution: Solution, model: Model) -> Self:
        """On the rows of the model that was fitted."""
        rows = Covariates(
            used=np.ones(len(model.y), dtype=bool),
            X=model.fixed,
            offset=model.offset,
            groups=dict(model.groups),
            terms=model.terms,
        )
        index = pd.RangeIndex(len(model.y))
        return cls.of_rows(solution, model.distribution, model.names, index, rows, model.trials, model.weights)

    @classmethod
    def of_rows(
        cls,
        solution: Solution,
        family: Family,
        names: tuple[str, ...],
        index: pd.Index,
        rows: Covariates,
        trials: Floats,
        weights: Floats | None,
    ) -> Self:
        if family.is_custom:
            raise InputError("A log-density does not say how to draw from it, so this fit cannot simulate.")
        if solution.status == "not_converged":
            warn(["The fit did not converge, so its simulations cannot be trusted."], stacklevel=4)
        if weights is not None and not family.weights_are_precisions:
            warn([DRAWN_ONCE], stacklevel=4)
        values = dict(zip(family.parameter_names, family_values(solution, family).tolist(), strict=True))
        return cls(
            family=family.name,
            link=family.link.name,
            names=names,
            index=index,
            rows=rows,
            trials=trials,
            weights=weights,
            proportions=False,
            coef=working_coef(solution),
            sd=solution.sd,
            corr=solution.corr,
            family_values=values,
            kept={},
        )

    @property
    def dispersion(self) -> float | None:
        return self.family_values.get(DISPERSION)

    def draw_effects(self, rng: np.random.Generator) -> dict[str, Floats]:
        """The value of each random effect, by the code of its level."""
        effects: dict[str, Floats] = {}
        for term, root in zip(self.rows.terms, self._roots, strict=True):
            levels = int(self.rows.groups[term.factor].max()) + 1
            effects |= dict(zip(term.effects, root @ rng.standard_normal((len(root), levels)), strict=True))
        return effects | {name: np.where(np.isnan(kept), effects[name], kept) for name, kept in self.kept.items()}

    def draw(self, rng: np.random.Generator, effects: Mapping[str, Floats] | None = None) -> Floats:
        """An outcome for each complete row, as `Model.y` holds it. The effects are drawn too, unless given."""
        eta = self._fixed_eta.copy()
        add_random_effects(
            eta, self.rows.terms, self.rows.groups, self.draw_effects(rng) if effects is None else effects
        )
        parameters = np.array(list(self.family_values.values()))
        return find_family(self.family, self.link).simulate(rng, eta, self.trials, self.weights, parameters)

    def series(self, rng: np.random.Generator) -> pd.Series:
        """An outcome in the form of the formula's left side, on the table's index."""
        y = self.draw(rng)
        return aligned(y / self.trials if self.proportions else y, self.index, self.rows.used, "simulated")

    def model(self, rng: np.random.Generator) -> Model:
        """The model with a new outcome, for `hlik.estimate`."""
        _, X, offset, groups, terms = self.rows
        return Model(
            self.draw(rng),
            X,
            groups,
            self.family,
            offset=offset,
            trials=self.trials,
            names=self.names,
            link=self.link,
            terms=terms,
            weights=self.weights,
        )

    def __repr__(self) -> str:
        return f"<Simulator: {self.family}, {len(self.trials):,} rows>"

    @cached_property
    def _fixed_eta(self) -> Floats:
        return self.rows.X @ self.coef + self.rows.offset

    @cached_property
    def _roots(self) -> list[Floats]:
        """Λ with ΛΛᵀ = Σ for each term."""
        roots = []
        for term in self.rows.terms:
            correlations = covariance_matrix(term.effects, dict.fromkeys(self.sd, 1.0), self.corr)
            roots.append(
                np.array([self.sd[effect] for effect in term.effects])[:, None] * covariance_root(correlations)
            )
        return roots


def simulator(
    fit: FittedModel,
    data: Any,
    newdata: Any,
    keep: bool | str | Iterable[str],
    coef: Mapping[str, float] | None,
    sd: Mapping[str, float] | None,
    dispersion: float | None,
) -> Simulator:
    factors = fit.chosen_factors(keep, "keep")
    if data is not None and newdata is not None:
        raise InputError("Pass either `data`, the rows that were fitted, or `newdata`, any others.")
    if newdata is None:
        try:
            built = rebuild(fit, data)
        except InputError as error:
            raise InputError(f"{error} To simulate for other rows, pass them as `newdata=`.") from error
        made = Simulator.of_model(fit.solution, built.model)
        made = replace(made, index=built.index, rows=made.rows._replace(used=built.used))
        kept = {effect: fit.solution.ranef[effect] for effect, factor in fit.effects.items() if factor in factors}
    else:
        frame = as_frame(newdata)
        made = _on_new_rows(fit, frame)
        kept = _known_effects(fit, frame, made.rows, factors)
    coefs = _changed(dict(zip(fit.coef.index, made.coef[fit.kept], strict=True)), coef, "coef", "coefficient")
    working = made.coef.copy()
    working[fit.kept] = list(coefs.values())
    sds = _changed_sds(fit, sd)
    if any(value < 0 for value in sds.values()):
        raise InputError("An SD cannot be negative.")
    if dispersion is not None and made.dispersion is None:
        raise InputError(f"The {fit.family} family has no dispersion.")
    if dispersion is not None and not (isinstance(dispersion, Real) and 0 < dispersion < np.inf):
        raise InputError(f"The dispersion must be a positive number, not {dispersion!r}.")
    values = made.family_values | ({} if dispersion is None else {DISPERSION: dispersion})
    return replace(made, proportions=fit.rows.proportions, coef=working, sd=sds, family_values=values, kept=kept)


def _on_new_rows(fit: FittedModel, frame: pd.DataFrame) -> Simulator:
    design = fit.design
    trials, weights = sizes_of(fit, frame)
    wanted = trials > 0 if fit.rows.proportions else ~np.isnan(trials)
    rows = covariates(design, frame, wanted if weights is None else wanted & (weights > 0), new_groups=True)
    doubts: list[str] = []
    if inestimable_rows(fit, rows.X, doubts).any():
        raise InputError(doubts[0])
    warn(doubts, stacklevel=4)
    trials = np.rint(trials[rows.used])
    weights = None if weights is None else weights[rows.used]
    return Simulator.of_rows(fit.solution, fit.distribution, design.names, frame.index, rows, trials, weights)


def _known_effects(fit: FittedModel, frame: pd.DataFrame, rows: Covariates, factors: list[str]) -> dict[str, Floats]:
    """The fit's effects of these factors, by the new rows' codes."""
    kept, known = {}, fit.design.group_codes(frame, factors)
    for effect, factor in fit.effects.items():
        if factor in factors:
            fitted, fresh = known[factor][rows.used], rows.groups[factor]
            kept[effect] = np.full(int(fresh.max()) + 1, np.nan)
            kept[effect][fresh] = np.where(fitted < 0, np.nan, fit.solution.ranef[effect][fitted])
    return kept


def _changed_sds(fit: FittedModel, changes: Any) -> dict[str, float]:
    """Effects that share an SD go on sharing it."""
    sds = dict(fit.solution.sd)
    sharing = {effect: one.effects for one in fit.variance_parameters if one.kind is Kind.SD for effect in one.effects}
    new = _changed({effect: sds[effect] for effect in sharing}, changes, "sd", "random effect")
    for effect in dict({} if changes is None else changes):
        if any(other in changes and new[other] != new[effect] for other in sharing[effect]):
            raise InputError(f"{', '.join(sharing[effect])} share one SD, so `sd` cannot give them several.")
        sds |= dict.fromkeys(sharing[effect], new[effect])
    return sds


def _changed(values: dict[str, float], changes: Any, argument: str, kind: str) -> dict[str, float]:
    if changes is None:
        return values
    if not isinstance(changes, Mapping | pd.Series):
        raise InputError(f"`{argument}` must map names to numbers, such as {dict(list(values.items())[-1:])}.")
    for name, value in changes.items():
        if name not in values:
            raise InputError(f"The fit has no {kind} {name!r}. {did_you_mean(str(name), values)}")
        if not (isinstance(value, Real) and np.isfinite(float(value))):
            raise InputError(f"`{argument}` needs a finite number for {name!r}, not {value!r}.")
    return values | {name: float(value) for name, value in changes.items()}
