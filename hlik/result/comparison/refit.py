"""A fit again, with some change."""

from typing import Any

from hlik.errors import InputError
from hlik.families import LogDensity, carried_link
from hlik.families.builtin.piecewise import Piecewise
from hlik.formula import as_frame
from hlik.formula.notation.algebra import parse
from hlik.formula.notation.parts import lacks_residual, part_formulas, right_side
from hlik.formula.notation.update import updated
from hlik.parameters import DISPERSION, PARTS
from hlik.result.fitted import FittedModel
from hlik.result.fitting import fit_as
from hlik.result.rebuild import Fitted, family_of, given_weights, table_of
from hlik.support import find_estimator


def update(fit: Fitted, change: str | None, data: Any, changes: dict[str, Any]) -> Fitted:
    """A setting is carried over where the new model can have it."""
    if data is None and fit.source.simulated is not None:
        raise InputError("A bootstrap's refit has no table of its own outcomes, so it cannot be updated.")
    formula = fit.formula if change is None else updated(fit.formula, change)
    table, source = table_of(fit) if data is None else as_frame(data), fit.source
    family = changes["family"] if "family" in changes else family_of(fit)
    keywords: dict[str, Any] = {"family": family, "method": fit.method, "threads": source.threads}
    if "family" not in changes:
        keywords |= {"link": fit.link, "mean": None if source.mean is None else source.mean.function}
    elif isinstance(family, str):
        keywords["link"] = carried_link(fit.link, fit.family, family)
    if find_estimator(changes.get("method", fit.method)).is_sampler == find_estimator(fit.method).is_sampler:
        keywords |= source.options
    if "weights" not in changes:
        is_same = data is None or table.index.equals(fit.rows.index)
        if fit.design.weights is None and fit.rows.given_weights is not None and not is_same:
            raise InputError("The weights were an array, so other rows have none. Pass `weights=` too.")
        keywords["weights"] = given_weights(fit, len(table))
    keywords |= _formula_keywords(fit, formula, family, changes)
    return fit_as(type(fit), formula, table, **keywords | {k: v for k, v in changes.items() if k not in PARTS})


def _formula_keywords(
    fit: FittedModel, formula: str, family: str | LogDensity, changes: dict[str, Any]
) -> dict[str, Any]:
    """In a part's new formula, a dot is its old one."""
    keywords = fit.design.keywords
    for part in (part for part in PARTS if part in changes):
        keywords[part] = text = changes[part]
        if part in fit.design.parts and isinstance(text, str) and text.lstrip().startswith("~"):
            keywords[part] = right_side(updated(fit.design.parts[part].formula, text))
    return carried_over(keywords, formula, family) | {part: keywords[part] for part in PARTS if part in changes}


def carried_over(keywords: dict[str, Any], formula: str, family: str | LogDensity) -> dict[str, Any]:
    """A design's `keywords`, less those for which another model has no use."""
    formulas = formula, *part_formulas(formula, *map(keywords.get, PARTS)).values()
    predictors = {node.text for text in formulas for node in parse(text).predictors}
    codings = {text: own for text, own in keywords.get("contrasts", {}).items() if text in predictors}
    bars = parse(formula).bars
    if lacks_residual(formula, keywords.get(DISPERSION)) and all(bar.effects.intercept for bar in bars):
        keywords = keywords | {DISPERSION: None}
    factors = {bar.factor for bar in bars if bar.effects.intercept}
    distributions = {factor: name for factor, name in keywords.get("ranef_family", {}).items() if factor in factors}
    return (
        keywords
        | {"contrasts": codings or None, "ranef_family": distributions or None}
        | ({} if family == Piecewise.name else {"cuts": None})
    )
