"""A covariate: how it is drawn, how it enters the model, and its true coefficients."""

# ruff: noqa: RUF009  (`key` declares a field; it is not a shared default)

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hlik.arrays import Floats, Integers
from scenarios.distributions import LARGE, Bernoulli, NegativeBinomial, Normal
from scenarios.schema import BadKeyError, Section, key, number, numbers


@dataclass(frozen=True, kw_only=True)
class Covariate(Section):
    """Drawn once per patient. With `visit_cv`, a visit's value is normal around that, with SD = visit_cv · value."""

    normal: Normal | None = key(Normal.read, None)
    bernoulli: Bernoulli | None = key(Bernoulli.read, None)
    negative_binomial: NegativeBinomial | None = key(NegativeBinomial.read, None)
    visit_cv: float = key(number(0, 10), 0.0)
    knots: tuple[float, ...] = key(numbers(-LARGE, LARGE), ())
    boundary_knots: tuple[float, ...] = key(numbers(-LARGE, LARGE), ())
    coef: tuple[float, ...] = key(numbers(-100, 100))

    def check(self) -> None:
        if len(self._distributions()) != 1:
            raise BadKeyError("", "needs exactly one of the keys `normal`, `bernoulli` and `negative_binomial`.")
        if self.knots or self.boundary_knots:
            if len(self.boundary_knots) != 2 or not self.knots:
                raise BadKeyError("", "is a spline, so it needs two `boundary_knots` and at least one of `knots`.")
            low, high = self.boundary_knots
            if any(left >= right for left, right in pairwise((low, *self.knots, high))):
                raise BadKeyError("knots", "must increase, and lie between the two `boundary_knots`.")
        if len(self.coef) != len(self.knots) + 1:
            raise BadKeyError("coef", f"needs {len(self.knots) + 1} value(s), one per column, not {len(self.coef)}.")

    def draw(self, rng: np.random.Generator, patient: Integers) -> NDArray[Any]:
        """A value for each visit. `patient` holds the visits' patient codes, in order."""
        values = self._distributions()[0].draw(rng, int(patient[-1]) + 1)[patient]
        return values * (1 + self.visit_cv * rng.standard_normal(len(patient))) if self.visit_cv else values

    def columns(self, values: ArrayLike) -> Floats:
        """Its columns of X."""
        values = np.asarray(values, dtype=np.float64)
        if not self.knots:
            return values[:, None]
        from hlik.formula import natural_spline  # slow to import, and the binary scenarios do without

        return natural_spline(values, self.knots, self.boundary_knots)

    def effect(self, values: ArrayLike) -> Floats:
        """Its true share of the linear predictor."""
        return self.columns(values) @ np.array(self.coef)

    def named_coef(self, name: str) -> dict[str, float]:
        """The true coefficients: `age1`, `age2`, ... for a spline, and plain `age` for a straight line."""
        return {f"{name}{j}" if self.knots else name: value for j, value in enumerate(self.coef, 1)}

    def term(self, name: str) -> str:
        """Its term in a formula."""
        if not self.knots:
            return name
        return f"ns({name}, knots={_r_vector(self.knots)}, Boundary.knots={_r_vector(self.boundary_knots)})"

    def _distributions(self) -> list[Normal | Bernoulli | NegativeBinomial]:
        return [given for given in (self.normal, self.bernoulli, self.negative_binomial) if given is not None]


def _r_vector(values: tuple[float, ...]) -> str:
    return f"c({','.join(np.format_float_positional(value, trim='-') for value in values)})"
