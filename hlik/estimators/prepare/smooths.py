"""The penalized columns of X. The screening passes them by, since their penalty gives them an estimate."""

from dataclasses import replace

import numpy as np

from hlik.core import heuristics
from hlik.core.laplace.penalty import Penalty
from hlik.estimators.prepare.screening import Screened
from hlik.model import Model


def with_penalized_columns(model: Model, screened: Screened) -> tuple[Screened, Penalty | None]:
    """They come last in the basis, only rescaled. So the penalty stays diagonal, and a huge one costs no digit."""
    if not model.smooths:
        return screened, None
    sample = model.fixed[:: 1 + len(model.y) // heuristics.SCREENING_ROWS]
    identity, blocks, weights = np.eye(len(model.names)), [], []
    for smooth in model.smooths:
        size = np.sqrt(np.mean(sample[:, smooth.penalized] ** 2)) or 1.0
        penalties = np.array([penalty for penalty in smooth.penalties if penalty])
        blocks.append(identity[:, smooth.penalized] / size)
        weights.append(penalties / penalties.min())
    penalty = Penalty(
        first=screened.basis.shape[1],
        weights=np.concatenate(weights),
        smooth=np.arange(len(weights)).repeat(list(map(len, weights))),
    )
    return replace(
        screened,
        basis=np.hstack([screened.basis, *blocks]),
        glm=screened.glm._replace(coef=np.pad(screened.glm.coef, (0, len(penalty.weights)))),
        aliased=screened.aliased & ~model.is_penalized,
    ), penalty
