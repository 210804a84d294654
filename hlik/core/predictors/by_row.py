"""A family some of whose parameters differ by row, as log φᵢ = offsetᵢ + xᵢᵀγ.

To the engine it is a family whose parameters are exp γ, since a derivative by γⱼ is xᵢⱼ times that by log φᵢ. It reads
the offsets and the x from a matrix in the place of the trials.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats, Mask
from hlik.families.base import Family, Restated
from hlik.families.derivatives import LOGLIK_BY_PHI
from hlik.parameters import Kind, Parameter, in_part

FINITE = math.exp(-600.0), math.exp(600.0)  # the range of exp γ, which must not overflow


class PartBasis(NamedTuple):
    """How a part's own coefficients follow from γ. The last three fields are as in the mean's screening."""

    names: tuple[str, ...]
    start: Floats  # γ
    basis: Floats
    aliased: Mask
    recession: Floats  # added to the coefficients, it takes the separated rows to their limit


class ByRow(Family):
    """The matrix has the family's own trials or times, and then each part's offset and columns."""

    def __init__(self, family: Family, parts: Mapping[str, PartBasis], start: Floats) -> None:
        """`start` has a value for each of the family's own parameters."""
        self.family, self.parts, self._start = family, parts, start
        self.name, self.link, self.limit_sentence = family.name, family.link, family.limit_sentence
        self._single = [n for n, name in enumerate(family.parameter_names) if name not in parts]
        self._parameters = [family.parameters[n] for n in self._single]
        self.spans: dict[str, tuple[int, slice]] = {}  # by part: the column of its offset, and its place in γ
        column = 1 + family.takes_times
        for name, part in parts.items():
            first, count = len(self._parameters), part.basis.shape[1]
            title = f"predictor of the {name}{'s' * (name == 'zero')}"
            self._parameters += [Parameter(f"{name} {j}", Kind.PART, title, FINITE) for j in range(count)]
            self.spans[name], column = (column, slice(first, first + count)), column + 1 + count
        self.parameter_names = tuple(parameter.label for parameter in self._parameters)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(self._parameters)

    def derivatives(self, y: Floats, trials: Floats, weights: Floats | None, eta: Floats, parameters: Floats) -> Floats:
        values = self.row_parameters(trials, parameters)
        return self.by_coefficient(self.family.derivatives(y, self.own_trials(trials), weights, eta, values), trials)

    def own_trials(self, matrix: Floats) -> Floats:
        return np.ascontiguousarray(matrix[:, :2] if self.family.takes_times else matrix[:, 0])

    def predictor(self, name: str, matrix: Floats, parameters: Floats) -> Floats:
        column, span = self.spans[name]
        return matrix[:, column : column + 1 + span.stop - span.start] @ np.append(1.0, np.log(parameters[span]))

    def row_parameters(self, matrix: Floats, parameters: Floats) -> Floats:
        """The family's own, with a column for each row."""
        values = self._start.copy()
        values[self._single] = parameters[: len(self._single)]
        return self.family.by_row(values, {name: self.predictor(name, matrix, parameters) for name in self.parts})

    def by_coefficient(self, own: Floats, matrix: Floats) -> Floats:
        """From the derivatives by the family's own parameters."""
        found = np.empty((LOGLIK_BY_PHI + 3 * len(self._parameters), len(matrix)))
        found[:LOGLIK_BY_PHI] = own[:LOGLIK_BY_PHI]
        by_own = own[LOGLIK_BY_PHI:].reshape(len(self.family.parameter_names), 3, len(matrix))
        by_ours = found[LOGLIK_BY_PHI:].reshape(len(self._parameters), 3, len(matrix))
        by_ours[: len(self._single)] = by_own[self._single]
        for name, (column, span) in self.spans.items():
            X = np.ascontiguousarray(matrix[:, column + 1 : column + 1 + span.stop - span.start].T)
            np.multiply(by_own[self.family.parameter_names.index(name)], X[:, None], out=by_ours[span])
        return found

    def constant(self, y: Floats, trials: Floats, weights: Floats | None) -> float:
        return self.family.constant(y, self.own_trials(trials), weights)

    def parameter_limits(self, y: Floats, trials: Floats) -> tuple[Floats, Floats]:
        lower, upper = super().parameter_limits(y, trials)
        count, own = len(self._single), self.family.parameter_limits(y, self.own_trials(trials))
        lower[:count], upper[:count] = (limits[self._single] for limits in own)
        return lower, upper

    def starts(self, y: Floats, trials: Floats, offset: Floats, weight: Floats) -> list[tuple[float, Floats]]:
        return [
            (0.0, np.concatenate([self._start[self._single], *(np.exp(part.start) for part in self.parts.values())]))
        ]

    def restated(self, intercept: float, parameters: Floats) -> dict[str, Restated]:
        found = {}
        for name, part in self.parts.items():
            slopes = np.zeros((len(part.names), len(parameters)))
            slopes[:, self.spans[name][1]] = part.basis
            values = np.where(part.aliased, np.nan, slopes @ np.log(parameters) + part.recession)
            for column, value, own in zip(part.names, values, slopes, strict=True):
                found[in_part(name, column)] = Restated(value, own)
        return found
