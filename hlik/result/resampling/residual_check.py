"""Whether the residuals look like those of data simulated from the fit.

Each simulated data set is refitted. Estimated random effects absorb part of the noise, and only a refit makes them
absorb as much in the simulated data as in the real.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hlik.arrays import Floats
from hlik.families import Family
from hlik.model import Model
from hlik.parameters import ZERO
from hlik.result.fitted import FittedModel
from hlik.result.inference.intervals import check_refittable
from hlik.result.parameters import family_values
from hlik.result.prediction.residuals import residuals
from hlik.result.rebuild import rebuild
from hlik.result.resampling.frequencies import as_binomial_counts, counts_outcomes, is_all_or_none
from hlik.result.resampling.replicates import Refitter, Resampling
from hlik.result.resampling.simulation import DRAWN_ONCE, Simulator
from hlik.result.rows import linear_predictor, part_predictors
from hlik.result.text import number, p_text, warn
from hlik.solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CHECKS = {"overdispersion": "mean squared Pearson residual", "excess zeros": "zeros less those expected"}
QUANTILES = 200  # at most, of the sorted residuals
LEVEL = 0.05
CENTRAL = (0.025, 0.5, 0.975)
SUMMED = "The weights count the rows of each outcome, so rows that differ in nothing else are checked as one count."
BINARY = (
    "The outcome is 0 or 1 in every row, so its weights are not checked as numbers of trials. If that is what they "
    "are, write the outcome as cbind(successes, failures)."
)
FREQUENCIES = (
    "The checks do not apply, and have no p-values: the weights may count the rows of each outcome, and the rows of a "
    "frequency table spread more than draws from the model do. Repeat each row by its weight, and fit again."
)


@dataclass(frozen=True, eq=False)
class ResidualCheck:
    """The observed statistics and sorted Pearson residuals, beside the `lower`, `median` and `upper` of the simulated.

    `table` has a row for each check, with the one-sided `p_value` of a statistic as large as the observed. `simulated`
    has their values in each refit. `envelope` has a row for each of up to 200 ranks of the residuals.
    """

    table: pd.DataFrame
    simulated: pd.DataFrame
    envelope: pd.DataFrame
    failures: dict[str, int]
    notes: tuple[str, ...]

    def plot(self) -> "Figure":
        """The sorted residuals in their simulated envelope, and each statistic among the simulated ones."""
        from hlik.result.resampling.residual_plot import residual_plot

        return residual_plot(self.envelope, self.table, self.simulated, CHECKS)

    def __repr__(self) -> str:
        lines = [
            f"{str(name).capitalize()}: {CHECKS[str(name)]} {number(row.observed, 3)}, simulated "
            f"{number(row.lower, 3)} to {number(row.upper, 3)}, p {p_text(row.p_value)}"
            for name, row in self.table.iterrows()
        ]
        return "\n".join([*lines, *self.notes])


def check_residuals(fit: FittedModel, data: Any, resampling: Resampling) -> ResidualCheck:
    check_refittable(fit, "residual check")
    family = fit.distribution
    model, cautions = _model_to_check(fit, data)
    simulator = Simulator.of_model(fit.solution, model)
    refit = Refitter(fit.method, fit.source.options)
    done = resampling.run(partial(_simulated_statistics, simulator, refit, family), "Residual check")
    observed = _statistics(family, model, fit.solution)
    lower, median, upper = np.quantile(done.values, CENTRAL, axis=0)
    summary = pd.DataFrame({"observed": observed, "lower": lower, "median": median, "upper": upper})
    p_values = (1 + (done.values >= observed - 1e-9).sum(axis=0)) / (1 + len(done.values))

    count, notes = len(CHECKS), [done.account, *cautions]
    table = summary.assign(p_value=p_values)[:count].set_axis(pd.Index(CHECKS, name="check"))
    simulated = pd.DataFrame(done.values[:, :count], columns=table.index)
    if not family.is_discrete or (family.takes_trials and model.trials.max() == 1):
        table = table[:0]
        notes.append("Only counts can be overdispersed or have excess zeros. Read the plot of the residuals.")
    elif not observed[1] and not simulated["excess zeros"].any():  # the family has no zeros
        table = table[:1]
    elif family.zero_model == "hurdle":
        table = table[:1]
        notes.append("A hurdle fits the number of zeros, so there can be no excess.")
    elif table["p_value"].iloc[1] < LEVEL and family.zero_model and ZERO not in model.parts:
        notes.append("To model the excess zeros, fit again with zero='~1', or with covariates after the ~.")
    if len(table) and counts_outcomes(model):
        table = table.assign(p_value=np.nan)
        notes.append(FREQUENCIES)
        warn([FREQUENCIES], stacklevel=3)
    envelope = summary[count:].set_axis(pd.Index(_ranks(len(model.y)) + 1, name="rank"))
    return ResidualCheck(
        table=table, simulated=simulated[table.index], envelope=envelope, failures=done.failures, notes=tuple(notes)
    )


def _model_to_check(fit: FittedModel, data: Any) -> tuple[Model, list[str]]:
    """With the fit's likelihood, in rows that simulated ones can be compared with, and notes on its weights."""
    model, family = rebuild(fit, data).model, fit.distribution
    has_independent_trials = fit.rows.proportions and not family.parameter_names
    if has_independent_trials and is_all_or_none(model):
        risk = family.mean(linear_predictor(model, fit.solution), fit.family_values)
        if counts := as_binomial_counts(model, risk):
            return counts, [SUMMED]
        binary = replace(model, y=model.y / model.trials, trials=np.ones(len(model.y)), weights=model.trials)
        return binary, [BINARY, DRAWN_ONCE]
    return model, [] if model.weights is None or family.weights_are_precisions else [DRAWN_ONCE]


def _simulated_statistics(simulator: Simulator, refit: Refitter, family: Family, rng: np.random.Generator) -> Floats:
    model = simulator.model(rng)
    return _statistics(family, model, refit(model))


def _statistics(family: Family, model: Model, solution: Solution) -> Floats:
    """Those of `CHECKS`, and then the Pearson residuals at `_ranks`, in units of the family's scale."""
    eta, y, trials = linear_predictor(model, solution), model.y, model.exposure
    parameters = family.by_row(family_values(solution, family), part_predictors(model, solution))
    weights = model.weights if model.weights is not None and family.weights_are_precisions else np.ones(len(y))
    pearson, scale = residuals("pearson", family, parameters, eta, y, trials, weights), family.scale(parameters)
    pearson /= 1.0 if np.ndim(scale) else np.sqrt(scale)
    excess = np.sum(y == 0) - family.zero_probability(eta, trials, parameters).sum() if family.is_discrete else 0.0
    return np.concatenate([[np.mean(pearson**2), excess], np.sort(pearson)[_ranks(len(y))]])


def _ranks(rows: int) -> Floats:
    return np.rint(np.linspace(0, rows - 1, min(rows, QUANTILES))).astype(np.intp)
