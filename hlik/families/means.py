"""The mean of a user's log-density: their function of η, or what is left of it in a saved fit."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from hlik.arrays import Floats
from hlik.errors import InputError
from hlik.families.base import Family
from hlik.families.custom import required_arguments


@dataclass(frozen=True)
class GivenMean:
    """`function(eta)` or `function(eta, *parameters)`, of one observation."""

    function: Callable[..., Any]

    @classmethod
    def of(cls, function: Callable[..., Any], family: Family) -> Self:
        """Checked as far as it can be before the fit."""
        if not family.is_custom:
            raise InputError(f"`mean` is for a family that is given as a log-density. That of {family.name} is known.")
        count = len(family.parameter_names)
        if not callable(function) or len(required_arguments(function)) not in (0, 1, 1 + count):
            arguments = ", ".join(["eta", *family.parameter_names])
            raise InputError(f"`mean` must be a function of ({arguments}): the log-density's arguments after y.")
        mean = cls(function)
        mean(np.zeros(1), np.ones(count))
        return mean

    def __call__(self, eta: Floats, parameters: Floats) -> Floats:
        import jax

        given = () if len(required_arguments(self.function)) == 1 else parameters

        def of_one(value: Any) -> Any:
            return self.function(value, *given)

        with jax.enable_x64(True), np.errstate(all="ignore"):
            with suppress(Exception):
                return np.array(jax.vmap(of_one)(eta), dtype=np.float64).reshape(eta.shape)
            try:  # NumPy, SciPy and `if` need one row at a time
                return np.array([np.nan if np.isnan(value) else float(of_one(value)) for value in eta])
            except Exception as error:
                raise InputError(
                    f"`mean` must take one observation's eta and return one number. ({type(error).__name__}: {error})"
                ) from error


@dataclass(frozen=True, eq=False)
class StoredMean:
    """The function's values at the fitted rows."""

    eta: Floats
    means: Floats

    def __call__(self, eta: Floats, parameters: Floats) -> Floats:
        order = np.argsort(self.eta)
        rounding = 1e-12 * np.abs(self.eta).max()
        rows = order[np.searchsorted(self.eta[order], eta - rounding).clip(max=len(order) - 1)]
        if (np.abs(self.eta[rows] - eta) > 2 * rounding).any():
            raise InputError(
                "This fit was saved without its function `mean`, so it knows the means of the fitted rows only. Apply "
                "the function to predict(..., scale='link'), or fit the model again."
            )
        return np.where(np.isnan(eta), np.nan, self.means[rows])
