"""The worker process: `python -m harness.run.worker CONNECTION TIMEOUT_REPORT SCRATCH`.

It answers the setup with "ready" or "refused". It answers a list of tasks with "dataset" or "no dataset" for each, and
"fit" for each of its methods, and ends with "done". So when it dies, the other side knows which fit to blame.
A fit that has loaded R or another of its packages is preceded by "versions", and a wait for hlik's compiler by
"compiling".
"""

import faulthandler
import os
import pickle
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path

from harness.plugins.catalog import Catalog, Entry
from harness.plugins.loaded import Found, Loaded, Watcher, to_store
from harness.run import rows
from harness.run.clock import Clock
from harness.run.fitting import Replicate, explain
from harness.run.messages import Generated, Setup, Task
from hlik import InputError
from hlik.jit import policy
from hlik.reuse import Designs
from methods._engine import Compilation
from methods._registry import Method
from methods._rsession import SCRATCH, VERSIONS
from scenarios.generators import GeneratedScenario
from scenarios.selection import AnyScenario

HELD_SECONDS = 1.0  # of finished fits, at most, that a slow one can keep from the disk


class Worker:
    def __init__(self, connection: Connection, setup: Setup, clock: Clock, scratch: Path) -> None:
        self.connection = connection
        self.seed = setup.seed
        self.clock = clock
        self.watcher = Watcher()
        self.catalog = catalog = Catalog(setup.plugins, scratch, self.watcher)
        # Python loads a module once, so a method may rest on any that this process has loaded. A generator is spared
        # those of the methods, or an edit to one of them would discard the data.
        self.modules: dict[str, Found] = {"method": {}, "generator": {}}
        for entry in sorted(setup.sources):
            self._load(entry, setup)
        self.versions: dict[str, str] = {}  # of R and its packages, as last reported
        self.designs: dict[str, Designs] = defaultdict(Designs)  # by method
        self.unreported: dict[Entry, Loaded] = {}
        self.reported: dict[Entry, Found] = {entry: {} for entry in setup.sources if catalog.is_watched(entry)}

    def work(self, tasks: Sequence[Task]) -> None:
        """It stops early once it holds much finished work, but never between methods that share a first stage."""
        held = 0.0
        for task in tasks:
            if held > HELD_SECONDS:
                return
            replicate, stage = self._simulate(task), None
            if replicate is None:
                continue
            methods = list(map(self.catalog.find, task.methods))
            for method in methods:  # all before the first fit, so that the workers can divide the work
                if isinstance(method.warm_up, Compilation):
                    method.warm_up(replicate.dataset.model)
            for method in methods:
                if held > HELD_SECONDS and (stage is None or method.shared is not stage):
                    return
                # A generator may keep its design, as in a power analysis. No method gains from another's work.
                reusing = self.designs[method.name].reused() if isinstance(task.scenario, Generated) else nullcontext()
                with self._watching(Entry("method", method.name)), reusing:
                    row = replicate.row(method)
                if self.versions != VERSIONS:
                    self.versions = dict(VERSIONS)
                    self._send("versions", self.versions)
                self._send("fit", row)
                held, stage = held + row["seconds"], method.shared

    def _simulate(self, task: Task) -> Replicate | None:
        sent = task.scenario
        if isinstance(sent, Generated):
            generator = self.catalog.generators[sent.generator]
            scenario: AnyScenario = GeneratedScenario(sent.name, generator, sent.settings, sent.is_former)
        else:
            generator, scenario = None, sent
        try:
            with self._watching(Entry("generator", generator.name) if generator else None):
                replicate = Replicate(scenario, task.replicate, self.seed, self.clock)
            described = rows.dataset_row(replicate.dataset, task.replicate) if task.describe else None
            model = rows.model_row(replicate.dataset, task.replicate) if generator else None
        except BaseException as error:
            self._send("no dataset", explain(error))
            return None
        self._send("dataset", (described, replicate.blank, model))
        return replicate

    def _send(self, kind: str, content: object) -> None:
        self.connection.send((kind, content, self.unreported))
        self.unreported = {}

    def _load(self, entry: Entry, setup: Setup) -> None:
        catalog, found = self.catalog, Found()
        if entry in setup.pickled:
            with self.watcher.watching(found):
                sent = pickle.loads(setup.pickled[entry])
            if isinstance(sent, Method):
                catalog.methods[entry.name] = sent
            else:
                catalog.generators[entry.name] = sent
        elif catalog.source(entry) != setup.sources[entry]:
            raise InputError(f"Its source of {entry.name} is not the one that this run began with.")
        elif entry in catalog.plugins:
            found = catalog.loaded[catalog.plugins[entry].path]
        for kind in {entry.kind, "method"}:
            self.modules[kind] |= found

    @contextmanager
    def _watching(self, entry: Entry | None) -> Iterator[None]:
        """Note, for the run, the user's code that this block rests on."""
        if entry is None or not self.reported:
            yield
            return
        found = Found()
        with self.watcher.watching(found):
            yield
        for kind in {entry.kind, "method"}:
            self.modules[kind] |= {key: file for key, file in found.items() if isinstance(key, str)}
        if (reported := self.reported.get(entry)) is not None:
            new = dict((self.modules[entry.kind] | found).items() - reported.items())
            reported |= new
            if new and (loaded := to_store(new, self.catalog.folder(entry), self.catalog.fingerprinted(entry))):
                self.unreported[entry] = loaded


def serve(connection: Connection, timeout_report: int, scratch: Path) -> None:
    setup: Setup = connection.recv()
    clock = Clock(setup.timeout, timeout_report)
    try:
        worker = Worker(connection, setup, clock, scratch)
    except Exception as error:
        connection.send(("refused", str(error) if isinstance(error, InputError) else explain(error), {}))
        return
    clock.exempt_compilation()
    policy.on_compiling = partial(connection.send, ("compiling", None, {}))
    connection.send(("ready", None, {}))
    while True:
        worker.work(connection.recv())
        connection.send(("done", None, {}))


if __name__ == "__main__":
    faulthandler.enable()
    descriptors = [int(argument) for argument in sys.argv[1:3]]
    for descriptor in descriptors:
        os.set_inheritable(descriptor, False)
    os.environ[SCRATCH] = sys.argv[3]
    serve(Connection(descriptors[0]), descriptors[1], Path(sys.argv[3]))
