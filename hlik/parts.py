"""A predictor beside the mean's: that of the zeros, or of the dispersion."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hlik.arrays import Floats
from hlik.checks import read_only_floats, refuse
from hlik.errors import InputError


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Part:
    """offset + Xγ is the logit of the probability of an extra zero, or the log of the dispersion.

    Its random effects are those of the model's terms that name it as their `part`.
    """

    X: Floats
    names: tuple[str, ...]
    offset: Floats

    def __init__(self, X: ArrayLike, names: Sequence[str] | None = None, offset: ArrayLike | None = None) -> None:
        X = read_only_floats(X, "A part's X", dimensions=2)
        names = tuple(f"x{j}" for j in range(X.shape[1])) if names is None else tuple(map(str, names))
        if len(names) != X.shape[1] or len(set(names)) != len(names):
            raise InputError(f"A part's X has {X.shape[1]} columns, so `names` needs {X.shape[1]} different names.")
        offset = np.broadcast_to(0.0, len(X)) if offset is None else offset
        offset = read_only_floats(offset, "A part's offset", dimensions=1, rows=len(X))
        refuse(~np.isfinite(offset), offset, "offset", "is not a finite number")
        for name, column in zip(names, X.T, strict=True):
            refuse(~np.isfinite(column), column, "X", "is not a finite number", name)
        for field, value in {"X": X, "names": names, "offset": offset}.items():
            object.__setattr__(self, field, value)

    def __reduce__(self) -> tuple[type["Part"], tuple[object, ...]]:
        return Part, (self.X, self.names, self.offset)

    def __repr__(self) -> str:
        return f"Part(names={self.names})"
