"""The validated array form of a mixed model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hlik.arrays import Floats, Integers, Mask
from hlik.checks import checked_codes, checked_weights, read_only_floats, refuse
from hlik.distributions import NORMAL
from hlik.errors import InputError, check_choice
from hlik.families import Family, LogDensity, find_family
from hlik.families.variants import read_cuts, variant
from hlik.features import (
    CATEGORIES,
    OTHER_DISTRIBUTIONS,
    PART_EFFECTS,
    RESIDUAL_COVARIANCE,
    SLOPES,
    SMOOTHS,
    TIMES,
    WEIGHTS,
    WIDE_LARGEST_FACTOR,
    Feature,
    feature_named,
)
from hlik.lazy import LazyMatrix
from hlik.parameters import INTERCEPT, PARTS, Parameter
from hlik.parts import Part
from hlik.terms import (
    Smooth,
    Term,
    add_random_effects,
    check_combination,
    checked_smooths,
    checked_terms,
    penalized_columns,
    residual_term,
    structure_features,
    variance_parameters,
)


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Model:
    """η = offset + Xβ + Zu, with y drawn from `family`. Read-only; arrays are viewed, not copied.

    `y` counts successes when the family takes trials. `offset` defaults to zeros and `trials` to ones. `groups` maps
    each factor's name to codes 0, 1, ...; a code that no row has is a level without data. `family` is a name, or a
    JAX log-density `f(y, eta)`, with any positive parameters after `eta`. `names` labels the columns of `X`.

    `terms` gives Z and the effects' covariance; by default each factor has a random intercept. `weights` are precisions
    in the Gaussian family (a row's variance is σ²/w), and multiply the log-density in the others. None means ones.

    `fixed` is `X` as it was given. For a large table `build` gives a `LazyMatrix`, which computes `fixed[rows]` and
    `fixed @ coef` on demand; reading `X` then makes the whole array, and keeps it.

    `parts` gives the predictors "zero" and "dispersion". In a family of survival times, `y` is 1 for an event and 0 for
    a censored row, and `times` has each row's start and stop, or its stop alone; `cuts` are the piecewise family's. An
    ordinal `y` numbers the `categories` from 0, which by default are its own values. X then starts with a column of
    ones named "(Intercept)", whose place the thresholds take. `smooths` says which columns of X are penalized.
    """

    y: Floats
    fixed: Floats | LazyMatrix
    offset: Floats
    trials: Floats
    groups: Mapping[str, Integers]
    family: str | LogDensity
    link: str
    names: tuple[str, ...]
    terms: tuple[Term, ...]  # in the order of `groups`
    weights: Floats | None
    parts: Mapping[str, Part]
    times: Floats | None  # rows × 2
    cuts: tuple[float, ...]
    categories: tuple[Any, ...]
    smooths: tuple[Smooth, ...]

    def __init__(
        self,
        y: ArrayLike,
        X: ArrayLike | None = None,
        groups: Mapping[str, ArrayLike] | None = None,
        family: str | LogDensity | None = None,
        offset: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        names: Sequence[str] | None = None,
        link: str | None = None,
        terms: Sequence[Term] | None = None,
        weights: ArrayLike | None = None,
        *,
        parts: Mapping[str, Part] | None = None,
        times: ArrayLike | None = None,
        cuts: ArrayLike | None = None,
        categories: Sequence[Any] | None = None,
        smooths: Sequence[Smooth] = (),
        fixed: ArrayLike | None = None,  # how `dataclasses.replace` passes X on, without making the whole array
    ) -> None:
        X = fixed if X is None else X
        if X is None or groups is None or family is None:
            raise TypeError("A Model needs y, X, groups and family.")
        distribution = find_family(family, link)
        y = read_only_floats(y, "y", dimensions=1)
        rows = len(y)
        if rows == 0:
            raise InputError("The data have no rows.")
        if not (isinstance(X, LazyMatrix) and len(X) == rows):
            X = read_only_floats(X, "X", dimensions=2, rows=rows)
        names = tuple(f"x{j}" for j in range(X.shape[1])) if names is None else tuple(map(str, names))
        if len(names) != X.shape[1] or len(set(names)) != len(names):
            raise InputError(f"X has {X.shape[1]} columns, so `names` needs {X.shape[1]} different names.")
        if trials is not None and not distribution.takes_trials and np.any(np.asarray(trials) != 1):
            raise InputError("Only the binomial and betabinomial families take trials.")
        if distribution.is_ordinal:
            y, categories = _ordinal_outcome(y, categories, X, names)
        parts, cuts, categories = _parts(parts, rows), read_cuts(cuts), tuple(categories or ())
        distribution = variant(distribution, parts, categories, cuts)
        fields = {
            "y": y,
            "fixed": X,
            "offset": read_only_floats(np.zeros(rows) if offset is None else offset, "offset", dimensions=1, rows=rows),
            "trials": read_only_floats(
                np.broadcast_to(1.0, rows) if trials is None else trials, "trials", dimensions=1, rows=rows
            ),
            "groups": MappingProxyType({name: checked_codes(codes, name, rows) for name, codes in groups.items()}),
            "family": family,
            "_distribution": distribution,
            "link": distribution.link.name,
            "names": names,
            "terms": checked_terms(terms, groups, parts, rows),
            "weights": None if weights is None else checked_weights(weights, rows),
            "parts": parts,
            "times": _times(times, distribution, rows),
            "cuts": cuts,
            "categories": categories,
            "smooths": checked_smooths(smooths, len(names)),
        }
        for field, value in fields.items():
            object.__setattr__(self, field, value)
        is_plain_gaussian = distribution.is_linear and self.weights is None and not parts
        check_combination(self.terms, self.groups, is_plain_gaussian=is_plain_gaussian)
        given = {"y": y, "offset": offset, "trials": trials}
        self._check_finite([part for part, values in given.items() if values is not None])
        checked = distribution.checked_outcome(self.y, self.exposure)
        for field, value in zip(("y", "trials" if self.times is None else "times"), checked, strict=True):
            object.__setattr__(self, field, value)

    @cached_property
    def X(self) -> Floats:
        """The fixed-effects matrix as an array."""
        return read_only_floats(self.fixed, "X", dimensions=2) if isinstance(self.fixed, LazyMatrix) else self.fixed

    @property
    def distribution(self) -> Family:
        """All that is known of the family."""
        return self.__dict__["_distribution"]

    @property
    def exposure(self) -> Floats:
        """What the family's methods take as `trials`: those, or the times."""
        return self.trials if self.times is None else self.times

    @property
    def has_intercept(self) -> bool:
        """Whether X starts with a column of ones by that name."""
        return _has_intercept(self.fixed, self.names)

    @property
    def coefficients(self) -> tuple[str, ...]:
        """The `names` whose coefficients are estimated, which an ordinal model's intercept is not."""
        return self.names[1:] if self.categories else self.names

    @property
    def levels(self) -> dict[str, int]:
        """The number of levels of each grouping factor."""
        return {name: int(codes.max()) + 1 for name, codes in self.groups.items()}

    @property
    def effects(self) -> dict[str, str]:
        """The grouping factor of each random effect: `patient` for an intercept, and `age|patient` for a slope."""
        return {effect: term.factor for term in self.terms for effect in term.effects}

    @property
    def has_slopes(self) -> bool:
        """Whether some random effect is not an intercept."""
        return any(term.Z is not None for term in self.terms)

    @cached_property
    def is_penalized(self) -> Mask:
        """Which columns of X are."""
        return penalized_columns(self.smooths, len(self.names))

    @property
    def residual_term(self) -> Term | None:
        """The one that is the covariance of the residuals, if any."""
        return residual_term(self.terms)

    @cached_property
    def features(self) -> dict[Feature, str]:
        """All that it has beside its family and random intercepts, each with a factor that has it, if any."""
        found = {} if self.weights is None else {WEIGHTS: ""}
        found |= {feature_named(part): "" for part in self.parts}
        found |= {
            feature: "" for feature, has in ((CATEGORIES, self.categories), (TIMES, self.times is not None)) if has
        }
        if self.has_slopes:
            found[SLOPES] = next(term.factor for term in self.terms if term.Z is not None)
        if factor := next((term.factor for term in self.terms if term.part), None):
            found[PART_EFFECTS] = factor
        for feature, has in (
            (RESIDUAL_COVARIANCE, [term.factor for term in self.terms if term.is_residual]),
            (OTHER_DISTRIBUTIONS, [term.factor for term in self.terms if term.distribution != NORMAL]),
            (SMOOTHS, [smooth.name for smooth in self.smooths]),
        ):
            found |= {feature: has[0]} if has else {}
        if len(self.effects) > len(self.groups):
            levels = self.levels
            largest = max(levels, key=levels.__getitem__)
            if list(self.effects.values()).count(largest) > 1:
                found[WIDE_LARGEST_FACTOR] = largest
        return found | structure_features(self.terms)

    @cached_property
    def variance_parameters(self) -> tuple[Parameter, ...]:
        """Those that the terms' structures and the family report, and the parts' coefficients."""
        return variance_parameters(
            self.terms, self.distribution, {name: part.names for name, part in self.parts.items()}
        )

    def linear_predictor(self, coef: Floats, effects: Mapping[str, Floats], part: str = "") -> Floats:
        """η, or a part's predictor, from its own coefficients. `effects` are by name, and then by code."""
        X, offset = (self.parts[part].X, self.parts[part].offset) if part else (self.fixed, self.offset)
        eta = X @ coef
        eta += offset
        terms = (term for term in self.terms if term.part == part and not term.is_residual)
        add_random_effects(eta, terms, self.groups, effects)
        return eta

    def of_rows(self, rows: Integers) -> "Model":
        """With these rows, in this order."""
        arrays = {name: getattr(self, name) for name in ("y", "fixed", "offset", "trials", "weights", "times")}
        return replace(
            self,
            **{name: values[rows] for name, values in arrays.items() if values is not None},
            groups={factor: codes[rows] for factor, codes in self.groups.items()},
            terms=tuple(term if term.Z is None else replace(term, Z=term.Z[rows]) for term in self.terms),
            parts={name: replace(part, X=part.X[rows], offset=part.offset[rows]) for name, part in self.parts.items()},
        )

    def holding(self, name: str, value: float) -> "Model":
        """With a coefficient at this value, so that its column is in the offset."""
        others, column = np.array(self.names) != name, self.names.index(name)
        return replace(
            self,
            fixed=self.fixed[:, others],
            names=self.names[:column] + self.names[column + 1 :],
            offset=self.offset + value * (self.fixed @ (~others).astype(np.float64)) if value else self.offset,
            smooths=tuple(smooth.without(column) for smooth in self.smooths),
        )

    def __reduce__(self) -> tuple[Any, tuple[Any, ...]]:
        arrays = self.y, self.fixed, dict(self.groups), self.family, self.offset, self.trials
        keywords = {name: getattr(self, name) for name in ("times", "cuts", "categories", "smooths")}
        make = partial(Model, parts=dict(self.parts), **keywords)
        return make, (*arrays, self.names, self.link, self.terms, self.weights)

    def __repr__(self) -> str:
        return f"Model({self.family!r}, rows={len(self.y)}, columns={len(self.names)}, levels={self.levels})"

    def _check_finite(self, parts: list[str]) -> None:
        for part in parts:
            values = getattr(self, part)
            refuse(~np.isfinite(values), values, part, "is not a finite number")
        if isinstance(self.fixed, LazyMatrix):
            return
        with np.errstate(over="ignore", invalid="ignore"):
            suspects = np.flatnonzero(~np.isfinite(self.X.sum(axis=0)))
        for j in suspects:
            refuse(~np.isfinite(self.X[:, j]), self.X[:, j], "X", "is not a finite number", self.names[j])


def _parts(given: Mapping[str, Part] | None, rows: int) -> Mapping[str, Part]:
    for name, part in (given := given or {}).items():
        check_choice("part", name, PARTS)
        if not isinstance(part, Part) or len(part.X) != rows:
            raise InputError(f"The part {name!r} must be a hlik.Part with {rows} rows, as y has.")
    return MappingProxyType({name: given[name] for name in PARTS if name in given})


def _times(values: ArrayLike | None, family: Family, rows: int) -> Floats | None:
    if (values is not None) != family.takes_times:
        raise InputError(f"The {family.name} family {'needs' if family.takes_times else 'takes no'} `times`.")
    if values is None:
        return None
    both: Any = values if np.ndim(values) == 2 else np.column_stack([np.zeros(np.shape(values)), values])
    times = read_only_floats(both, "times", dimensions=2, rows=rows)
    if times.shape[1] != 2:
        raise InputError(f"`times` must have a start and a stop for each row, but has {times.shape[1]} columns.")
    for column in times.T:
        refuse(~np.isfinite(column), column, "times", "is not a finite number")
    return times


def _has_intercept(X: Any, names: Sequence[str]) -> bool:
    return len(names) > 0 and names[0] == INTERCEPT and (isinstance(X, LazyMatrix) or bool((X[:, 0] == 1).all()))


def _ordinal_outcome(
    y: Floats, categories: Sequence[Any] | None, X: Any, names: Sequence[str]
) -> tuple[Floats, Sequence[Any]]:
    if not _has_intercept(X, names):
        raise InputError(
            f"An ordinal model needs its intercept, the first column {INTERCEPT}, whose place the thresholds take."
        )
    if categories is not None and len(categories):
        return y, list(categories)
    refuse(y != np.rint(y), y, "y", "is not a whole number. An ordinal outcome is those, or an ordered Categorical")
    refuse(~np.isfinite(y), y, "y", "is not a finite number")
    values, codes = np.unique(y, return_inverse=True)
    return read_only_floats(codes, "y", dimensions=1), list(map(int, values.tolist()))
