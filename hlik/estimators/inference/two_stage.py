"""One likelihood whose maximum is `hl11`'s estimate, so that a profile can allow for the error in the variances:

    ℓ(β, θ) = p_{β,u}(θ) + p_u(β, θ) − max_β p_u(β, θ).

Its profile in θ is the restricted likelihood, and at a given θ it is p_u.
"""

from hlik.arrays import Floats
from hlik.core.parameters import Parameters
from hlik.estimators.prepare.problem import Problem
from hlik.estimators.search.estimates import Estimate
from hlik.estimators.search.objectives import Evaluation, Objective, State, at_joint_mode, marginal_laplace
from hlik.estimators.search.optimize import Search, bfgs, newton_step
from hlik.estimators.search.surface import Free, Surface


def two_stage_likelihood(problem: Problem, found: Estimate, coef_information: Floats) -> Objective:
    restricted, marginal = at_joint_mode(problem, over_coef=True), marginal_laplace(problem)

    def best_coef(at: Parameters, here: Evaluation, tolerance: float) -> Evaluation:
        def at_these_variances(other: Parameters, tolerance: float, start: State) -> Evaluation:
            return here if other.coef is at.coef else marginal(at._replace(coef=other.coef), tolerance, start)

        surface = Surface(problem, found.coordinates, at_these_variances, Free.COEF, found.x)
        search = Search(surface, surface(at.coef, tolerance, here.state), coef_information)
        search = bfgs(search, tolerance)
        gain = search.point.gradient.dot(newton_step(search)) / 2
        return search.point.evaluation._replace(value=search.point.value + gain)

    def evaluate(at: Parameters, tolerance: float, start: State) -> Evaluation:
        here = marginal(at, tolerance, start)
        first = restricted(at, tolerance, here.state.effects._replace(coef=at.coef))
        if problem.is_quadratic:
            best = marginal(at._replace(coef=first.coef), tolerance, here.state)
        else:
            best = best_coef(at, here, tolerance)
        value, G = first.value + here.value - best.value, first.by_covariance + here.by_covariance - best.by_covariance
        by_family = first.by_log_family + here.by_log_family - best.by_log_family
        return Evaluation(
            value=value,
            by_covariance=G,
            by_log_family=by_family,
            by_coef=here.by_coef,
            coef=at.coef,
            state=here.state,
            restricted=True,
        )

    return evaluate
