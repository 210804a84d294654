"""What the reader of a fit must know, and the status that follows."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from hlik.arrays import Mask
from hlik.estimators.inference.variation import Variation
from hlik.estimators.prepare.coordinates import FamilyScale
from hlik.estimators.prepare.problem import Problem
from hlik.estimators.prepare.screening import named
from hlik.estimators.search.estimates import Estimate
from hlik.families import Family
from hlik.parameters import DISPERSION, Pair
from hlik.solution import Integration, Status
from hlik.terms import Term


def notes(problem: Problem, estimate: Estimate, variation: Variation) -> Iterator[tuple[Status, str]]:
    """The gravest first."""
    screened, coordinates, x = problem.screened, estimate.coordinates, estimate.x
    runaway, is_zero = coordinates.is_variance & (x >= coordinates.upper - 1e-9), variation.is_zero
    if any(runaway):
        for owner in _owners(problem, estimate, runaway):
            yield "not_converged", f"The fit did not converge: {owner} grows without bound."
    elif estimate.flat is not None and (owners := _owners(problem, estimate, estimate.flat)):
        yield "not_converged", (
            f"The fit did not converge: the likelihood is flat in {' and '.join(owners)}, which the data do not "
            "determine. The estimates cannot be trusted."
        )  # fmt: skip
    elif not estimate.converged:
        advice = " More nodes may help." if estimate.criterion.integration is not Integration.LAPLACE else ""
        advice += " Check that the data can tell every variance from the other terms."
        yield "not_converged", f"The fit did not converge, so its estimates cannot be trusted.{advice}"
    if len(screened.separated_rows):
        columns = ", ".join(named(problem.model, screened.separated))
        yield "separated", (
            f"Separation: there is no finite estimate for {columns}, because {len(screened.separated_rows):,} of the "
            "rows can be predicted exactly. The other estimates come from the remaining rows."
        )  # fmt: skip
    for term in problem.terms if any(is_zero) else ():
        for sentence in _singularities(
            term, is_zero[[problem.effect_positions[e] for e in term.effects]], variation.corr
        ):
            yield "boundary", sentence
    if any(variation.on_edge):
        yield from (("boundary", sentence) for sentence in _edges(problem, estimate, variation))


def _edges(problem: Problem, estimate: Estimate, variation: Variation) -> Iterator[str]:
    coordinates = estimate.coordinates
    on_edge = variation.on_edge & coordinates.matters(estimate.x)[: coordinates.first_coef]
    for owner in _owners(problem, estimate, on_edge & (np.arange(len(on_edge)) < coordinates.first_family)):
        yield f"A parameter of {owner} is at the edge of its range. Another structure may fit better."
    for n in on_edge[coordinates.first_family :].nonzero()[0].tolist():
        yield _family_limit(problem.data.family, n, coordinates.family[n], variation)


def _family_limit(family: Family, number: int, scale: FamilyScale, variation: Variation) -> str:
    if scale.is_residual:
        return "The residual variance is estimated at zero: the random effects account for all the spread."
    if scale.power:
        return family.limit_sentence
    parameter = family.parameters[number]
    return f"The {parameter.title} is at the edge of its range, {variation.values[parameter.label]:.4g}."


def _singularities(term: Term, is_zero: Mask, corr: dict[Pair, float]) -> list[str]:
    if term.covariance.is_independent:
        return [f"The variance of {effect} is estimated at zero." for effect in compress(term.effects, is_zero)]
    if not is_zero.any():
        return []
    rank, k = int(np.sum(~is_zero)), len(is_zero)
    if rank == 0:
        how = "every variance is estimated at zero"
    elif k == 2:
        how = f"the correlation is estimated at {corr[term.effects[0], term.effects[1]]:.0f}"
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
    parameters = compress(problem.data.family.parameter_names, which[coordinates.first_family :])
    return owners + [f"the {name}" if name == DISPERSION else f"the parameter {name}" for name in parameters]
