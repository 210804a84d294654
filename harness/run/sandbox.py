"""Worker processes as the run sees them: each may crash or hang, and none may outlive the run."""

import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, suppress
from multiprocessing import Pipe
from typing import IO, Any

from harness.run import rows
from harness.run.messages import Outcome, Row, RunError, Setup, Task

ONE_THREAD = dict.fromkeys(
    (
        *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"),
        *("NUMBA_NUM_THREADS", "NUMEXPR_NUM_THREADS", "RAYON_NUM_THREADS", "NPROC"),  # the last is XLA's
    ),
    "1",
)
# The guard leads the worker's process group and waits on a pipe from us. However we end, the pipe closes, and the
# guard kills the group: the worker, even in the middle of compiled code, and whatever the worker started.
GUARD = ["/bin/sh", "-c", """trap '' HUP INT TERM PIPE; read line; rmdir "$1"; kill -s KILL 0""", "guard"]
# When a whole job is killed, workers may die just before the run does. Waiting keeps that from counting as a crash.
GRACE_SECONDS = 0.5


class WorkerDiedError(Exception):
    pass


class Sandbox:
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
                    env=os.environ | ONE_THREAD | {"PYTHONPATH": _module_path(), "PYTHONHASHSEED": "0"},
                    **quiet,
                )
            self._resources = stack.pop_all()

    def send(self, message: Setup | Task) -> None:
        self._output.truncate(0)  # what methods print is kept only to explain a crash
        try:
            self._connection.send(message)
        except OSError as error:
            raise WorkerDiedError from error

    def receive(self) -> tuple[str, Any]:
        try:
            # A process that the worker forked can hold the connection open after the worker's death.
            while not self._connection.poll(0.5):
                if self._process.poll() is not None and not self._connection.poll():
                    raise WorkerDiedError
            return self._connection.recv()
        except (EOFError, OSError) as error:
            raise WorkerDiedError from error

    def post_mortem(self) -> Row:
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


class Pool:
    """The workers of one run on one machine. Each thread that calls `run` gets one to itself."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self._changed = threading.Condition()
        self._idle: list[Sandbox] = []
        self._busy: set[Sandbox] = set()
        self._closed = False

    def run(self, task: Task, *, second_try: bool = False) -> Outcome:
        """Do a task. If the worker dies, the fit that it was in gets the blame, and the fits before it are kept."""
        outcome = Outcome(task.scenario.name)
        with self._changed:
            if self._closed:
                return outcome
            sandbox = self._idle.pop() if self._idle else Sandbox(self.setup)
            self._busy.add(sandbox)
        blank, fitting, began, alive = None, None, 0.0, False
        try:
            if not sandbox.ready:
                _introduce(sandbox)
            sandbox.send(task)
            for kind, content in iter(sandbox.receive, ("done", None)):
                if kind == "dataset":
                    outcome.dataset, blank = content
                elif kind == "no dataset":
                    outcome = _without_dataset(task, {"status": "error", "message": content})
                elif kind == "fitting":
                    fitting, began = content, time.perf_counter()
                elif fitting is not None:
                    outcome.fits[fitting], fitting = content, None
            alive = True
        except WorkerDiedError:
            seconds = time.perf_counter() - began
            death = {} if self._closed else sandbox.post_mortem()
            if self._closed:
                return outcome
            if blank is not None and fitting is not None:
                outcome.fits[fitting] = blank | {"seconds": seconds} | death
            elif outcome.fits:
                pass  # it died between two fits, and the rest will be asked for again
            elif not second_try:
                return self.run(task, second_try=True)
            elif sandbox.ready:
                return _without_dataset(task, death)
            else:
                raise RunError(f"A worker could not start. {death['message']}") from None
        finally:
            self._give_back(sandbox, alive=alive)
        return outcome

    def close(self) -> None:
        """End every worker now. Tasks in flight return what they have."""
        with self._changed:
            self._closed = True
            for sandbox in self._busy:
                sandbox.kill()
            while self._idle:
                self._idle.pop().close()
            self._changed.wait_for(lambda: not self._busy, timeout=5)

    def _give_back(self, sandbox: Sandbox, *, alive: bool) -> None:
        with self._changed:
            if alive and not self._closed:
                self._idle.append(sandbox)
            else:
                sandbox.close()
            self._busy.remove(sandbox)
            self._changed.notify_all()


def _introduce(sandbox: Sandbox) -> None:
    sandbox.send(sandbox.setup)
    kind, reason = sandbox.receive()
    if kind == "refused":
        raise RunError(f"A worker on {os.uname().nodename} could not load the methods. {reason}")
    sandbox.ready = True


def _without_dataset(task: Task, failure: Row) -> Outcome:
    message = f"The data set could not be simulated. {failure['message']}"
    row = rows.blank_row(None, task.replicate) | failure | {"message": message}
    dataset = {"replicate": task.replicate} if task.describe else None
    return Outcome(task.scenario.name, dataset, dict.fromkeys(task.methods, row))


def _module_path() -> str:
    """The worker must find what we find."""
    return os.pathsep.join(os.path.abspath(entry) for entry in sys.path)


def _tail(file: IO[bytes], length: int = 20_000) -> str:
    size = os.fstat(file.fileno()).st_size
    return os.pread(file.fileno(), length, max(0, size - length)).decode(errors="replace")
