"""Worker processes as the run sees them: each may crash or hang, and none may outlive the run."""

import os
import select
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from multiprocessing import Pipe
from typing import IO, Any

from harness.plugins.plugin import path_without_plugins
from harness.run import rows
from harness.run.messages import Row, RunError, Setup, Task, TaskResult
from hlik.jit import policy

ONE_THREAD = dict.fromkeys(
    (
        *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"),
        *("NUMBA_NUM_THREADS", "NUMEXPR_NUM_THREADS", "RAYON_NUM_THREADS", "NPROC"),  # the last is XLA's
    ),
    "1",
)
# Interpreted kernels round otherwise, and a study's bytes must not depend on the state of the cache.
REPEATABLE = {policy.SETTING: policy.ALWAYS, "NUMBA_DISABLE_JIT": "0", "PYTHONHASHSEED": "0"}
# The guard leads the worker's process group and waits on a pipe from us. However we end, the pipe closes, and the
# guard kills the group: the worker, even in the middle of compiled code, and whatever the worker started.
GUARD = ["/bin/sh", "-c", """trap '' HUP INT TERM PIPE; read line; rm -rf -- "$1"; kill -s KILL 0""", "guard"]
# When a whole job is killed, workers may die just before the run does. Waiting keeps that from counting as a crash.
GRACE_SECONDS = 0.5


class WorkerDiedError(Exception):
    pass


class WorkerProcess:
    """One worker process."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.ready = False
        self._killed = threading.Lock()
        with ExitStack() as stack:
            scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="hlik-", ignore_cleanup_errors=True))
            self._output = stack.enter_context(tempfile.TemporaryFile("a+b", buffering=0))
            self._timeout_report = stack.enter_context(tempfile.TemporaryFile("a+b", buffering=0))
            self._connection, theirs = Pipe()
            stack.enter_context(self._connection)
            self._poll = select.poll()  # kept, since the connection's own `poll` takes as long as a message
            self._poll.register(self._connection, select.POLLIN)
            quiet: dict[str, Any] = {"stdout": self._output, "stderr": self._output}
            self._guard = subprocess.Popen([*GUARD, scratch], stdin=subprocess.PIPE, process_group=0, **quiet)
            stack.enter_context(self._guard)
            with theirs:
                descriptors = (theirs.fileno(), self._timeout_report.fileno())
                # -P keeps the working folder, which may have its own methods.py, off the module path.
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-m", "harness.run.worker", *map(str, descriptors), scratch],
                    stdin=subprocess.DEVNULL,
                    pass_fds=descriptors,
                    process_group=self._guard.pid,
                    env=os.environ | ONE_THREAD | REPEATABLE | {"PYTHONPATH": _module_path()},
                    **quiet,
                )
            self._resources = stack.pop_all()

    def send(self, message: Setup | Sequence[Task]) -> None:
        self._output.truncate(0)  # what methods print is kept only to explain a crash
        try:
            self._connection.send(message)
        except OSError as error:
            raise WorkerDiedError from error

    def receive(self) -> tuple[str, Any, Any]:
        try:
            # A process that the worker forked can hold the connection open after the worker's death.
            while not self._poll.poll(500):
                if self._process.poll() is not None and not self._connection.poll():
                    raise WorkerDiedError
            return self._connection.recv()
        except (EOFError, OSError) as error:
            raise WorkerDiedError from error

    def cause_of_death(self) -> Row:
        """The status and message for the fit that the worker died in."""
        if stack := _tail(self._timeout_report):
            where = next((line.strip() for line in stack.splitlines() if line.startswith("  File")), "compiled code")
            message = f"Stopped at the time limit of {self.setup.timeout:g} s, in: {where}"
            return {"status": "timeout", "message": rows.storable(message), "seconds": self.setup.timeout}
        time.sleep(GRACE_SECONDS)
        self.kill()
        code = self._process.wait()
        cause = f"exited with code {code}" if code >= 0 else f"was ended by signal {-code} ({signal.strsignal(-code)})"
        hint = " That often means it ran out of memory." if code == -signal.SIGKILL else ""
        output = _tail(self._output).partition("\nExtension modules:")[0][-1500:].strip()
        return {"status": "crashed", "message": rows.storable(f"The worker {cause}.{hint}\n{output}".strip())}

    def kill(self) -> None:
        """Safe from any thread. Only the first call signals: later, the group's number may be someone else's."""
        if self._killed.acquire(blocking=False):
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._guard.pid, signal.SIGKILL)
            self._process.kill()

    def close(self) -> None:
        self.kill()
        self._process.wait()
        self._resources.close()


class _Answers:
    """A worker's answers to some tasks. They come in the order of the tasks and their methods."""

    def __init__(self, tasks: Sequence[Task], on_compiling: Callable[[], None]) -> None:
        self.tasks = tasks
        self.on_compiling = on_compiling
        self.results: list[TaskResult] = []
        self.since = time.perf_counter()  # of the last answer
        self._blank: Row = {}
        self._waiting: list[str] = []  # the methods that the latest data set still lacks

    def collect(self, worker: WorkerProcess) -> None:
        worker.send(self.tasks)
        self.since = time.perf_counter()
        for kind, content, loaded in iter(worker.receive, ("done", None, {})):
            if kind == "compiling":
                self.on_compiling()
                continue
            if kind == "dataset":
                task = self.tasks[len(self.results)]
                dataset, self._blank, model = content
                self.results.append(TaskResult(task.scenario.name, dataset, model=model))
                self._waiting = list(task.methods)
            elif kind == "no dataset":
                self.blame_dataset({"status": "error", "message": content})
            elif kind == "versions":
                self.results[-1].versions = content
            else:
                self.results[-1].fits[self._waiting.pop(0)] = content
            before, self.since = self.since, time.perf_counter()
            self.results[-1].seconds += self.since - before
            self.results[-1].loaded |= loaded

    def blame_fit(self, failure: Row) -> bool:
        """False if no fit was under way."""
        if self._waiting:
            self.results[-1].fits[self._waiting[0]] = self._blank | failure
            self.results[-1].seconds += failure["seconds"]
        return bool(self._waiting)

    def blame_dataset(self, failure: Row) -> None:
        """That of the next task, if there is one."""
        for task in self.tasks[len(self.results) :][:1]:
            message = f"The data set could not be simulated. {failure['message']}"
            row = rows.blank_row(None, task.replicate) | failure | {"message": message}
            dataset = {"replicate": task.replicate} if task.describe else None
            fits = dict.fromkeys(task.methods, row)
            self.results.append(TaskResult(task.scenario.name, dataset, fits, failure.get("seconds", 0.0), failure=row))


class Pool:
    """The workers of one run on one machine. Each thread that calls `run` gets one to itself."""

    def __init__(self, on_compiling: Callable[[], None] = lambda: None) -> None:
        self._on_compiling = on_compiling
        self._changed = threading.Condition()
        self._idle: list[WorkerProcess] = []
        self._busy: set[WorkerProcess] = set()
        self._closed = False

    def run(self, setup: Setup, tasks: Sequence[Task], *, second_try: bool = False) -> list[TaskResult]:
        """Do some tasks. If the worker dies, the fit that it was in gets the blame, and the fits before it are kept."""
        with self._changed:
            if self._closed:
                return []
            while self._idle and self._idle[-1].setup.sources.keys() != setup.sources.keys():
                self._idle.pop().close()  # it has loaded other plug-ins
            worker = self._idle.pop() if self._idle else WorkerProcess(setup)
            self._busy.add(worker)
        answers, alive = _Answers(tasks, self._on_compiling), False
        try:
            if not worker.ready:
                _send_setup(worker)
            answers.collect(worker)
            alive = True
        except WorkerDiedError:
            seconds = time.perf_counter() - answers.since
            death = {} if self._closed else worker.cause_of_death()
            if self._closed:
                return answers.results
            if answers.blame_fit({"seconds": seconds} | death):
                pass
            elif any(result.fits for result in answers.results) and death["status"] != "timeout":
                pass  # it may have died between two tasks, and the rest will be asked for again
            elif not second_try and death["status"] != "timeout":
                return self.run(setup, tasks[:1], second_try=True)
            elif worker.ready:
                answers.blame_dataset(death)
            else:
                raise RunError(f"A worker could not start. {death['message']}") from None
        finally:
            self._give_back(worker, alive=alive)
        return answers.results

    def close(self) -> None:
        """End every worker now. Tasks in flight return what they have."""
        with self._changed:
            self._closed = True
            for worker in self._busy:
                worker.kill()
            while self._idle:
                self._idle.pop().close()
            self._changed.wait_for(lambda: not self._busy, timeout=5)

    def _give_back(self, worker: WorkerProcess, *, alive: bool) -> None:
        with self._changed:
            if alive and not self._closed:
                self._idle.append(worker)
            else:
                worker.close()
            self._busy.remove(worker)
            self._changed.notify_all()


def _send_setup(worker: WorkerProcess) -> None:
    worker.send(worker.setup)
    kind, reason, _ = worker.receive()
    if kind == "refused":
        raise RunError(f"A worker on {os.uname().nodename} could not load the study's code. {reason}")
    worker.ready = True


def _module_path() -> str:
    """The worker must find what we find."""
    return os.pathsep.join(os.path.abspath(entry) for entry in path_without_plugins())


def _tail(file: IO[bytes], length: int = 20_000) -> str:
    size = os.fstat(file.fileno()).st_size
    return os.pread(file.fileno(), length, max(0, size - length)).decode(errors="replace")
