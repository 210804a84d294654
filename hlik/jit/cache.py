"""Compiled code on disk. An entry is used only if it matches its source and this machine, and any fault is a miss.

Numba's own cache watches only a function's own file, and its index can point to the wrong data after a failed write
or a race. Here an entry is one file, written whole, checksummed, and named after all that went into it.

This uses private parts of Numba. So pyproject.toml admits only versions on which tests/engine/test_cache.py has passed.
"""

import hashlib
import os
import pickle
import sys
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from llvmlite import binding

from hlik.files import drafting, user_path
from hlik.jit.sources import describe, digest

KEPT = 8  # versions of the source for which an entry stays, so that installations and branches can share a folder
SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "CPU_NAME", "CPU_FEATURES")  # these change code


def compile_cached(function: Any, **options: Any) -> Any:
    """`numba.njit` with a cache on disk, or without one if there can be no sound one."""
    try:
        stamp = digest(describe(function), sorted(options["fastmath"]))
    except (OSError, TypeError, ValueError):
        return numba.njit(**options)(function)
    compiled = numba.njit(**options)(function)
    compiled._cache = KernelCache(function, stamp)
    return compiled


class KernelCache:
    """What a Numba dispatcher asks of its cache."""

    def __init__(self, function: Any, stamp: str) -> None:
        self.function = function
        self.stamp = stamp

    @property
    def cache_path(self) -> str:
        return str(self._folders()[0])

    def load_overload(self, signature: Any, context: Any) -> Any:
        for folder in self._folders():
            with suppress(Exception):
                path = folder / self._file_name(signature)
                checksum, _, payload = path.read_bytes().partition(b"\n")
                if checksum == _checksum(path, payload):
                    return _unpack(payload, signature, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        for folder in self._folders():
            with suppress(Exception):
                path, payload = folder / self._file_name(signature), _pack(compiled)
                with drafting(path) as stream:
                    stream.write(_checksum(path, payload) + b"\n" + payload)
                versions = folder.glob(f"{path.name.rpartition('-')[0]}-*.kernel")
                for old in sorted(versions, key=os.path.getmtime)[:-KEPT]:
                    old.unlink()
                return

    def flush(self) -> None:
        """`recompile` calls this when the function's globals may no longer be those of its source."""
        self.stamp = os.urandom(10).hex()

    def _folders(self) -> list[Path]:
        if numba.config.CACHE_DIR:
            return [Path(numba.config.CACHE_DIR, "hlik")]
        home = user_path(os.environ.get("XDG_CACHE_HOME") or "~/.cache")
        return [Path(self.function.__code__.co_filename).parent / "__pycache__", home / "hlik"]

    def _file_name(self, signature: Any) -> str:
        arguments = _arguments(signature)
        use = digest(self.function.__module__, self.function.__qualname__, str(arguments), _machine())
        return f"{self.function.__name__}-{use}-{digest(self.stamp, [_classes_in(kind) for kind in arguments])}.kernel"


def _arguments(signature: Any) -> tuple[Any, ...]:
    return tuple(numba.core.sigutils.normalize_signature(signature)[0])


def _classes_in(kind: Any) -> object:
    """The named tuples in an argument's type, since the kernel's file need not import them."""
    if isinstance(kind, numba.types.Callable):
        raise TypeError("a function's type is known by its address, which no other process shares")
    parts = kind.types if isinstance(kind, numba.types.BaseTuple) else ()
    return describe(getattr(kind, "instance_class", None)), [_classes_in(part) for part in parts]


@cache
def _machine() -> str:
    """The processor, and the libraries and settings that shape the code."""
    versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__
    processor = binding.get_process_triple(), binding.get_host_cpu_name()
    features = None
    with suppress(RuntimeError):  # LLVM cannot list them on some processors
        features = sorted(binding.get_host_cpu_features().items())
    return digest(versions, processor, features, [getattr(numba.config, name, None) for name in SETTINGS])


def _checksum(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).hexdigest().encode()


def _pack(compiled: Any) -> bytes:
    if compiled.lifted or compiled.library.has_dynamic_globals:
        raise TypeError("the code holds addresses in this process")
    *parts, environments = compiled._reduce()
    module = compiled.library._get_module_for_linking()
    symbols = {value.name for value in (*module.functions, *module.global_variables) if not value.is_declaration}
    # An environment without constants holds nothing, but loading it would import a part of the compiler.
    parts.append(tuple(environment for environment in environments if environment.consts))
    return numba.core.serialize.dumps((compiled.signature.args, symbols, parts))


def _unpack(payload: bytes, signature: Any, context: Any) -> Any:
    """Load machine code without Numba's compiler. Its bitcode is parsed only if new code is to call the function."""
    from numba.core.runtime import rtsys

    arguments, symbols, ((name, kind, (machine_code, bitcode)), *parts) = pickle.loads(payload)
    if arguments != _arguments(signature):
        return None  # a class that cannot be imported comes back as a copy
    rtsys.initialize(context)
    context.codegen()._engine._defined_symbols |= symbols
    compiled = numba.core.compiler.CompileResult._rebuild(context, (name, kind, (machine_code, _no_bitcode())), *parts)
    compiled.library._get_module_for_linking = cache(partial(binding.parse_bitcode, bitcode))
    return compiled


@cache
def _no_bitcode() -> bytes:
    return binding.parse_assembly("").as_bitcode()
