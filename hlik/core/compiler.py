"""How loops are compiled."""

from collections.abc import Callable
from typing import Any

from numba import njit

from hlik.core.cache import KernelCache


def _compiler(*liberties: str) -> Callable[[Callable[..., Any]], Any]:
    """A decorator that compiles a function and caches it on disk. NaN and infinity keep their meaning."""

    def decorate(function: Callable[..., Any]) -> Any:
        options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
        compiled = njit(fastmath=set(liberties), **options)(function)
        compiled._cache = KernelCache(function)
        return compiled

    return decorate


# This rounds as NumPy does, on every processor.
strict_kernel = _compiler()
kernel = _compiler("contract")
# This also reorders sums, so that they vectorize. If such a loop also stores, its rounding can depend on where its
# arrays lie in memory, so keep them well apart.
summing_kernel = _compiler("reassoc", "contract", "nsz", "arcp")
# For functions that only other kernels call. They are cached as part of those.
subroutine = njit(error_model="numpy", fastmath={"contract"}, no_cpython_wrapper=True, no_cfunc_wrapper=True)
inline = njit(forceinline=True, error_model="numpy", fastmath={"contract"})
