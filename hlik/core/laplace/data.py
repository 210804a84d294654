"""The data as the passes read them."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hlik.arrays import Floats
from hlik.core import heuristics
from hlik.core.design.block import Block
from hlik.core.design.layout import Layout, rotate
from hlik.core.laplace.penalty import Penalty
from hlik.core.parameters import Covariance, LogLikelihood
from hlik.core.predictors.priors import WithPriors
from hlik.core.solvers.base import Solver
from hlik.families.base import Family
from hlik.jit.workers import Workers


class Response(NamedTuple):
    """The first arguments of `Family.derivatives`."""

    y: Floats
    trials: Floats  # or whatever else the family reads of each row; the same array as y if it reads nothing
    weights: Floats | None

    def of(self, rows: Any) -> "Response":
        y, weights = self.y[rows], None if self.weights is None else self.weights[rows]
        return Response(y, y if self.trials is self.y else self.trials[rows], weights)

    def repeated(self, times: int) -> "Response":
        """With each row so many times in a row, as for the nodes of a quadrature rule."""
        y, weights = self.y.repeat(times), None if self.weights is None else self.weights.repeat(times)
        return Response(y, y if self.trials is self.y else self.trials.repeat(times, axis=0), weights)


class Chunk(NamedTuple):
    """What one thread takes at a time."""

    block: Block
    positions: Any  # from `Solver.locate`
    response: Response
    rows: slice
    groups: slice


@dataclass(frozen=True, kw_only=True, eq=False)
class Data:
    """Everything is in the order of `layout`."""

    layout: Layout
    response: Response
    family: Family
    constant: float  # the part of Σ ℓ that the family's derivatives leave out
    max_step: float  # how far η may move in one Newton step before the quadratic model is worthless
    solver: Solver
    workers: Workers
    chunks: list[Chunk] = field(repr=False)  # of all rows, unless this is a sample of the groups
    penalty: Penalty | None = None

    @property
    def coef_count(self) -> int:
        """How many coefficients are among the effects."""
        return self.chunks[0].block.X.shape[1]

    def with_variances(self, family: Floats, covariance: Covariance) -> Floats:
        """The family's parameters, and then the variances that its derivatives take."""
        if not isinstance(self.family, WithPriors):
            return family
        return np.append(family, covariance.variances[[prior.effect for prior in self.family.priors]])

    def without_variances(self, found: LogLikelihood, covariance: Covariance) -> LogLikelihood:
        """With the gradient by those moved into G."""
        if not isinstance(self.family, WithPriors):
            return found
        effects, count = [prior.effect for prior in self.family.priors], len(self.family.parameter_names)
        found.by_covariance[effects, effects] += found.by_log_family[count:] / covariance.variances[effects]
        return found._replace(by_log_family=found.by_log_family[:count])


def cut_into_chunks(layout: Layout, X: Floats | None, response: Response, solver: Solver) -> list[Chunk]:
    spans = layout.split(layout.cuts(heuristics.BLOCK_ROWS), X)
    return [
        Chunk(block=block, positions=solver.locate(block), response=response.of(rows), rows=rows, groups=groups)
        for block, rows, groups in spans
    ]


def rotate_chunks(chunks: list[Chunk], axes: Floats | None) -> list[Chunk]:
    return chunks if axes is None else [chunk._replace(block=rotate(chunk.block, axes)) for chunk in chunks]
