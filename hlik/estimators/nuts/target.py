"""The posterior to be sampled: a model on standard scales, with its effects in one vector, and its priors."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from hlik.arrays import Floats, Integers
from hlik.errors import InputError
from hlik.estimators.nuts.priors import Priors, priors_for
from hlik.families.compiled import Compiled
from hlik.model import Model
from hlik.parameters import Pair
from hlik.support import find_estimator
from hlik.terms import Term


@dataclass(frozen=True, kw_only=True, eq=False)
class Factor:
    """All the terms of one grouping factor. Its effect a at level j is u[start + a · levels + j]."""

    name: str
    codes: Integers
    levels: int
    terms: tuple[Term, ...]
    Z: Floats  # standardized
    to_effects: Floats  # a level's effects on the model's scale are this matrix times its standardized ones
    start: int

    @property
    def width(self) -> int:
        """The number of effects of each level."""
        return self.Z.shape[1]

    @property
    def span(self) -> slice:
        """Where its effects are in u."""
        return slice(self.start, self.start + self.width * self.levels)

    @cached_property
    def intercept(self) -> int | None:
        """Which of its effects has a column of ones."""
        return next((a for a in range(self.width) if np.all(self.Z[:, a] == 1)), None)

    @cached_property
    def places(self) -> Integers:
        """Where each row's effects are in u, as (effect, row)."""
        return self.start + self.levels * np.arange(self.width)[:, None] + self.codes

    @cached_property
    def Zt(self) -> sparse.csr_array:
        """The transpose of its part of the random effects' design."""
        rows = np.tile(np.arange(len(self.codes)), self.width)
        entries = self.Z.T.ravel(), (self.places.ravel() - self.start, rows)
        return sparse.csr_array(entries, shape=(self.width * self.levels, len(self.codes)))


@dataclass(frozen=True, kw_only=True, eq=False)
class Target:
    """η = offset + X b + Z u, where the model's coefficients are β = `coef_origin` + `to_coef` b.

    The columns of `X` have unit SD. If there is an intercept it comes first and the others are centred, which makes
    rstanarm's default priors independent N(0, 2.5²) on b. Factors go from fewest levels to most. The family's
    dispersion is sampled as its spread s, which grows with the outcome's SD: dispersion = s ^ `family.spread_power`.
    """

    model: Model
    family: Compiled
    priors: Priors
    y: Floats
    trials: Floats
    weights: Floats | None
    offset: Floats
    X: Floats
    has_intercept: bool
    factors: tuple[Factor, ...]
    to_coef: Floats
    coef_origin: Floats
    dispersion_unit: float  # the model's dispersion over this one's

    @classmethod
    def of(cls, model: Model, priors: str) -> "Target":
        """Standardize `model`, whose columns must be linearly independent."""
        find_estimator("nuts").check(model)
        family, chosen = model.distribution, priors_for(model, priors)
        assert isinstance(family, Compiled)
        constant = np.ptp(model.X, axis=0) == 0
        has_intercept, order = bool(constant.any()), np.argsort(~constant, kind="stable")
        X, to_coef = _centred(model.X) if has_intercept else _scaled(model.X, model.X.std(axis=0, ddof=1))
        X, to_coef = X[:, order], to_coef[:, order]

        # A measurement has a unit, and perhaps an origin, that must not matter.
        y, trials, offset = np.array(model.y), np.array(model.trials), np.array(model.offset)
        weights = None if model.weights is None else np.array(model.weights)
        coef_origin, unit, dispersion_unit = np.zeros(len(order)), 1.0, 1.0
        if has_intercept and not family.is_discrete:
            level = family.eta_starts(y, trials, offset, np.ones(len(y)))[0]
            coef_origin, offset = level * to_coef[:, 0], offset + level
        if family.is_linear:
            unit = dispersion_unit = float(np.std(y - offset, ddof=1))
            y, offset = (y - offset) / unit, np.zeros(len(y))
            if weights is not None:
                weights, dispersion_unit = weights / weights.mean(), unit * weights.mean() ** 0.5

        factors: list[Factor] = []
        for name, levels in sorted(model.levels.items(), key=lambda item: item[1]):
            terms = tuple(term for term in model.terms if term.factor == name)
            columns, maps = zip(*(_standard_columns(term, len(y)) for term in terms), strict=True)
            codes, start = model.groups[name].astype(np.int64), factors[-1].span.stop if factors else 0
            factors.append(
                Factor(
                    name=name,
                    codes=codes,
                    levels=levels,
                    terms=terms,
                    Z=np.hstack(columns),
                    to_effects=unit * linalg.block_diag(*maps),
                    start=start,
                )
            )
        target = cls(
            model=model,
            family=family,
            priors=chosen,
            y=y,
            trials=trials,
            weights=weights,
            offset=offset,
            X=X,
            has_intercept=has_intercept,
            factors=tuple(factors),
            to_coef=unit * to_coef,
            coef_origin=coef_origin,
            dispersion_unit=dispersion_unit,
        )
        if target.dimension == 0:
            raise InputError("The model has no parameters, so there is nothing to sample.")
        return target

    @cached_property
    def effects(self) -> list[str]:
        """The names of the effects, in the order of u."""
        return [effect for factor in self.factors for term in factor.terms for effect in term.effects]

    @cached_property
    def pairs(self) -> list[Pair]:
        """The pairs of effects that are correlated, in the model's order."""
        return [pair for term in self.model.terms for pair in term.correlated]

    @property
    def size(self) -> int:
        """The length of u."""
        return sum(factor.width * factor.levels for factor in self.factors)

    @property
    def dimension(self) -> int:
        """The number of parameters."""
        return len(self.effects) + self.family.has_dispersion + len(self.pairs) + self.X.shape[1] + self.size

    @property
    def coef_precision(self) -> Floats:
        """Of each standardized coefficient's prior."""
        is_intercept = np.arange(self.X.shape[1]) < self.has_intercept
        return np.where(is_intercept, self.priors.intercept_precision, self.priors.slope_precision)

    def derivatives(self, eta: Floats, spread: float) -> Floats:
        """The family's derivatives for every row."""
        parameters = np.full(len(self.family.parameter_names), spread**self.family.spread_power)
        return self.family.derivatives(self.y, self.trials, self.weights, eta, parameters)

    def by_effect(self, u: Floats) -> dict[str, Floats]:
        """Views of the last axis of `u`, in the model's order."""
        parts = [part for factor in self.factors for part in np.split(u[..., factor.span], factor.width, axis=-1)]
        return {effect: parts[self.effects.index(effect)] for effect in self.model.effects}

    def on_model_scale(self, root: Floats, spread: Floats, coef: Floats, u: Floats) -> tuple[Any, ...]:
        """SDs, correlations, spread, β and u, from draws of a root of the effects' covariance, of s, b and u."""
        root = linalg.block_diag(np.empty((0, 0)), *(factor.to_effects for factor in self.factors)) @ root
        sd, place = np.linalg.norm(root, axis=2), self.effects.index
        first, second = ([place(pair[side]) for pair in self.pairs] for side in (0, 1))
        corr = np.sum(root[:, first] * root[:, second], axis=2) / (sd[:, first] * sd[:, second])
        for factor in self.factors:
            if not np.array_equal(factor.to_effects, [[1.0]]):
                by_level = u[:, factor.span].reshape(len(u), factor.width, factor.levels)
                u[:, factor.span] = (factor.to_effects @ by_level).reshape(len(u), -1)
        spread = spread * self.dispersion_unit ** (1 / self.family.spread_power)
        in_order = [place(effect) for effect in self.model.effects]
        return sd[:, in_order], corr, spread, self.coef_origin + coef @ self.to_coef.T, u


def _standard_columns(term: Term, rows: int) -> tuple[Floats, Floats]:
    """Centring is a change of coordinates only where the intercept may be correlated with the slopes."""
    Z = np.ones((rows, 1)) if term.Z is None else term.Z
    constant = np.ptp(Z, axis=0) == 0
    for effect, column, repeated in zip(term.effects, Z.T, constant & (constant.cumsum() > 1), strict=True):
        if repeated or not column.any():
            raise InputError(f"The column of the random effect {effect!r} does not vary. Drop it from {term}.")
    if term.covariance.is_free and constant.any():
        return _centred(Z)
    return _scaled(Z, np.sqrt(np.mean(Z**2, axis=0)))


def _scaled(A: Floats, scale: Floats) -> tuple[Floats, Floats]:
    """A T, and T."""
    return A / scale, np.diag(1 / scale)


def _centred(A: Floats) -> tuple[Floats, Floats]:
    """A T, and T, such that the constant column holds ones and the others have mean 0 and SD 1."""
    constant = int(np.argmax(np.ptp(A, axis=0) == 0))
    centre, scale = A.mean(axis=0), A.std(axis=0, ddof=1)
    centre[constant], scale[constant] = 0.0, A[0, constant]
    standard, T = _scaled(A - centre, scale)
    T[constant] -= centre / (scale * scale[constant])
    return standard, T
