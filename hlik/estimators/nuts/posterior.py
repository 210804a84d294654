"""One set of draws, and the estimates that can be read from it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hlik.errors import InputError, did_you_mean
from hlik.estimators.nuts.chains import STATISTICS, Chains
from hlik.estimators.nuts.checks import Checks
from hlik.estimators.nuts.modes import marginal_modes
from hlik.estimators.nuts.target import Target
from hlik.model import Floats
from hlik.solution import Solution

SUMMARIES = ("nuts", "nuts-mode")


@dataclass(frozen=True, eq=False)
class Posterior:
    """What `sample` returns."""

    target: Target
    chains: Chains
    checks: Checks
    target_accept: float
    timings: dict[str, float]

    @cached_property
    def coef(self) -> Floats:
        """Draws of β, as (chain, draw, column)."""
        return self.chains.coef @ self.target.to_coef.T

    @cached_property
    def sd(self) -> Floats:
        """Draws of σ, as (chain, draw, factor), in the order of the model's groups."""
        return self.chains.sd[..., [self.target.factors.index(name) for name in self.target.model.groups]]

    @cached_property
    def draws(self) -> Any:
        """ArviZ data: `coef` by term, `sd` by factor, `ranef_<factor>` by code, and the sampler's statistics."""
        from xarray import Dataset

        from hlik.estimators.nuts.program import arviz

        model, chains = self.target.model, self.chains
        axes = ("chain", "draw")
        index = {"chain": range(len(chains.sd)), "draw": range(len(chains))}
        posterior = {"coef": ((*axes, "term"), self.coef), "sd": ((*axes, "factor"), self.sd)}
        for name, effects in self._by_factor(chains.effects).items():
            posterior[f"ranef_{name}"] = ((*axes, f"{name}_level"), effects)
        statistics = {shown: (axes, chains.statistic(name).astype(kind)) for name, (shown, kind) in STATISTICS.items()}
        return arviz.InferenceData(
            posterior=Dataset(posterior, {**index, "term": list(model.names), "factor": list(model.groups)}),
            sample_stats=Dataset(statistics, index),
        )

    def solution(self, method: str) -> Solution:
        """Posterior means (`nuts`) or the mode of each marginal (`nuts-mode`). Standard errors are posterior SDs."""
        if method not in SUMMARIES:
            raise InputError(f"Unknown posterior summary {method!r}. {did_you_mean(method, SUMMARIES)}")
        checks, factors = self.checks, self.target.model.groups
        coef, sd, effects = (
            draws.reshape(checks.draws, draws.shape[2]) for draws in (self.coef, self.sd, self.chains.effects)
        )
        if method == "nuts":
            centres = coef.mean(axis=0), sd.mean(axis=0), effects.mean(axis=0)
        else:
            centres = marginal_modes(coef), marginal_modes(sd, positive=True), marginal_modes(effects)
        deviations = coef - coef.mean(axis=0)
        return Solution(
            method=method,
            status="converged" if checks.mixed and not checks.divergent else "not_converged",
            coef=centres[0],
            cov=deviations.T @ deviations / (checks.draws - 1),
            sd=dict(zip(factors, centres[1].tolist(), strict=True)),
            sd_se=dict(zip(factors, sd.std(axis=0, ddof=1).tolist(), strict=True)),
            ranef=self._by_factor(centres[2]),
            ranef_se=self._by_factor(effects.std(axis=0, ddof=1)),
            loglik=np.nan,
            criterion="none",
            warnings=checks.sentences(),
            timings=dict(self.timings),
            diagnostics={
                "r_hat": checks.r_hat,
                "ess": checks.ess,
                "divergences": checks.divergences,
                "draws": checks.draws,
                "target_accept": self.target_accept,
            },
            draws=self.draws,
        )

    def _by_factor(self, effects: Floats) -> dict[str, Floats]:
        target = self.target
        return {name: effects[..., target.span(target.factors.index(name))] for name in target.model.groups}
