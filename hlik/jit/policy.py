"""Whether a kernel that has no compiled code yet is compiled, or run by Python as it is written.

Compiling for one kind of model takes half a minute, and Python fits a small model in a second. So kernels are
interpreted until that has cost `BUDGET_SECONDS`, and are then compiled. The seconds are kept beside the cache, and so
add up over a user's sessions. Code that is in the cache is always used.
"""

import gc
import math
import os
import sys
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from time import monotonic
from typing import Any

from hlik.errors import InputError
from hlik.files import cache_folders

SETTING = "HLIK_COMPILE"
ALWAYS, NEVER, AUTO = CHOICES = "always", "never", "auto"

BUDGET_SECONDS = 10
MOST_ROWS = 8000  # of a model that starts interpreted; a larger one would use up the budget in its first fit
MOST_ENTRIES = 100_000  # in an array that is passed to an interpreted kernel, since one call cannot change over
SECONDS_FILE = "interpreted.1"  # it has a byte for each second begun, so that processes can add to it without a lock

NOTICE = "Compiling for this kind of model. That takes up to a minute, once. `hlik compile` does it ahead."
NOTICE_SECONDS = 10.0  # compilations that are closer together are one wait


class _Thread(threading.local):
    in_fit = False
    compiles = False  # whatever is missing, until the fit ends
    says_so = False  # even where there is no terminal
    interprets = False  # a kernel that is being interpreted has called this one
    shares = False  # as in `sharing`


class _Budget:
    """What interpreting has cost since the last change to compiled code."""

    def __init__(self) -> None:
        self.files = [folder / SECONDS_FILE for folder in cache_folders()]
        self.seconds = 0.0
        self.earlier = sum(os.path.getsize(file) for file in self.files if os.path.isfile(file))
        self.interpreted: set[Hashable] = set()
        self.due: set[Hashable] = set()  # those that are compiled when they are next called
        self.is_returning_user = self.earlier >= BUDGET_SECONDS

    def spend(self, seconds: float) -> None:
        begun = math.ceil(self.seconds + seconds) - math.ceil(self.seconds)
        self.seconds += seconds
        for file in self.files if begun else ():
            with suppress(OSError):
                file.parent.mkdir(parents=True, exist_ok=True)
                with file.open("ab") as stream:
                    stream.write(b"." * begun)
                return

    def is_spent(self) -> bool:
        """If it is, a new one begins, for the next kind of model."""
        if self.seconds + self.earlier < BUDGET_SECONDS:
            return False
        self.seconds, self.earlier = 0.0, 0
        self.due |= self.interpreted
        for file in self.files:
            with suppress(OSError):
                file.unlink()
        return True


thread = _Thread()
_budget = cache(_Budget)
_last_compiled = -math.inf


def setting() -> str:
    value = os.environ.get(SETTING) or (NEVER if os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0") else AUTO)
    if value not in CHOICES:
        raise InputError(f"The environment variable {SETTING} is {value!r}. It must be one of {', '.join(CHOICES)}.")
    return value


def should_compile(use: Hashable, arguments: tuple[Any, ...]) -> bool:
    """For a call of a kernel that is not in the cache. `use` stands for the kernel and its arguments' types."""
    if thread.compiles or setting() == ALWAYS:
        return True
    budget = _budget()
    if budget.is_spent() or budget.is_returning_user or use in budget.due or _entries(arguments) > MOST_ENTRIES:
        thread.compiles = thread.in_fit
        return True
    budget.interpreted.add(use)
    return False


def _entries(value: Any) -> int:
    return max(map(_entries, value), default=0) if isinstance(value, tuple) else getattr(value, "size", 0)


def charge(seconds: float) -> None:
    """Count time that a kernel was interpreted."""
    if not thread.shares and setting() == AUTO:
        _budget().spend(seconds)


@contextmanager
def fitting(*, compiled: bool, says_so: bool = False) -> Iterator[None]:
    """One fit, or many. Once it has begun to compile it goes on, so that the user waits once."""
    before = thread.in_fit, thread.compiles, thread.says_so
    thread.in_fit, thread.compiles, thread.says_so = True, thread.compiles or compiled, thread.says_so or says_so
    try:
        yield
    finally:
        thread.in_fit, thread.compiles, thread.says_so = before


@contextmanager
def sharing() -> Iterator[None]:
    """Compile what is missing. If another process is at a kernel, interpret that one and go on to the next."""
    before, thread.shares = thread.shares, True
    try:
        yield
    finally:
        thread.shares = before


def has_terminal() -> bool:
    """Whether somebody is watching standard error, in a terminal or a notebook."""
    return (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules


def _print_notice() -> None:
    if thread.says_so or has_terminal():
        print("\r" * has_terminal() + f"hlik: {NOTICE}", file=sys.stderr, flush=True)


on_compiling: Callable[[], None] = _print_notice  # a process that has no terminal of its own may replace it


@contextmanager
def compiling() -> Iterator[None]:
    """Say what the wait is for. The garbage collector rests meanwhile, since it would take a tenth of the time."""
    global _last_compiled
    if monotonic() - _last_compiled > NOTICE_SECONDS:
        on_compiling()
    _last_compiled, collects = math.inf, gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        _last_compiled = monotonic()
        if collects:
            gc.enable()
