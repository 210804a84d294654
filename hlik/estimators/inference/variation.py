"""The SDs, the correlations and the other parameters beside β, as they are reported, with the delta method's slopes."""

import math

import numpy as np

from hlik.arrays import Floats
from hlik.estimators.inference.quantities import correlation, dependence
from hlik.estimators.prepare.problem import Problem
from hlik.estimators.search.estimates import Estimate
from hlik.parameters import Kind, Pair, correlation_name, sd_name

PERFECT = 1 - 1e-9  # a correlation this large is 1 but for rounding
ROUNDING = 1e-8  # a slope that is this share of another is zero


class Variation:
    """`values` and `slopes` are by label, for the parameters and for the SDs and correlations that follow from them.

    The slopes are by all the coordinates. They are NaN for a value at the edge of its range, which has no error.
    """

    def __init__(self, problem: Problem, estimate: Estimate, intercept: float) -> None:
        """`intercept` is the first of the model's coefficients, as it was sought."""
        model, coordinates, at = problem.model, estimate.coordinates, estimate.parameters
        self._estimate, self.on_edge = estimate, coordinates.on_edge(estimate.x)
        variances, axes, position = at.variances, at.covariance.axes, problem.effect_positions
        self.is_zero = coordinates.is_zero(at.covariance.variances)
        # Row a gives the model's effect a from those that the passes see.
        loadings = problem.Z_basis if axes is None else problem.Z_basis @ axes
        self.loadings = loadings * ~self.is_zero
        # An axis without variance keeps its loadings in the slopes, since a singular covariance can turn toward it.
        variances = variances * ~self.is_zero
        self.values: dict[str, float] = {}
        self.slopes: dict[str, Floats] = {}
        self.corr: dict[Pair, float] = {}

        absent = np.zeros(len(loadings))  # an effect of a part that is at its limit

        def rows(effects: tuple[str, ...]) -> Floats:
            return np.array([loadings[position[effect]] if effect in position else absent for effect in effects])

        for effect in model.effects:
            (row,) = rows((effect,))
            sd = math.sqrt(row.dot(row * variances))
            self._add(sd_name(effect), sd, row[:, None] * (0.5 * row / sd) if sd else None)
        for pair in (pair for term in model.terms for pair in term.correlated):
            r, G = correlation(rows(pair), variances)
            self.corr[pair] = math.copysign(1.0, r) if abs(r) > PERFECT else r
            self._add(correlation_name(*pair), self.corr[pair], None if abs(r) > PERFECT else G)
        for parameter in model.variance_parameters:
            if parameter.kind is Kind.STRUCTURE:
                self._add(parameter.label, *dependence(parameter, rows(parameter.effects), variances))
        matters = coordinates.matters(estimate.x) if problem.priors else ~self.on_edge
        for n, (name, *_) in enumerate(problem.family_parameters):
            phi = at.family.item(n)
            place, scale, slopes = coordinates.first_family + n, coordinates.family[n], np.zeros(len(self.on_edge))
            slopes[place] = phi * scale.log_slope(phi)
            self.values[name] = 0.0 if scale.is_residual and self.on_edge[place] else phi
            self.slopes[name] = slopes * np.nan if self.on_edge[place] or not matters[place] else slopes
        for label, (value, by_log_family, by_intercept) in problem.data.family.restated(intercept, at.family).items():
            by_coef = by_intercept * problem.screened.basis[0] if by_intercept else np.zeros(len(at.coef))
            slopes = coordinates.gradient(estimate.x, at, np.zeros((len(variances),) * 2), by_log_family, by_coef)
            self.values[label], self.slopes[label] = float(value), slopes * (np.nan if np.isnan(value) else 1.0)

    def errors(self, covariance: Floats) -> dict[str, float]:
        """The standard errors, for this covariance of all the coordinates."""
        return {label: float(np.sqrt(slopes.dot(covariance).dot(slopes))) for label, slopes in self.slopes.items()}

    def _add(self, label: str, value: float, G: Floats | None) -> None:
        estimate, on_edge, slopes = self._estimate, self.on_edge, None
        if G is not None:
            at = estimate.parameters
            slopes = estimate.coordinates.gradient(estimate.x, at, G, np.zeros(len(at.family)), np.zeros(len(at.coef)))
        if slopes is None or (any(on_edge) and abs(slopes[~on_edge]).sum() < ROUNDING * abs(slopes[on_edge]).sum()):
            slopes = np.full(len(on_edge), np.nan)  # or only coordinates on a bound move it
        self.values[label], self.slopes[label] = value, slopes
