"""Hands tasks to workers through joblib."""

import queue
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

from joblib import Parallel, delayed

from harness.run.messages import Outcome, Setup, Task
from harness.run.sandbox import Pool

TICK_SECONDS = 0.5


@dataclass(frozen=True)
class Workers:
    """Somewhere to run tasks. `options` are joblib's, and `check` raises if the workers are gone for good."""

    run: Callable[[Task], Outcome]
    options: dict[str, Any]
    check: Callable[[], None] = lambda: None

    def outcomes(self, tasks: Iterable[Task]) -> Generator[Outcome | None, None, None]:
        """Outcomes as they finish, and None at every tick without one, so that the caller can store what it holds."""
        arrivals: queue.SimpleQueue[Outcome | BaseException | None] = queue.SimpleQueue()
        stopped = threading.Event()

        def collect() -> None:
            calls = (delayed(self.run)(task) for task in takewhile(lambda _: not stopped.is_set(), tasks))
            try:
                for outcome in Parallel(return_as="generator_unordered", batch_size=1, **self.options)(calls):
                    if outcome is not None:
                        arrivals.put(outcome)
                arrivals.put(None)
            except BaseException as error:
                arrivals.put(error)

        threading.Thread(target=collect, daemon=True).start()
        try:
            while True:
                try:
                    arrival = arrivals.get(timeout=TICK_SECONDS)
                except queue.Empty:
                    self.check()
                    yield None
                    continue
                if arrival is None:
                    return
                if isinstance(arrival, BaseException):
                    self.check()
                    raise arrival
                yield arrival
        finally:
            stopped.set()


@contextmanager
def local_workers(setup: Setup, jobs: int) -> Iterator[Workers]:
    """joblib's threads only wait, each on one worker process. A pool of joblib's own would break on any crash."""
    pool = Pool(setup)
    try:
        yield Workers(pool.run, {"backend": "threading", "n_jobs": jobs, "pre_dispatch": "4 * n_jobs"})
    finally:
        pool.close()
