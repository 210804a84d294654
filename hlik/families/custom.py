"""A user's own log-density."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from hlik.arrays import Floats
from hlik.errors import InputError
from hlik.families.automatic import Automatic
from hlik.families.base import Family, log_rate
from hlik.families.links import Link
from hlik.parameters import DISPERSION

LogDensity = Callable[..., Any]


class Custom(Automatic):
    """`function(y, eta, *parameters)` applies its own link. Its mean is `mean`, or else the inverse of `link`."""

    is_custom = True
    eta_has_units = True
    unit_deviance = Family.unit_deviance  # ℓ may have several peaks, or none

    def __init__(
        self, function: LogDensity, link: Link, mean: Callable[[Floats, Floats], Floats] | None = None
    ) -> None:
        self.function = function
        self.link = link
        self._mean = mean
        self.name = f"custom ({getattr(function, '__name__', 'log-density')})"
        self.parameter_names = _parameter_names(function)

    def __reduce__(self) -> tuple[Any, ...]:
        return (
            Custom,
            (self.function, self.link, self._mean),
            {"name": self.name, "parameter_names": self.parameter_names},
        )

    def begin_fit(self) -> None:
        # The function may read variables that have changed since it was traced.
        self.__dict__.pop("_traced", None)

    def log_density(self, y: Any, trials: Any, eta: Any, *parameters: Any) -> Any:
        return self.function(y, eta, *parameters)

    def derivatives(self, y: Floats, trials: Floats, weights: Floats | None, eta: Floats, parameters: Floats) -> Floats:
        try:
            return super().derivatives(y, trials, weights, eta, parameters)
        except (InputError, MemoryError):
            raise
        except Exception as error:
            reason = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
            raise InputError(
                "JAX could not differentiate the family. It must take one observation's y and eta, use jax.numpy in "
                f"place of NumPy and `if`, and return one number. ({reason})"
            ) from error

    def eta_starts(self, y: Floats, trials: Floats, offset: Floats, weight: Floats) -> list[Any]:
        """Those that suit the identity link and the log link."""
        return [weight.dot(y - offset) / weight.sum(), log_rate(y, offset, weight)]

    def dispersion_starts(self, y: Floats, offset: Floats) -> list[Any]:
        return [np.std(y - offset)]

    def mean(self, eta: Floats, parameters: Floats) -> Floats:
        return (self._mean or super().mean)(eta, parameters)


def required_arguments(function: Callable[..., Any]) -> list[str]:
    """The names of the positional ones that have no default. Empty if the function does not tell."""
    try:
        arguments = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    return [a.name for a in arguments if a.default is a.empty and a.kind <= a.POSITIONAL_OR_KEYWORD]


def _parameter_names(function: LogDensity) -> tuple[str, ...]:
    """The arguments after `eta` that have no default. The first is the dispersion, whatever the function calls it."""
    names = required_arguments(function)
    if len(names) < 2:
        raise InputError("A family given as a function must take (y, eta), and then any positive parameters.")
    if DISPERSION in names[3:]:
        raise InputError("A family's first parameter after (y, eta) is its dispersion, so no later one can be.")
    return (DISPERSION, *names[3:]) if len(names) > 2 else ()
