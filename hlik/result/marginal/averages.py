"""Population averages: the mean outcome over the fitted rows, had they all had one value of a covariate."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hlik.arrays import Floats, Integers
from hlik.errors import InputError, check_choice, listed
from hlik.formula import Built
from hlik.formula.columns.factor import combinations
from hlik.formula.notation.algebra import columns_of
from hlik.model import Model
from hlik.result import effect_rows
from hlik.result.describe import covariates_of
from hlik.result.fitted import FittedModel
from hlik.result.inference.delta import Linearized
from hlik.result.inference.intervals import normal_quantile
from hlik.result.inference.subgroups import row_labels
from hlik.result.marginal import grid
from hlik.result.marginal.grid import Names, Values
from hlik.result.marginal.means import Basis, Means
from hlik.result.marginal.reference import by_category, by_text, outcome_text
from hlik.result.prediction import part_rows
from hlik.result.prediction.response import Totals, interval_link, linked, predicted_functions, response
from hlik.result.rebuild import rebuild, table_of
from hlik.result.rows import working_coef
from hlik.result.source import used_columns
from hlik.result.spans import LONG_BLOCK, row_blocks
from hlik.result.text import slug

EFFECTS = {
    "integrated": "The random effects are integrated out, and the standard errors include the variances' error.",
    "estimated": "The random effects are held at their estimates, and the standard errors leave out their error.",
}
MOST_AVERAGES = 2000


def averages(
    fit: FittedModel, specs: Names, by: Names, at: Mapping[str, Any] | None, effects: str, level: float
) -> Means:
    check_choice("treatment of the random effects", effects, list(EFFECTS))
    normal_quantile(level)
    names, subgroups = grid.covariate_names(fit.design, specs, "specs"), grid.as_list(by, "by")
    built, values = rebuild(fit), _set_values(fit, names, at)
    names += [name for name, own in values.items() if len(own) > 1 and name not in names]
    grid.check_distinct(names + subgroups)
    codes, subsets = _subsets(fit, built, subgroups)
    cells = grid.cells(values, names)
    if len(cells) * len(subsets) > MOST_AVERAGES:
        raise InputError(f"That would be {len(cells) * len(subsets):,} averages, over the limit of {MOST_AVERAGES:,}.")
    held = {name: own for name, own in values.items() if name not in names}
    settings = [{name: own[0] for name, own in held.items()} | row for row in cells.to_dict("records") or [{}]]
    found = _average(fit, built, codes, len(subsets), settings, effects == "integrated")

    notes = [
        f"Averaged over the {fit.n:,} fitted rows" + f", within each {listed(subgroups or [''])}" * bool(subgroups)
    ]
    notes[0] += f", with {listed(names or [''])} set to each value in turn." if names else "."
    notes += [f"Every row is set to {grid.settings_text(held)}."] * bool(held) + [EFFECTS[effects]] * bool(
        fit.random_factors
    )
    link = interval_link(found)
    table = Means(
        name=slug(" ".join(["averages", *names, *subgroups])),
        title=f"Population averages{by_text(names + subgroups)}",
        quantity=outcome_text(fit),
        labels=subsets.merge(cells, how="cross")[names + subgroups],
        by=tuple(subgroups),
        level=level,
        shown=found,
        working=linked(found, link),
        back=link.inverse,
        basis=Basis(found),
        is_response=True,
        setting=grid.settings_text(held),
        remarks=(*notes, *grid.extrapolation_notes(fit.design, values)),
    )
    return by_category(table) if fit.design.categories else table


def unit_counts(model: Model) -> Floats:
    """How many observations each row stands for: its trials, times a weight that multiplies the log-density."""
    return (
        model.trials
        if model.weights is None or model.distribution.weights_are_precisions
        else model.trials * model.weights
    )


def _set_values(fit: FittedModel, names: list[str], at: Mapping[str, Any] | None) -> Values:
    covariates = covariates_of(fit)
    values = grid.given_values(fit.design, covariates, at)
    for name in (name for name in names if name not in values):
        mean, values[name] = covariates[name]
        if mean is not None and len(values[name]) > 2:
            raise InputError(f"{name} is a number, so give its values, as in at={{{name!r}: {values[name]}}}.")
    return values


def _subsets(fit: FittedModel, built: Built, names: list[str]) -> tuple[Integers, pd.DataFrame]:
    """The code of each row, and the labels of the combinations that occur."""
    if not names:
        return np.zeros(fit.n, dtype=np.int8), pd.DataFrame(index=[0])
    parts, levels = zip(*(row_labels(fit, built, name) for name in reversed(names)), strict=True)
    codes, members = combinations(parts)
    return codes, pd.DataFrame({n: own[used] for n, own, used in zip(reversed(names), levels, members, strict=True)})


def _average(
    fit: FittedModel, built: Built, codes: Integers, count: int, settings: list[dict[Any, Any]], integrate: bool
) -> Linearized:
    """For each subset of the rows, and within it for each setting; and all that for each ordinal category."""
    model, design, coef = built.model, fit.design, working_coef(fit.solution)
    table, positions = used_columns(table_of(fit), design), np.flatnonzero(built.used)
    changed = [factor for factor, parts in design.group_terms.items() if settings[0].keys() & columns_of(parts)]
    weights, functions = unit_counts(model), predicted_functions(fit)
    totals = [Totals(fit, count * len(settings)) for _ in functions]
    sizes = np.bincount(codes, weights)
    table = table.set_axis(list(map(str, table.columns)), axis=1)
    for rows in row_blocks(fit.n, LONG_BLOCK):
        block, subset = table.iloc[positions[rows]], codes[rows].astype(np.intp)
        for n, setting in enumerate(settings):
            frame = block.copy(deep=False)
            for name, value in setting.items():
                frame[name] = (
                    pd.Categorical.from_codes(np.zeros(len(frame), np.int8), [value])
                    if isinstance(value, str)
                    else value
                )
            groups = {factor: own[rows] for factor, own in model.groups.items()} | design.group_codes(frame, changed)
            groups = {} if integrate else groups
            X, random = design.fixed_matrix(frame), effect_rows.of_table(fit, frame, fit.levels, groups)
            eta = X @ coef + design.offset(frame)
            parts = part_rows.of_table(fit, frame, fit.all_levels, groups)
            unknown = effect_rows.NONE_UNKNOWN
            if integrate:
                unknown = effect_rows.unknown_effects(fit, {factor: own.Z for factor, own in random.items()}, len(eta))
            else:
                eta = eta + effect_rows.estimated_shift(fit, random)
                parts = {name: own.at_zero_effects() for name, own in parts.items()}
            for total, function in zip(totals, functions, strict=True):
                found = response(fit, eta, unknown, parts, function)
                total.add(subset * len(settings) + n, weights[rows] / sizes[subset], X, found)
    return Linearized.stacked([total.linearized() for total in totals])
