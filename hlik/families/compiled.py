"""Families whose derivatives are written out, in a loop that Numba compiles."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cache

import numpy as np

from hlik.arrays import Floats
from hlik.families.base import Family


class Compiled(Family):
    """A family that needs no JAX. NUTS can serve it if it has at most one parameter."""

    can_be_sampled = True  # ℓ is finite for every η, and NUTS's priors suit the link
    # NUTS puts its prior on a spread s that grows with the outcome's SD. The dispersion is s to this power.
    spread_power = 1.0
    spread_is_scale = False  # W is proportional to 1 / s²

    @staticmethod
    @abstractmethod
    def loop(
        y: Floats, trials: Floats, weights: Floats | None, eta: Floats, parameters: Floats, derivatives: Floats
    ) -> None:
        """Fill `derivatives`. To vectorize, the loop must call no functions but those of `numerics`."""

    @property
    def kernel(self) -> Callable[..., None]:
        """`loop`, compiled and cached on disk."""
        return _kernel(self.loop)

    def derivatives(self, y: Floats, trials: Floats, weights: Floats | None, eta: Floats, parameters: Floats) -> Floats:
        derivatives = np.empty((4 + 3 * len(self.parameter_names), len(eta)))
        self.kernel(y, trials, weights, eta, parameters, derivatives)
        return derivatives


@cache
def _kernel(loop: Callable[..., None]) -> Callable[..., None]:
    import hlik.families.special  # noqa: F401  Numba sees only the overloads that exist when a compilation begins.
    from hlik.jit.compiler import kernel

    return kernel(loop)
