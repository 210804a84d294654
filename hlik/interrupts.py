"""Ctrl-C, and any other signal whose handler may raise, takes effect only where an exception is safe.

Python runs a signal's handler in the next Python code that the main thread enters. After a kernel, that is the code
which Numba calls to build the result: it unpickles the class of each array and named tuple, and calls the tuple's
`__new__`. Numba does not check those calls, so an exception there ends in a crash or a `SystemError`. One that is
raised while a kernel is loaded or compiled can be lost in a finalizer or a ctypes callback, and leave the compiler
broken. One in an import, a lock or a context manager leaves it half done.

So within `deferred_signals` a handler runs at once only if the signal finds hlik's own code running. Otherwise it runs
at the next call of one of hlik's functions, which a trace function watches for. Nothing is traced until a signal comes,
and a call of a kernel costs no more.
"""

import _signal  # `signal` wraps these functions in enums, which would cost a small fit 3% of its time
import inspect
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import compress
from time import monotonic
from types import FrameType
from typing import Any

SIGNALS = sorted(_signal.valid_signals())

# These are the starts of modules' names, with a dot added.
INTERRUPTIBLE = ("hlik.", "nutpie.")  # the second waits for a whole chain, and expects Ctrl-C meanwhile
RESTORING = ("hlik.interrupts.", "hlik.jit.blas.", "hlik.jit.workers.")  # they put the process back as it was
FRAGILE = ("numba.", "llvmlite.", "namedtuple_", "importlib.", "_frozen_importlib")  # and all that they call

# A signal that is repeated after so long also stops other code, such as a user's function that hangs.
PATIENCE_SECONDS = 1.0

_deferring = False


@contextmanager
def deferred_signals() -> Iterator[None]:
    """Kernels that return arrays or tuples must be called within this. It nests, and other threads need none."""
    global _deferring
    if _deferring or threading.current_thread() is not threading.main_thread():
        yield
        return
    deferral = _Deferral()
    try:
        _deferring = True
        deferral.begin()
        yield
    finally:
        _deferring = False
        deferral.end()


class _Deferral:
    """Stands in for the program's own handlers."""

    def __init__(self) -> None:
        self.handlers: dict[int, Callable[[int, FrameType | None], Any]] = {}
        self.waiting: dict[int, float] = {}  # when each signal came
        self.raised: list[BaseException] = []  # by the handlers
        self.tracers: list[Any] = []  # the first is the program's own trace function, if ours took its place
        self.callers: set[FrameType] = set()  # those outside the block

    def begin(self) -> None:
        self.callers.update(_stack(inspect.currentframe()))
        for number in compress(SIGNALS, map(callable, map(_signal.getsignal, SIGNALS))):
            self.handlers[number] = _signal.getsignal(number)
            _signal.signal(number, self)

    def end(self) -> None:
        try:
            for number, handler in self.handlers.items():
                if _signal.getsignal(number) is self:  # a handler may have installed another
                    _signal.signal(number, handler)
        finally:
            self.callers.clear()
            if self.tracers:  # also if it is back already, since an exception from ours switches tracing off
                sys.settrace(self.tracers[0])
        self._deliver(inspect.currentframe())
        if self.raised and self.raised[-1] is not sys.exception():
            raise self.raised.pop()  # an `except` on the way took it for a failure of its own
        self.raised.clear()

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if not self.callers:  # the block has ended, and something still holds this handler
            self.handlers[number](number, frame)
            return
        now = monotonic()
        insists = now - self.waiting.setdefault(number, now) > PATIENCE_SECONDS
        if frame is not None and self._is_safe(frame, insists):
            self._deliver(frame)
        elif sys.gettrace() != self._on_call:
            self.tracers.append(sys.gettrace())
            sys.settrace(self._on_call)

    def _on_call(self, frame: FrameType, event: str, _: object) -> None:
        # A generator may be resumed only to clean up.
        if not frame.f_code.co_flags & inspect.CO_GENERATOR and self._is_safe(frame):
            sys.settrace(self.tracers[0])
            self._deliver(frame)

    def _is_safe(self, frame: FrameType, insists: bool = False) -> bool:
        module = _module(frame)
        if module.startswith(RESTORING) or not (insists or module.startswith(INTERRUPTIBLE)):
            return False
        return not any(_module(caller).startswith(FRAGILE) for caller in _stack(frame) if caller not in self.callers)

    def _deliver(self, frame: FrameType | None) -> None:
        while self.waiting:
            number, _ = self.waiting.popitem()
            try:
                self.handlers[number](number, frame)
            except BaseException as error:
                self.raised.append(error)
                raise


def _stack(frame: FrameType | None) -> Iterator[FrameType]:
    while frame is not None:
        yield frame
        frame = frame.f_back


def _module(frame: FrameType) -> str:
    return f"{frame.f_globals.get('__name__')}."
