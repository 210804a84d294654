"""The worker process: `python -m harness.run.worker CONNECTION TIMEOUT_REPORT SCRATCH`.

It answers the setup with "ready" or "refused", and each task with "dataset", then "fitting" and "fit" for each
method, then "done". So when it dies, the other side knows which fit to blame.
"""

import faulthandler
import os
import pickle
import sys
from multiprocessing.connection import Connection
from pathlib import Path

from harness.run import rows
from harness.run.clock import Clock
from harness.run.fitting import Replicate, explain
from harness.run.messages import Setup, Task
from hlik import InputError
from methods._catalog import Catalog
from methods._registry import Method

# A task ends early once it holds this much finished work, so that a slow fit never keeps others from the disk.
HELD_SECONDS = 1.0


def serve(connection: Connection, timeout_report: int, scratch: Path) -> None:
    setup: Setup = connection.recv()
    try:
        methods = _load_methods(setup, scratch)
    except Exception as error:
        connection.send(("refused", str(error) if isinstance(error, InputError) else explain(error)))
        return
    clock = Clock(setup.timeout, timeout_report)
    clock.exempt_compilation()
    connection.send(("ready", None))
    while True:
        _work(connection.recv(), setup.seed, methods, clock, connection)
        connection.send(("done", None))


def _load_methods(setup: Setup, scratch: Path) -> dict[str, Method]:
    catalog = Catalog(setup.plugins, scratch)
    methods = {name: pickle.loads(pickled) for name, pickled in setup.pickled.items()}
    for name in setup.sources.keys() - methods.keys():
        methods[name] = catalog.find(name)
        if catalog.source(name) != setup.sources[name]:
            raise InputError(f"Its source of {name} is not the one that this run began with.")
    return methods


def _work(task: Task, seed: int, methods: dict[str, Method], clock: Clock, connection: Connection) -> None:
    try:
        replicate = Replicate(task.scenario, task.replicate, seed, clock)
    except Exception as error:
        connection.send(("no dataset", explain(error)))
        return
    described = rows.dataset_row(replicate.dataset, task.replicate) if task.describe else None
    connection.send(("dataset", (described, replicate.blank)))
    held, stage = 0.0, None
    for name in task.methods:
        method = methods[name]
        if held > HELD_SECONDS and (stage is None or method.shared is not stage):
            return
        connection.send(("fitting", name))
        row = replicate.row(method)
        connection.send(("fit", row))
        held, stage = held + row["seconds"], method.shared


if __name__ == "__main__":
    faulthandler.enable()
    descriptors = [int(argument) for argument in sys.argv[1:3]]
    for descriptor in descriptors:
        os.set_inheritable(descriptor, False)
    serve(Connection(descriptors[0]), descriptors[1], Path(sys.argv[3]))
