"""Numba's disk cache, changed to load faster and to notice every edit.

This reaches into Numba, which is why the project pins Numba's minor version.
"""

import zlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

from llvmlite import binding
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.runtime import rtsys

SOURCES = [zlib.crc32(path.read_bytes()) for path in sorted(Path(__file__).parent.glob("*.py"))]


class _Packer(CompileResultCacheImpl):
    """A cached function holds machine code, and bitcode that is needed only if another function is to call it."""

    def reduce(self, compiled: Any) -> Any:
        *parts, environments = super().reduce(compiled)
        module = compiled.library._get_module_for_linking()
        symbols = {value.name for value in (*module.functions, *module.global_variables) if not value.is_declaration}
        # An environment without constants holds nothing, but loading it would import a part of the compiler.
        return symbols, (*parts, tuple(environment for environment in environments if environment.consts))

    def rebuild(self, context: Any, payload: Any) -> Any:
        symbols, ((name, kind, (machine_code, bitcode)), *parts) = payload
        context.codegen()._engine._defined_symbols |= symbols
        compiled = super().rebuild(context, ((name, kind, (machine_code, _empty_bitcode())), *parts))
        compiled.library._get_module_for_linking = cache(partial(binding.parse_bitcode, bitcode))
        return compiled


class KernelCache(FunctionCache):
    _impl_class = _Packer

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # Numba watches only the function's own file, but the code that it caches holds what the function calls too.
        self._cache_file._source_stamp = (self._cache_file._source_stamp, SOURCES)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba would first import its whole compiler, and SciPy's linear algebra. Machine code needs neither."""
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


@cache
def _empty_bitcode() -> bytes:
    return binding.parse_assembly("").as_bitcode()
