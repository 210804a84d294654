"""Runs tasks on a Dask cluster, through joblib. Only the machine that starts the run touches the results folder."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from harness.run.messages import RunError, Setup, Task, TaskResult
from harness.run.pool import Pool
from harness.run.schedule import Workers
from hlik import InputError

CONNECT_SECONDS = 10
WATCH_SECONDS = 2.0
LEAST_QUEUED = 256  # tasks on offer, so that workers which join later find work

_pools: dict[str, Pool] = {}  # in a Dask worker, by run
_pools_lock = threading.Lock()


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """A client of the scheduler at `address`."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install hlik with its extra: pip install '.[cluster]'") from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from error
    try:
        yield client
    finally:
        with suppress(OSError):
            client.close(timeout=5)


def cluster_workers(client: Any, say: Callable[[str], None]) -> Workers:
    from joblib._dask import DaskDistributedBackend

    class Backend(DaskDistributedBackend):
        def effective_n_jobs(self, n_jobs: int) -> int:
            # With a count of one, joblib would run the tasks here, and with none it would give up.
            return max(2, sum(client.nthreads().values()))

        def submit(self, func: Any, callback: Any = None) -> Any:
            # joblib never hears of a task that Dask gives up on after losing several workers under it, and would wait
            # for ever. Report it as done with no result: the run then asks for its fits again.
            future = super().submit(func, callback)
            future.add_done_callback(lambda done: callback([None]) if done.exception() else None)
            return future

    watch = _Watch(client, client.scheduler.address, say)
    queued = max(LEAST_QUEUED, 4 * sum(client.nthreads().values()))
    options = {"backend": Backend(client=client), "n_jobs": -1, "pre_dispatch": queued}
    return Workers(partial(_run_there, client.id), options, watch.check)


@dataclass
class _Watch:
    """Tells a cluster that is slow from one that is empty or gone."""

    client: Any
    address: str
    say: Callable[[str], None]
    empty: bool = False

    def check(self) -> None:
        try:
            threads = self.client.nthreads() if self.client.status == "running" else None
        except (OSError, RuntimeError):
            threads = None
        if threads is None:
            raise RunError(f"Lost the Dask scheduler at {self.address}.")
        if not threads and not self.empty:
            self.say(f"The cluster at {self.address} has no workers. Waiting for some to join.")
        self.empty = not threads


def _run_there(client_id: str, setup: Setup, tasks: list[Task]) -> list[TaskResult]:
    """Runs in a Dask worker, which fits in processes of its own, as a local run does: a crash never reaches Dask."""
    from distributed import get_client

    with _pools_lock:
        if setup.run not in _pools:
            _pools[setup.run] = Pool()
            threading.Thread(target=_close_after_run, args=(setup.run, client_id, get_client()), daemon=True).start()
        pool = _pools[setup.run]
    return pool.run(setup, tasks)


def _close_after_run(run: str, client_id: str, client: Any) -> None:
    """The cluster outlives the run, which may be killed without a word. So ask the scheduler whether it is there."""
    try:
        while client.run_on_scheduler(lambda dask_scheduler: client_id in dask_scheduler.clients):
            time.sleep(WATCH_SECONDS)
    finally:
        with _pools_lock:
            pool = _pools.pop(run)
        pool.close()
