"""The validated array form of a mixed model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hlik.errors import BadValueError, InputError, did_you_mean

Floats = NDArray[Any]  # of float64; NumPy's annotations lose the type in products, counts and solves
Integers = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
LogDensity = Callable[..., Any]

# The first link of each family is its default.
FAMILY_LINKS = {
    "poisson": ("log",),
    "binomial": ("logit", "probit", "cloglog"),
    "gaussian": ("identity",),
    "nbinom2": ("log",),
}
# A user's log-density applies its own link. Naming it only tells `predict` how to turn η into a mean.
CUSTOM_LINKS = ("identity", "log", "logit", "probit", "cloglog")
MAX_LEVELS = 2**31 - 1


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Model:
    """η = offset + Xβ + Σₖ uₖ[groups[k]], with y drawn from `family`. Read-only; arrays are viewed, not copied.

    `y` counts successes when the family is binomial. `offset` defaults to zeros and `trials` to ones. `groups` maps
    each factor's name to codes 0, 1, ...; a code that no row has is a level without data. `family` is a name, or a
    JAX log-density `f(y, eta)` or `f(y, eta, dispersion)`. `names` labels the columns of `X`.
    """

    y: Floats
    X: Floats
    offset: Floats
    trials: Floats
    groups: Mapping[str, Integers]
    family: str | LogDensity
    link: str
    names: tuple[str, ...]

    def __init__(
        self,
        y: ArrayLike,
        X: ArrayLike,
        groups: Mapping[str, ArrayLike],
        family: str | LogDensity,
        offset: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        names: Sequence[str] | None = None,
        link: str | None = None,
    ) -> None:
        link = checked_link(family, link)
        y = _floats(y, "y", dimensions=1)
        rows = len(y)
        if rows == 0:
            raise InputError("The data have no rows.")
        X = _floats(X, "X", dimensions=2, rows=rows)
        names = tuple(f"x{j}" for j in range(X.shape[1])) if names is None else tuple(map(str, names))
        if len(names) != X.shape[1] or len(set(names)) != len(names):
            raise InputError(f"X has {X.shape[1]} columns, so `names` needs {X.shape[1]} different names.")
        if trials is not None and family != "binomial" and np.any(np.asarray(trials) != 1):
            raise InputError("Only the binomial family takes trials.")
        if not groups:
            raise InputError("The model has no grouping factor. Add a random intercept such as (1|patient).")
        fields = {
            "y": y,
            "X": X,
            "offset": _floats(np.zeros(rows) if offset is None else offset, "offset", dimensions=1, rows=rows),
            "trials": _floats(
                np.broadcast_to(1.0, rows) if trials is None else trials, "trials", dimensions=1, rows=rows
            ),
            "groups": MappingProxyType({name: _codes(codes, name, rows) for name, codes in groups.items()}),
            "family": family,
            "link": link,
            "names": names,
        }
        for field, value in fields.items():
            object.__setattr__(self, field, value)
        self._check_finite()
        self._check_outcome()

    @property
    def levels(self) -> dict[str, int]:
        """The number of levels of each grouping factor."""
        return {name: int(codes.max()) + 1 for name, codes in self.groups.items()}

    def __reduce__(self) -> tuple[type["Model"], tuple[Any, ...]]:
        return Model, (self.y, self.X, dict(self.groups), self.family, self.offset, self.trials, self.names, self.link)

    def __repr__(self) -> str:
        return f"Model({self.family!r}, rows={len(self.y)}, columns={len(self.names)}, levels={self.levels})"

    def _check_finite(self) -> None:
        for part in ("y", "offset", "trials"):
            values = getattr(self, part)
            _refuse(~np.isfinite(values), values, part, "is not a finite number")
        with np.errstate(over="ignore", invalid="ignore"):
            suspects = np.flatnonzero(~np.isfinite(self.X.sum(axis=0)))
        for j in suspects:
            _refuse(~np.isfinite(self.X[:, j]), self.X[:, j], "X", "is not a finite number", self.names[j])

    def _check_outcome(self) -> None:
        y, trials = self.y, self.trials
        if self.family in ("poisson", "nbinom2", "binomial"):
            _refuse(y < 0, y, "y", "is negative, and a count cannot be")
            _refuse(y != np.rint(y), y, "y", "is not a whole number, and a count must be")
        if self.family == "binomial":
            _refuse(y > trials, y, "y", "is more successes than there are trials")
            _refuse(trials != np.rint(trials), trials, "trials", "is not a whole number of trials")


def checked_link(family: str | LogDensity, link: str | None) -> str:
    """The link's name, once the family is known to exist and to take it."""
    if callable(family):
        links: tuple[str, ...] = CUSTOM_LINKS
    elif isinstance(family, str) and family in FAMILY_LINKS:
        links = FAMILY_LINKS[family]
    else:
        raise InputError(f"Unknown family {family!r}. {did_you_mean(str(family), FAMILY_LINKS)}")
    if link is not None and link not in links:
        raise InputError(f"The link {link!r} is not available for this family. Choose from {', '.join(links)}.")
    return link or links[0]


def _floats(values: ArrayLike, part: str, *, dimensions: int, rows: int | None = None) -> Floats:
    try:
        array = np.asarray(values, dtype=np.float64).view()
    except (TypeError, ValueError) as error:
        raise InputError(f"{part} must hold numbers: {error}") from error
    if array.ndim != dimensions:
        raise InputError(f"{part} must have {dimensions} dimension(s), but its shape is {array.shape}.")
    if rows is not None and len(array) != rows:
        raise InputError(f"{part} has {len(array)} rows, but y has {rows}.")
    array.flags.writeable = False
    return array


def _codes(values: ArrayLike, name: str, rows: int) -> Integers:
    codes = np.asarray(values).view()
    if codes.dtype.kind not in "iu" or codes.shape != (rows,):
        raise InputError(f"The grouping factor {name!r} needs one integer code for each of the {rows} rows.")
    lowest, highest = int(codes.min()), int(codes.max())
    if lowest < 0 or highest >= MAX_LEVELS:
        _refuse((codes < 0) | (codes >= MAX_LEVELS), codes, "groups", "is not a code: number the levels from 0", name)
    if lowest == highest:
        raise InputError(f"The grouping factor {name!r} has only one level, and a variance needs at least two.")
    codes.flags.writeable = False
    return codes


def _refuse(bad: Mask, values: NDArray[Any], part: str, problem: str, column: str | None = None) -> None:
    if bad.any():
        row = int(bad.argmax())
        raise BadValueError(part, row, f"{values[row]:g} {problem}", column)
