"""Threads that share a pass over blocks of rows."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from math import prod
from threading import Event
from typing import TypeVar

import numpy as np

from hlik.arrays import Floats
from hlik.interrupts import deferred_signals
from hlik.jit.blas import one_blas_thread

Item = TypeVar("Item")
SUMS_BUDGET = 200_000_000  # numbers, over all threads: a wide dense block gets fewer threads, not more memory

# The passes make and free arrays of about a megabyte. glibc gives such memory back to the system, and faults it in
# again page by page, until it has seen a larger block freed. This one is never touched, and halves some fits' time.
np.empty(30 * 2**20, dtype=np.uint8)


class Workers:
    """Runs passes on `threads` threads. The compiled loops and BLAS release the interpreter's lock."""

    def __init__(self, threads: int, on_pass: Callable[[], None]) -> None:
        self._pool = ThreadPoolExecutor(threads, initializer=np.seterr, initargs=("ignore",)) if threads > 1 else None
        self.threads = threads
        self._on_pass = on_pass
        self.stopped = Event()

    def stop(self) -> None:
        """After Ctrl-C, the other threads end with their current block."""
        self.stopped.set()
        if self._pool is not None:
            self._pool.shutdown()

    def sweep(self, task: Callable[..., None], items: Sequence[Item], *shapes: int | tuple[int, ...]) -> list[Floats]:
        """Call `task(item, *sums)` for every item, and return the sums: arrays of the given shapes, from zero.

        Each thread has its own sums and a fixed share of the items, so a given thread count always gives the same bits.
        """
        self._on_pass()
        if self._pool is None or len(items) <= 1:
            sums = list(map(np.zeros, shapes))
            for item in items:
                task(item, *sums)
            return sums
        numbers = sum(prod(shape) if isinstance(shape, tuple) else shape for shape in shapes)
        lanes = min(self.threads, len(items), max(2, SUMS_BUDGET // (1 + numbers)))
        others = [self._pool.submit(self._run, task, items[lane::lanes], shapes) for lane in range(1, lanes)]
        sums = self._run(task, items[::lanes], shapes)
        for other in others:
            for total, part in zip(sums, other.result(), strict=True):
                total += part
        return sums

    def _run(
        self, task: Callable[..., None], items: Sequence[Item], shapes: Sequence[int | tuple[int, ...]]
    ) -> list[Floats]:
        sums = [np.zeros(shape) for shape in shapes]
        for item in items:
            if self.stopped.is_set():
                break
            task(item, *sums)
        return sums


@contextmanager
def start_workers(threads: int, on_pass: Callable[[], None]) -> Iterator[Workers]:
    """Workers for one fit. BLAS is held to one thread meanwhile, since each worker calls it.

    Trial points of a line search may overflow, and the searches test for that, so NumPy's warnings are off.
    """
    with deferred_signals(), one_blas_thread(), np.errstate(all="ignore"):
        workers = Workers(threads, on_pass)
        try:
            yield workers
        finally:
            workers.stop()
