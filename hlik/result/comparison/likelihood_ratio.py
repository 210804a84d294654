"""The likelihood-ratio test, and the reasons why two fits may not have one."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy

from hlik.arrays import Floats, Integers
from hlik.errors import InputError
from hlik.formula import as_frame
from hlik.formula.codings import coding_json
from hlik.formula.notation.algebra import parse
from hlik.model import Model
from hlik.parameters import ZERO
from hlik.result.comparison.nesting import Nesting, fixed_shift, nesting, not_nested
from hlik.result.comparison.patterns import has_pattern
from hlik.result.fitted import FittedModel
from hlik.result.inference.cautions import far_peak, few_groups
from hlik.result.inference.significance import BootstrapTest, ChiSquareTest
from hlik.result.rebuild import on_table, rebuild, same_rows
from hlik.result.resampling.replicates import Refitter, Resampling
from hlik.result.resampling.simulation import Simulator
from hlik.result.text import warn
from hlik.support import find_estimator

# The larger model may fall this far below the smaller one by the optimizer's tolerance alone.
LOGLIK_SLACK = 1e-3
SAME_TABLE = "Drop the rows with a missing value in a column of either model, and fit both to that one table."


def lr_test(first: FittedModel, second: FittedModel, data: Any, resampling: Resampling | None) -> ChiSquareTest:
    """Twice the gain in log-likelihood from the fit with fewer parameters to the one with more."""
    small, large = sorted((first, second), key=lambda fit: fit.parameters)
    _check_outcomes(small, large)
    _check_criteria(small, large)
    _check_families(small, large)
    restricted = _is_restricted(large)
    if restricted and small.free.sum() != large.free.sum():
        raise _other_fixed_effects(large)
    if small.parameters == large.parameters:
        raise not_nested(f"Both models have {small.parameters} parameters")

    notes: list[str] = []
    if models := _on_common_rows(small, large, data):
        found = nesting(*models, small.solution, large.solution)
    elif resampling:
        raise InputError("A saved fit does not hold its covariates. Pass the table of both fits as `data=`.")
    else:
        found, notes = _nesting_by_name(small, large, restricted)
    shift = found.restricted_shift if restricted else 0.0
    if abs(shift) > LOGLIK_SLACK and (small.separated or large.separated):
        raise InputError("Restricted likelihoods with separation compare only if the fixed effects are coded alike.")
    gain = large.loglik + shift - small.loglik
    statistic, df = 2 * max(gain, 0.0), large.parameters - small.parameters
    if gain < -LOGLIK_SLACK:
        notes.append("The larger model has the lower log-likelihood, so the statistic is set to 0.")
    for sentence in far_peak((large, small)):
        warn([sentence], stacklevel=3)
        notes.append(sentence)
    if models and resampling:
        simulator = Simulator.of_model(small.solution, models[0])
        refitters = [Refitter(fit.method, fit.source.options) for fit in (small, large)]
        test = bootstrap_test(simulator, models, refitters, statistic, df, resampling, shift)
        return replace(test, notes=(*test.notes, *notes))
    limits = _at_limit(small, large)
    p_value, mixture = mixture_p_value(statistic, df, found.zero_variances + len(limits), ZERO in limits)
    if found.has_idle_parameters:
        notes.append(
            "In the smaller model a parameter of the larger has no effect on anything, so the chi-square is only a "
            "rough guide. Use the method 'bootstrap'."
        )
    if wide := [name for name, own in large.design.parts.items() if name in limits and (own.terms or own.groupings)]:
        notes.append(
            f"In the smaller model the terms of `{wide[0]}` have no effect on anything, so the chi-square is only a "
            "rough guide. Use the method 'bootstrap'."
        )
    return ChiSquareTest(
        name="Likelihood-ratio test",
        statistic=statistic,
        df=df,
        p_value=p_value,
        notes=(*mixture, *notes, *_caveats(small, large)),
    )


def check_comparable(first: FittedModel, second: FittedModel) -> None:
    """Refuse two fits whose log-likelihoods are not on one scale. They need not be nested."""
    _check_outcomes(first, second)
    _check_criteria(*sorted((first, second), key=lambda fit: bool(fit.all_levels)))
    families = first.distribution, second.distribution
    kinds = {family.is_discrete or family.is_ordinal for family in families}
    if len(kinds) > 1 and not any(family.is_custom for family in families):
        raise InputError(f"Of {first.family} and {second.family}, one gives probabilities and the other a density.")
    models = _on_common_rows(first, second, None)
    if _is_restricted(first):
        is_same = first.free.sum() == second.free.sum() and _coding(first) == _coding(second)
        if models and first.free.sum() == second.free.sum():
            with suppress(InputError):
                is_same = abs(fixed_shift(*models, first.solution, second.solution)) < LOGLIK_SLACK
        if not is_same or first.link != second.link:
            raise _other_fixed_effects(first)


def _at_limit(small: FittedModel, large: FittedModel) -> list[str]:
    """The parameters of the larger model's family that the smaller one has at an end of their range."""
    family = large.distribution
    limits = [family.limit_parameter] * (small.family == family.limit_family)
    return limits + [ZERO] * (ZERO in large.design.parts.keys() - small.design.parts.keys())


def mixture_p_value(
    statistic: float, df: int, zero_variances: int, is_of_zeros: bool = False
) -> tuple[float, list[str]]:
    """With one variance at zero, and its covariances, the null distribution is an equal mixture of χ²(df − 1) and
    χ²(df) (Self and Liang, 1987; Stram and Lee, 1994). With several, that mixture bounds the p-value from above."""
    p_value = float(scipy.special.chdtrc(df, statistic))
    if not zero_variances:
        return p_value, []
    fewer = float(scipy.special.chdtrc(df - 1, statistic)) if df > 1 else float(statistic < 2 * LOGLIK_SLACK**2)
    note = (
        f"{'The share of extra zeros' if is_of_zeros else 'A variance'} is tested at the edge of its range, so p is "
        f"from an equal mixture of chi-squares on {df - 1} and {df} df."
        + (" With several variances this is an upper bound." if zero_variances > 1 else "")
    )
    return 1.0 if fewer == 1 else (p_value + fewer) / 2, [note]


def bootstrap_test(
    simulator: Simulator,
    models: tuple[Model, Model],
    refitters: list[Refitter],
    statistic: float,
    df: int,
    resampling: Resampling,
    shift: float = 0.0,
) -> BootstrapTest:
    """`simulator` draws from the smaller of the `models`, which comes first. `shift` is added to each gain."""
    done = resampling.run(partial(_simulated_gain, simulator, models, refitters), "Bootstrap test")
    simulated = 2 * np.maximum(done.values[:, 0] + shift, 0)
    # Statistics that differ by the optimizer's tolerance are ties, as are the many zeros of a variance's test.
    p_value = float(1 + np.count_nonzero(simulated >= statistic - LOGLIK_SLACK)) / (1 + len(simulated))
    return BootstrapTest(
        name="Bootstrap likelihood-ratio test",
        statistic=statistic,
        df=df,
        p_value=p_value,
        notes=(done.account,),
        simulated=tuple(simulated.tolist()),
        failures=done.failures,
    )


def _simulated_gain(
    simulator: Simulator, models: tuple[Model, Model], refitters: list[Refitter], rng: np.random.Generator
) -> Floats:
    drawn = simulator.outcome(rng)
    small, large = (refit(replace(model, **drawn)) for refit, model in zip(refitters, models, strict=True))
    return np.array([large.loglik - small.loglik])


def _check_outcomes(small: FittedModel, large: FittedModel) -> None:
    if small.n != large.n:
        raise InputError(f"The fits are on different rows ({small.n:,} and {large.n:,} rows). {SAME_TABLE}")
    a, b = small.rows.observed, large.rows.observed
    if len(a) != len(b) or not same_rows(a, b):
        what = "weights" if len(a) == len(b) and same_rows(a[:-1], b[:-1]) else "outcomes"
        raise InputError(f"The fits have different {what} in their rows, so their likelihoods cannot be compared.")


def _check_criteria(small: FittedModel, large: FittedModel) -> None:
    for fit in (small, large):
        if fit.solution.likelihood is None:
            raise InputError(f"The method {fit.method} has no log-likelihood to compare. Refit with method='agh1'.")
        if fit.status == "not_converged":
            raise InputError(f"The fit of {fit.formula} did not converge, so its likelihood cannot be compared.")
    # Without random effects there is no integral, and so nothing for two methods to approximate differently.
    same_integral = small.method == large.method or not small.all_levels
    if not same_integral or _is_restricted(small) != _is_restricted(large):
        raise InputError(
            f"The criteria of {small.method} ({small.criterion}) and {large.method} ({large.criterion}) cannot be "
            "compared. Fit both models with one method."
        )


def _is_restricted(fit: FittedModel) -> bool:
    return (likelihood := fit.solution.likelihood) is not None and likelihood.restricted


def _check_families(small: FittedModel, large: FittedModel) -> None:
    family = large.distribution
    is_inside = small.family == large.family if family.is_custom else family.contains(small.distribution)
    if small.family == large.family and small.design.cuts and not is_inside:
        raise not_nested("The larger model lacks some of the smaller one's cuts")
    if not (is_inside or small.family == family.limit_family) or small.link != large.link:
        raise InputError(
            f"A {small.family} model with the {small.link} link is not a special case of a {large.family} model with "
            f"the {large.link} link. Compare their AIC."
        )


def _other_fixed_effects(fit: FittedModel) -> InputError:
    return InputError(
        f"The criterion of {fit.method} is a restricted likelihood, which cannot be compared between models with "
        "different fixed effects. Refit both with method='agh1', or use wald_test."
    )


def _on_common_rows(small: FittedModel, large: FittedModel, data: Any) -> tuple[Model, Model] | None:
    """Both models, with their rows in one order. None if that needs a table which a saved fit does not have."""
    for owner, guest in ((large, small), (small, large)):
        if data is None and owner.source.table is None:
            continue
        built = rebuild(owner, data)
        table = owner.source.table if data is None else as_frame(data)
        assert table is not None
        weights = guest.design.weights or (None if guest.rows.given_weights is None else built.weights)
        try:
            other = on_table(guest, table if built.used.all() else table[built.used], weights).model
        except InputError:
            if data is None:
                continue
            raise
        return (other, built.model) if owner is large else (built.model, other)
    order = _order_by_label(small, large)
    if any(fit.source.table is None or fit.source.table_is_foreign for fit in (small, large)):
        return None
    return rebuild(small).model.of_rows(order), rebuild(large).model


def _order_by_label(small: FittedModel, large: FittedModel) -> Integers:
    """Where the smaller fit has each row of the larger."""
    a, b = (fit.rows.index[fit.rows.used] for fit in (small, large))
    order = np.arange(len(a)) if a.equals(b) else np.array([-1])
    if not a.equals(b) and a.is_unique and b.is_unique:
        with suppress(TypeError, ValueError):  # labels of kinds that cannot be compared
            order = a.get_indexer(b)
    outcomes = zip(small.rows.observed, large.rows.observed, strict=True)
    if order.min() >= 0 and all(np.allclose(ours[order], theirs, rtol=1e-12, atol=0) for ours, theirs in outcomes):
        return order
    if small.source.table is None and large.source.table is None:
        raise InputError("The saved fits are on different rows, or in another order. Pass their table as `data=`.")
    raise InputError(f"The fits are on different rows (as many, but with other labels and values). {SAME_TABLE}")


def _nesting_by_name(small: FittedModel, large: FittedModel, restricted: bool) -> tuple[Nesting, list[str]]:
    """For saved fits without their table."""
    if small.design.parts or large.design.parts:
        raise InputError("To learn if models with `zero` or `dispersion` are nested, pass their table as `data=`.")
    for design in (small.design, large.design):
        if design.smooths or design.distributions or has_pattern(design.random_terms):
            raise InputError("To learn if these models are nested, pass their table as `data=`.")
    if len(small.coef) > len(large.coef) or len(small.sd) > len(large.sd):
        raise not_nested("One model has more coefficients and the other more variances")
    if restricted and _coding(small) != _coding(large):
        raise _other_fixed_effects(large)
    if len({tuple(sorted(node.text for node in parse(fit.formula).offsets)) for fit in (small, large)}) > 1:
        raise InputError("The formulas have different offsets. To learn if they are nested, pass the table as `data=`.")
    named = [_parts(term) for term in large.design.terms]
    unmatched = [term for term in small.design.terms if _parts(term) not in named]
    free = {frozenset(pair) for pair in large.solution.corr}
    for term in small.design.random_terms:
        if not (set(term.effects) <= large.effects.keys() and all(frozenset(p) in free for p in term.correlated)):
            unmatched.append(str(term))
    notes = [
        f"The larger model does not name {', '.join(unmatched)}. The test holds only if it contains the smaller "
        "model in another form, as a spline contains a straight line. Pass the table as `data=` to have that checked."
    ]
    return Nesting(len(large.sd) - len(small.sd)), notes if unmatched else []


def _parts(name: str) -> tuple[str, ...]:
    """Of an interaction, in one order."""
    return tuple(sorted(name.split(":")))


def _coding(fit: FittedModel) -> tuple[set[tuple[str, ...]], dict[str, object]]:
    """What stands for X: its columns' names, and the extent or the contrasts of the variables behind them."""
    design = fit.design
    variables = {variable for used in design.term_variables.values() for variable in used}
    codings = {text: coding_json(coding) for text, coding in design.codings.items()}
    return set(map(_parts, fit.coef.index)), {**{name: design.ranges.get(name) for name in variables}, **codings}


def _caveats(small: FittedModel, large: FittedModel) -> list[str]:
    notes = []
    if method := next((fit.method for fit in (large, small) if not find_estimator(fit.method).maximizes_loglik), None):
        notes.append(
            f"{method} reports the marginal likelihood at estimates that do not maximize it, so the test is "
            "approximate. With method='agh1' they do."
        )
    if large.free.sum() > small.free.sum():
        notes += few_groups(large, "tests", "Use lr_test's method 'bootstrap', or wald_test on a fit by hl11.")
    densities = small.source.log_density, large.source.log_density
    if None not in densities and densities[0] is not densities[1]:
        notes.append(
            "The fits have different log-densities. The test holds only if one is a special case of the other."
        )
    if error := sum(fit.monte_carlo_error.get("loglik", 0.0) for fit in (small, large)):
        notes.append(f"The iterative solver gives the statistic a Monte Carlo error of up to {2 * error:.2g}.")
    return notes
