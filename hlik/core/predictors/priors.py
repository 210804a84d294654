"""Random intercepts that are not normal, with no change to a pass.

The passes keep their normal prior, with the true variance. Each level gets one more row, whose η is its effect u, and
whose log-density is the difference log p(u) − log N(u). Its weight may be negative, which the passes allow.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats
from hlik.distributions.base import Distribution
from hlik.families.base import Family, Restated
from hlik.families.derivatives import LOGLIK_BY_PHI
from hlik.parameters import Parameter


class Prior(NamedTuple):
    effect: int  # its position among all
    distribution: Distribution
    shape: tuple[Parameter, ...]


class WithPriors(Family):
    """The matrix has what the family reads of a row, and then 0 for a row of the data or n for a row of prior n.

    The parameters are the family's and then the shapes. `derivatives` takes the priors' variances after those.
    """

    def __init__(self, family: Family, priors: Sequence[Prior], *, reads_matrix: bool) -> None:
        self.family, self.priors, self._reads_matrix = family, tuple(priors), reads_matrix
        self.name, self.link, self.limit_sentence = family.name, family.link, family.limit_sentence
        self.parameter_names = tuple(parameter.label for parameter in self.parameters)
        self._own = len(family.parameter_names)
        self.places = [  # of each prior's values among the parameters
            [len(self.parameter_names) + n, *(self.parameter_names.index(one.label) for one in prior.shape)]
            for n, prior in enumerate(priors)
        ]

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return *self.family.parameters, *(parameter for prior in self.priors for parameter in prior.shape)

    def derivatives(self, y: Floats, trials: Floats, weights: Floats | None, eta: Floats, parameters: Floats) -> Floats:
        kind, own_trials = trials[:, -1], np.ascontiguousarray(trials[:, :-1] if self._reads_matrix else trials[:, 0])
        found = np.zeros((LOGLIK_BY_PHI + 3 * len(parameters), len(eta)))
        own = self.family.derivatives(y, own_trials, weights, eta, parameters[: self._own])
        np.copyto(found[: len(own)], own, where=kind == 0)
        for n, (prior, places) in enumerate(zip(self.priors, self.places, strict=True), 1):
            rows = np.flatnonzero(kind == n)
            u, values = eta[rows], parameters[places]
            difference, tau = prior.distribution.derivatives(u, values), 1 / values.item(0)
            energy = 0.5 * tau * u**2
            normal = [0.5 * math.log(tau / (2 * math.pi)) - energy, -tau * u, tau, 0.0, energy - 0.5, tau * u, -tau]
            for row, part in zip(difference, normal, strict=False):
                row -= part
            wanted = [
                *range(LOGLIK_BY_PHI),
                *(LOGLIK_BY_PHI + 3 * place + order for place in places for order in range(3)),
            ]
            found[np.array(wanted)[:, None], rows] = difference
        return found

    def restated(self, intercept: float, parameters: Floats) -> dict[str, Restated]:
        found, shapes = self.family.restated(intercept, parameters[: self._own]), len(parameters) - self._own
        return {
            k: one._replace(by_log_parameters=np.pad(one.by_log_parameters, (0, shapes))) for k, one in found.items()
        }
