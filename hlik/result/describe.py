"""A fit's `Summaries`: from its table, or as they were saved."""

import math

import numpy as np

from hlik.errors import InputError
from hlik.formula.builder import MEDIAN_SAMPLE
from hlik.formula.columns.factor import Factor, factorize
from hlik.formula.columns.rows import Column, Rows
from hlik.result import effect_rows
from hlik.result.fitted import FittedModel
from hlik.result.rebuild import rebuild, table_of, used_rows
from hlik.result.rows import working_coef
from hlik.result.summaries import Covariate, Moments

PERCENTILES = 10, 50, 90


def covariates_of(fit: FittedModel) -> dict[str, Covariate]:
    """A file of an earlier release knows only the factors that stand in the formula by themselves."""
    design = fit.design
    if fit.summaries is not None:
        return fit.summaries.covariates
    levels_of = {text: own for one in design.predictors.values() for text, own in one.factor_levels.items()}
    orders = {
        node.columns[0]: levels_of[node.text].tolist()
        for node in design.fixed_predictors
        if node.text in levels_of and len(node.columns) == 1
    }
    if fit.source.table is None:
        bare = {node.name for node in design.fixed_predictors if node.kind == "column"}
        return {name: Covariate(None, levels) for name, levels in orders.items() if name in bare}
    names = design.fixed_covariates
    rows = Rows(table_of(fit), names)
    if (unused := ~used_rows(fit)[rows.used]).any():
        rows.leave_out(unused)
    found = {name: _described(rows[name], name in design.fixed_labels) for name in names}
    for name, levels in orders.items():  # as relevel() or factor() put them
        if found[name].mean is None and set(levels) == set(found[name].values):
            found[name] = Covariate(
                None, sorted(found[name].values, key={v: j for j, v in enumerate(levels)}.__getitem__)
            )
    return found


def moments_of(fit: FittedModel) -> Moments:
    if fit.summaries is not None:
        return fit.summaries.moments
    if fit.source.table is None:
        raise lacking("the spread of its linear predictor")
    model = rebuild(fit).model
    of_designs = {factor: (Z.T @ Z / len(Z)).tolist() for factor, (Z, _) in effect_rows.of_model(model).items()}
    return Moments(float(np.var(model.fixed @ working_coef(fit.solution), ddof=min(fit.n - 1, 1))), of_designs)


def lacking(what: str, other_remedy: str = "") -> InputError:
    return InputError(
        f"This fit was saved by an earlier release, and lacks {what}. Load it with its table, as "
        f"hlik.load(path, data=table){other_remedy}."
    )


def _described(column: Column, as_labels: bool) -> Covariate:
    if isinstance(column, Factor):
        return Covariate(None, column.levels.tolist())
    if as_labels or column.dtype == bool:
        return Covariate(None, factorize(column).levels.tolist())
    low, high, mean = column.min(), column.max(), float(column.mean(dtype=np.float64))
    mean = mean if abs(mean) > 1e-14 * (float(high) - float(low)) else 0.0  # that of a centred column is rounding error
    if np.all((column == low) | (column == high)):
        return Covariate(mean, np.unique([low, high]).tolist())
    sample = column[:: 1 + len(column) // MEDIAN_SAMPLE]
    percentiles = np.percentile(sample, PERCENTILES, method="nearest").tolist()
    return Covariate(mean, [_rounded(value, float(high) - float(low)) for value in percentiles])


def _rounded(value: float, extent: float) -> float:
    """For a legend. It keeps two digits of the value itself, and of the column's range."""
    return round(value, max(1 - math.floor(math.log10(min(abs(value) or extent, extent))), 0))
