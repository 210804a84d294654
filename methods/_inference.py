"""The tests and intervals that `register_model` offers. They need only a model and its solution, not a table."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import compress
from typing import Any

import numpy as np
import scipy
from numpy.random import Generator

from hlik import Model, NotEstimableError, Solution
from hlik.estimators.profile import profile_intervals
from hlik.result.comparison.likelihood_ratio import LOGLIK_SLACK, bootstrap_test
from hlik.result.resampling.bootstrap import resample
from hlik.result.resampling.replicates import RefitFailure, Refitter, Resampling
from hlik.result.resampling.simulation import Simulator
from hlik.satterthwaite import coefficient_p_values
from hlik.support import find_estimator
from methods._intervals import LEVEL, Limits, interval_fields, posterior_limits
from methods._recipe import Recipe


@dataclass
class Inference:
    """For one converged fit. `warnings` collects what went wrong on the way."""

    recipe: Recipe
    model: Model
    solution: Solution
    rng: Generator
    warnings: list[str] = field(default_factory=list)

    def fields(self) -> dict[str, Any]:
        """Those of `Estimates`. Wald intervals are left out, since the fit has them."""
        found: dict[str, Any] = {}
        if self.recipe.interval != "wald":
            limits = self._limits()
            if failed := [label for label, pair in limits.items() if np.isnan(pair).any()]:
                self.warnings.append(f"No {self.recipe.interval} interval was found for {', '.join(failed)}.")
            found = interval_fields(limits, self._names, self.model.effects)
        if (self.recipe.test, self.recipe.interval) != ("wald", "posterior"):  # a posterior's interval is its test
            found["p_value"] = self._p_values()
        return found

    @property
    def _names(self) -> list[str]:
        """The coefficients that have tests and intervals of their own."""
        others = {*self.solution.aliased, *compress(self.model.names, self.model.is_penalized)}
        return [name for name in self.model.coefficients if name not in others]

    def _limits(self) -> Limits:
        model, solution = self.model, self.solution
        if self.recipe.interval == "posterior":
            return posterior_limits(solution)
        if self.recipe.interval == "profile":
            return profile_intervals(model, solution, LEVEL, threads=1)
        labels = [*self._names, *(parameter.label for parameter in model.variance_parameters)]
        refits = resample(Simulator.of_model(solution, model), self._refitter(solution.method), labels, self._refits())
        self.warnings += refits.notes[: bool(refits.failures)]
        return {label: (lower, upper) for label, lower, upper in refits.confint(LEVEL).itertuples()}

    def _p_values(self) -> dict[str, float]:
        if self.recipe.test in ("lrt", "bootstrap"):
            found = dict(self._likelihood_ratios())
            if failed := [name for name in self._names if name not in found]:
                self.warnings.append(
                    f"A refit for the likelihood-ratio test failed, so the interval tests {', '.join(failed)}."
                )
            return found
        solution = replace(self.solution, covariance_slopes=None) if self.recipe.test == "z" else self.solution
        by_name = dict(zip(self.model.names, coefficient_p_values(solution), strict=True))
        return {name: by_name[name] for name in self._names}

    def _likelihood_ratios(self) -> Iterator[tuple[str, float]]:
        """Each coefficient's p-value, from maximum likelihood with and without its column."""
        refit = self._refitter(find_estimator(self.solution.method).maximum_likelihood)
        # An aliased column would stand in for the one that is dropped.
        large = reduce(lambda model, name: model.holding(name, 0.0), self.solution.aliased, self.model)
        best = self.solution if refit.method == self.solution.method else _attempt(refit, large)
        if best is None:
            return
        for name in self._names:
            small = large.holding(name, 0.0)
            if (null := _attempt(refit, small)) is None:
                continue
            gain = best.loglik - null.loglik
            if gain < -LOGLIK_SLACK:
                self.warnings.append(f"The likelihood is higher without {name}, so its statistic is set to 0.")
            statistic = 2 * max(gain, 0.0)
            if self.recipe.test == "lrt":
                yield name, float(scipy.special.chdtrc(1, statistic))
                continue
            simulator = Simulator.of_model(null, small)
            test = bootstrap_test(simulator, (small, large), [refit, refit], statistic, 1, self._refits())
            self.warnings += test.notes[: bool(test.failures)]
            yield name, test.p_value

    def _refitter(self, method: str) -> Refitter:
        return Refitter(method, {"solver": self.recipe.options.get("solver")})

    def _refits(self) -> Resampling:
        assert self.recipe.replicates is not None
        return Resampling(self.recipe.replicates, self.rng, jobs=1, progress=False)


def _attempt(refit: Refitter, model: Model) -> Solution | None:
    try:
        return refit(model)
    except (RefitFailure, NotEstimableError):
        return None
