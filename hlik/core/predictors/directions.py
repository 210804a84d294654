"""Random effects in several predictors, with no change to a pass.

Laplace's method and its gradient need a row's log-density only to the third order in its m predictors. Any such cubic
is a sum of cubics in one variable, along fixed directions c: for two predictors, (1, 0), (0, 1), (1, 1) and (1, −1). So
the passes get a row for each direction, with the design c₀·(the mean's) + c₁·(the next predictor's) + ..., and with an
ℓ, r, W and W′ that add up to the row's own derivatives. A weight may be negative, which the passes allow.

A family gives its first derivatives by its parameters. The higher ones are central differences of those.
"""

from collections.abc import Sequence
from functools import cache
from itertools import combinations, combinations_with_replacement, product

import numpy as np

from hlik.arrays import Floats
from hlik.core.predictors.by_row import ByRow
from hlik.families.base import FARTHEST, Family, Restated
from hlik.families.derivatives import LOGLIK, LOGLIK_BY_PHI, SCORE, WEIGHT, WEIGHT_SLOPE
from hlik.parameters import Parameter

STEP = 3e-4  # in log φ: the differences' error and their rounding are then both about 1e-8


@cache
def directions(m: int) -> Floats:
    """In rows, the axes first. There are as many as a symmetric array of order 3 has entries."""
    axes = np.eye(m)
    pairs = [axes[a] + sign * axes[b] for a, b in combinations(range(m), 2) for sign in (1, -1)]
    return np.array([*axes, *pairs, *(axes[list(three)].sum(axis=0) for three in combinations(range(m), 3))])


@cache
def _shares(m: int) -> tuple[Floats, Floats]:
    """The matrices that divide the distinct entries of a symmetric array of order 2, and of order 3, among them."""
    c = directions(m)
    # W₁₂ goes to (1, 1) and (1, −1) with opposite signs, so that |W| along each gives a diagonal matrix above W.
    second = [
        [(row[a] * row[b] / 2 * (np.abs(row).sum() == 2)) if a != b else float(np.abs(row).sum() == 1 == row[a])
         for a, b in combinations_with_replacement(range(m), 2)]
        for row in c
    ]  # fmt: skip
    cubes = [c[:, list(three)].prod(axis=1) for three in combinations_with_replacement(range(m), 3)]
    return np.array(second), np.linalg.inv(cubes)


class AlongDirections(Family):
    """The rows of one observation come together, and the matrix of `ByRow` has their direction as a last column.

    A part's random effects are in multiples of 1 / `unit`, so that all effects are about as large as the mean's.
    """

    def __init__(self, family: ByRow, parts: Sequence[str], unit: float) -> None:
        self.family, self._unit = family, unit
        self._varying = [family.family.parameter_names.index(name) for name in parts]
        self.name, self.link, self.limit_sentence = family.name, family.link, family.limit_sentence
        self.parameter_names = family.parameter_names

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.family.parameters

    def restated(self, intercept: float, parameters: Floats) -> dict[str, Restated]:
        return self.family.restated(intercept, parameters)

    def derivatives(self, y: Floats, trials: Floats, weights: Floats | None, eta: Floats, parameters: Floats) -> Floats:
        m = 1 + len(self._varying)
        count, nodes = len(directions(m)), max(int((trials[:, -1] != 0).argmax()), 1) if len(y) else 1
        shape = len(y) // (count * nodes), count, nodes  # quadrature repeats each row for its nodes

        def along(direction: int, values: Floats) -> Floats:
            return values.reshape(*shape, *values.shape[1:])[:, direction].reshape(-1, *values.shape[1:])

        matrix = along(0, trials)
        values = self.family.row_parameters(matrix, parameters)
        for a, n in enumerate(self._varying, 1):
            values[n] *= np.exp((along(a, eta) / self._unit).clip(-FARTHEST, FARTHEST))
        y, eta, own_trials = along(0, y).copy(), along(0, eta).copy(), self.family.own_trials(matrix)
        weights = None if weights is None else along(0, weights).copy()
        loglik, first, second, third = self._differences(y, own_trials, weights, eta, values)

        # The variables are η and then the family's parameters. Predictor a is variable `of[a]`, times `units[a]`.
        of, units = [0, *(n + 1 for n in self._varying)], np.array([1.0, *[self._unit] * (m - 1)])
        second /= units[:, None]
        third /= np.outer(units, units)[:, :, None]
        pairs, (of_pairs, of_triples) = list(combinations_with_replacement(range(m), 2)), _shares(m)
        triples = [third[of[c], a, b] / units[c] for a, b, c in combinations_with_replacement(range(m), 3)]
        found = np.zeros((LOGLIK_BY_PHI + 3 * len(values), count, len(y)))
        found[LOGLIK, 0], found[SCORE, :m] = loglik, first[of] / units[:, None]
        found[WEIGHT] = -of_pairs @ [second[of[b], a] / units[b] for a, b in pairs]
        found[WEIGHT_SLOPE] = -of_triples @ triples
        for v, row in enumerate(range(LOGLIK_BY_PHI, len(found), 3), 1):
            found[row + LOGLIK, 0], found[row + SCORE, :m] = first[v], second[v]
            found[row + WEIGHT] = -of_pairs @ [third[v, a, b] for a, b in pairs]
        in_order = found.reshape(len(found), count, shape[0], nodes).swapaxes(1, 2).reshape(len(found), len(trials))
        return self.family.by_coefficient(in_order, trials)

    def _differences(
        self, y: Floats, trials: Floats, weights: Floats | None, eta: Floats, values: Floats
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """ℓ, and its derivative by each variable, with that one's gradient and Hessian in the predictors."""
        m = 1 + len(self._varying)

        def at(*steps: int) -> tuple[Floats, Floats]:
            """With each log φ moved. By variable, the derivative and its first two derivatives in η."""
            moved = values.copy()
            moved[self._varying] *= np.exp(STEP * np.array(steps))[:, None]
            own = self.family.family.derivatives(y, trials, weights, eta, moved)
            slopes = own[SCORE:].reshape(len(values) + 1, 3, len(y))
            slopes[0, 1] *= -1
            slopes[:, 2] *= -1
            return own[LOGLIK], slopes

        loglik, centre = at(*[0] * (m - 1))
        second, third = np.empty((len(centre), m, len(y))), np.zeros((len(centre), m, m, len(y)))
        second[:, 0], third[:, 0, 0] = centre[:, 1], centre[:, 2]
        for a, axis in enumerate(np.eye(m - 1, dtype=int), 1):
            above, below = at(*axis)[1], at(*-axis)[1]
            second[:, a], third[:, 0, a] = ((above - below)[:, :2] / (2 * STEP)).swapaxes(0, 1)
            third[:, a, a] = (above - 2 * centre + below)[:, 0] / STEP**2
        if m == 3:
            corners = sum(a * b * at(a, b)[1][:, 0] for a, b in product((1, -1), repeat=2))
            third[:, 1, 2] = corners / (2 * STEP) ** 2
        return loglik, centre[:, 0], second, third
