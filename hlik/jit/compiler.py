"""How loops are compiled. NaN and infinity keep their meaning.

Python can run every kernel too, and `policy` says when it does. So a kernel must mean the same in both: it uses NumPy's
`log` and `sqrt`, which do not raise, divides by NumPy's numbers, and lets no unsigned integer go below zero.

This uses private parts of Numba, as `cache` does.
"""

import os
from collections.abc import Callable
from functools import wraps
from time import perf_counter
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.extending import lower_builtin, type_callable

from hlik.interrupts import deferred_signals
from hlik.jit import policy
from hlik.jit.cache import KernelCache
from hlik.jit.sources import describe, digest

Function = Callable[..., Any]

_C_FUNCTIONS: list["Kernel"] = []  # their code lasts as long as they do


class Kernel(CPUDispatcher):
    """Numba's dispatcher, with our cache and with a choice not to compile. A call of loaded code passes both by."""

    def __init__(self, function: Function, options: dict[str, Any]) -> None:
        _name_closure(function)
        super().__init__(function, targetoptions=options)
        self._cache = KernelCache(function, sorted(options["fastmath"]))
        self._absent: set[tuple[Any, ...]] = set()  # signatures that were looked for in the cache

    def _compile_for_args(self, *arguments: Any) -> Any:
        """Numba calls this when it has no code for such arguments, and then calls what this returns."""
        if policy.thread.interprets:
            return self.py_func
        if policy.setting() == policy.NEVER:
            return self._interpret
        signature = tuple(map(numba.typeof, arguments))
        if policy.thread.shares:
            return self.compile(signature, wait=False) or self._interpret
        if signature in self._absent or not self._cache.holds(signature):
            self._absent.add(signature)
            if not policy.should_compile((self, signature), arguments):
                return self._interpret
        return super()._compile_for_args(*arguments)

    def _interpret(self, *arguments: Any) -> Any:
        began = perf_counter()
        policy.thread.interprets = True
        try:
            with np.errstate(all="ignore"):
                return _with_python_numbers(self.py_func(*_with_numpy_floats(arguments)))
        finally:
            policy.thread.interprets = False
            policy.charge(perf_counter() - began)

    def compile(self, signature: Any, *, wait: bool = True) -> Any:
        """Load the code or make it. If another process is making it, wait for that, or else return None."""
        with deferred_signals(), global_compiler_lock:
            if signature in self.overloads or self._cache.holds(signature):
                return super().compile(signature)
            with policy.compiling(), self._cache.claim(signature, wait=wait) as is_ours:
                return super().compile(signature) if is_ours or wait else None


def _with_numpy_floats(value: Any) -> Any:
    """Python's own would raise on an overflow or a division by zero."""
    if isinstance(value, tuple):
        return tuple.__new__(type(value), map(_with_numpy_floats, value))
    return np.float64(value) if isinstance(value, float) else value


def _with_python_numbers(value: Any) -> Any:
    """As compiled code returns them."""
    if isinstance(value, tuple):
        return tuple.__new__(type(value), map(_with_python_numbers, value))
    return value.item() if isinstance(value, np.generic) else value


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


def _options(*liberties: str, **others: bool) -> dict[str, Any]:
    return {"nopython": True, "error_model": "numpy", "fastmath": set(liberties), "no_cfunc_wrapper": True, **others}


def strict_kernel(function: Function) -> Any:
    """It rounds as NumPy does, on every processor."""
    return Kernel(function, _options(nogil=True))


def kernel(function: Function) -> Any:
    return Kernel(function, _options("contract", nogil=True))


def summing_kernel(function: Function) -> Any:
    """It also reorders sums, so that they vectorize.

    If such a loop also stores, its rounding can depend on where its arrays lie in memory, so keep them well apart.
    """
    return Kernel(function, _options("reassoc", "contract", "nsz", "arcp", nogil=True))


def c_function(function: Function, arguments: tuple[Any, ...]) -> int:
    """The address at which C can call it with these types. Unlike Numba's `cfunc`, it is kept in our cache."""
    compiled = Kernel(function, _options("contract", no_cfunc_wrapper=False))
    compiled.compile(arguments)
    result = compiled.overloads[arguments]
    _C_FUNCTIONS.append(compiled)
    return result.library.get_pointer_to_function(result.fndesc.llvm_cfunc_wrapper_name)


def subroutine(function: Function) -> Any:
    """It is compiled and cached as a part of the kernels that call it. To Python it stays a plain function."""
    return _compiled_as(function, function, _options("contract", no_cpython_wrapper=True))


def inline(function: Function) -> Any:
    """A subroutine whose code is put in place of each call."""
    return inline_for(function)(function)


def inline_for(function: Function) -> Callable[[Function], Any]:
    """Compiled code that calls `function` gets the decorated one."""
    return lambda body: _compiled_as(function, body, _options("contract", no_cpython_wrapper=True, forceinline=True))


def _compiled_as(function: Any, body: Function, options: dict[str, Any]) -> Any:
    function.dispatcher = CPUDispatcher(body, targetoptions=options)  # the type refers to it only weakly
    function._numba_type_ = types.Dispatcher(function.dispatcher)
    return body


def instructions_for(function: Function) -> Callable[[Function], Function]:
    """Compiled code that calls `function` gets the instructions of the decorated one.

    That takes the arguments' types, and returns a signature and a generator of code as Numba's intrinsics do, or None.
    """

    def register(define: Function) -> Function:
        @wraps(function)
        def signature_of(*kinds: Any) -> Any:
            return (define(*kinds) or [None])[0]

        @lower_builtin(function, types.VarArg(types.Any))
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            result = define(*signature.args)[1](context, builder, signature, arguments)
            return context.get_dummy_value() if result is None else result

        type_callable(function)(lambda _: signature_of)
        return define

    return register
