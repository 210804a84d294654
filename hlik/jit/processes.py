"""Worker processes that run compiled code, and end with the process that started them."""

import os
import signal
from contextlib import suppress
from threading import Thread
from time import sleep
from typing import Any

from hlik.jit import policy

WATCH_SECONDS = 0.25  # between a worker's looks at its parent


def worker_processes(jobs: int) -> Any:
    """A `joblib.Parallel` that yields the results in order. It stops the workers when that generator is closed."""
    from joblib import Parallel

    return Parallel(jobs, return_as="generator", initializer=_begin, initargs=(os.getpid(),))


def _begin(parent: int) -> None:
    """The worker ends however its parent does. A kernel lets the watching thread run."""
    import psutil

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                sleep(WATCH_SECONDS)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # a terminal sends it to all, and the parent decides what follows
    Thread(target=watch, daemon=True).start()
    policy.on_compiling = lambda: None  # the parent has said so
    if policy.setting() == policy.AUTO:
        os.environ[policy.SETTING] = policy.ALWAYS
