"""A family with more zeros: each row is zero with the probability π, and is otherwise drawn from the family.

The last parameter is the odds ω = π / (1 − π). A positive row has ℓ = ℓ₀ − log(1 + ω), where ℓ₀ is the family's. A zero
has ℓ = log(ω + exp ℓ₀) − log(1 + ω), and under a hurdle its exp ℓ₀ is zero.
"""

from typing import Any

import numpy as np

from hlik.arrays import Floats
from hlik.checks import refuse
from hlik.errors import NotEstimableError
from hlik.families.base import Family
from hlik.families.derivatives import LOGLIK, LOGLIK_BY_PHI, SCORE, WEIGHT, WEIGHT_SLOPE
from hlik.parameters import ZERO

SHARED = (
    *("name", "link", "ranges", "dispersion_label", "limit_family", "limit_parameter", "limit_sentence", "zero_model"),
    *("flat_advice", "mean_range", "takes_trials", "is_discrete", "eta_has_units"),
)


class WithZeros(Family):
    takes_parameters_by_row = True

    def __init__(self, family: Family) -> None:
        self.family = family
        vars(self).update({name: getattr(family, name) for name in SHARED})
        self.parameter_names = (*family.parameter_names, ZERO)
        self.is_hurdle = family.zero_model == "hurdle"
        self.is_orthogonal = self.is_hurdle and family.is_orthogonal

    def __reduce__(self) -> tuple[Any, ...]:
        return WithZeros, (self.family,)

    @property
    def ratio_name(self) -> str | None:
        return self.family.ratio_name

    def derivatives(self, y: Floats, trials: Floats, weights: Floats | None, eta: Floats, parameters: Floats) -> Floats:
        odds, zeros = np.broadcast_to(parameters[-1], y.shape), np.flatnonzero(y == 0)
        own = self.family.derivatives(self._drawn(y), trials, None, eta, self._own(parameters))
        found = np.empty((len(own) + 3, len(y)))
        found[:-3], found[-3], found[-2:] = own, -odds / (1 + odds), 0.0
        if self.is_hurdle:
            found[:-3, zeros] = 0.0
            found[LOGLIK, zeros] = np.log(odds[zeros])
            found[-3, zeros] += 1.0
        else:
            inflated = _inflated(own.take(zeros, axis=1), np.log(odds[zeros]))
            inflated[-3] += found[-3].take(zeros)
            for row, values in zip(found, inflated, strict=True):
                row[zeros] = values
        found[LOGLIK] -= np.log1p(odds)
        return found if weights is None else np.multiply(found, weights, out=found)

    def constant(self, y: Floats, trials: Floats, weights: Floats | None) -> float:
        """A zero has none."""
        rows = y != 0
        return self.family.constant(y[rows], trials[rows], None if weights is None else weights[rows])

    def checked_outcome(self, y: Floats, trials: Floats) -> tuple[Floats, Floats]:
        refuse(y < 0, y, "y", "is negative, and this outcome cannot be")
        checked, trials = self.family.checked_outcome(self._drawn(y), trials)
        if self.is_hurdle:
            checked = np.where(y == 0, 0.0, checked)
            checked.flags.writeable = False
        return checked, trials

    def refuse_inestimable(self, y: Floats, trials: Floats, offset: Floats) -> None:
        if not y.any():
            raise NotEstimableError("Every outcome is 0, so there is nothing to estimate the mean from.")
        rows = y != 0 if self.is_hurdle else slice(None)
        self.family.refuse_inestimable(y[rows], trials[rows], offset[rows])
        if self.takes_trials and trials.max() <= 1:
            raise NotEstimableError(
                "With one trial in each row, an extra zero cannot be told from a failure. Leave out `zero`, or write "
                "the outcome as cbind(successes, failures)."
            )

    def parameter_limits(self, y: Floats, trials: Floats) -> tuple[Floats, Floats]:
        lower, upper = self.family.parameter_limits(y, trials)
        return np.append(lower, 0.0), np.append(upper, np.inf)

    def mean(self, eta: Floats, parameters: Floats) -> Floats:
        return self.family.mean(eta, self._own(parameters)) / (1 + parameters[-1])

    def variance(self, eta: Floats, trials: Floats, parameters: Floats) -> Floats:
        own, odds = self._own(parameters), parameters[-1]
        between = self.family.expected(eta, trials, own) ** 2 * odds / (1 + odds)
        return (self.family.variance(eta, trials, own) + between) / (1 + odds)

    def zero_probability(self, eta: Floats, trials: Floats, parameters: Floats) -> Floats:
        own = np.zeros(len(eta)) if self.is_hurdle else self.family.zero_probability(eta, trials, self._own(parameters))
        return (parameters[-1] + own) / (1 + parameters[-1])

    def unit_deviance(self, y: Floats, trials: Floats, eta: Floats, parameters: Floats) -> Floats:
        """From the row's best η and its best π."""
        own = self._own(parameters)
        positive = self.family.unit_deviance(self._drawn(y), trials, eta, own) / self.family.scale(own)
        zero = -2 * np.log(self.zero_probability(eta, trials, parameters))
        return np.where(y == 0, zero, positive + 2 * np.log1p(parameters[-1]))

    def simulate(
        self, rng: np.random.Generator, eta: Floats, trials: Floats, weights: Floats | None, parameters: Floats
    ) -> Floats:
        drawn = self.family.simulate(rng, eta, trials, weights, self._own(parameters))
        return np.where(rng.random(len(eta)) * (1 + parameters[-1]) < 1, drawn, 0.0)

    def _drawn(self, y: Floats) -> Floats:
        """Outcomes that the family can have."""
        return np.where(y == 0, self.family.usual_outcome, y) if self.is_hurdle else y

    def _own(self, parameters: Floats) -> Floats:
        """The family's. If they are the same in every row it gets them once, which is quicker."""
        own = parameters[:-1]
        return own[:, 0].copy() if own.ndim == 2 and own.shape[1] and (own == own[:, :1]).all() else own


def _inflated(own: Floats, log_odds: Floats) -> Floats:
    """The derivatives of log(ω + exp ℓ₀) from those of ℓ₀.

    With t = ℓ₀ − log ω, the zero came from the family with the probability q = expit t. So r = q r₀ and
    W = q W₀ − q(1 − q) r₀², and each of their derivatives follows from those of t, r₀ and W₀.
    """
    t, r, W = own[LOGLIK] - log_odds, own[SCORE], own[WEIGHT]
    odds = np.exp(-np.abs(t))
    common = 1 / (1 + odds)
    q, rest = np.where(t > 0, common, odds * common), np.where(t > 0, odds * common, common)
    spread = q * rest
    score_by_t = spread * r
    weight_by_t = spread * W - score_by_t * r * (rest - q)
    found = [np.maximum(own[LOGLIK], log_odds) + np.log1p(odds), q * r, q * W - score_by_t * r]
    found.append(q * own[WEIGHT_SLOPE] + weight_by_t * r + 2 * score_by_t * W)
    for by_t, by_r, by_W in own[LOGLIK_BY_PHI:].reshape(len(own) // 3 - 1, 3, len(t)):
        found += [q * by_t, q * by_r + score_by_t * by_t, q * by_W + weight_by_t * by_t - 2 * score_by_t * by_r]
    return np.array([*found, rest, -score_by_t, -weight_by_t])
