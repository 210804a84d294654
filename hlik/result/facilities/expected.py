"""The total outcome that a level is expected to have, and how much it varies by chance.

A factor with fewer levels than the profiled one, such as the region, is held at its estimates. Any other, such as the
patient, is integrated out: its effects are part of the chance variation, and their estimates would absorb some of the
level's own. The total's variance is then Σ E Var(y) over the rows, plus Σ (Σ a)² over the patients, where a is the SD
of a row's mean. That takes a patient's means to be perfectly correlated, as they are under the log link.

For times to an event, the total is of the events, and a row's mean is its cumulative hazard over its time at risk.
"""

from typing import NamedTuple

import numpy as np
import scipy

from hlik.arrays import Floats, Integers
from hlik.families.survival import Survival
from hlik.model import Model
from hlik.result import effect_rows
from hlik.result.effect_rows import RandomPart, Unknown, covariance_root
from hlik.result.fitted import FittedModel
from hlik.result.inference.delta import Linearized
from hlik.result.marginal.averages import unit_counts
from hlik.result.other_effects import averaged
from hlik.result.prediction.known_effects import KnownEffects
from hlik.result.prediction.normal import normal_average
from hlik.result.prediction.part_rows import of_matrix
from hlik.result.prediction.response import Function, Response, Totals, response
from hlik.result.rows import working_coef
from hlik.result.spans import LONG_BLOCK, row_blocks


class Total(NamedTuple):
    """By level."""

    mean: Floats
    variance: Floats


class Expectations(NamedTuple):
    typical: Total  # with the level's effects at zero
    predicted: Total  # with them at their estimates
    expected: Linearized  # the first one's mean
    by_effects: Floats  # its slope in each of the level's own effects
    held: list[str]
    integrated: list[str]


def expectations(fit: FittedModel, model: Model, factor: str) -> Expectations:
    part, count, coef = effect_rows.of_model(model), fit.levels[factor], working_coef(fit.solution)
    own = part.pop(factor)
    held = {name: part.pop(name) for name in list(part) if fit.levels[name] < count}
    units, totals = unit_counts(model), Totals(fit, count)
    sums, by_effects = np.zeros((2, 2, count)), np.zeros((own.Z.shape[1], count))  # typical and predicted `Total`
    spreads, slopes = np.zeros((2, fit.n if part else 0)), np.empty(fit.n if held else 0)
    for rows in row_blocks(fit.n, LONG_BLOCK):
        X, (Z, codes), outcome = model.fixed[rows], own.of(rows), _Outcome(fit, model, rows)
        size = units[rows] * outcome.exposure
        typical = X @ coef + model.offset[rows]
        typical += effect_rows.estimated_shift(fit, {name: other.of(rows) for name, other in held.items()})
        designs = {name: other.Z[rows] for name, other in part.items()}
        unknown = effect_rows.unknown_effects(fit, designs, len(X))
        variance = unknown.variance + sum(other.values[0] for other in unknown.others) + np.zeros(len(X))
        for n, eta in enumerate([typical, typical + effect_rows.estimated_shift(fit, {factor: own.of(rows)})]):
            found = outcome.mean(eta, unknown)
            by_row = size * found.mean, outcome.variance(eta, unknown)
            sums[n] += [np.bincount(codes, values, count) for values in by_row]
            if part:
                squares = outcome.squared_mean(eta, unknown)
                ratio = np.divide(squares - found.mean**2, variance, np.zeros(len(X)), where=variance > 0)
                spreads[n, rows] = size * np.sqrt(np.maximum(ratio, 0.0))
            if n == 0:
                totals.add(codes, size, X, found)
                by_effects += [np.bincount(codes, size * found.by_eta * z, count) for z in Z.T]
                if held:
                    slopes[rows] = size * found.by_eta
    expected = totals.linearized()
    if held:
        known = KnownEffects(fit)
        by_level = scipy.sparse.csc_array((slopes, own.codes, np.arange(fit.n + 1)), (count, fit.n))
        expected = known.with_errors(expected, (by_level @ known.working.matrix(held, fit.n)).tocsr())
    typical_total, predicted = (
        Total(mean, variance + _shared_variance(fit, part, own.codes, count, spread))
        for (mean, variance), spread in zip(sums, spreads, strict=True)
    )
    return Expectations(
        typical=typical_total,
        predicted=predicted,
        expected=expected,
        by_effects=by_effects.T,
        held=list(held),
        integrated=list(part),
    )


class _Outcome:
    """Its moments in a block of rows, with some effects integrated out. A mean is for one `exposure`."""

    def __init__(self, fit: FittedModel, model: Model, rows: slice) -> None:
        self._fit, self._family, self._trials = fit, fit.distribution, model.trials[rows]
        self._weights = None if model.weights is None else model.weights[rows]
        self._parts = {name: of_matrix(fit, name, own.X[rows], own.offset[rows]) for name, own in model.parts.items()}
        self._values = self._family.by_row(fit.family_values, {name: own.values for name, own in self._parts.items()})
        self._rate: Function | None = None
        self.exposure: Floats | float = 1.0
        self._exposure_slopes: Floats | float = 0.0  # of its logarithm
        if isinstance(family := self._family, Survival) and model.times is not None:
            start, stop = (
                response(fit, times, parts=self._parts, function=lambda t, values: family.baseline(np.abs(t), values))
                for times in model.times[rows].T
            )
            self._rate, self.exposure = lambda eta, _: family.link.inverse(eta), stop.mean - start.mean
            self._exposure_slopes = (stop.by_variances - start.by_variances) / (stop.mean - start.mean)[:, None]

    def mean(self, eta: Floats, unknown: Unknown) -> Response:
        found = response(self._fit, eta, unknown, self._parts, self._rate)
        if self._rate is None:
            return found
        return found._replace(by_variances=found.by_variances + found.mean[:, None] * self._exposure_slopes)

    def squared_mean(self, eta: Floats, unknown: Unknown) -> Floats:
        return self._average(lambda x, values: (self._rate or self._family.mean)(x, values) ** 2, eta, unknown)

    def variance(self, eta: Floats, unknown: Unknown) -> Floats:
        """E Var(y), times the weight. That of n exchangeable trials follows from those of one and of two."""

        def of_size(size: float) -> Floats:
            return self._average(lambda x, own: self._family.variance(x, np.full(len(x), size), own), eta, unknown)

        found = of_size(1.0) if self._rate is None else self.exposure * self._average(self._rate, eta, unknown)
        if (self._trials != 1).any():
            found = self._trials * (found + (self._trials - 1) / 2 * (of_size(2.0) - 2 * found))
        if self._weights is None:
            return found
        return found / self._weights if self._family.weights_are_precisions else found * self._weights

    def _average(self, function: Function, eta: Floats, unknown: Unknown) -> Floats:
        inner = averaged(function, unknown.others)
        return normal_average(
            lambda x: inner(x, self._values), eta, unknown.variance, differs_by_row=bool(self._parts)
        )[0]


def _shared_variance(fit: FittedModel, part: RandomPart, codes: Integers, count: int, spread: Floats) -> Floats:
    """What the integrated effects add. `spread` is a over the SD of η, so a row's share of an effect is spread · zΛ."""
    total = np.zeros(count)
    for name, (Z, levels) in part.items():
        for column in covariance_root(fit.ranef_cov[name].to_numpy()).T:
            cells = scipy.sparse.coo_array((spread * (Z @ column), (levels, codes)), (fit.levels[name], count)).tocsr()
            total += np.bincount(cells.indices, cells.data**2, count)
    return total
