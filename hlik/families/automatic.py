"""Families whose derivatives JAX takes from a log-density."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hlik.errors import InputError
from hlik.families.base import Family
from hlik.model import Floats, LogDensity

# JAX compiles anew for each length, so rows are fed in pieces of these lengths only.
SHORT_PIECE, LONG_PIECE = 1024, 16384


class Automatic(Family):
    """A log-density of one observation. Its arguments are `y` and `eta`, then `trials` or a dispersion if it has one.

    Double precision is switched on around our own calls only: the user's JAX settings stay as they are.
    """

    def __init__(
        self, log_density: LogDensity, *, takes_trials: bool = False, largest_dispersion: float = np.inf
    ) -> None:
        self.has_dispersion = not takes_trials and _count_arguments(log_density) == 3
        self.largest_dispersion = largest_dispersion

        def loglik(y: Any, trials: Any, eta: Any, log_phi: Any) -> Any:
            if takes_trials:
                return log_density(y, eta, trials)
            return log_density(y, eta, jnp.exp(log_phi)) if self.has_dispersion else log_density(y, eta)

        score = jax.grad(loglik, argnums=2)
        weight = jax.grad(lambda *point: -score(*point), argnums=2)
        terms: list[Callable[..., Any]] = [loglik, score, weight, jax.grad(weight, argnums=2)]
        if self.has_dispersion:
            terms += [jax.grad(term, argnums=3) for term in terms[:3]]
        by_row = jax.vmap(lambda *point: [term(*point) for term in terms], in_axes=(0, 0, 0, None))
        self._terms = jax.jit(lambda rows, log_phi: jnp.stack(by_row(*rows, log_phi)))
        try:
            self.terms(np.ones(1), np.ones(1), np.zeros(1), 1.0)
        except Exception as error:
            reason = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
            raise InputError(
                "JAX could not differentiate the family. It must take one observation's y and eta, use jax.numpy in "
                f"place of NumPy and `if`, and return one number. ({reason})"
            ) from error

    def terms(self, y: Floats, trials: Floats, eta: Floats, dispersion: float) -> Floats:
        terms = np.empty((7 if self.has_dispersion else 4, len(eta)))
        done = 0
        with jax.enable_x64(True):
            while done < len(eta):
                length = LONG_PIECE if len(eta) - done > 4 * SHORT_PIECE else SHORT_PIECE
                count = min(length, len(eta) - done)
                rows = np.ones((3, length))
                for padded, values in zip(rows, (y, trials, eta), strict=True):
                    padded[:count] = values[done : done + count]
                terms[:, done : done + count] = np.asarray(self._terms(rows, np.log(dispersion)))[:, :count]
                done += count
        return terms


def _count_arguments(log_density: LogDensity) -> int:
    parameters = inspect.signature(log_density).parameters.values()
    required = sum(p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters)
    if required not in (2, 3):
        raise InputError("A family given as a function must take (y, eta) or (y, eta, dispersion).")
    return required
