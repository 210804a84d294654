"""Screening a model that has predictors for its zeros or its dispersion.

The mean is screened as if the model had no other. A row that one predictor fits exactly still informs the rest, so it
stays, and that predictor is held at its limit there. Which rows those are in a part is known only after a search.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats, Integers, Mask
from hlik.core.laplace.data import Response
from hlik.core.predictors.by_row import ByRow, PartBasis
from hlik.estimators.prepare import screening
from hlik.estimators.prepare.glm import Sample, fit_glm
from hlik.estimators.prepare.screening import Screened
from hlik.families.zeros import WithZeros
from hlik.model import Model
from hlik.parameters import DISPERSION, INTERCEPT, ZERO
from hlik.parts import Part

AT_LIMIT = 30.0  # a predictor this far out stands for an infinite one
PAST_LIMIT = AT_LIMIT + 10  # and this leaves room for the coefficients that are not known yet
LEAST_EXCESS = 0.05  # the share of extra zeros at which a search starts, if the GLM suggests fewer
MOST_EXCESS = 0.8  # the share of the zeros that are extra at the second start
MOST_SIZE = 1e4  # a search starts so many times inside a dispersion's limit


class Escape(NamedTuple):
    """Rows in which a part's predictor runs off."""

    side: Floats  # by row: −1 or 1 if it does, and otherwise 0
    direction: Floats  # of the coefficients, which takes them there and leaves the others alone
    columns: Mask  # those without a finite estimate


def screen_with_parts(model: Model, escapes: Mapping[str, Escape], second_start: bool) -> Screened:
    """The first start is the GLM. The second has constant parts, and takes most zeros to be extra ones."""
    whole = model.distribution
    family = whole.family if isinstance(whole, WithZeros) else whole
    is_drawn = model.y != 0 if isinstance(whole, WithZeros) and whole.is_hurdle else np.ones(len(model.y), dtype=bool)
    if ZERO in escapes:
        is_drawn &= escapes[ZERO].side <= 0
    mean = screening.screen(model, family, keep_outliers=True, informative=None if is_drawn.all() else is_drawn)
    offset, rows = model.offset, mean.separated_rows
    if len(rows):
        offset = offset.copy()
        offset[rows] = PAST_LIMIT * np.sign(model.fixed[rows] @ mean.recession)
    picked, share = screening.pick(model, family, None, screening.sample_size(len(model.y)))
    X = model.fixed[picked] @ mean.basis

    start = _start(model, mean, picked, share, offset[picked] + X @ mean.glm.coef, second_start)
    columns, bases = [model.exposure], {}
    for name, part in model.parts.items():
        informative = informative_rows(model, mean, name)
        level = np.log(start[whole.parameter_names.index(name)])
        bases[name], matrix = _screen_part(part, informative, escapes.get(name), level)
        columns.append(matrix)
    trials, by_row = np.column_stack(columns), ByRow(whole, bases, start)
    sample = Sample(X, Response(model.y, trials, model.weights).of(picked), offset[picked], share)
    return replace(
        mean,
        family=by_row,
        trials=trials,
        offset=offset,
        sample=sample,
        glm=fit_glm(sample, by_row, mean.glm.coef, len(start) - len(bases) if second_start else None),
        may_miss_outliers=False,
        keeps_rows=True,
    )


def informative_rows(model: Model, mean: Screened, part: str) -> Mask:
    """Those whose likelihood depends on this part."""
    informative, family = model.trials > 0, model.distribution
    is_hurdle = isinstance(family, WithZeros) and family.is_hurdle
    if part == DISPERSION:
        informative[mean.separated_rows] = False
        return informative & (model.y != 0) if is_hurdle else informative
    informative[mean.separated_rows] &= model.y[mean.separated_rows] != 0
    return informative


def find_escape(part: Part, informative: Mask, toward: Floats) -> Escape | None:
    """The rows that some direction sends `toward` their side, while it moves no other."""
    rows = np.flatnonzero(informative)
    basis = screening.basis_of(*screening.independent_columns(part.X, rows), len(rows))
    X = part.X[rows] @ basis
    escaping, recession = screening.find_separation(X, toward[rows])
    if not escaping.any():
        return None
    side = np.zeros(len(informative))
    side[rows[escaping]] = toward[rows[escaping]]
    direction = basis @ recession
    if part.names[0] == INTERCEPT and escaping.all() and np.ptp(side[rows]) == 0:  # then no slope has a sign
        direction = side[rows[0]] * (np.arange(len(direction)) == 0)
    return Escape(side, direction, screening.separated_columns(part.X[rows], basis, X[~escaping]))


def _screen_part(part: Part, informative: Mask, escape: Escape | None, level: float) -> tuple[PartBasis, Floats]:
    """Also its columns of the matrix of `ByRow`. The start puts the predictor near `level`."""
    free = np.flatnonzero(informative if escape is None else informative & (escape.side == 0))
    kept, R = screening.independent_columns(part.X, free)
    basis = screening.basis_of(kept, R, len(free))
    matrix = np.column_stack([part.offset, part.X @ basis])
    start = matrix[free, 1:].T @ (level - part.offset[free]) / max(len(free), 1)
    separated, recession = np.zeros(len(kept), dtype=bool), np.zeros(len(kept))
    if escape is not None:
        held, separated = escape.side != 0, escape.columns
        direction = np.where(separated, escape.direction, 0.0)
        far = PAST_LIMIT + np.abs(part.offset[held])
        recession = direction * np.max(far / np.abs(part.X[held] @ direction))
        matrix[held] = 0.0
        matrix[held, 0] = AT_LIMIT * escape.side[held]
    return PartBasis(part.names, start, basis, ~kept & ~separated, recession), matrix


def _start(model: Model, mean: Screened, picked: Integers, share: Floats, eta: Floats, is_second: bool) -> Floats:
    """The family's parameters: those of the GLM, well inside their limits, and the odds of the zeros that it lacks."""
    family, y, trials = mean.family, model.y[picked], model.exposure[picked]
    lower, upper = family.parameter_limits(y, trials)
    values = np.clip(mean.glm.family, lower * MOST_SIZE, upper / MOST_SIZE)
    if ZERO not in model.parts:
        return values
    expected = family.zero_probability(eta, trials, values) if family.zero_model == "inflation" else np.zeros(len(y))
    expected = (1 - MOST_EXCESS) * (y == 0) if is_second else expected
    excess = np.clip(share @ ((y == 0) - expected) / (share @ (1 - expected)), LEAST_EXCESS, 1 - LEAST_EXCESS)
    return np.append(values, excess / (1 - excess))
