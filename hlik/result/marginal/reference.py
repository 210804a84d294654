"""Estimates that are linear in the coefficients: marginal means, trends and contrasts. The random effects are zero."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hlik.errors import InputError, check_choice, did_you_mean, listed
from hlik.formula.notation.algebra import columns_of, parse
from hlik.parameters import ZERO, Kind
from hlik.result.describe import covariates_of
from hlik.result.fitted import FittedModel
from hlik.result.inference.delta import Linearized
from hlik.result.inference.intervals import normal_quantile
from hlik.result.inference.tables import ratio_name
from hlik.result.marginal.grid import Grid, Names, covariate_names, settings_text
from hlik.result.marginal.means import CONTRAST, RATIO_LINKS, Basis, Means, contrasts_of, weight_matrix
from hlik.result.marginal.multiplicity import ADJUSTMENTS, NONE
from hlik.result.prediction.predictor import SCALES
from hlik.result.prediction.response import (
    follows_eta,
    has_linear_mean,
    interval_link,
    linked,
    mean_function,
    predicted_functions,
    response_of,
)
from hlik.result.text import slug

LOG_BASES = {"log": 1.0, "log2": np.log(2), "log10": np.log(10)}
STEP = 1e-6  # of a covariate's range, on each side, for a slope
CURVE_POINTS = 101


def means(fit: FittedModel, specs: Names, by: Names, at: Mapping[str, Any] | None, scale: str, level: float) -> Means:
    check_choice("scale", scale, SCALES)
    normal_quantile(level)
    names, held = covariate_names(fit.design, specs, "specs"), covariate_names(fit.design, by, "by")
    grid = Grid.of(fit, names + held, at)
    (eta, parts), outcome = grid.predictors(fit), parse(fit.formula).outcome
    found = Means(
        name=slug(" ".join(["means", *grid.names])),
        title=f"Marginal means{by_text(grid.names)}",
        quantity=outcome_text(fit),
        labels=grid.labels,
        by=tuple(held),
        level=level,
        shown=eta,
        working=eta,
        back=np.positive,
        basis=Basis(eta),
        is_response=has_linear_mean(fit),
        setting=settings_text(grid.held),
        remarks=tuple(grid.notes),
    )
    is_logged = outcome.calls(*LOG_BASES) and [part.kind for part in outcome.arguments] == ["column"]
    if scale == "response" and is_logged and has_linear_mean(fit):
        return _geometric(found, LOG_BASES[outcome.name], outcome.arguments[0].text)
    if has_linear_mean(fit):
        return found
    if scale == "link":
        return _on_link_scale(found)
    ratio = fit.distribution.ratio_name
    typical = "These are for a typical group, whose random effects are zero. For the population, see averages()."
    found = replace(
        found,
        basis=Basis(eta, ratio or f"difference on the {fit.link} scale", is_log=bool(ratio)),
        is_response=True,
        setting=", ".join(filter(None, ["Typical group" * bool(fit.random_factors), found.setting])),
        remarks=(*found.remarks, *[typical] * bool(fit.random_factors)),
    )
    if follows_eta(fit):
        return replace(found, shown=response_of(eta), back=mean_function(fit))
    shown = Linearized.stacked([response_of(eta, parts=parts, function=one) for one in predicted_functions(fit)])
    link, zeros = interval_link(shown), ["The means include the zeros of `zero`."] * (ZERO in parts)
    found = replace(
        found, shown=shown, working=linked(shown, link), back=link.inverse, remarks=(*found.remarks, *zeros)
    )
    if fit.distribution.takes_times and not parts:
        return found
    if fit.design.categories:
        return by_category(replace(found, basis=Basis(shown)))
    # The ratio is of the means themselves, which here is not exp of the difference in η.
    measure = next((name for name, own in RATIO_LINKS.items() if own is link), None)
    return replace(found, basis=Basis(found.working, measure, is_log=True) if measure else Basis(shown))


def by_category(found: Means) -> Means:
    """With labels for estimates that come once for each category. Comparisons are made within a category."""
    fit = found.shown.fit
    name = parse(fit.formula).outcome.columns[0]
    labels = pd.DataFrame({name: fit.design.categories}).merge(found.labels, how="cross")
    return replace(found, labels=labels[[*found.labels, name]], by=(*found.by, name))


def _on_link_scale(found: Means) -> Means:
    """As in emmeans, an ordinal model's latent mean is measured from the mean of its thresholds."""
    eta, fit = found.working, found.working.fit
    title = f"{found.title}, on the {fit.link} scale"
    if fit.design.categories:
        is_threshold = np.array([parameter.kind is Kind.THRESHOLD for parameter in fit.variance_parameters])
        values, slopes = eta.values - fit.family_values.mean(), eta.by_variances - is_threshold / is_threshold.sum()
        latent = replace(eta, values=values, by_variances=slopes)
        return replace(found, title=title, quantity="Latent mean", shown=latent, working=latent)
    if fit.distribution.takes_times:
        return replace(found, title=title, quantity="log of the hazard over the baseline")
    remarks = ["These are for the rows that are not extra zeros."] * (ZERO in fit.design.parts)
    return replace(found, title=title, quantity=f"{fit.link} of the mean", remarks=(*found.remarks, *remarks))


def trends(fit: FittedModel, variable: str, by: Names, at: Mapping[str, Any] | None, level: float) -> Means:
    normal_quantile(level)
    variable = _one_covariate(fit, variable)
    if not _is_number(fit, variable) or variable not in columns_of(parse(fit.formula).fixed.predictors):
        role = "a factor or an offset" + ", or not in the mean's formula" * bool(fit.design.parts)
        raise InputError(f"{variable} is {role}, so it has no slope. Compare its levels with means().")
    grid, (low, high) = Grid.of(fit, covariate_names(fit.design, by, "by"), at), fit.design.ranges[variable]
    size = high - low or 1.0
    change = (grid.matrix({variable: STEP * size}) - grid.matrix({variable: -STEP * size})) / (2 * STEP)
    slopes = replace(Linearized.of(fit, change / size), aliased=fit.violated(change), rows=change)
    scale = "" if has_linear_mean(fit) else f", on the {fit.link} scale"
    return Means(
        name=slug(" ".join(["trends", variable, *grid.names])),
        title=f"Slopes in {variable}{by_text(grid.names)}{scale}",
        quantity=f"Slope in {variable}{scale}",
        labels=grid.labels,
        by=(),
        level=level,
        shown=slopes,
        working=slopes,
        back=np.positive,
        basis=Basis(slopes),
        setting=settings_text(grid.held),
        remarks=tuple(grid.notes),
        adjust=NONE,
    )


def contrast(fit: FittedModel, weights: Mapping[str, Any], scale: str, adjust: str, level: float) -> Means:
    check_choice("scale", scale, SCALES)
    check_choice("adjustment", adjust, ADJUSTMENTS[1:])
    normal_quantile(level)
    matrix = (
        weight_matrix(weights, len(fit.coef), partial(_coefficient_position, fit)) @ np.eye(len(fit.kept))[fit.kept]
    )
    # The coefficients are those of the fit, which has left out the aliased ones.
    found = replace(Linearized.of(fit, matrix), aliased=np.zeros((len(matrix), len(fit.aliased)), bool), rows=None)
    is_ratio = scale == "response" and not has_linear_mean(fit)
    basis = Basis(found, ratio_name(fit.distribution) if is_ratio else "estimate", is_ratio)
    table = contrasts_of(pd.DataFrame({CONTRAST: list(map(str, weights))}), basis, level, adjust)
    return replace(table, title="Contrasts of the coefficients" + f": {basis.measure}" * is_ratio)


def effect(fit: FittedModel, variable: str, by: Names, at: Mapping[str, Any] | None, scale: str, level: float) -> Means:
    """The means over a number's range or a factor's levels. A number in `by` is at three of its percentiles."""
    variable, covariates = _one_covariate(fit, variable), covariates_of(fit)
    values: dict[str, Any] = {
        name: list(dict.fromkeys(covariates[name].values))
        for name in covariate_names(fit.design, by, "by")
        if name in covariates
    }
    if _is_number(fit, variable) and (variable not in covariates or len(covariates[variable].values) > 2):
        values[variable] = np.linspace(*fit.design.ranges[variable], CURVE_POINTS)
    return means(fit, variable, by, values | dict(at or {}) if isinstance(at, Mapping | None) else at, scale, level)


def by_text(names: list[str]) -> str:
    return f" by {listed(names)}" if names else ""


def outcome_text(fit: FittedModel) -> str:
    """What the mean of the formula's left side is called."""
    outcome = parse(fit.formula).outcome
    if fit.design.categories or fit.distribution.takes_times:
        return "Probability" if fit.design.categories else "Mean time to the event"
    if not fit.distribution.takes_trials:
        return f"Mean of {outcome.text}"
    event = "" if fit.design.event is None else f" = {fit.design.event}"
    return f"Probability of {(outcome.arguments[0] if outcome.calls('cbind') else outcome).text}{event}"


def _geometric(found: Means, log_base: float, outcome: str) -> Means:
    eta = found.working
    logs = replace(eta.mapped(eta.values * log_base, np.full(len(eta.values), log_base)), rows=eta.rows)
    return replace(
        found,
        title=found.title.replace("means", "geometric means", 1),
        quantity=f"Geometric mean of {outcome}",
        shown=logs.mapped(np.exp(logs.values), np.exp(logs.values)),
        working=logs,
        back=np.exp,
        basis=Basis(logs, "ratio", is_log=True),
    )


def _one_covariate(fit: FittedModel, variable: str) -> str:
    if not isinstance(variable, str):
        raise InputError(f"`variable` must be the name of one column, not {variable!r}. Others go in `by`.")
    return covariate_names(fit.design, variable, "variable")[0]


def _is_number(fit: FittedModel, name: str) -> bool:
    return name in fit.design.ranges and name not in fit.design.fixed_labels


def _coefficient_position(fit: FittedModel, name: Any) -> int:
    names = list(fit.coef.index)
    if name in fit.aliased:
        raise InputError(f"The coefficient {name} has no estimate, since its column is aliased.")
    if name not in names:
        raise InputError(f"The fit has no coefficient {name!r}. {did_you_mean(str(name), names)}")
    return names.index(name)
