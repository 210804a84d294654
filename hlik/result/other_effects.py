"""Random intercepts that are not normal: their distribution in a fit, and averages over it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats
from hlik.distributions import DISTRIBUTIONS
from hlik.distributions.base import Distribution
from hlik.errors import InputError
from hlik.parameters import sd_name
from hlik.result.fitted import STEP, FittedModel

SCORES = np.linspace(-7.5, 7.5, 51)  # normal ones, for the trapezoid rule
WEIGHTS = np.exp(-(SCORES**2) / 2) / np.exp(-(SCORES**2) / 2).sum()
NEGLIGIBLE = 1e-5  # the share of an average that the last node may have


class OtherEffect(NamedTuple):
    """The intercept of one factor, in some rows."""

    factor: str
    distribution: Distribution
    values: Floats  # as the distribution takes them
    places: list[int]  # of its SD and its shape among `Fit.variance_parameters`
    z: Floats | float = 1.0  # 1 in the rows that have it, and otherwise 0

    def shifts(self, scores: Floats) -> Floats:
        """The effects at these normal scores."""
        return self.distribution.from_normal(scores, self.values)

    def steps(self) -> Iterator[tuple[int, float, "OtherEffect"]]:
        """For a difference in each parameter: its place, the step, and the effect after that."""
        for n, place in enumerate(self.places):
            values, size = self.values.copy(), self.values[n] if n else np.sqrt(self.values[0])
            values[n] *= (1 + STEP) ** (1 if n else 2)
            yield place, STEP * size, self._replace(values=values)


def other_effects(fit: FittedModel) -> dict[str, OtherEffect]:
    """By factor. One without variance is as good as normal."""
    found, labels = {}, [parameter.label for parameter in fit.variance_parameters]
    for factor, name in fit.design.distributions.items():
        if sd := fit.solution.sd[factor]:
            shape = [parameter.label for parameter in DISTRIBUTIONS[name].parameters(factor)]
            values = np.array([sd**2, *(fit.solution.extra[label] for label in shape)])
            places = list(map(labels.index, [sd_name(factor), *shape]))
            found[factor] = OtherEffect(factor, DISTRIBUTIONS[name], values, places)
    return found


def split_off(fit: FittedModel, designs: Mapping[str, Floats]) -> tuple[dict[str, Floats], list[OtherEffect]]:
    """The factors' Z with zeros for those intercepts, and the intercepts by themselves."""
    normal, others = dict(designs), []
    for factor, effect in other_effects(fit).items():
        if factor in designs:
            is_own = np.array([name == factor for name, own in fit.effects.items() if own == factor])
            z = designs[factor][:, is_own.argmax()]
            normal[factor] = designs[factor] * ~is_own
            others.append(effect._replace(z=1.0 if (z == 1).all() else z))
    return normal, others


def averaged(function: Callable[..., Floats], effects: Sequence[OtherEffect]) -> Callable[..., Floats]:
    """A function of η and of further arguments, with these effects added to η and integrated out."""
    if not effects:
        return function
    effect, inner = effects[0], averaged(function, effects[1:])
    shifts = effect.shifts(SCORES)

    def average(eta: Floats, *arguments: Floats) -> Floats:
        total, size = np.zeros((2, len(eta)))
        for shift, weight in zip(shifts, WEIGHTS, strict=True):
            total += (last := weight * inner(eta + effect.z * shift, *arguments))
            size += np.abs(last)
        if (np.abs(last) > NEGLIGIBLE * (size + np.abs(inner(eta, *arguments)))).any() or np.isinf(total).any():
            raise InputError(
                f"The effects of {effect.factor} have such a heavy tail that the average over them is infinite, or "
                "cannot be computed. Hold them at zero, or at their estimates."
            )
        return total

    return average
