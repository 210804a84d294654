"""Whether the chains can be trusted, judged on every parameter but the random effects."""

from dataclasses import dataclass

import numpy as np

from hlik.estimators.nuts.chains import Chains
from hlik.estimators.nuts.target import Target

LARGEST_R_HAT = 1.01
LARGEST_DIVERGENT_SHARE = 0.005


@dataclass(frozen=True)
class Checks:
    """The worst bulk effective sample size and rank-normalized split R-hat, and the parameters that have them."""

    ess: float
    ess_of: str
    ess_wanted: int
    r_hat: float
    r_hat_of: str
    divergences: int
    draws: int  # of all chains

    @classmethod
    def of(cls, chains: Chains, target: Target, ess_wanted: int) -> "Checks":
        """Run ArviZ's diagnostics."""
        from hlik.estimators.nuts.program import arviz

        names = [*map(repr, target.model.names), *(f"the SD of {name!r}" for name in target.model.effects)]
        names += [f"the correlation of {first!r} and {second!r}" for first, second in target.pairs]
        names += [f"the {target.family.dispersion_label}"] * target.family.has_dispersion
        series = np.dstack([chains.coef, chains.sd, chains.corr, chains.spread]).transpose(2, 0, 1)
        # ArviZ takes a tiny range for a constant, so the units of a column must not reach it.
        with np.errstate(divide="ignore", invalid="ignore"):
            series = series / series.std(axis=(1, 2), keepdims=True)
            ess = np.nan_to_num([arviz.ess(draws) for draws in series], nan=0.0)
            r_hat = np.nan_to_num([arviz.rhat(draws) for draws in series], nan=np.inf, posinf=np.inf)
        diverging = chains.statistic("diverging")
        return cls(
            ess=float(ess.min()),
            ess_of=names[ess.argmin()],
            ess_wanted=ess_wanted,
            r_hat=float(r_hat.max()),
            r_hat_of=names[r_hat.argmax()],
            divergences=int(diverging.sum()),
            draws=diverging.size,
        )

    @property
    def mixed(self) -> bool:
        """Whether more draws are unnecessary."""
        return self.ess >= self.ess_wanted and self.r_hat <= LARGEST_R_HAT

    @property
    def divergent(self) -> bool:
        """Whether so many transitions diverged that part of the posterior may have been missed."""
        return self.divergences > LARGEST_DIVERGENT_SHARE * self.draws

    def sentences(self) -> tuple[str, ...]:
        """What the user should know."""
        found = []
        if self.ess < self.ess_wanted:
            found.append(
                f"NUTS did not converge: after {self.draws:,} draws the effective sample size of {self.ess_of} is "
                f"{int(self.ess)}, short of {self.ess_wanted}. Raise max_draws."
            )
        if self.r_hat > LARGEST_R_HAT:
            found.append(
                f"NUTS did not converge: the chains disagree on {self.r_hat_of} (R-hat {self.r_hat:.3f}, above "
                f"{LARGEST_R_HAT}). Raise max_draws or warmup."
            )
        count = f"{self.divergences:,} of {self.draws:,} transitions diverged"
        if self.divergent:
            found.append(f"NUTS did not converge: {count}, so the estimates may be biased. Raise target_accept.")
        elif self.divergences:
            found.append(f"In NUTS, {count}. Raise target_accept if the posterior's far tails matter.")
        return tuple(found)
