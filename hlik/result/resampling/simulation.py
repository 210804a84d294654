"""New outcomes from a fit, on its own rows or on others."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from hlik.arrays import Floats
from hlik.distributions import DISTRIBUTIONS, NORMAL
from hlik.errors import InputError, did_you_mean
from hlik.families import Family
from hlik.families.survival import START
from hlik.formula import as_frame
from hlik.formula.notation.algebra import parse
from hlik.formula.notation.syntax import Node
from hlik.formula.outcome import survival_arguments
from hlik.model import Model
from hlik.parameters import DISPERSION, Kind, in_part
from hlik.result.effect_rows import covariance_root
from hlik.result.estimates import covariance_matrix
from hlik.result.fitted import FittedModel
from hlik.result.new_rows import Covariates, covariates, entries_of, sizes_of
from hlik.result.parameters import family_values
from hlik.result.prediction.predictor import inestimable_rows
from hlik.result.rebuild import rebuild
from hlik.result.resampling.censoring import Censoring
from hlik.result.rows import aligned, part_coef, working_coef
from hlik.result.text import warn
from hlik.solution import Solution
from hlik.terms import add_random_effects, residual_term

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
    shapes: dict[str, list[float]]  # by factor, the further parameters of intercepts that are not normal
    kept: dict[str, Floats]  # effects that are not drawn anew, by code; NaN for a level that has none
    distribution: Family
    part_coef: dict[str, Floats]
    entries: Floats | None = None  # the start of each row's time at risk
    censoring: Censoring | None = None
    time_columns: tuple[str | None, str, str] = (None, "time", "status")  # as in Surv(start, stop, status)

    @classmethod
    def of_model(cls, solution: Solution, model: Model) -> Self:
        """On the rows of the model that was fitted."""
        rows = Covariates(
            used=np.ones(len(model.y), dtype=bool),
            X=model.fixed,
            offset=model.offset,
            groups=dict(model.groups),
            terms=model.terms,
            parts=dict(model.parts),
            smooths=model.smooths,
        )
        index = pd.RangeIndex(len(model.y))
        made = cls.of_rows(solution, model.distribution, model.names, index, rows, model.trials, model.weights)
        if model.times is None:
            return made
        return replace(made, entries=model.times[:, START], censoring=Censoring.of(model.y, model.times))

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
        shapes = {
            term.factor: [solution.extra[one.label] for one in term.parameters[1:]]
            for term in rows.terms
            if term.distribution != NORMAL
        }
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
            family_values={DISPERSION: 0.0} if residual_term(rows.terms) else values,
            shapes=shapes,
            kept={},
            distribution=family,
            part_coef={name: part_coef(solution, name, part.names) for name, part in rows.parts.items()},
        )

    @property
    def dispersion(self) -> float | None:
        return (
            None
            if DISPERSION in self.part_coef or residual_term(self.rows.terms)
            else self.family_values.get(DISPERSION)
        )

    def draw_effects(self, rng: np.random.Generator) -> dict[str, Floats]:
        """The value of each random effect, by the code of its level."""
        effects: dict[str, Floats] = {}
        for term, root in zip(self.rows.terms, self._roots, strict=True):
            levels = int(self.rows.groups[term.factor].max()) + 1
            scores = rng.standard_normal((len(root), levels))
            effects |= dict(zip(term.effects, root @ scores, strict=True))
            if term.distribution != NORMAL and (sd := self.sd[term.factor]):
                values = np.array([sd**2, *self.shapes[term.factor]])
                effects[term.factor] = DISTRIBUTIONS[term.distribution].from_normal(scores[0], values)
        return effects | {name: np.where(np.isnan(kept), effects[name], kept) for name, kept in self.kept.items()}

    def draw(self, rng: np.random.Generator, effects: Mapping[str, Floats] | None = None) -> Floats:
        """An outcome for each complete row, as `Model.y` holds it. The effects are drawn too, unless given."""
        return self.outcome(rng, effects)["y"]

    def outcome(self, rng: np.random.Generator, effects: Mapping[str, Floats] | None = None) -> dict[str, Any]:
        """The same as the keyword `y` of a `Model`, with the `times` if it has those."""
        effects, family = self.draw_effects(rng) if effects is None else effects, self.distribution
        predictors = {name: fixed.copy() for name, fixed in self._fixed_predictors.items()}
        for name, values in predictors.items():
            add_random_effects(values, (t for t in self.rows.terms if t.part == name), self.rows.groups, effects)
        eta = predictors.pop("")
        parameters = family.by_row(np.array(list(self.family_values.values())), predictors)
        if self.entries is None or self.censoring is None:
            return {"y": family.simulate(rng, eta, self.trials, self.weights, parameters)}
        events = family.simulate(rng, eta, self.entries[:, None], self.weights, parameters)
        events, ends = np.maximum(events, np.nextafter(self.entries, np.inf)), self.censoring.draw(rng)
        return {"y": 1.0 * (events <= ends), "times": np.column_stack([self.entries, np.minimum(events, ends)])}

    def series(self, rng: np.random.Generator) -> pd.Series | pd.DataFrame:
        """An outcome in the form of the formula's left side, on the table's index."""
        drawn, used = self.outcome(rng), self.rows.used
        y = drawn["y"]
        if "times" in drawn:
            columns = zip(self.time_columns, (*drawn["times"].T, y), strict=True)
            return pd.DataFrame(
                {name: aligned(x, self.index, used, name).array for name, x in columns if name}, self.index
            )
        found = aligned(y / self.trials if self.proportions else y, self.index, used, "simulated")
        if categories := self._variant["categories"]:
            labels = pd.Categorical.from_codes(found.fillna(-1).astype(int), categories, ordered=True)
            return pd.Series(labels, self.index, name=found.name)
        return found

    def model(self, rng: np.random.Generator) -> Model:
        """The model with a new outcome, for `hlik.estimate`."""
        rows = self.rows
        return Model(
            X=rows.X,
            groups=rows.groups,
            family=self.family,
            offset=rows.offset,
            trials=self.trials,
            names=self.names,
            link=self.link,
            terms=rows.terms,
            weights=self.weights,
            parts=rows.parts,
            smooths=rows.smooths,
            **self._variant,
            **self.outcome(rng),
        )

    def __repr__(self) -> str:
        return f"<Simulator: {self.family}, {len(self.trials):,} rows>"

    @property
    def _variant(self) -> dict[str, Any]:
        return {name: getattr(self.distribution, name, ()) for name in ("categories", "cuts")}

    @cached_property
    def _fixed_predictors(self) -> dict[str, Floats]:
        of_parts = {name: part.X @ self.part_coef[name] + part.offset for name, part in self.rows.parts.items()}
        return {"": self.rows.X @ self.coef + self.rows.offset, **of_parts}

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
        kept = {effect: fit.solution.ranef[effect] for effect, factor in fit.all_effects.items() if factor in factors}
    else:
        frame = as_frame(newdata)
        made = _on_new_rows(fit, frame)
        kept = _known_effects(fit, frame, made.rows, factors)
    if term := fit.design.residual_term:
        kept = {effect: values for effect, values in kept.items() if effect not in term.effects}
        if dispersion is not None:
            raise InputError(
                f"The residuals have an SD at each visit. Change it as in sd={{{term.effects[0]!r}: 1.0}}."
            )
    working = _changed_coef(fit, {"": made.coef, **made.part_coef}, coef)
    sds = _changed_sds(fit, sd)
    if any(value < 0 for value in sds.values()):
        raise InputError("An SD cannot be negative.")
    if dispersion is not None and DISPERSION in made.part_coef:
        raise InputError(
            "The dispersion has a formula. Change its coefficients, as in coef={'dispersion~(Intercept)': 0}."
        )
    if dispersion is not None and made.dispersion is None:
        raise InputError(f"The {fit.family} family has no dispersion.")
    if dispersion is not None and not (isinstance(dispersion, Real) and 0 < dispersion < np.inf):
        raise InputError(f"The dispersion must be a positive number, not {dispersion!r}.")
    values = made.family_values | ({} if dispersion is None else {DISPERSION: dispersion})
    if made.censoring is not None:
        start, stop, status = survival_arguments(parse(fit.formula).outcome)
        names = _name(start) if start else None, _name(stop), _name(status) if status else "status"
        made = replace(made, time_columns=names)
    made = replace(made, coef=working.pop(""), part_coef=working)
    return replace(made, proportions=fit.rows.proportions, sd=sds, family_values=values, kept=kept)


def _name(node: Node) -> str:
    return node.name if node.kind == "column" else node.text


def _on_new_rows(fit: FittedModel, frame: pd.DataFrame) -> Simulator:
    design = fit.design
    trials, weights = sizes_of(fit, frame)
    wanted = trials > 0 if fit.rows.proportions else ~np.isnan(trials)
    entries = entries_of(design, frame) if fit.rows.times is not None else np.zeros(len(frame))
    wanted &= ~np.isnan(entries)
    rows = covariates(design, frame, wanted if weights is None else wanted & (weights > 0), new_groups=True)
    doubts: list[str] = []
    if inestimable_rows(fit, rows.X, doubts).any():
        raise InputError(doubts[0])
    warn(doubts, stacklevel=4)
    trials = np.rint(trials[rows.used])
    weights = None if weights is None else weights[rows.used]
    made = Simulator.of_rows(fit.solution, fit.distribution, design.names, frame.index, rows, trials, weights)
    if fit.rows.times is None:
        return made
    censoring = Censoring.of(fit.rows.y, fit.rows.times).after(entries[rows.used])
    return replace(made, entries=entries[rows.used], censoring=censoring)


def _known_effects(fit: FittedModel, frame: pd.DataFrame, rows: Covariates, factors: list[str]) -> dict[str, Floats]:
    """The fit's effects of these factors, by the new rows' codes."""
    kept, known = {}, fit.design.group_codes(frame, factors)
    for effect, factor in fit.all_effects.items():
        if factor in factors:
            fitted, fresh = known[factor][rows.used], rows.groups[factor]
            kept[effect] = np.full(int(fresh.max()) + 1, np.nan)
            kept[effect][fresh] = np.where(fitted < 0, np.nan, fit.solution.ranef[effect][fitted])
    return kept


def _changed_coef(fit: FittedModel, working: dict[str, Floats], changes: Any) -> dict[str, Floats]:
    """By predictor. A part's coefficients have labels such as "zero~age"."""
    labels = {name: [in_part(name, column) for column in fit.predictor(name).coef.index] for name in working}
    found = {name: values.copy() for name, values in working.items()}
    old = {k: v for name in found for k, v in zip(labels[name], found[name][fit.predictor(name).kept], strict=True)}
    new = _changed(old, changes, "coef", "coefficient")
    for name, values in found.items():
        values[fit.predictor(name).kept] = [new[label] for label in labels[name]]
    return found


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
