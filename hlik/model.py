"""The validated array form of a mixed model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hlik.arrays import Floats, Integers
from hlik.checks import read_only_floats, refuse
from hlik.errors import InputError, did_you_mean
from hlik.families import Family, LogDensity, find_family
from hlik.features import SLOPES, WEIGHTS, WIDE_LARGEST_FACTOR, Feature
from hlik.lazy import LazyMatrix
from hlik.parameters import Parameter
from hlik.terms import Term, structure_features, variance_parameters

MAX_LEVELS = 2**31 - 1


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
        fields = {
            "y": y,
            "fixed": X,
            "offset": read_only_floats(np.zeros(rows) if offset is None else offset, "offset", dimensions=1, rows=rows),
            "trials": read_only_floats(
                np.broadcast_to(1.0, rows) if trials is None else trials, "trials", dimensions=1, rows=rows
            ),
            "groups": MappingProxyType({name: _codes(codes, name, rows) for name, codes in groups.items()}),
            "family": family,
            "_distribution": distribution,
            "link": distribution.link.name,
            "names": names,
            "terms": _terms(terms, groups, rows),
            "weights": None if weights is None else _weights(weights, rows),
        }
        for field, value in fields.items():
            object.__setattr__(self, field, value)
        given = {"y": y, "offset": offset, "trials": trials}
        self._check_finite([part for part, values in given.items() if values is not None])
        for field, value in zip(("y", "trials"), distribution.checked_outcome(self.y, self.trials), strict=True):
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
    def features(self) -> dict[Feature, str]:
        """All that it has beside its family and random intercepts, each with a factor that has it, if any."""
        found = {} if self.weights is None else {WEIGHTS: ""}
        if self.has_slopes:
            found[SLOPES] = next(term.factor for term in self.terms if term.Z is not None)
            levels = self.levels
            largest = max(levels, key=levels.__getitem__)
            if list(self.effects.values()).count(largest) > 1:
                found[WIDE_LARGEST_FACTOR] = largest
        return found | structure_features(self.terms)

    @cached_property
    def variance_parameters(self) -> tuple[Parameter, ...]:
        """Those that the terms' structures and the family report."""
        return variance_parameters(self.terms, self.distribution)

    def __reduce__(self) -> tuple[type["Model"], tuple[Any, ...]]:
        arrays = self.y, self.fixed, dict(self.groups), self.family, self.offset, self.trials
        return Model, (*arrays, self.names, self.link, self.terms, self.weights)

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


def _terms(terms: Sequence[Term] | None, groups: Mapping[str, ArrayLike], rows: int) -> tuple[Term, ...]:
    """An intercept for each factor that `terms` does not mention, so that `replace(model, groups=...)` works."""
    given = list(terms or ())
    for term in given:
        if not isinstance(term, Term):
            raise InputError(f"`terms` must hold hlik.Term objects, not {type(term).__name__}.")
        if term.Z is None:
            continue
        if term.factor not in groups:
            raise InputError(f"The term {term} has no codes in `groups`. {did_you_mean(term.factor, groups)}")
        if len(term.Z) != rows:
            raise InputError(f"Z of the term {term} has {len(term.Z)} rows, but y has {rows}.")
        for effect, column in zip(term.effects, term.Z.T, strict=True):
            refuse(~np.isfinite(column), column, "Z", "is not a finite number", effect)
    ordered = [term for name in groups for term in [t for t in given if t.factor == name] or [Term(name)]]
    effects = [effect for term in ordered for effect in term.effects]
    if len(set(effects)) < len(effects):
        twice = next(effect for effect in effects if effects.count(effect) > 1)
        both = " and ".join(str(term) for term in ordered if twice in term.effects)
        raise InputError(
            f"The random effect {twice!r} is in both {both}, so its two variances cannot be told apart. Keep it in one "
            "term; `0 +` takes the intercept out of a term."
        )
    return tuple(ordered)


def _weights(values: ArrayLike, rows: int) -> Floats | None:
    weights = read_only_floats(values, "weights", dimensions=1, rows=rows)
    refuse(~np.isfinite(weights), weights, "weights", "is not a finite number")
    refuse(weights <= 0, weights, "weights", "is not positive, and a weight must be")
    return None if np.all(weights == 1) else weights


def _codes(values: ArrayLike, name: str, rows: int) -> Integers:
    codes = np.asarray(values).view()
    if codes.dtype.kind not in "iu" or codes.shape != (rows,):
        raise InputError(f"The grouping factor {name!r} needs one integer code for each of the {rows} rows.")
    lowest, highest = int(codes.min()), int(codes.max())
    if lowest < 0 or highest >= MAX_LEVELS:
        refuse((codes < 0) | (codes >= MAX_LEVELS), codes, "groups", "is not a code: number the levels from 0", name)
    if lowest == highest:
        raise InputError(f"The grouping factor {name!r} has only one level, and a variance needs at least two.")
    codes.flags.writeable = False
    return codes
