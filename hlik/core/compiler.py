"""How loops are compiled, and cached on disk."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

_SOURCES = [zlib.crc32(path.read_bytes()) for path in sorted(Path(__file__).parent.glob("*.py"))]


class _Cache(FunctionCache):
    """It reaches into Numba, which is why the project pins Numba's minor version."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # Numba watches only the function's own file, but the code that it caches holds what the function calls too.
        self._cache_file._source_stamp = (self._cache_file._source_stamp, _SOURCES)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba would first import its whole compiler, and SciPy's linear algebra. Machine code needs neither."""
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


def _compiler(*liberties: str) -> Callable[[Callable[..., Any]], Any]:
    """A decorator that compiles a function and caches it. NaN and infinity keep their meaning."""

    def decorate(function: Callable[..., Any]) -> Any:
        options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
        compiled = njit(fastmath=set(liberties), **options)(function)
        compiled._cache = _Cache(function)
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
