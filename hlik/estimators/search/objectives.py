"""The functions that the estimators maximize, each with its exact gradient."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from hlik.arrays import Floats
from hlik.core import tolerances
from hlik.core.laplace.approximation import laplace
from hlik.core.laplace.cross_products import LinearFit
from hlik.core.laplace.data import Data
from hlik.core.laplace.fixed_coef import Base
from hlik.core.laplace.hessian import laplace_information
from hlik.core.laplace.mode import NOTHING, Effects, Mode, expand_at, find_mode, h_likelihood
from hlik.core.parameters import Parameters
from hlik.core.quadrature.integration import Integrals, Rule, integrate
from hlik.estimators.prepare.problem import Problem
from hlik.jit.cholesky import NumericalFailure


class State(Protocol):
    """Where an evaluation ended. Any objective can start from any state, and does best from one of its own."""

    @property
    def effects(self) -> Effects: ...


class Evaluation(NamedTuple):
    value: float
    by_covariance: Floats  # G, as in `LogLikelihood`
    by_log_family: Floats
    by_coef: Floats
    coef: Floats  # as given, or the joint mode if the objective finds them itself
    state: State
    coef_covariance: Floats | None = None  # their block of H⁻¹, in that case
    information: Callable[[], Floats | None] | None = None  # minus the Hessian in (β, log τ), if there is a formula
    batches: Callable[[], Iterable[Any]] = tuple  # the same evaluation for each of `Factorization.batches`
    restricted: bool = False  # whether the coefficients are integrated out
    linear: LinearFit | None = None  # if `linear_hessian` serves this evaluation
    by_smoothing: Floats = NOTHING  # by the variance of each smooth term, if the coefficients are integrated out


# The second argument is the Newton decrement to which inner problems are solved, and the third is their start.
Objective = Callable[[Parameters, float, State], Evaluation]


def mode_of(data: Data, base: Floats, at: Parameters, tolerance: float, start: State) -> Mode:
    own = start if isinstance(start, Mode) and start.h.data is data else start.effects
    return find_mode(h_likelihood(data, base, at, max(tolerance, data.solver.finest), own), own)


def joint_model_at(problem: Problem, at: Parameters, effects: Effects) -> Mode:
    """h's quadratic model in the coefficients and the effects, which need not be at their mode."""
    h = h_likelihood(problem.data, problem.offset, at, tolerances.TIGHT)
    return expand_at(h, effects._replace(coef=at.coef))


def mode_given_coef(problem: Problem, at: Parameters, tolerance: float, start: State) -> Mode:
    fixed = problem.fixed_coef
    return mode_of(fixed.data, fixed.base(at.coef).values, at, tolerance, start)


def at_joint_mode(problem: Problem, *, over_coef: bool, sample: Data | None = None) -> Objective:
    """p_{β,u}(h) with `over_coef`, or else h − ½ log det(H_uu / 2π). Both are taken at the mode in (β, u)."""
    # The flat prior on β is uniform in the user's columns, not in ours.
    jacobian = over_coef * problem.screened.log_determinant

    def conclude(smoothing: Floats, mode: Mode) -> Evaluation:
        found, by_smoothing = laplace(mode, over_coef=over_coef), NOTHING
        value, G, by_family, _ = found.loglik
        if over_coef and (penalty := problem.data.penalty):  # as for G
            squares = mode.coef * (mode.coef - found.z[: len(mode.coef)]) + mode.schur.coef_covariance.diagonal()
            by_smoothing = 0.5 * penalty.by_smooth(mode.h.penalty * squares - 1.0) / smoothing
            value += penalty.log_constant(mode.h.penalty)
        return Evaluation(
            value=value + jacobian,
            by_covariance=G,
            by_log_family=by_family,
            by_coef=np.zeros(len(mode.coef)),
            coef=mode.coef,
            state=mode,
            coef_covariance=mode.schur.coef_covariance,
            restricted=over_coef,
            by_smoothing=by_smoothing,
        )

    def evaluate(at: Parameters, tolerance: float, start: State) -> Evaluation:
        if found := _from_cross_products(problem, at, None, tolerance, jacobian, over_coef=over_coef):
            return found
        mode = mode_of(sample or problem.data, problem.offset, at, tolerance, start)
        return conclude(at.smoothing, mode)._replace(batches=partial(_by_batch, partial(conclude, at.smoothing), mode))

    return evaluate


def marginal_laplace(problem: Problem) -> Objective:
    """p_u(h), the Laplace approximation to the likelihood."""

    def conclude(coef: Floats, base: Base, mode: Mode) -> Evaluation:
        fixed, found = problem.fixed_coef, laplace(mode)
        value, G, by_family, by_base = found.loglik
        return Evaluation(
            value=value + base.loglik,
            by_covariance=G,
            by_log_family=by_family,
            by_coef=fixed.gradient(base, by_base),
            coef=coef,
            state=mode,
            information=partial(laplace_information, found, fixed, coef) if problem.has_exact_hessian else None,
        )

    def batches(coef: Floats, mode: Mode) -> Iterator[Evaluation]:
        """A base is large and seldom wanted again, so an evaluation keeps only β."""
        return _by_batch(partial(conclude, coef, problem.fixed_coef.base(coef)), mode)

    def evaluate(at: Parameters, tolerance: float, start: State) -> Evaluation:
        if linear := _from_cross_products(problem, at, at.coef, tolerance, 0.0, over_coef=False):
            return linear
        base = problem.fixed_coef.base(at.coef)
        mode = mode_of(problem.fixed_coef.data, base.values, at, tolerance, start)
        return conclude(at.coef, base, mode)._replace(batches=partial(batches, at.coef, mode))

    return penalized(problem, evaluate)


def marginal_quadrature(problem: Problem, nodes: int) -> Objective:
    """The likelihood with `nodes` nodes for the largest factor, which must have one effect."""
    fixed = problem.fixed_coef
    rule = Rule(fixed.data, *problem.cells, nodes, problem.repeats)

    def evaluate(at: Parameters, tolerance: float, start: State) -> Evaluation:
        base = fixed.base(at.coef)
        own = start if isinstance(start, Integrals) and start.rule is rule else start.effects
        (value, G, by_family, by_base), state = integrate(rule, base.values, at.covariance, at.family, tolerance, own)
        return Evaluation(
            value=value + base.loglik,
            by_covariance=G,
            by_log_family=by_family,
            by_coef=fixed.gradient(base, by_base),
            coef=at.coef,
            state=state,
        )

    return penalized(problem, evaluate)


def penalized(problem: Problem, likelihood: Objective) -> Objective:
    """A likelihood of the coefficients, with the penalty of any smooth terms."""
    if (penalty := problem.data.penalty) is None:
        return likelihood

    def with_curvature(formula: Callable[[], Floats | None], precisions: Floats) -> Floats | None:
        if (information := formula()) is not None:
            information[np.diag_indices(len(precisions))] += precisions
        return information

    def evaluate(at: Parameters, tolerance: float, start: State) -> Evaluation:
        found, precisions = likelihood(at, tolerance, start), penalty.precisions(at.smoothing)
        return found._replace(
            value=found.value - 0.5 * precisions.dot(at.coef**2),
            by_coef=found.by_coef - precisions * at.coef,
            information=found.information and partial(with_curvature, found.information, precisions),
        )

    return evaluate


def _from_cross_products(
    problem: Problem, at: Parameters, coef: Floats | None, tolerance: float, constant: float, *, over_coef: bool
) -> Evaluation | None:
    """None unless the model is linear, and the random effects leave enough digits of the cross-products."""
    if not problem.is_linear:
        return None
    sd = at.family.item()
    try:
        fit = problem.cross_products.evaluate(at.covariance, sd, coef, tolerance, over_coef=over_coef)
    except NumericalFailure:
        return None
    if not fit.found.surviving > tolerances.CANCELLATION:
        return None
    has_formula = coef is None and problem.has_linear_hessian and fit.found.surviving > tolerances.HESSIAN_CANCELLATION
    return _of_linear_fit(constant, has_formula, fit)


def _of_linear_fit(constant: float, has_formula: bool, fit: LinearFit) -> Evaluation:
    return Evaluation(
        value=fit.value + constant,
        by_covariance=fit.found.by_covariance,
        by_log_family=np.array([fit.found.by_log_sd]),
        by_coef=fit.found.by_coef,
        coef=fit.coef,
        state=fit,
        coef_covariance=fit.question.sd**2 * fit.found.inverse,
        batches=lambda: map(partial(_of_linear_fit, constant, False), fit.batches()),
        restricted=fit.question.over_coef,
        linear=fit if has_formula else None,
    )


def _by_batch(conclude: Callable[[Mode], Evaluation], mode: Mode) -> Iterator[Evaluation]:
    return (conclude(mode._replace(schur=schur)) for schur in mode.schur.batches())
