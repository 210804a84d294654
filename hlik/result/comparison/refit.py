"""A fit again, with some change."""

from typing import Any

from hlik.errors import InputError
from hlik.families import FAMILIES
from hlik.formula import as_frame
from hlik.formula.notation.algebra import parse
from hlik.formula.notation.update import updated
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
    elif isinstance(family, str) and fit.link in FAMILIES.get(family, ()):
        keywords["link"] = fit.link
    if find_estimator(changes.get("method", fit.method)).is_sampler == find_estimator(fit.method).is_sampler:
        keywords |= source.options
    if "weights" not in changes:
        is_same = data is None or table.index.equals(fit.rows.index)
        if fit.design.weights is None and fit.rows.given_weights is not None and not is_same:
            raise InputError("The weights were an array, so other rows have none. Pass `weights=` too.")
        keywords["weights"] = given_weights(fit, len(table))
    predictors = {node.text for node in parse(formula).predictors}
    keywords["contrasts"] = {text: own for text, own in fit.design.codings.items() if text in predictors} or None
    return fit_as(type(fit), formula, table, **keywords | changes)
