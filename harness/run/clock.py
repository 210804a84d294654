"""Times a fit, leaving out imports and compilation, and ends the process when the fit takes too long."""

import faulthandler
import importlib
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

COMPILATION_SECONDS = 900.0  # what a fit with a time limit may spend off the clock


class Clock:
    """The limit is kept by faulthandler's watchdog, a C thread that needs no interpreter lock.

    So it fires inside compiled code too: it writes the stack to the file descriptor `report`, and exits.
    """

    def __init__(self, limit: float | None = None, report: int = 2) -> None:
        self.limit = limit
        self.report = report
        self.seconds = 0.0
        self._seconds_off = 0.0
        self._pauses = 0
        self._since: float | None = None  # None between fits
        self._watched: set[str] = set()

    @contextmanager
    def timing(self) -> Iterator[None]:
        self.seconds, self._seconds_off, self._pauses, self._since = 0.0, 0.0, 0, time.perf_counter()
        self._switch(0)
        try:
            yield
        finally:
            self._switch(0)
            self._since = None
            if self.limit is not None:
                faulthandler.cancel_dump_traceback_later()

    @contextmanager
    def paused(self) -> Iterator[None]:
        self._nest(1)
        try:
            yield
        finally:
            self._nest(-1)

    def charge(self, seconds: float) -> None:
        """Count work that was done earlier on this fit's behalf."""
        self.seconds += seconds
        self._switch(self._pauses)

    def exempt_compilation(self) -> None:
        """From now on in this process, pause during first imports and while Numba or JAX compiles."""
        bootstrap: Any = importlib._bootstrap
        find_and_load = bootstrap._find_and_load  # every kind of import goes through here, and there is no public hook
        depth = threading.local()

        def timed(*arguments: Any) -> Any:
            outer = getattr(depth, "inside", False)
            with self.paused():
                depth.inside = True
                try:
                    module = find_and_load(*arguments)
                    if not outer:
                        self._watch_compilers()
                    return module
                finally:
                    depth.inside = outer

        self._watch_compilers()
        bootstrap._find_and_load = timed

    def _watch_compilers(self) -> None:
        for name, watch in (("numba", self._watch_numba), ("jax", self._watch_jax)):
            if name in sys.modules and name not in self._watched:
                self._watched.add(name)
                watch()

    def _watch_numba(self) -> None:
        from numba.core import event

        nest = self._nest

        class Listener(event.Listener):
            def on_start(self, _: object) -> None:
                nest(1)

            def on_end(self, _: object) -> None:
                nest(-1)

        event.register("numba:compiler_lock", Listener())

    def _watch_jax(self) -> None:
        from jax import monitoring

        def listener(step: int) -> Any:
            return lambda event, *_, **__: self._nest(step) if event.startswith("/jax/core/compile/") else None

        monitoring.register_scalar_listener(listener(1))
        monitoring.register_event_duration_secs_listener(listener(-1))

    def _nest(self, step: int) -> None:
        if self._since is None or threading.current_thread() is not threading.main_thread():
            return
        pauses = max(0, self._pauses + step)
        if pauses and self._pauses:
            self._pauses = pauses
        else:
            self._switch(pauses)

    def _switch(self, pauses: int) -> None:
        """Book the time since the last switch, and set the watchdog for what is left in the new state."""
        assert self._since is not None
        now = time.perf_counter()
        if self._pauses:
            self._seconds_off += now - self._since
        else:
            self.seconds += now - self._since
        self._since, self._pauses = now, pauses
        if self.limit is not None:
            left = max(self.limit, COMPILATION_SECONDS) - self._seconds_off if pauses else self.limit - self.seconds
            faulthandler.dump_traceback_later(max(left, 1e-6), file=self.report, exit=True)
