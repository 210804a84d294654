"""Hands tasks to workers through joblib."""

import queue
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import groupby, takewhile
from typing import Any

from joblib import Parallel, delayed
from rich.console import Console

from harness.run.messages import Setup, Task, TaskResult
from harness.run.pool import Pool
from harness.run.rows import FIRST_FITS

TICK_SECONDS = 0.5
BATCH_SECONDS = 0.1  # quick tasks go to a worker together, up to about this much work
SHORTEST_SECONDS = 0.002  # that a task is taken to need, which bounds the length of a batch


@dataclass(frozen=True)
class Workers:
    """Somewhere to run tasks. `options` are joblib's, and `check` raises if the workers are gone for good."""

    run: Callable[[Setup, list[Task]], list[TaskResult]]
    options: dict[str, Any]
    check: Callable[[], None] = lambda: None

    def results(self, setup: Setup, tasks: Iterable[Task]) -> Generator[TaskResult | None, None, None]:
        """Results as they finish, and None at every tick without one, so that the caller can store what it holds."""
        arrivals: queue.SimpleQueue[list[TaskResult] | BaseException | None] = queue.SimpleQueue()
        stopped = threading.Event()
        seconds: dict[str, float] = {}  # that each scenario's latest task took

        def collect() -> None:
            batches = takewhile(lambda _: not stopped.is_set(), _batches(tasks, seconds))
            calls = (delayed(self.run)(setup, batch) for batch in batches)
            try:
                for results in Parallel(return_as="generator_unordered", batch_size=1, **self.options)(calls):
                    if results:
                        seconds[results[0].scenario] = sum(result.seconds for result in results) / len(results)
                        arrivals.put(results)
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
                yield from arrival
        finally:
            stopped.set()


def _batches(tasks: Iterable[Task], seconds: Mapping[str, float]) -> Iterator[list[Task]]:
    """A scenario's first replicates go singly, since the later ones wait for their statuses."""
    for scenario, in_a_row in groupby(tasks, lambda task: task.scenario.name):
        batch: list[Task] = []
        for task in in_a_row:
            batch.append(task)
            work = len(batch) * max(seconds.get(scenario, BATCH_SECONDS), SHORTEST_SECONDS)
            if task.replicate <= FIRST_FITS or work >= BATCH_SECONDS:
                yield batch
                batch = []
        if batch:
            yield batch


@contextmanager
def local_workers(jobs: int, console: Console) -> Iterator[Workers]:
    """joblib's threads only wait, each on one worker process. A pool of joblib's own would break on any crash."""
    said = threading.Lock()

    def on_compiling() -> None:
        if console.is_interactive and said.acquire(blocking=False):
            console.print("Compiling, which is done once and left out of the timings. `hlik compile` does it ahead.")

    pool = Pool(on_compiling)
    try:
        yield Workers(pool.run, {"backend": "threading", "n_jobs": jobs, "pre_dispatch": "4 * n_jobs"})
    finally:
        pool.close()
