"""Compiled code on disk. An entry is used only if it matches its source and this machine, and any fault is a miss.

Numba's own cache watches only a function's own file, and its index can point to the wrong data after a failed write
or a race. Here an entry is one file, written whole, checksummed, and named after all that went into it.

This uses private parts of Numba. So pyproject.toml admits only versions on which tests/compiling has passed.
"""

import hashlib
import os
import pickle
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from time import monotonic, sleep
from typing import Any

import llvmlite
import numba
import numpy as np
from llvmlite import binding

from hlik.files import cache_folders, drafting
from hlik.jit.sources import describe, digest

KEPT = 8  # versions of the source for which an entry stays, so that installations and branches can share a folder
LONGEST_WAIT, POLL_SECONDS = 120.0, 0.02  # for another process to compile an entry; it may have been suspended
SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "CPU_NAME", "CPU_FEATURES")  # these change code


class KernelCache:
    """What a Numba dispatcher asks of its cache. It stays empty if nothing tells when the function has changed."""

    def __init__(self, function: Any, options: object) -> None:
        self.function = function
        self.stamp: str | None = None
        with suppress(OSError, TypeError, ValueError):
            self.stamp = digest(describe(function), options)
        self._read: dict[Any, bytes] = {}  # by signature, from `holds` until it is loaded

    @property
    def cache_path(self) -> str:
        return str(cache_folders()[0])

    def holds(self, signature: Any) -> bool:
        for path in self._paths(signature) if signature not in self._read else ():
            with suppress(OSError):
                checksum, _, payload = path.read_bytes().partition(b"\n")
                if checksum == _checksum(path, payload):
                    self._read[signature] = payload
                    break
        return signature in self._read

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            if self.holds(signature):
                return _unpack(self._read.pop(signature), signature, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        for path in self._paths(signature):
            with suppress(Exception):
                payload = _pack(compiled)
                with drafting(path) as stream:
                    stream.write(_checksum(path, payload) + b"\n" + payload)
                versions = path.parent.glob(f"{path.name.rpartition('-')[0]}-*.kernel")
                for old in sorted(versions, key=os.path.getmtime)[:-KEPT]:
                    old.unlink()
                return

    def flush(self) -> None:
        """`recompile` calls this when the function's globals may no longer be those of its source."""
        self.stamp = None

    @contextmanager
    def claim(self, signature: Any, *, wait: bool) -> Iterator[bool]:
        """Keep other processes from compiling the same entry meanwhile. False if one of them is at it."""
        from filelock import FileLock

        with ExitStack() as held:
            is_ours = True
            for path in self._paths(signature):
                with suppress(OSError, NotImplementedError):  # a folder or a file system that takes no lock
                    path.parent.mkdir(parents=True, exist_ok=True)
                    lock = FileLock(path.with_suffix(".lock"))
                    if is_ours := _acquire(lock, wait * LONGEST_WAIT):
                        held.callback(_release, lock)
                    break
            yield is_ours

    def _paths(self, signature: Any) -> list[Path]:
        arguments = _arguments(signature)
        try:
            classes = [_classes_in(kind) for kind in arguments]
        except (OSError, TypeError):
            return []
        use = digest(self.function.__module__, self.function.__qualname__, str(arguments), _machine())
        name = f"{self.function.__name__}-{use}-{digest(self.stamp, classes)}.kernel"
        return [folder / name for folder in cache_folders() if self.stamp]


def _acquire(lock: Any, seconds: float) -> bool:
    """The waiting is done here, where Ctrl-C is heard."""
    deadline = monotonic() + seconds
    while True:
        with suppress(TimeoutError):
            return bool(lock.acquire(blocking=False))
        if monotonic() >= deadline:
            return False
        sleep(POLL_SECONDS)


def _release(lock: Any) -> None:
    """Whoever still waits on the removed file finds the entry, and needs no lock."""
    lock.release()
    with suppress(OSError):
        os.unlink(lock.lock_file)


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
    """The processor, or the one that the user named, and the libraries and settings that shape the code."""
    versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__
    processor = binding.get_process_triple(), numba.config.CPU_NAME or binding.get_host_cpu_name()
    features = None
    if numba.config.CPU_FEATURES is None:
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
