"""Fits a `Recipe` to a data set, on one thread: the study's parallelism is across data sets."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from numpy.random import Generator

import hlik
from hlik import Model, Solution
from hlik.arrays import Floats
from hlik.families import LogDensity, carried_link, find_family
from hlik.parameters import PARTS
from methods._estimates import Estimates
from methods._recipe import Recipe

if TYPE_CHECKING:
    import pandas as pd


def fit_model(recipe: Recipe, model: Model, rng: Generator) -> Estimates:
    """With the data set's own arrays, which need no formula."""
    family, link = _family(recipe, model)
    changed = None
    if (family, link) != (model.family, model.link):
        own: dict[str, Any] = {} if family == model.family else {"cuts": (), "categories": ()}
        changed = replace(model, family=family, link=link, **own)
    model = changed or model
    solution = hlik.estimate(model, recipe.method, **_keywords(recipe, rng))
    more = _inference(recipe, lambda: model, solution, solution.warnings, rng)
    return Estimates.of(solution, fitted=changed, **more)


def fit_formula(
    recipe: Recipe,
    model: Model,
    rng: Generator,
    table: "pd.DataFrame",
    formula: str,
    weights: Floats | None,
    options: dict[str, Any],
) -> Estimates:
    """`formula` is the recipe's, as the harness has completed it for this table."""
    from hlik.result.comparison.refit import carried_over
    from hlik.result.rebuild import rebuild

    family, link = _family(recipe, model)
    keywords: dict[str, Any] = {"link": link, "weights": weights} | _keywords(recipe, rng)
    keywords = carried_over(options | {k: keywords[k] for k in PARTS if k in keywords}, formula, family) | keywords
    fit = hlik.fit(formula, table, family, recipe.method, **keywords).with_intervals("wald")
    return Estimates.of(fit, **_inference(recipe, lambda: rebuild(fit).model, fit.solution, fit.warnings, rng))


def _family(recipe: Recipe, model: Model) -> tuple[str | LogDensity, str]:
    family = recipe.family or model.family
    link = recipe.link or (model.link if callable(family) else carried_link(model.link, model.family, family))
    return family, link or find_family(family).link.name


def _keywords(recipe: Recipe, rng: Generator) -> dict[str, Any]:
    return {"seed": int(rng.integers(2**32)), "threads": 1, "progress": False, "check_laplace": False} | recipe.options


def _inference(
    recipe: Recipe, model: Callable[[], Model], solution: Solution, warnings: tuple[str, ...], rng: Generator
) -> dict[str, Any]:
    if solution.status == "not_converged" or (recipe.test, recipe.interval) == ("wald", "wald"):
        return {}
    from methods._inference import Inference

    inference = Inference(recipe, model(), solution, rng)
    return inference.fields() | {"warnings": (*warnings, *inference.warnings)}
