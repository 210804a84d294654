"""The posterior to be sampled: a model with standardized columns, its effects in one vector, and its priors."""

from dataclasses import dataclass

import numpy as np

from hlik.errors import InputError, did_you_mean
from hlik.model import Floats, Integers, Model

PRIOR_SCALE = 2.5
# Name -> (precision of each standardized coefficient's normal prior, rate of each σ's exponential prior).
PRIORS = {"weak": (PRIOR_SCALE**-2, 1.0), "flat": (0.0, 0.0)}
# The likelihood of σ falls like σ^(1 − levels), so under a flat prior σ has a mean only from four levels on.
FEWEST_LEVELS_FLAT = 4


@dataclass(frozen=True, eq=False)
class Target:
    """η = offset + X b + Σₖ u[codes[k]], where the model's coefficients are β = `to_coef` b.

    The columns of `X` have unit SD. If there is an intercept it comes first and the others are centred, which makes
    rstanarm's default priors independent N(0, 2.5²) on b. Factors go from fewest levels to most, and factor k owns
    u[starts[k]:starts[k + 1]].
    """

    model: Model
    X: Floats
    to_coef: Floats
    has_intercept: bool
    factors: tuple[str, ...]
    starts: Integers
    codes: Integers
    coef_precision: float
    sd_rate: float

    @classmethod
    def of(cls, model: Model, priors: str) -> "Target":
        """Standardize `model`, whose columns must be linearly independent."""
        _check(model, priors)
        levels = model.levels
        factors = tuple(sorted(levels, key=levels.__getitem__))
        starts = np.cumsum([0, *(levels[name] for name in factors)])
        codes = np.array([model.groups[name].astype(np.int64) + starts[k] for k, name in enumerate(factors)])

        constant = np.ptp(model.X, axis=0) == 0
        has_intercept = bool(constant.any())
        order = np.argsort(~constant, kind="stable")
        X = model.X[:, order]
        centre = X.mean(axis=0) if has_intercept else np.zeros(len(order))
        scale = X.std(axis=0, ddof=1)
        if has_intercept:
            centre[0], scale[0] = 0.0, X[0, 0]
        to_sorted = np.diag(1 / scale)
        if has_intercept:
            to_sorted[0] -= centre / (scale * scale[0])
        to_coef = to_sorted[np.argsort(order)]
        return cls(model, (X - centre) / scale, to_coef, has_intercept, factors, starts, codes, *PRIORS[priors])

    @property
    def binomial(self) -> bool:
        """Whether the family is binomial rather than Poisson."""
        return self.model.family == "binomial"

    @property
    def dimension(self) -> int:
        """The number of parameters."""
        return len(self.factors) + self.X.shape[1] + int(self.starts[-1])

    def span(self, k: int) -> slice:
        """Where the effects of factor k are in u."""
        return slice(int(self.starts[k]), int(self.starts[k + 1]))


def _check(model: Model, priors: str) -> None:
    if (model.family, model.link) not in (("poisson", "log"), ("binomial", "logit")):
        family = f"{model.family} with the {model.link} link" if isinstance(model.family, str) else "a custom family"
        raise InputError(
            f"NUTS serves the poisson family and the binomial family with the logit link, not {family}. "
            "Use method 'hl11', 'hl01' or 'agh1'."
        )
    if not isinstance(priors, str) or priors not in PRIORS:
        raise InputError(f"Unknown priors {priors!r}. {did_you_mean(str(priors), PRIORS)}")
    if priors == "flat":
        for name, codes in model.groups.items():
            if (observed := len(np.unique(codes))) < FEWEST_LEVELS_FLAT:
                raise InputError(
                    f"The grouping factor {name!r} has {observed} levels, and under flat priors its SD has no "
                    f"posterior mean with fewer than {FEWEST_LEVELS_FLAT}. Use priors='weak'."
                )
