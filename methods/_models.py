"""Enters a model as a method, and refuses at once what could only fail in every fit."""

import inspect
import sys
from collections.abc import Iterable, Sequence
from dataclasses import fields, replace
from functools import partial
from itertools import chain
from typing import Any

from hlik import InputError
from hlik.errors import check_choice
from hlik.families import FAMILIES, LogDensity, find_family
from hlik.families.links import LINKS
from hlik.features import every_family
from hlik.keywords import keyword_advice
from hlik.parameters import PARTS
from hlik.support import LINEAR, find_estimator
from methods._engine import CHAINS, Compilation, served_by
from methods._origin import Origin
from methods._recipe import Recipe, describe
from methods._refit import fit_formula, fit_model
from methods._registry import CUSTOM, FEATURES, REGISTERED, checked_families, register

TESTS = ("wald", "satterthwaite", "z", "lrt", "bootstrap")
INTERVALS = ("wald", "profile", "bootstrap", "posterior")
NEED_TABLE = ("weights", "mean", "contrasts", *PARTS, "cuts", "ranef_family")  # `hlik.estimate` lacks these
REFUSED = {
    "data": "The data are the scenario's.",
    "seed": "Each fit is seeded from the study's --seed.",
    "threads": "Each fit has one thread, and --jobs sets how many run at a time.",
    "progress": "The study shows its own progress.",
    "grid": "Call register_model in a loop.",
}
_origins: dict[str, Origin] = {}


def register_model(
    name: str,
    formula: str | None = None,
    family: str | LogDensity | None = None,
    method: str = "hl11",
    *,
    link: str | None = None,
    test: str = "wald",
    interval: str | None = None,
    replicates: int | None = None,
    description: str | None = None,
    label: str | None = None,
    colour: str | None = None,
    order: float = 1000,
    families: Iterable[str] | None = None,
    default: bool | Iterable[str] = True,
    cost: float | None = None,
    revision: int | None = None,
    **options: Any,
) -> None:
    """Enter a fit by hlik as a method: another formula, family, estimator, test or kind of interval.

        register_model("intercepts", "y ~ x + (1|subject)", method="agh1", test="lrt", interval="profile")

    `label`, `colour`, `order`, `families`, `default`, `cost` and `revision` are as for `register`.

    Args:
        formula: By default the data set's own model. One without an offset gets the data set's.
        family: By default the data set's.
        method: As for `hlik.fit`.
        link: By default the data set's. Another family has its usual one, but the binomial keeps a probit or cloglog.
        test: Of each coefficient. `"wald"` is that of `Fit.coef_table`: a t test where the fit has Satterthwaite's
            degrees of freedom. `"satterthwaite"` insists on those, and `"z"` ignores them. `"lrt"` compares maximum
            likelihood fits with and without the column, and `"bootstrap"` simulates that statistic's distribution.
        interval: `"wald"`, `"profile"` or `"bootstrap"`, or `"posterior"` for NUTS. By default the method's own.
        replicates: The refits of a bootstrap, 999 by default.
        description: One line for `--list` and the report.
        **options: For `hlik.fit`. The data set's `weights`, `zero`, `dispersion`, `cuts` and `ranef_family` are used
            unless they are given here, where None stands for none.
    """
    origin = Origin.of(sys._getframe(1))
    if not isinstance(name, str) or "~" in name:
        raise InputError(f'A model needs a name first, as in register_model("mine", "y ~ x"), but got {name!r}.')
    try:
        recipe = _recipe(formula, family, link, method, test, interval, replicates, options)
        able = _served_families(recipe, families)
    except InputError as error:
        raise InputError(f"Cannot register {name!r}. {error}") from None
    earlier = _origins[name] if name in REGISTERED and REGISTERED[name].recipe else None
    if earlier and not origin.repeats(earlier):
        raise InputError(f"The name {name!r} is taken by line {earlier.line} of {earlier.file}. Choose another.")

    needs_table = formula is not None or not options.keys().isdisjoint(NEED_TABLE)
    function = partial(fit_formula if needs_table else fit_model, recipe)
    # As a function of the caller's would have them.
    vars(function).update(__module__=origin.module, __qualname__="register_model")
    function.__doc__ = description or _description(recipe)
    served = served_by(method)
    register(
        name,
        label=label,
        colour=colour,
        order=order,
        families=able,
        default=default,
        cost=_cost(recipe) if cost is None else cost,
        revision=revision,
        warm_up=None if needs_table or family or link else Compilation(method),
        # A formula of its own takes the place of the data set's random terms.
        slopes=formula is not None or served["slopes"],
        structures=formula is not None or served["structures"],
        weights=served["weights"],
        features=served["features"],
    )(function)
    entered = REGISTERED[name]
    # To ask for the options, or to name a family, does not make the estimator serve them.
    lacking = {FEATURES[key] for key in FEATURES.keys() - served["features"]} if formula is None else set()
    support = replace(entered.support, features=entered.support.features - lacking)
    REGISTERED[name] = replace(entered, recipe=recipe, support=support)
    _origins[name] = origin


def _recipe(
    formula: str | None,
    family: str | LogDensity | None,
    link: str | None,
    method: str,
    test: str,
    interval: str | None,
    replicates: int | None,
    options: dict[str, Any],
) -> Recipe:
    """Checked, and with the defaults filled in."""
    from hlik.result.fit import REPLICATES
    from hlik.result.resampling.replicates import Resampling

    _check_options(method, options)
    if formula is not None:
        _check_formula(formula, method)
    if family is not None:
        find_family(family, link)
    elif link is not None:
        check_choice("link", link, list(LINKS))
    estimator = find_estimator(method)
    samples = estimator.is_sampler
    if interval is None:
        interval = "posterior" if samples else "profile" if estimator.is_penalized else "wald"
    check_choice("test", test, TESTS)
    check_choice("kind of interval", interval, INTERVALS)
    if samples and (test not in ("wald", "z") or interval not in ("wald", "posterior")):
        raise InputError(f"The method {method} has a posterior, and no profile, bootstrap, t or likelihood-ratio test.")
    if interval == "posterior" and not samples:
        raise InputError(f"The method {method} has no posterior. Use method='nuts'.")
    if "bootstrap" in (test, interval):
        replicates = Resampling(REPLICATES if replicates is None else replicates).replicates
    elif replicates is not None:
        raise InputError("`replicates` counts the refits of a bootstrap. The study's own are set by --replicates.")
    if samples and options.keys().isdisjoint(CHAINS):
        options = CHAINS | options
    return Recipe(
        formula=formula,
        family=family,
        link=link,
        method=method,
        test=test,
        interval=interval,
        replicates=replicates,
        options=options,
    )


def _check_options(method: str, options: dict[str, Any]) -> None:
    from hlik.api import fit
    from hlik.estimators.nuts.priors import PRIORS
    from hlik.estimators.nuts.settings import Settings
    from hlik.families.variants import read_cuts
    from hlik.formula.notation.parts import part_formulas
    from hlik.formula.random_effects import read_distributions
    from hlik.result.fitting import check_settings

    signatures = chain(*(inspect.signature(function).parameters for function in (register_model, fit)))
    known = [key for key in dict.fromkeys(signatures) if key not in (*REFUSED, "options")]
    for key in options:
        if key not in (*known, *(setting.name for setting in fields(Settings))):
            raise InputError(f"There is no option {key!r}. {REFUSED.get(key) or keyword_advice(key, known)}")
    check_settings(method, **{key: value for key, value in options.items() if key not in NEED_TABLE})
    if not isinstance(options.get("weights"), str | None):
        raise InputError("`weights` must name a column, or be None for none. Leave it out to use the data set's.")
    if "mean" in options and not callable(options["mean"]):
        raise InputError("`mean` must be a function.")
    part_formulas("`(outcome)` ~ 1", *map(options.get, PARTS))
    read_cuts(options.get("cuts"))
    read_distributions(options.get("ranef_family") or {}, [""])
    if "priors" in options:
        check_choice("priors", options["priors"], list(PRIORS))


def _check_formula(formula: str, method: str) -> None:
    from hlik.formula.evaluate import check_calls
    from hlik.formula.notation.algebra import parse

    parsed = parse(formula)
    outcomes = parsed.outcome.arguments if parsed.outcome.calls("cbind", "Surv") else [parsed.outcome]
    for node in chain(outcomes, parsed.predictors, parsed.offsets, *parsed.groups.values()):
        check_calls(node)
    if not served_by(method)["slopes"] and any(bar.effects.terms for bar in parsed.bars):
        raise InputError(f"The method {method} takes random intercepts only. Use hl11 or agh1.")


def _served_families(recipe: Recipe, wanted: Iterable[str] | None) -> list[str]:
    """The families of the data sets that it can be given."""

    method, link = recipe.method, recipe.link
    needs: dict[str, Sequence[str]] = {}
    if link is not None:
        needs[f"The link {link}"] = [*(family for family, links in FAMILIES.items() if link in links), CUSTOM]
    estimator = find_estimator(method)
    if (support := estimator.routes[0].support).families is not every_family:
        if link is not None and not any(link in links for links in support.links.values()):
            raise InputError(f"The method {method} takes no {link} link. Use hl11 or agh1.")
        needs[f"The method {method}"] = list(support.links)
    if recipe.test == "satterthwaite" and not estimator.has_df:
        needs[f"Under {method}, Satterthwaite's test"] = list(LINEAR.links)
    if recipe.replicates is not None:
        needs["A bootstrap"] = list(FAMILIES)
    given = list(checked_families([*FAMILIES, CUSTOM] if wanted is None else wanted))
    fitted = given if recipe.family is None else [CUSTOM if callable(recipe.family) else recipe.family]
    for what, served in needs.items():
        if not (fitted := [family for family in fitted if family in served]):
            raise InputError(f"{what} needs one of the families {', '.join(served)}.")
    return fitted if recipe.family is None else given


def _description(recipe: Recipe) -> str:
    parts = [f"{' '.join((recipe.formula or 'The model of the data set').split())} by {recipe.method}"]
    choices = {"family": recipe.family, "link": recipe.link, "test": recipe.test, "interval": recipe.interval}
    parts += [f"{key} {describe(value)}" for key, value in choices.items() if value not in (None, "wald")]
    parts += [f"{key} {describe(value)}" for key, value in recipe.options.items()]
    return f"{', '.join(parts)}."


def _cost(recipe: Recipe) -> float:
    """Rough seconds, on the scale of the built-in methods'."""
    if recipe.replicates is not None:
        return 0.01 * recipe.replicates
    if recipe.interval == "posterior":
        return 2.0
    return 0.2 if recipe.interval == "profile" or recipe.test == "lrt" else 0.01
