"""How loops are compiled. NaN and infinity keep their meaning."""

import os
from collections.abc import Callable
from typing import Any

from numba import njit

from hlik.interrupts import deferred_signals
from hlik.jit.cache import compile_cached
from hlik.jit.sources import describe, digest


def _compiler(*liberties: str, cached: bool = True, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    options |= {"error_model": "numpy", "fastmath": set(liberties)}

    def decorate(function: Callable[..., Any]) -> Any:
        _name_closure(function)
        compiled = compile_cached(function, **options) if cached else njit(**options)(function)
        compiled.compile = deferred_signals()(compiled.compile)  # this also loads from the cache
        return compiled

    return decorate


def _name_closure(function: Any) -> None:
    """Give each closure of one definition a name of its own.

    Numba tells their symbols apart by a counter. Code that two processes cached can hold the same count, and the
    linker would then run one closure in place of the other.
    """
    if function.__closure__:
        try:
            suffix = digest(describe([cell.cell_contents for cell in function.__closure__]))
        except (OSError, TypeError, ValueError):
            suffix = os.urandom(10).hex()
        function.__qualname__ = f"{function.__code__.co_qualname}_{suffix}"


# This rounds as NumPy does, on every processor.
strict_kernel = _compiler(nogil=True, no_cfunc_wrapper=True)
kernel = _compiler("contract", nogil=True, no_cfunc_wrapper=True)
# This also reorders sums, so that they vectorize. If such a loop also stores, its rounding can depend on where its
# arrays lie in memory, so keep them well apart.
summing_kernel = _compiler("reassoc", "contract", "nsz", "arcp", nogil=True, no_cfunc_wrapper=True)
# For functions that only other kernels call. They are cached as part of those.
subroutine = _compiler("contract", cached=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
inline = _compiler("contract", cached=False, forceinline=True)
