"""A model made ready for the passes: screened, whitened and sorted."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hlik.core.held import HeldCoef, HeldPoissonCoef
from hlik.core.layout import BLOCK_ROWS, Indices, Layout, arrange
from hlik.core.mode import Mode
from hlik.core.rows import Parameters, Rows
from hlik.core.workers import Workers
from hlik.errors import InputError
from hlik.estimators.coordinates import Coordinates
from hlik.estimators.screening import COUNT_FAMILIES, Screened, refuse_twin_factors, screen
from hlik.families import family_of
from hlik.families.base import LOGLIK_BY_PHI, WEIGHT, WEIGHT_SLOPE
from hlik.model import Floats, Model

MAX_DENSE = 10_000
DENSE_COPIES = 6  # S for each of two threads, its factor, its inverse and their working copies
# A design with more entries is stored in single precision. It is rounded after it is made orthonormal, so a
# badly scaled column suffers no more than any other: one part in 10⁷.
LARGEST_DOUBLE = 100_000_000
REACH = 3.0  # in units of the distance over which W changes by a factor of e
START_SD = 0.5  # in the same units


class Scales(NamedTuple):
    """Rough sizes, from the pooled fit, that make the search independent of the data's units."""

    variance: float  # a moderate variance for a random effect
    row_information: float  # the mean W of a row of the model
    dispersion_information: float  # for log φ, over all rows


@dataclass(frozen=True, eq=False)
class Problem:
    """Factors are in order of size, the largest first, and coefficients are in the screened basis."""

    model: Model
    screened: Screened
    factors: tuple[str, ...]
    group_of_code: Indices
    rows: Rows
    X: Floats
    offset: Floats
    scales: Scales

    @cached_property
    def coordinates(self) -> Coordinates:
        information = self.scales.row_information * len(self.model.y)
        return Coordinates(self.rows, self.X.shape[1], information, self.scales.variance)

    @cached_property
    def start(self) -> Parameters:
        pooled = self.screened.pooled
        # A dispersion at its limit has no gradient left to bring it back.
        dispersion = min(pooled.dispersion, self.rows.family.largest_dispersion**0.25)
        return Parameters(np.full(len(self.factors), START_SD**2 * self.scales.variance), dispersion, pooled.coef)

    @cached_property
    def cells(self) -> tuple[Layout, Indices]:
        return self.rows.layout.cells()

    @cached_property
    def held(self) -> HeldCoef:
        if self.model.family == "poisson":
            return HeldPoissonCoef(self.rows, self.X, self.offset, *self.cells)
        return HeldCoef(self.rows, self.X, self.offset)

    @cached_property
    def joint_mode(self) -> Mode:
        """The workspace for the mode in the coefficients and the random effects together."""
        return Mode(self.rows, self.X, self.start.coef)

    def release_joint_mode(self) -> None:
        """Free that workspace. The next use makes a new one."""
        self.__dict__.pop("joint_mode", None)

    @cached_property
    def effects_mode(self) -> Mode:
        """The workspace for the mode in the random effects alone."""
        return Mode(self.held.rows, np.empty((self.held.rows.layout.rows, 0)), np.empty(0))


def prepare(model: Model, workers: Workers) -> Problem:
    sizes = dict(sorted(model.levels.items(), key=lambda item: -item[1]))
    _refuse_large_dense_block(sizes, len(model.names))
    if len(set(sizes.values())) < len(sizes):
        refuse_twin_factors(model)
    family = family_of(model)
    screened = screen(model, family)
    used = slice(None) if screened.used is None else screened.used
    layout, position, group_of_code = arrange([model.groups[name][used] for name in sizes], list(sizes.values()))

    shape = layout.rows, screened.basis.shape[1]
    X = np.empty(shape, dtype=np.float32 if shape[0] * shape[1] > LARGEST_DOUBLE else np.float64)
    y, offset = np.empty(layout.rows), np.empty(layout.rows)
    trials = np.empty(layout.rows) if model.family == "binomial" else y
    sources = None if screened.used is None else np.flatnonzero(screened.used)

    def copy_sorted(first: int) -> None:
        some = slice(first, first + BLOCK_ROWS)
        source, target = some if sources is None else sources[some], position[some].astype(np.intp)
        X[target] = model.X[source] @ screened.basis
        y[target], offset[target] = model.y[source], model.offset[source]
        if trials is not y:
            trials[target] = model.trials[source]

    workers.sweep(copy_sorted, range(0, layout.rows, BLOCK_ROWS))
    constant = family.constant(y, trials)
    if model.family == "binomial":
        layout, X, offset, y, trials = _merge_equal_rows(layout, X, offset, y, trials)
    scales, reach = _scales(model, screened)
    rows = Rows(layout, y, trials, family, constant, reach, workers)
    return Problem(model, screened, tuple(sizes), group_of_code, rows, X, offset, scales)


def _refuse_large_dense_block(sizes: dict[str, int], columns: int) -> None:
    (largest, _), *others = sizes.items()
    width = columns + sum(levels for _, levels in others)
    if width > MAX_DENSE:
        cause = f"The factor {others[0][0]!r} has {others[0][1]:,} levels" if others else f"X has {columns:,} columns"
        raise InputError(
            f"{cause}. The columns of X and the levels of all factors but the largest ({largest!r}) form a dense "
            f"block, here of {width:,}, which would need about {DENSE_COPIES * 8 * width**2 / 1e9:,.1f} GB. "
            f"The limit is {MAX_DENSE:,}."
        )


def _merge_equal_rows(
    layout: Layout, X: Floats, offset: Floats, y: Floats, trials: Floats
) -> tuple[Layout, Floats, Floats, Floats, Floats]:
    """If no covariate varies within a cell, its binomial rows are one row with more trials."""
    cells, cell_of_row = layout.cells()
    member = np.empty(cells.rows, dtype=np.intp)
    member[cell_of_row] = np.arange(layout.rows)
    twin = member[cell_of_row]
    if all(np.array_equal(column, column[twin]) for column in (offset, *X.T[::-1])):
        return cells, X[member], offset[member], np.bincount(cell_of_row, y), np.bincount(cell_of_row, trials)
    return layout, X, offset, y, trials


def _scales(model: Model, screened: Screened) -> tuple[Scales, float]:
    """The scales, and the reach of a Newton step."""
    terms, weight = screened.pooled.terms, screened.sample.weight
    row_information = weight @ np.abs(terms[WEIGHT]) / weight.sum()
    dispersion_information = weight @ terms[LOGLIK_BY_PHI] ** 2 if len(terms) > LOGLIK_BY_PHI else 1.0
    if model.family in COUNT_FAMILIES:
        return Scales(1.0, row_information, dispersion_information), REACH
    bend = np.sqrt((weight @ terms[WEIGHT] ** 2) / (weight @ terms[WEIGHT_SLOPE] ** 2))  # infinite for the Gaussian
    return Scales(min(1.0 / row_information, bend**2), row_information, dispersion_information), REACH * bend
