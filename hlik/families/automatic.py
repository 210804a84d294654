"""Families whose derivatives JAX takes from a log-density. JAX is imported when they are first needed."""

import os
from abc import abstractmethod
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import numpy as np

from hlik.arrays import Floats
from hlik.errors import InputError
from hlik.families.base import Family
from hlik.families.derivatives import LOGLIK, SCORE

# JAX compiles anew for each length, so rows are fed in pieces of these lengths only.
SHORT_PIECE, LONG_PIECE = 1024, 16384
# A row's best η is sought within ± this, by so many bisections.
FARTHEST_ETA, BISECTIONS = 40.0, 36


class Automatic(Family):
    """Double precision is switched on around our own calls only: the user's JAX settings stay as they are."""

    takes_parameters_by_row = True

    @abstractmethod
    def log_density(self, y: Any, trials: Any, eta: Any, *parameters: Any) -> Any:
        """ℓ of one observation, in `jax.numpy`."""

    @cached_property
    def _traced(self) -> Callable[[Floats, Floats], Any]:
        """ℓ and its derivatives, from y, the trials and η as the rows of one array, and the logs of the parameters.

        Those are a vector, or a row for each parameter.
        """
        import jax
        import jax.numpy as jnp

        def loglik(y: Any, trials: Any, eta: Any, *logs: Any) -> Any:
            return self.log_density(y, trials, eta, *map(jnp.exp, logs))

        count = len(self.parameter_names)
        score = jax.grad(loglik, argnums=2)
        weight = jax.grad(lambda *point: -score(*point), argnums=2)
        derivatives = [loglik, score, weight, jax.grad(weight, argnums=2)]
        derivatives += [jax.grad(function, argnums=3 + j) for j in range(count) for function in (loglik, score, weight)]

        def of_rows(rows: Any, logs: Any) -> Any:
            axes = (0, 0, 0, *[0 if logs.ndim == 2 else None] * count)
            return jnp.stack(
                jax.vmap(lambda *point: [function(*point) for function in derivatives], axes)(*rows, *logs)
            )

        return jax.jit(of_rows)

    def derivatives(self, y: Floats, trials: Floats, weights: Floats | None, eta: Floats, parameters: Floats) -> Floats:
        if _process_that_started_jax() != os.getpid():
            raise InputError(
                f"The family {self.name} needs JAX, which would hang here: this process was forked from one that had "
                "used it. Start the workers with multiprocessing.get_context('spawn') or with joblib, or fork them "
                "before the first such fit."
            )
        import jax

        derivatives, logs = np.empty((4 + 3 * len(parameters), len(eta))), np.log(parameters)
        done = 0
        with jax.enable_x64(True):
            while done < len(eta):
                length = LONG_PIECE if len(eta) - done > 4 * SHORT_PIECE else SHORT_PIECE
                count = min(length, len(eta) - done)
                columns = (y, trials, eta, *(logs if logs.ndim == 2 else ()))
                rows = np.ones((len(columns), length))
                for padded, values in zip(rows, columns, strict=True):
                    padded[:count] = values[done : done + count]
                found = self._traced(rows[:3], rows[3:] if logs.ndim == 2 else logs)
                derivatives[:, done : done + count] = np.asarray(found)[:, :count]
                done += count
        if weights is not None:
            derivatives *= weights
        return derivatives

    def unit_deviance(self, y: Floats, trials: Floats, eta: Floats, parameters: Floats) -> Floats:
        """For an ℓ that has one peak in η."""
        trials = np.broadcast_to(trials, y.shape)
        if parameters.ndim == 2:
            outcomes, sizes, row = y, trials, np.arange(len(y))
        else:
            (outcomes, sizes), row = np.unique([y, trials], axis=1, return_inverse=True)
        best = np.zeros(len(outcomes))
        for step in FARTHEST_ETA / 2.0 ** np.arange(1, BISECTIONS + 1):
            best += step * np.sign(self.derivatives(outcomes, sizes, None, best, parameters)[SCORE])
        saturated = self.derivatives(outcomes, sizes, None, best, parameters)[LOGLIK]
        return 2 * (saturated[row.ravel()] - self.derivatives(y, trials, None, eta, parameters)[LOGLIK])


@cache
def _process_that_started_jax() -> int:
    """A forked process inherits this answer, and JAX's locks, but not the threads that would release them."""
    return os.getpid()
