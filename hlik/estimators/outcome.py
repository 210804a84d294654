"""From an estimator's numbers, in the problem's own basis and order, to a `Solution` in the model's."""

from dataclasses import dataclass
from itertools import accumulate, compress, pairwise

import numpy as np

from hlik.core.laplace import Uncertainty
from hlik.core.rows import Parameters
from hlik.estimators.optimize import TIGHT
from hlik.estimators.problem import Problem
from hlik.model import Floats, Mask, Model
from hlik.solution import Solution, Status

SEPARATED_ETA = 30.0  # the least that a separated row's η is moved toward its outcome


@dataclass(frozen=True, eq=False)
class Outcome:
    at: Parameters
    covariance: Floats  # in the problem's coordinates
    loglik: float
    criterion: str
    converged: bool
    restricted: bool = False  # whether the variances allow for the error in β
    curvature: Floats | None = None  # of p_u(h), as from `Surface.curvature`, if the estimator came by it


def effects_at(problem: Problem, at: Parameters) -> Uncertainty:
    """Put both workspaces at the random effects' mode for these parameters, and factorize the joint H there."""
    effects = problem.effects_mode
    effects.find(problem.held.base(at.coef)[0], at.variances, at.dispersion, TIGHT)
    problem.joint_mode.place(
        problem.offset, at.variances, at.dispersion, effects.u, np.concatenate([at.coef, effects.v])
    )
    return Uncertainty(problem.joint_mode, over_coef=True)


def share_effects(problem: Problem) -> None:
    """Start the search for the random effects alone from those of the joint mode."""
    problem.effects_mode.restart(problem.joint_mode.u, problem.joint_mode.v)


def solution_of(problem: Problem, method: str, outcome: Outcome) -> Solution:
    model, screened, at = problem.model, problem.screened, outcome.at
    coordinates = problem.coordinates
    x, factors, first_coef = coordinates.of(at), coordinates.factors, coordinates.dispersions
    at_zero = x[:factors] <= coordinates.lower[:factors] * (1 + 1e-6)
    at_limit = x[:first_coef] >= coordinates.upper[:first_coef] - 1e-9

    x_se = np.sqrt(outcome.covariance.diagonal())
    sd = np.where(at_zero, 0.0, np.sqrt(at.variances))
    sd_se = np.where(at_zero, np.nan, x_se[:factors] * (at.variances + coordinates.noise) / (2 * np.sqrt(at.variances)))
    ranef, ranef_se = _random_effects(problem, at, at_zero)
    coef, cov = _coefficients(problem, at.coef, outcome.covariance[first_coef:, first_coef:])

    notes = _notes(problem, outcome, at_zero, at_limit)
    order = {name: problem.factors.index(name) for name in model.groups}
    has_dispersion = first_coef > factors
    return Solution(
        method=method,
        status=notes[0][0] if notes else "converged",
        coef=coef,
        cov=cov,
        sd={name: float(sd[k]) for name, k in order.items()},
        sd_se={name: float(sd_se[k]) for name, k in order.items()},
        ranef={name: ranef[k] for name, k in order.items()},
        ranef_se={name: ranef_se[k] for name, k in order.items()},
        loglik=float(outcome.loglik),
        criterion=outcome.criterion,
        dispersion=at.dispersion if has_dispersion else None,
        dispersion_se=(np.nan if at_limit[factors] else float(at.dispersion * x_se[factors]))
        if has_dispersion
        else None,
        aliased=named(model, screened.aliased),
        separated=named(model, screened.separated),
        warnings=(*alias_warning(model, screened.aliased), *(sentence for _, sentence in notes)),
    )


def named(model: Model, columns: Mask) -> tuple[str, ...]:
    return tuple(compress(model.names, columns.tolist()))


def alias_warning(model: Model, aliased: Mask) -> tuple[str, ...]:
    names = named(model, aliased)
    return (f"Dropped, as a linear function of earlier columns: {', '.join(names)}.",) if names else ()


def _notes(problem: Problem, outcome: Outcome, at_zero: Mask, at_limit: Mask) -> list[tuple[Status, str]]:
    """What the reader must know, the gravest first."""
    screened, factors = problem.screened, problem.factors
    notes: list[tuple[Status, str]] = []
    for name in compress(factors, at_limit):
        notes.append(("not_converged", f"The fit did not converge: the variance of {name} grows without bound."))
    if not outcome.converged and not notes:
        advice = " More nodes may help." if outcome.criterion.startswith("quadrature") else ""
        advice += " Check that the data can tell every variance from the other terms."
        notes.append(("not_converged", f"The fit did not converge, so its estimates cannot be trusted.{advice}"))
    if screened.used is not None:
        columns = ", ".join(named(problem.model, screened.separated))
        sentence = (
            f"Separation: there is no finite estimate for {columns}, because {np.sum(~screened.used):,} of the rows "
            "can be predicted exactly. The other estimates come from the remaining rows."
        )
        notes.append(("separated", sentence))
    for name in compress(factors, at_zero):
        notes.append(("boundary", f"The variance of {name} is estimated at zero."))
    if at_limit[len(factors) :].any():
        notes.append(("boundary", "The size is at its upper limit: the counts show no more spread than the Poisson."))
    return notes


def _random_effects(problem: Problem, at: Parameters, at_zero: Mask) -> tuple[list[Floats], list[Floats]]:
    """Conditional modes, with standard errors from the joint H⁻¹, which allows for the error in β."""
    uncertainty, mode = effects_at(problem, at), problem.joint_mode
    spans = list(pairwise(accumulate(problem.rows.layout.sizes, initial=0)))

    def by_factor(of_groups: Floats, of_levels: Floats) -> list[Floats]:
        parts = [of_groups[problem.group_of_code], *(of_levels[first:last] for first, last in spans)]
        return [np.zeros(len(part)) if zero else part for part, zero in zip(parts, at_zero, strict=True)]

    effects = by_factor(mode.u, mode.v), by_factor(np.sqrt(uncertainty.of_groups()), np.sqrt(uncertainty.of_levels))
    problem.release_joint_mode()
    return effects


def _coefficients(problem: Problem, coef: Floats, cov: Floats) -> tuple[Floats, Floats]:
    model, screened = problem.model, problem.screened
    coef, cov = screened.basis @ coef, screened.basis @ cov @ screened.basis.T
    if screened.used is not None:
        X, recession = model.X[~screened.used], np.where(screened.separated, screened.recession, 0.0)
        pace, eta = X @ recession, model.offset[~screened.used] + X @ coef
        coef += recession * np.max((SEPARATED_ETA - np.sign(pace) * eta) / np.abs(pace))
        cov[screened.separated] = cov[:, screened.separated] = 0.0
        cov[screened.separated, screened.separated] = np.inf
    coef[screened.aliased] = cov[screened.aliased] = cov[:, screened.aliased] = np.nan
    return coef, cov
