"""All that the rest of hlik knows of a family."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, Literal, NamedTuple

import numpy as np

from hlik.arrays import Floats, Mask
from hlik.errors import InputError
from hlik.families.derivatives import LOGLIK
from hlik.families.links import LOG, Link
from hlik.parameters import DISPERSION, POSITIVE, Kind, Parameter

FARTHEST = 100.0  # of a row's log φ, so that no power of φ overflows


class Restated(NamedTuple):
    """A parameter as it is reported, from those of a search."""

    value: float
    by_log_parameters: Floats
    by_intercept: float = 0.0


class Family(ABC):
    """A log-density ℓ(y, η, parameters) and what follows from it.

    `parameters` is an array of positive numbers, one for each of `parameter_names`. If the family takes them by row,
    each may be a row of numbers instead. `trials` is read only if the family takes trials, or if it takes times: it
    then holds each row's start and stop. `weights` may be None; they multiply ℓ, but the Gaussian's are precisions.
    """

    name: str
    link: Link
    parameter_names: tuple[str, ...] = ()  # "dispersion" comes first, if there is one
    # By name, where a parameter cannot be any positive number. A fit may end on a limit, so ℓ must exist there.
    ranges: Mapping[str, tuple[float, float]] = MappingProxyType({})
    dispersion_label = "dispersion"  # for tables
    limit_family: str | None = None  # the simpler family that this one becomes at a finite limit of a parameter
    limit_parameter = DISPERSION
    limit_sentence = ""  # the warning for a fit at that limit
    flat_advice = ""  # for a fit whose likelihood is flat in the dispersion
    # What `zero=` does: add to the family's own zeros, or give all the zeros to a family that has none.
    zero_model: Literal["inflation", "hurdle"] | None = None
    usual_outcome = 1.0  # stands in for a zero that the family cannot have
    mean_range: tuple[float, float] | None = None  # if the link does not keep the mean inside it

    takes_trials = False
    takes_times = False  # y tells whether a row's time at risk ends in an event
    takes_parameters_by_row = False
    is_ordinal = False  # y numbers ordered categories from 0, and thresholds take the place of the intercept
    is_orthogonal = True  # the estimates of β and of its parameters are nearly independent
    is_discrete = False  # y is a count
    is_linear = False  # y is normal, with the mean η and its dispersion as the SD
    is_canonical = False  # the link is canonical and there is no dispersion
    is_custom = False  # a user's log-density, of which nothing else is known
    pools_by_rate = False  # rows that share their random effects act as one row, with y and exp η summed
    pools_by_trials = False  # rows that share η act as one row, with y and the trials summed
    eta_has_units = False  # so a change of 1 in η may be tiny or huge

    def __init_subclass__(cls) -> None:
        """Version 0.2 called `derivatives` by the name `terms`. A family may define either, and a caller use either."""
        if own := vars(cls).get("derivatives") or vars(cls).get("terms"):
            for name in ("derivatives", "terms"):
                setattr(cls, name, own)

    def __repr__(self) -> str:
        return f"<Family {self.name}, {self.link.name} link>"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()  # without compiled code

    @property
    def has_dispersion(self) -> bool:
        return DISPERSION in self.parameter_names

    @property
    def can_separate(self) -> bool:
        """Whether some rows have a `perfect_side`."""
        return self.is_discrete

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """What a user sees of them."""
        titles = {DISPERSION: self.dispersion_label}
        return tuple(
            Parameter(label=name, kind=Kind.FAMILY, title=titles.get(name, name), range=self.ranges.get(name, POSITIVE))
            for name in self.parameter_names
        )

    def by_row(self, parameters: Floats, predictors: Mapping[str, Floats]) -> Floats:
        """The parameters with a column for each row, if some have `predictors` for their logarithms."""
        if not predictors:
            return parameters
        values = np.empty((len(parameters), len(next(iter(predictors.values())))))
        values[:] = parameters[:, None]
        for name, logs in predictors.items():
            np.exp(logs.clip(-FARTHEST, FARTHEST), out=values[self.parameter_names.index(name)])
        return values

    def contains(self, other: "Family") -> bool:
        """Whether the other is this one, or a special case of it that is not at a limit."""
        return other.name == self.name

    # The likelihood

    @abstractmethod
    def derivatives(self, y: Floats, trials: Floats, weights: Floats | None, eta: Floats, parameters: Floats) -> Floats:
        """A C-ordered array with a column for each entry of η. It has 4 rows, and 3 more for each parameter."""

    def constant(self, y: Floats, trials: Floats, weights: Floats | None) -> float:
        """The part of Σ ℓ that `derivatives` leaves out because no parameter changes it."""
        return 0.0

    # Before a fit

    def begin_fit(self) -> None:  # noqa: B027
        """Drop whatever may have gone stale since the last fit."""

    def checked_outcome(self, y: Floats, trials: Floats) -> tuple[Floats, Floats]:
        """Finite `y` and `trials`, with counts rounded. Raises `BadValueError` for a value outside the range."""
        return y, trials

    def refuse_inestimable(self, y: Floats, trials: Floats, offset: Floats) -> None:  # noqa: B027
        """Raise if no model has a finite estimate for this outcome."""

    def strata(self, y: Floats, trials: Floats) -> list[Mask]:
        """The kinds of row. A sample that stands for the whole must have some of each."""
        return [y != 0, y == 0]

    def perfect_side(self, y: Floats, trials: Floats) -> Floats:
        """−1 or 1 for a row that is fitted ever better as η goes to −∞ or ∞, and 0 for the others."""
        return np.zeros(len(y))

    def parameter_limits(self, y: Floats, trials: Floats) -> tuple[Floats, Floats]:
        """Lower and upper limits: 0 and ∞, except where the family has become `limit_family` in all but name."""
        return np.zeros(len(self.parameter_names)), np.full(len(self.parameter_names), np.inf)

    def starts(self, y: Floats, trials: Floats, offset: Floats, weight: Floats) -> list[tuple[float, Floats]]:
        """Candidates for a constant to add to the offset, and for the parameters. A row stands for `weight` rows."""
        with np.errstate(all="ignore"):
            # Zero serves a model that has no intercept.
            levels = [0.0, *(float(eta) for eta in self.eta_starts(y, trials, offset, weight) if np.isfinite(eta))]
            dispersions = [phi for phi in self.dispersion_starts(y, offset) if 0 < phi < np.inf]
        count = len(self.parameter_names)
        guesses = [np.append(phi, np.ones(count - 1)) for phi in (1.0, *dispersions)] if count else [np.empty(0)]
        return [(level, guess) for level in levels for guess in guesses]

    def eta_starts(self, y: Floats, trials: Floats, offset: Floats, weight: Floats) -> list[Any]:
        """Constants that about match the outcome's mean. Any that is not finite is ignored."""
        mean = weight.dot(y) / (weight.dot(trials) if self.takes_trials else weight.sum())
        return [self.link.function(mean) - weight.dot(offset) / weight.sum()]

    def dispersion_starts(self, y: Floats, offset: Floats) -> list[Any]:
        """Dispersions to try beside 1."""
        return []

    def for_search(self, y: Floats, trials: Floats) -> "Family":
        """The same likelihood with parameters that suit a search, in a model that has an intercept."""
        return self

    def restated(self, intercept: float, parameters: Floats) -> dict[str, Restated]:
        """Of such a family: by label, whatever is reported otherwise than it was sought. That may be the intercept."""
        return {}

    # After a fit

    @property
    def weights_are_precisions(self) -> bool:
        """Otherwise they multiply ℓ, and define no distribution."""
        return self.is_linear

    @property
    def ratio_name(self) -> str | None:
        """What exp(β) is called, if it is a ratio."""
        return self.link.ratio_name

    def mean(self, eta: Floats, parameters: Floats) -> Floats:
        """E y, for one trial."""
        return self.link.inverse(eta)

    def expected(self, eta: Floats, trials: Floats, parameters: Floats) -> Floats:
        """E y, for all of a row's trials or all its time at risk."""
        return trials * self.mean(eta, parameters)

    def variance(self, eta: Floats, trials: Floats, parameters: Floats) -> Floats:
        """Var y, for a weight of 1."""
        raise InputError("A log-density does not define Pearson residuals. Ask for residuals('response').")

    def latent_variance(self, mean: float, parameters: Floats) -> float:
        """The residual variance on the scale of η, at this mean: a lognormal's, or else by the delta method."""
        eta = self.link.function(np.array([mean]))
        variance = self.variance(eta, np.ones(1), parameters).item()
        if self.link is LOG:
            return float(np.log1p(variance / self.mean(eta, parameters).item() ** 2))
        step = 1e-5 * (1 + np.abs(eta))
        return variance / ((self.link.inverse(eta + step) - self.link.inverse(eta - step)) / (2 * step)).item() ** 2

    def zero_probability(self, eta: Floats, trials: Floats, parameters: Floats) -> Floats:
        """P(y = 0), in a family of counts."""
        sizes = np.full(len(eta), trials, dtype=np.float64)
        return np.exp(self.derivatives(np.zeros(len(eta)), sizes, None, eta, parameters)[LOGLIK])

    def scale(self, parameters: Floats) -> Floats | float:
        """The factor that a GLM takes out of the variance and the deviance: σ² for the Gaussian."""
        return 1.0

    def unit_deviance(self, y: Floats, trials: Floats, eta: Floats, parameters: Floats) -> Floats:
        """2 · scale · (ℓ at the row's best η − ℓ at this η), for a weight of 1."""
        raise InputError("A log-density does not define deviance residuals. Ask for residuals('response').")

    def simulate(
        self, rng: np.random.Generator, eta: Floats, trials: Floats, weights: Floats | None, parameters: Floats
    ) -> Floats:
        """A new outcome. Weights that multiply ℓ do not change a row's distribution."""
        raise InputError("hlik cannot draw from a family that is given as a log-density.")


def log_rate(y: Floats, offset: Floats, weight: Floats) -> Any:
    """The constant that makes Σ exp η equal to Σ y."""
    highest = offset.max()
    return np.log(weight.dot(y) / weight.dot(np.exp(offset - highest))) - highest
