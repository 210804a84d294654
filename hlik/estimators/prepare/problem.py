"""A model made ready for the passes: screened, whitened and sorted."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import compress, groupby
from typing import NamedTuple

import numpy as np

from hlik import covariance, support
from hlik.arrays import Floats
from hlik.core import heuristics, tolerances
from hlik.core.design.block import Indices
from hlik.core.design.layout import Layout
from hlik.core.laplace.cross_products import CrossProducts
from hlik.core.laplace.data import Data
from hlik.core.laplace.fixed_coef import FixedCoef, PooledRates
from hlik.core.parameters import Parameters
from hlik.core.predictors.priors import Prior, WithPriors
from hlik.core.quadrature.hashing import hash_rows
from hlik.core.quadrature.repeats import Repeats, find_repeats
from hlik.covariance.residual import ResidualCovariance
from hlik.estimators.prepare.coordinates import Coordinates, FamilyScale
from hlik.estimators.prepare.parts import Escape
from hlik.estimators.prepare.screening import Screened
from hlik.families.compiled import Compiled
from hlik.features import Support
from hlik.memory import release_freed_memory
from hlik.model import Model
from hlik.parameters import DISPERSION, POSITIVE, Kind, Parameter, in_part
from hlik.terms import Term


class Scales(NamedTuple):
    """Rough sizes, from the GLM, that make the search independent of the data's units."""

    variance: float  # a moderate variance for a random effect
    max_step: float  # as in `Data`
    row_information: float  # the mean W of a row of the model
    family_information: Floats  # for the log of each of the family's parameters, over all rows
    part_information: Mapping[str, float]  # as `row_information`, for the random effects of each part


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
    escapes: Mapping[str, Escape]  # as for `prepare`
    smoothing: Floats | None = None  # the variances of the smooth terms, once they are held

    def is_served_by(self, path: Support) -> bool:
        return path.serves(self.model.distribution, self.model.features)

    @cached_property
    def is_linear(self) -> bool:
        """Whether h is quadratic and W constant."""
        return self.is_served_by(support.LINEAR)

    @cached_property
    def is_quadratic(self) -> bool:
        """Whether h is, so that Laplace's method is exact and the joint mode has the best coefficients."""
        return self.is_served_by(support.QUADRATIC)

    @cached_property
    def effect_positions(self) -> dict[str, int]:
        return {effect: n for n, effect in enumerate(effect for term in self.terms for effect in term.effects)}

    @cached_property
    def unbounded(self) -> list[str]:
        """The labels of the parameters beside β that have no finite estimate."""
        if self.model.categories and self.screened.separated[0]:
            return list(self.model.distribution.parameter_names)
        names = {part: compress(self.model.parts[part].names, one.columns) for part, one in self.escapes.items()}
        return [in_part(part, name) for part, own in names.items() for name in own]

    @cached_property
    def noise(self) -> Floats:
        """For each effect, about the sampling variance of one level's estimate."""
        by_part = {"": self.scales.row_information, **self.scales.part_information}
        information = np.array([by_part[term.part] for term in self.terms for _ in term.columns]) * len(self.model.y)
        noise = np.minimum(self.data.layout.levels_of_effect / information, self.scales.variance)
        return np.where(self._is_residual, heuristics.RESIDUAL_NOISE * self.scales.variance, noise)

    @property
    def priors(self) -> tuple[Prior, ...]:
        """Of the effects that are not normal."""
        return self.data.family.priors if isinstance(self.data.family, WithPriors) else ()

    @property
    def family_parameters(self) -> tuple[Parameter, ...]:
        """Those that have coordinates."""
        return () if self.model.residual_term else self.data.family.parameters

    @cached_property
    def coordinates(self) -> Coordinates:
        """Those in which a search starts."""
        moderate, first = self.scales.variance, 0
        ceiling = tolerances.CEILING * (moderate if self.is_linear else max(moderate, 1.0))
        structures: list[covariance.Structure] = []
        for (kind, is_residual), terms in groupby(self.terms, lambda term: (term.covariance, term.is_residual)):
            widths = [len(term.columns) for term in terms]
            for k in [sum(widths)] if kind is covariance.Diagonal else widths:  # one structure serves a run of those
                structure = kind(covariance.VarianceScale(self.noise[first : first + k], ceiling))
                structures.append(ResidualCovariance(structure) if is_residual else structure)
                first += k
        count = sum(len(structure.lower) for structure in structures)
        if count != (reported := sum(one.kind is not Kind.FAMILY for term in self.terms for one in term.parameters)):
            names = ", ".join(dict.fromkeys(term.structure for term in self.terms))
            raise TypeError(f"The structures {names} have {count} coordinates, but report {reported} parameters.")
        shapes = [FamilyScale.of_shape(one.range[0], prior.effect) for prior in self.priors for one in prior.shape]
        family = [] if self.model.residual_term else self._family_scales() + shapes
        return Coordinates(structures, family, self.X.shape[1], self.data.max_step, self._smoothness(ceiling))

    def _smoothness(self, ceiling: float) -> covariance.Diagonal | Floats:
        if (penalty := self.data.penalty) is None or self.smoothing is not None:
            return np.empty(0) if self.smoothing is None else self.smoothing
        noise = np.full(len(self.model.smooths), 1 / (self.scales.row_information * len(self.model.y)))
        return covariance.Diagonal(covariance.VarianceScale(noise, ceiling * penalty.weights.max()))

    def _family_scales(self) -> list[FamilyScale]:
        (family, trials), layout = (self.screened.family, self.screened.trials), self.data.layout
        values = self.screened.glm.family.tolist()
        if self.is_quadratic and DISPERSION not in self.model.parts and layout.levels_of_effect.sum() >= layout.rows:
            return [FamilyScale.of_residual(values[0] ** 2)]  # it may be zero
        lower, upper = family.parameter_limits(self.model.y, self.model.trials if trials is None else trials)
        return [
            FamilyScale.between(lower.item(n), upper.item(n), values[n], self.scales.family_information.item(n))
            if parameter.range == POSITIVE
            else FamilyScale.within(*parameter.range)
            for n, parameter in enumerate(family.parameters)
        ]

    @cached_property
    def start(self) -> Floats:
        """x at moderate variances and the GLM."""
        coordinates, moderate = self.coordinates, self.scales.variance
        variances = moderate * np.where(self._is_residual, 1.0, heuristics.START_SD**2)
        x = coordinates.start(variances, self._family_start, self.screened.glm.coef)
        information = self.scales.row_information * len(self.model.y)
        x[coordinates.smoothing] = np.log1p(heuristics.START_CURVE**2 * moderate * information)
        return x

    def family_information(self, coordinates: Coordinates, family: Floats) -> Floats:
        """About the information on the log of each of the family's parameters, at these values."""
        if not coordinates.family:
            return family[:0]
        # Each level has about 1 on 1 / df.
        levels = self.data.layout.levels_of_effect
        of_shapes = [levels[prior.effect] / value**2 for prior in self.priors for value in prior.distribution.start]
        slopes = self.coordinates.log_slopes(self._family_start)  # it is about constant in x
        at_start = np.append(self.scales.family_information, of_shapes)
        return at_start * np.square(np.divide(slopes, coordinates.log_slopes(family)))

    def precision_gain(self, at: Parameters) -> float:
        """How many times a row's W exceeds the GLM's, through a smaller residual."""
        if at.residual or not (
            len(at.family) and isinstance(self.data.family, Compiled) and self.data.family.spread_is_scale
        ):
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

    @cached_property
    def _family_start(self) -> Floats:
        return np.append(self.screened.glm.family, [one for prior in self.priors for one in prior.distribution.start])

    @property
    def _is_residual(self) -> list[bool]:
        return [term.is_residual for term in self.terms for _ in term.columns]

    @property
    def _pools_rates(self) -> bool:
        return bool(self.factors) and self.is_served_by(support.POOLED_RATES)
