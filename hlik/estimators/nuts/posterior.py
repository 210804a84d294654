"""One set of draws, and the estimates that can be read from it."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from hlik.arrays import Floats
from hlik.errors import check_choice
from hlik.estimators.nuts.chains import STATISTICS, Chains
from hlik.estimators.nuts.checks import Checks
from hlik.estimators.nuts.modes import marginal_modes
from hlik.estimators.nuts.target import Target
from hlik.parameters import correlation_name
from hlik.solution import NO_CRITERION, JointCovariance, Solution

SUMMARIES = ("nuts", "nuts-mode")


@dataclass(frozen=True, eq=False)
class Posterior:
    """What `sample` returns."""

    target: Target
    chains: Chains
    checks: Checks
    target_accept: float
    timings: dict[str, float]

    @property
    def coef(self) -> Floats:
        """Draws of β, as (chain, draw, column)."""
        return self.chains.coef

    @property
    def sd(self) -> Floats:
        """Draws of σ, as (chain, draw, effect), in the order of the model's effects."""
        return self.chains.sd

    @cached_property
    def draws(self) -> Any:
        """ArviZ data: `coef`, `sd`, `corr`, `dispersion`, `ranef_<effect>` by code, and the sampler's statistics."""
        import xarray

        from hlik.estimators.nuts.draws import allowed_name, bundled, level_axis

        target, model, chains = self.target, self.target.model, self.chains
        axes = ("chain", "draw")
        index = {"chain": range(len(chains.sd)), "draw": range(len(chains))}
        labels = {"term": list(model.names), "factor": list(model.effects)}
        posterior: dict[str, Any] = {"coef": ((*axes, "term"), self.coef), "sd": ((*axes, "factor"), self.sd)}
        if target.pairs:
            posterior["corr"] = ((*axes, "pair"), chains.corr)
            labels["pair"] = [correlation_name(*pair) for pair in target.pairs]
        if target.family.has_dispersion:
            posterior["dispersion"] = (axes, chains.spread[..., 0] ** target.family.spread_power)
        level_axes = {effect: level_axis(factor) for effect, factor in model.effects.items()}
        for effect, values in target.by_effect(chains.effects).items():
            name = allowed_name(f"ranef_{effect}")
            while name in posterior or name in level_axes.values():  # variables and axes share one set of names
                name += "_"
            posterior[name] = ((*axes, level_axes[effect]), values)
        statistics = {shown: (axes, chains.statistic(name).astype(kind)) for name, (shown, kind) in STATISTICS.items()}
        groups = {
            "posterior": xarray.Dataset(posterior, index | labels),
            "sample_stats": xarray.Dataset(statistics, index),
        }
        return bundled(groups)

    def solution(self, method: str) -> Solution:
        """Posterior means (`nuts`) or the mode of each marginal (`nuts-mode`). Standard errors are posterior SDs."""
        check_choice("posterior summary", method, SUMMARIES)
        target, checks, chains, factor_of = self.target, self.checks, self.chains, self.target.model.effects

        def flat(draws: Floats) -> Floats:
            return draws.reshape(checks.draws, draws.shape[2])

        def centre(draws: Floats, *limits: float) -> Floats:
            return flat(draws).mean(axis=0) if method == "nuts" else marginal_modes(flat(draws), *limits)

        def se(draws: Floats) -> Floats:
            return flat(draws).std(axis=0, ddof=1)

        def centred(draws: Floats) -> Floats:
            return flat(draws) - flat(draws).mean(axis=0)

        dispersion = dispersion_se = None
        series = [centred(draws) for draws in (chains.coef, chains.sd, chains.corr)]
        if target.family.has_dispersion:
            # A size has no posterior mean, so the spread is summarized and then transformed.
            spread, power = centre(chains.spread, 0.0).item(), target.family.spread_power
            dispersion, dispersion_se = spread**power, abs(power) * spread ** (power - 1) * se(chains.spread).item()
            series.append(power * spread ** (power - 1) * centred(chains.spread))
        effects, deviations = target.by_effect(chains.effects), centred(chains.coef)
        labels = *target.model.names, *(parameter.label for parameter in target.model.variance_parameters)
        together = np.hstack(series)
        return Solution(
            method=method,
            status="converged" if checks.mixed and not checks.divergent else "not_converged",
            coef=centre(chains.coef),
            cov=deviations.T @ deviations / (checks.draws - 1),
            sd=dict(zip(factor_of, centre(chains.sd, 0.0).tolist(), strict=True)),
            sd_se=dict(zip(factor_of, se(chains.sd).tolist(), strict=True)),
            corr=dict(zip(target.pairs, centre(chains.corr, -1.0, 1.0).tolist(), strict=True)),
            corr_se=dict(zip(target.pairs, se(chains.corr).tolist(), strict=True)),
            dispersion=dispersion,
            dispersion_se=dispersion_se,
            ranef=target.by_effect(centre(chains.effects)),
            ranef_se=target.by_effect(se(chains.effects)),
            ranef_error_cov={
                (first, second): np.sum(centred(effects[first]) * centred(effects[second]), axis=0) / (checks.draws - 1)
                for first, second in combinations(factor_of, 2)
                if factor_of[first] == factor_of[second]
            },
            joint_cov=JointCovariance(labels, together.T @ together / (checks.draws - 1)),
            loglik=np.nan,
            criterion=NO_CRITERION,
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
