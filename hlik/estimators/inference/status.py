"""What the reader of a fit must know, and the status that follows."""

from collections.abc import Iterator, Mapping
from itertools import compress

import numpy as np

from hlik.arrays import Floats, Mask
from hlik.core.predictors.by_row import ByRow
from hlik.errors import listed
from hlik.estimators.inference.variation import Variation
from hlik.estimators.prepare.coordinates import FamilyScale
from hlik.estimators.prepare.parts import informative_rows
from hlik.estimators.prepare.problem import Problem
from hlik.estimators.prepare.screening import named
from hlik.estimators.search.estimates import Estimate
from hlik.families import Family
from hlik.model import Model
from hlik.parameters import DISPERSION, INTERCEPT, ZERO, Kind, sd_name
from hlik.solution import Integration, Status
from hlik.support import QUADRATURE
from hlik.terms import Term

NEAR_EDGE = 1e-3  # of a typical mean


def notes(problem: Problem, estimate: Estimate, variation: Variation) -> Iterator[tuple[Status, str]]:
    """The gravest first."""
    screened, coordinates, x = problem.screened, estimate.coordinates, estimate.x
    runaway, is_zero = coordinates.has_run_away(x), variation.is_zero
    if any(runaway):
        for owner in _owners(problem, estimate, runaway):
            yield "not_converged", f"The fit did not converge: {owner} grows without bound."
    elif (term := problem.model.residual_term) and is_zero[coordinates.residual].any():
        yield "not_converged", (
            f"The fit did not converge: the covariance of the residuals, {term}, runs to a singular one. There may be "
            f"too few levels of {term.factor} for it, or one visit may follow from others. Try a simpler structure."
        )  # fmt: skip
    elif estimate.unknown_smooths:
        names = listed(problem.model.smooths[n].name for n in estimate.unknown_smooths)
        yield "not_converged", (
            f"The fit did not converge: the data do not determine the smoothness of {names}. Other terms may fit the "
            "same curve already, or it may separate the outcomes."
        )  # fmt: skip
    elif estimate.is_singular:
        advice = "Try a simpler random term"
        if any(term.part for term in problem.terms):
            advice = "Take the random effects out of `zero` or `dispersion`"
        elif estimate.criterion.integration is Integration.LAPLACE and problem.is_served_by(QUADRATURE):
            advice = "Try method='agh15'"
        yield "not_converged", (
            "The fit did not converge: some group's rows have two explanations, so that its effect has no clear mode "
            f"and Laplace's approximation breaks down. The estimates cannot be trusted. {advice}."
        )  # fmt: skip
    elif estimate.flat is not None and (owners := _owners(problem, estimate, estimate.flat)):
        advice = problem.model.distribution.flat_advice if any(DISPERSION in owner for owner in owners) else ""
        yield "not_converged", (
            f"The fit did not converge: the likelihood is flat in {' and '.join(owners)}, which the data do not "
            f"determine. The estimates cannot be trusted. {advice}".rstrip()
        )  # fmt: skip
    elif not estimate.converged:
        advice = " More nodes may help." if estimate.criterion.integration is not Integration.LAPLACE else ""
        advice += " Check that the data can tell every variance from the other terms."
        advice += " Try it with no random effects outside the mean." * any(term.part for term in problem.terms)
        yield "not_converged", f"The fit did not converge, so its estimates cannot be trusted.{advice}"
    if len(screened.separated_rows):
        columns = ", ".join(named(problem.model, screened.separated))
        columns = columns.replace(INTERCEPT, "the thresholds") if problem.model.categories else columns
        yield "separated", (
            f"Separation: there is no finite estimate for {columns}, because {len(screened.separated_rows):,} of the "
            "rows can be predicted exactly. The other estimates come from the remaining rows."
        )  # fmt: skip
    yield from sorted(_escapes(problem), key=lambda note: note[0] != "separated")
    for term in (term for term in problem.terms if any(is_zero) and not term.is_residual):
        for sentence in _singularities(term, is_zero[[problem.effect_positions[e] for e in term.effects]], variation):
            yield "boundary", sentence
    if any(variation.on_edge):
        yield from (("boundary", sentence) for sentence in _edges(problem, estimate, variation))


def range_notes(
    model: Model, coef: Floats, effects: Mapping[str, Floats], converged: bool
) -> Iterator[tuple[Status, str]]:
    """If the link has let a fitted mean leave its range, or a search has failed at its edge."""
    family = model.distribution
    if family.mean_range is None:
        return
    eta = model.linear_predictor(np.nan_to_num(coef), effects)
    (low, high), means = family.mean_range, family.link.inverse(eta)
    margin = 0.0 if converged else NEAR_EDGE * np.median(np.abs(means))
    if count := np.count_nonzero((means < low + margin) | (means > high - margin)):
        what, ends = ("probability", "of 0 to 1") if family.takes_trials else ("mean", "above 0")
        yield "not_converged", (
            f"Under the {family.link.name} link, the fitted {what} leaves its range {ends} in {count:,} of the rows, "
            f"so the estimates cannot be trusted. Use the {'logit' if family.takes_trials else 'log'} link, and "
            "averages() for differences and ratios."
        )  # fmt: skip


def part_alias_warnings(problem: Problem) -> Iterator[str]:
    family = problem.screened.family
    for name, part in family.parts.items() if isinstance(family, ByRow) else ():
        if aliased := ", ".join(compress(part.names, part.aliased)):
            yield f"Dropped from `{name}`, as a linear function of earlier columns in its rows: {aliased}."


def _escapes(problem: Problem) -> Iterator[tuple[Status, str]]:
    model = problem.model
    for name, escape in problem.escapes.items():
        held, columns = escape.side != 0, ", ".join(compress(model.parts[name].names, escape.columns))
        is_everywhere = held[informative_rows(model, problem.screened, name)].all()
        where, ending = f"in {held.sum():,} of the rows", f"`{name}` has no finite estimate for {columns}"
        if name != ZERO:
            limit = model.distribution.limit_sentence
            yield "boundary", limit if is_everywhere else f"{limit[:-1]}, {where}. So {ending}."
        elif is_everywhere and escape.side.max() <= 0:
            kind = "excess zeros" if model.distribution.zero_model == "inflation" else "zeros"
            yield "boundary", f"There are no {kind}: their probability is estimated at zero. Leave out `zero`."
        elif (model.y[escape.side < 0] == 0).any() and escape.side.max() <= 0:
            yield "boundary", f"There are no excess zeros {where}, so {ending}."
        else:
            yield "separated", f"Separation: {ending}, because the probability of its zeros is 0 or 1 {where}."


def _edges(problem: Problem, estimate: Estimate, variation: Variation) -> Iterator[str]:
    coordinates = estimate.coordinates
    on_edge = variation.on_edge & coordinates.matters(estimate.x)
    for owner in _owners(problem, estimate, on_edge & (np.arange(len(on_edge)) < coordinates.first_family)):
        yield f"A parameter of {owner} is at the edge of its range. Another structure may fit better."
    for n in on_edge[coordinates.first_family :].nonzero()[0].tolist():
        yield _family_limit(problem.data.family, n, coordinates.family[n], variation)


def _family_limit(family: Family, number: int, scale: FamilyScale, variation: Variation) -> str:
    if scale.is_residual:
        return "The residual variance is estimated at zero: the random effects account for all the spread."
    parameter = family.parameters[number]
    if scale.effect is not None and variation.values[parameter.label] > 2 * parameter.range[0]:
        return (
            f"The effects of {parameter.effects[0]} have tails no heavier than the normal's: their df is at its limit."
        )
    if scale.power and scale.effect is None:
        return family.limit_sentence
    return f"The {parameter.title} is at the edge of its range, {variation.values[parameter.label]:.4g}."


def _singularities(term: Term, is_zero: Mask, variation: Variation) -> list[str]:
    without_variance = [variation.values[sd_name(effect)] == 0 for effect in term.effects]
    if term.covariance.is_independent or (sum(without_variance) == is_zero.sum() and not is_zero.all()):
        return [
            f"The variance of {effect} is estimated at zero." for effect in compress(term.effects, without_variance)
        ]
    if not is_zero.any():
        return []
    rank, k = int(np.sum(~is_zero)), len(is_zero)
    if rank == 0:
        how = "every variance is estimated at zero"
    elif k == 2:
        how = f"the correlation is estimated at {variation.corr[term.effects[0], term.effects[1]]:.0f}"
    else:
        how = f"its {k} effects vary in only {rank} direction{'s' * (rank > 1)}"
    return [f"The covariance of {term} is singular: {how}. A simpler term may fit as well."]


def _owners(problem: Problem, estimate: Estimate, which: Mask) -> list[str]:
    """What the marked coordinates belong to, in words. Those for β are left out."""
    coordinates, names, owners = estimate.coordinates, list(problem.effect_positions), []
    for structure, effects, theta in coordinates.placed if which.any() else ():
        own = names[effects]
        if structure.is_independent and len(own) == theta.stop - theta.start:
            owners += [f"the variance of {name}" for name in compress(own, which[theta])]
        elif which[theta].any():
            owners += [f"the covariance of {term}" for term in problem.terms if own[0] in term.effects]
    for one in compress(problem.data.family.parameters, which[coordinates.first_family :]):
        is_named = one.kind is Kind.FAMILY and one.label != DISPERSION
        owners.append(
            f"the parameter {one.label}" if is_named else f"the {one.label if one.kind is Kind.FAMILY else one.title}"
        )
    return list(dict.fromkeys(owners))
