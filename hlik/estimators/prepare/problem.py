"""A model made ready for the passes: screened, whitened and sorted."""

from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np

from hlik import covariance, support
from hlik.arrays import Floats, Integers
from hlik.core import heuristics, tolerances
from hlik.core.design.block import Indices
from hlik.core.design.layout import Layout, scatter
from hlik.core.laplace.cross_products import CrossProducts
from hlik.core.laplace.data import Data, Response, cut_into_parts
from hlik.core.laplace.fixed_coef import FixedCoef, PooledRates
from hlik.core.parameters import Parameters
from hlik.core.quadrature.hashing import hash_rows
from hlik.core.quadrature.repeats import Repeats, find_repeats
from hlik.estimators.prepare.arrangement import arrange_model, terms_of
from hlik.estimators.prepare.coordinates import Coordinates, FamilyScale
from hlik.estimators.prepare.identifiability import refuse_unidentified
from hlik.estimators.prepare.screening import Screened, screen
from hlik.families.compiled import Compiled
from hlik.families.derivatives import LOGLIK_BY_PHI, WEIGHT, WEIGHT_SLOPE
from hlik.features import Support
from hlik.jit.workers import Workers
from hlik.memory import release_freed_memory
from hlik.model import Model
from hlik.parameters import POSITIVE
from hlik.reuse import design_key, designs_in_use
from hlik.terms import Term


class Scales(NamedTuple):
    """Rough sizes, from the GLM, that make the search independent of the data's units."""

    variance: float  # a moderate variance for a random effect
    max_step: float  # as in `Data`
    row_information: float  # the mean W of a row of the model
    family_information: Floats  # for the log of each of the family's parameters, over all rows


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """Factors are in order of size, the largest first. Coefficients are in the screened basis, and Z is Z·Z_basis."""

    model: Model
    screened: Screened
    factors: tuple[str, ...]
    terms: tuple[Term, ...]  # in the order of `factors`
    Z_basis: Floats  # block diagonal by term
    group_of_code: Indices
    data: Data
    X: Floats
    offset: Floats
    scales: Scales

    def is_served_by(self, path: Support) -> bool:
        return path.serves(self.data.family, self.model.features)

    @cached_property
    def is_linear(self) -> bool:
        """Whether h is quadratic and W constant."""
        return self.is_served_by(support.LINEAR)

    @cached_property
    def effect_positions(self) -> dict[str, int]:
        return {effect: n for n, effect in enumerate(effect for term in self.terms for effect in term.effects)}

    @cached_property
    def noise(self) -> Floats:
        """For each effect, about the sampling variance of one level's estimate."""
        information = self.scales.row_information * len(self.model.y)
        return np.minimum(self.data.layout.levels_of_effect / information, self.scales.variance)

    @cached_property
    def coordinates(self) -> Coordinates:
        """Those in which a search starts."""
        moderate, structures, first = self.scales.variance, [], 0
        ceiling = tolerances.CEILING * (moderate if self.is_linear else max(moderate, 1.0))
        for kind, terms in groupby(self.terms, lambda term: term.covariance):
            widths = [len(term.columns) for term in terms]
            for k in [sum(widths)] if kind is covariance.Diagonal else widths:  # one structure serves a run of those
                structures.append(kind(covariance.VarianceScale(self.noise[first : first + k], ceiling)))
                first += k
        count = sum(len(structure.lower) for structure in structures)
        if count != (reported := sum(len(term.parameters) for term in self.terms)):
            names = ", ".join(dict.fromkeys(term.structure for term in self.terms))
            raise TypeError(f"The structures {names} have {count} coordinates, but report {reported} parameters.")
        return Coordinates(structures, self._family_scales(), self.X.shape[1], self.data.max_step)

    def _family_scales(self) -> list[FamilyScale]:
        family, layout, values = self.data.family, self.data.layout, self.screened.glm.family.tolist()
        if self.is_linear and layout.levels_of_effect.sum() >= layout.rows:
            return [FamilyScale.of_residual(values[0] ** 2)]  # it may be zero
        lower, upper = family.parameter_limits(self.model.y, self.model.trials)
        return [
            FamilyScale.between(lower.item(n), upper.item(n), values[n], self.scales.family_information.item(n))
            if parameter.range == POSITIVE
            else FamilyScale.within(*parameter.range)
            for n, parameter in enumerate(family.parameters)
        ]

    @cached_property
    def start(self) -> Floats:
        """x at moderate variances and the GLM."""
        glm = self.screened.glm
        variances = np.full(len(self.noise), heuristics.START_SD**2 * self.scales.variance)
        return self.coordinates.start(variances, glm.family, glm.coef)

    def family_information(self, coordinates: Coordinates, family: Floats) -> Floats:
        """About the information on the log of each of the family's parameters, at these values."""
        if not len(family):
            return family
        slopes = self.coordinates.log_slopes(self.screened.glm.family)  # it is about constant in x
        return self.scales.family_information * np.square(np.divide(slopes, coordinates.log_slopes(family)))

    def precision_gain(self, at: Parameters) -> float:
        """How many times a row's W exceeds the GLM's, through a smaller residual."""
        if not (len(at.family) and isinstance(self.data.family, Compiled) and self.data.family.spread_is_scale):
            return 1.0
        return (self.screened.glm.family.item(0) / at.family.item(0)) ** 2

    @cached_property
    def cells(self) -> tuple[Layout, Indices | None]:
        """Those of `fixed_coef.data`, and each row's cell. With a slope, or if rows are pooled, each row is a cell."""
        layout = self.fixed_coef.data.layout
        return (layout, None) if layout.has_slopes or self._pools_rates else layout.cells()

    @cached_property
    def repeats(self) -> Repeats | None:
        """Looked for if each row is a cell, the groups are many, and a sample has few covariate patterns."""
        layout, sample = self.fixed_coef.data.layout, self.X[-heuristics.PATTERN_ROWS :]
        if layout.groups < heuristics.PATTERN_ROWS or not self.is_served_by(support.REPEATED_GROUPS):
            return None
        patterns = np.unique(hash_rows([self.offset[-len(sample) :], sample.sum(axis=1, dtype=np.float64)]))
        is_worth_it = self.cells[0].rows == layout.rows and len(patterns) < heuristics.PATTERN_ROWS / 10
        return find_repeats(self.fixed_coef) if is_worth_it else None

    @cached_property
    def fixed_coef(self) -> FixedCoef:
        if self._pools_rates:
            return PooledRates(self.data, self.X, self.offset, *self.data.layout.cells())
        return FixedCoef(self.data, self.X, self.offset)

    @cached_property
    def cross_products(self) -> CrossProducts:
        return CrossProducts(self.data, self.offset, self.screened.glm.coef)

    @cached_property
    def has_exact_hessian(self) -> bool:
        return bool(self.factors) and self.is_served_by(support.EXACT_HESSIAN)

    @cached_property
    def has_linear_hessian(self) -> bool:
        """Whether there is a formula for the Hessian in the variances, and it is cheaper than differences."""
        layout = self.data.layout
        if not (self.factors and self.data.solver.name == "dense" and self.is_served_by(support.LINEAR_HESSIAN)):
            return False
        size = (layout.widths[0] + 1) * layout.column_count
        return sum(layout.widths) <= heuristics.MOST_EFFECTS and size**2 <= heuristics.LARGEST_HESSIAN

    def release_memory(self) -> None:
        """Between the stages of a huge fit, whose arrays have other sizes and cannot reuse each other's memory."""
        if self.X.size > heuristics.LARGEST_DOUBLE:
            release_freed_memory()

    @property
    def _pools_rates(self) -> bool:
        return bool(self.factors) and self.is_served_by(support.POOLED_RATES)


def prepare(
    model: Model, workers: Workers, solver: str | None = None, *, exact: bool = False, keep_outliers: bool = False
) -> Problem:
    """`exact` rules out the iterative solver."""
    family, designs = model.distribution, designs_in_use.get()
    family.begin_fit()
    screened = screen(model, family, keep_outliers=keep_outliers)
    while True:
        kept, coef_count, key, known = screened.used(len(model.y)), screened.basis.shape[1], None, None
        if designs and kept is None and isinstance(model.fixed, np.ndarray):
            known = designs.find(key := design_key(model, coef_count, solver, exact))
        arrangement = known or arrange_model(model, kept, coef_count, workers, solver, exact=exact)
        X, offset, response, outlying = _sort_rows(model, screened, kept, arrangement.position, workers)
        if not len(outlying):
            break
        screened = screen(model, family, outlying, keep_outliers=keep_outliers)
    factors, Z_basis, layout, _, group_of_code, chosen = arrangement
    terms = terms_of(model, factors)
    if not known:
        refuse_unidentified(terms, layout, X, response, family)
        if designs and key and chosen.is_exact:  # the iterative solver changes as it is used
            designs.keep(key, arrangement)
    constant = family.constant(*response)
    if terms and support.POOLED_TRIALS.serves(family, model.features):
        layout, X, offset, response, group_of_code = _pool_equal_rows(layout, X, offset, response, group_of_code)
    scales, parts = _scales(model, screened), cut_into_parts(layout, X, response, chosen)
    data = Data(
        layout=layout,
        response=response,
        family=family,
        constant=constant,
        max_step=scales.max_step,
        solver=chosen,
        workers=workers,
        parts=parts,
    )
    return Problem(
        model=model,
        screened=screened,
        factors=factors,
        terms=terms,
        Z_basis=Z_basis,
        group_of_code=group_of_code,
        data=data,
        X=X,
        offset=offset,
        scales=scales,
    )


def _sort_rows(
    model: Model, screened: Screened, used: Integers | None, position: Indices, workers: Workers
) -> tuple[Floats, Floats, Response, Integers]:
    """X in the screened basis, the offset and the response; and the outlying rows that the screening has not seen."""
    shape = len(position), screened.basis.shape[1]
    X = np.empty(shape, dtype=np.float32 if shape[0] * shape[1] > heuristics.LARGEST_DOUBLE else np.float64)
    offset = model.offset if model.offset.any() else None
    sources = [offset, model.y, model.trials if model.distribution.takes_trials else None, model.weights]
    offset, y, trials, weights = targets = [None if source is None else np.empty(len(X)) for source in sources]
    outlying: list[Integers] = [np.empty(0, dtype=np.intp)]

    def copy(first: int) -> None:
        some = slice(first, first + heuristics.BLOCK_ROWS)
        rows, target = some if used is None else used[some], position[some]
        whitened = model.fixed[rows] @ screened.basis
        scatter(whitened, target, X)
        if screened.may_miss_outliers and np.vdot(whitened, whitened) > heuristics.OUTLYING**2:
            found = first + np.flatnonzero(np.abs(whitened).max(axis=1) > heuristics.OUTLYING)
            outlying.append(found if used is None else used[found])
        for source, values in zip(sources, targets, strict=True):
            if source is not None and values is not None:
                scatter(np.array(source[rows])[:, None], target, values[:, None])

    workers.sweep(copy, range(0, len(X), heuristics.BLOCK_ROWS))
    assert y is not None
    offset = np.zeros(len(X)) if offset is None else offset
    return X, offset, Response(y, y if trials is None else trials, weights), np.concatenate(outlying)


def _pool_equal_rows(
    layout: Layout, X: Floats, offset: Floats, response: Response, group_of_code: Indices
) -> tuple[Layout, Floats, Floats, Response, Indices]:
    """If no covariate varies within a cell, its binomial rows are one row with more trials."""
    cells, cell_of_row = layout.cells()
    member = np.empty(cells.rows, dtype=np.intp)
    member[cell_of_row] = np.arange(layout.rows)
    twin = member[cell_of_row]
    if not all(np.array_equal(column, column[twin]) for column in (offset, *X.T[::-1])):
        return layout, X, offset, response, group_of_code
    pooled, position, new_group = cells.rearranged()  # the groups' sizes have changed
    member[position], pooled_row = member.copy(), position[cell_of_row]
    y, trials = np.bincount(pooled_row, response.y), np.bincount(pooled_row, response.trials)
    return pooled, X[member], offset[member], Response(y, trials, None), new_group[group_of_code]


def _scales(model: Model, screened: Screened) -> Scales:
    derivatives, share = screened.glm.derivatives, screened.sample.share
    row_information = share @ np.abs(derivatives[WEIGHT]) / share.sum()
    of_family = derivatives[LOGLIK_BY_PHI::3] ** 2 @ share
    if not model.distribution.eta_has_units:
        return Scales(1.0, heuristics.MAX_ETA_STEP, row_information, of_family)
    # The distance over which W changes by a factor of e, which is infinite for the Gaussian.
    distance = np.sqrt((share @ derivatives[WEIGHT] ** 2) / (share @ derivatives[WEIGHT_SLOPE] ** 2))
    return Scales(
        min(1.0 / row_information, distance**2), heuristics.MAX_ETA_STEP * distance, row_information, of_family
    )
