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
        axes = (0, *(0 if np.ndim(values) else None for values in given))  # a parameter may differ by row
        with jax.enable_x64(True), np.errstate(all="ignore"):
            with suppress(Exception):
                return np.array(jax.vmap(self.function, axes)(eta, *given), dtype=np.float64).reshape(eta.shape)
            try:  # NumPy, SciPy and `if` need one row at a time
                rows = zip(*np.broadcast_arrays(eta, *given), strict=True)
                return np.array([np.nan if np.isnan(row[0]) else float(self.function(*row)) for row in rows])
            except Exception as error:
                raise InputError(
                    f"`mean` must take one observation's eta and return one number. ({type(error).__name__}: {error})"
                ) from error


@dataclass(frozen=True, eq=False)
class StoredMean:
    """The function's values at the fitted rows."""

    eta: Floats
    means: Floats
    log_dispersion: Floats | None = None  # if it has a predictor

    def __call__(self, eta: Floats, parameters: Floats) -> Floats:
        known, asked = self.eta, eta
        if self.log_dispersion is not None:  # rows with one η may then differ, and an irrational multiple parts them
            known, asked = known + np.pi * self.log_dispersion, asked + np.pi * np.log(parameters[0])
        order = np.argsort(known)
        rounding = 1e-12 * np.abs(known).max()
        rows = order[np.searchsorted(known[order], asked - rounding).clip(max=len(order) - 1)]
        if (np.abs(known[rows] - asked) > 2 * rounding).any():
            raise InputError(
                "This fit was saved without its function `mean`, so it knows the means of the fitted rows only. Apply "
                "the function to predict(..., scale='link'), or fit the model again."
            )
        return np.where(np.isnan(asked), np.nan, self.means[rows])
