"""Fits what a plan lacks, and stores the results as they arrive."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from uuid import uuid4

import cloudpickle
from rich.console import Console

from harness.plugins.catalog import Catalog, Entry
from harness.run.messages import Row, RunError, Setup, Task, TaskResult
from harness.run.plan import Plan, generator_of, make_task
from harness.run.progress import Progress
from harness.run.rows import FIRST_FITS
from harness.run.schedule import Workers
from harness.store.tables import FAILURES, PARTIAL, Series
from harness.store.writer import Store
from hlik import InputError
from scenarios import Scenario
from scenarios.selection import AnyScenario

IDLE_PASSES = 3
FIXED_COST_ROWS = 1500  # a fit takes about as long as this many more rows would


class Setups:
    """What workers need for each part of a plan. Making it checks that the plan can be sent to them."""

    def __init__(self, plan: Plan, catalog: Catalog, timeout: float | None) -> None:
        self.catalog = catalog
        self.timeout = timeout
        self.run = uuid4().hex
        self.sources = {entry: catalog.source(entry) for entry in plan.entries}
        self.pickled = {entry: _pickled(entry, catalog) for entry in plan.entries if not catalog.is_in_file(entry)}
        for stage in plan.stages(catalog):
            catalog.check_side_by_side(catalog.plugins_needed(stage.entries))

    def definition(self, scenario: AnyScenario) -> Row:
        """As the manifest has it."""
        definition = scenario.definition()
        for entry in generator_of(scenario):
            definition["source"] = self.sources[entry]
        return definition

    def make(self, entries: Iterable[Entry], seed: int) -> Setup:
        """With the plug-ins that these entries need, and all else that they allow, so that stages share workers."""
        plugins = self.catalog.plugins_needed(entries)
        paths = {plugin.path for plugin in plugins}
        served = [e for e in self.sources if all(plugin.path in paths for plugin in self.catalog.plugins_needed([e]))]
        pickled = {entry: self.pickled[entry] for entry in served if entry in self.pickled}
        return Setup(self.run, seed, self.timeout, plugins, {entry: self.sources[entry] for entry in served}, pickled)


class Execution:
    def __init__(self, store: Store, workers: Workers, setups: Setups, console: Console, jobs: int) -> None:
        self.store = store
        self.workers = workers
        self.setups = setups
        self.console = console
        self.jobs = jobs
        self._failures: dict[str, dict[int, Row]] = {}  # met by `find_models`, by scenario and replicate
        self._unrepeatable = False
        self._is_logged = False

    def log(self, plan: Plan) -> None:
        """Record the run in the manifest, once it has something to compute."""
        if not self._is_logged:
            self._is_logged = True
            names = [scenario.name for scenario in plan.methods]
            self.store.log_run(names, plan.all_methods, plan.replicates, self.jobs)

    def find_models(self, scenarios: Sequence[AnyScenario], replicates: int, *, retry: bool) -> None:
        """Draw a first data set of each scenario, since only that tells which methods apply to it."""
        store = self.store
        for entry in dict.fromkeys(entry for scenario in scenarios for entry in generator_of(scenario)):
            own = [scenario for scenario in scenarios if entry in generator_of(scenario)]
            for replicate in range(1, min(replicates, FIRST_FITS) + 1):
                tasks = [
                    make_task(scenario, replicate, (), describe=False)
                    for scenario in own
                    if scenario.name not in store.models
                    and (retry or store.statuses.get(Series(scenario.name), {}).get(replicate) != PARTIAL)
                ]
                for result in self._results(self.setups.make([entry], store.seed), tasks) if tasks else ():
                    if result is not None and result.failure:
                        self._failures.setdefault(result.scenario, {})[replicate] = result.failure

    def store_known_failures(self, plan: Plan) -> None:
        """So that a data set on which the generator hangs is waited for only once."""
        for series in plan.series:
            for replicate, row in self._failures.get(series.scenario, {}).items():
                if replicate not in self.store.statuses[Series(series.scenario)]:
                    self.store.add(Series(series.scenario), {"replicate": replicate})
                if replicate not in self.store.statuses[series]:
                    self.store.add(series, row)
        self.store.flush()

    def fit(self, stage: Plan, *, quietly: bool = False) -> None:
        """Go over what is missing until nothing is: a crash or a slow fit leaves some of a task undone."""
        store, idle_passes = self.store, 0
        setup = self.setups.make(stage.entries, store.seed)
        weights = {scenario.name: FIXED_COST_ROWS + self._rows(scenario) for scenario in stage.methods}
        title = None if quietly else ", ".join(stage.all_methods)
        with Progress(self.console, title, stage.count_missing(store.statuses), weights) as progress:
            while next(stage.tasks(store.statuses), None) is not None:
                idle_passes += 1
                if idle_passes > IDLE_PASSES:
                    raise RunError("The workers keep failing without finishing any fit.")
                try:
                    for result in self._results(setup, stage.tasks(store.statuses)):
                        if result is not None and (result.dataset or result.fits):
                            idle_passes = 0
                            self._store(result, progress)
                        store.flush_if_due()
                        progress.show()
                finally:
                    store.flush()

    def _results(self, setup: Setup, tasks: Iterable[Task]) -> Iterator[TaskResult | None]:
        with closing(self.workers.results(setup, tasks)) as results:
            for result in results:
                if result is not None:
                    for entry, loaded in result.loaded.items():
                        self.store.note_loaded(*entry, loaded)
                    if result.versions:
                        self.store.note_versions(result.versions)
                    if result.model:
                        self._note_model(result.scenario, result.model)
                yield result

    def _store(self, result: TaskResult, progress: Progress) -> None:
        if result.dataset:
            self.store.add(Series(result.scenario), result.dataset)
        for method, row in result.fits.items():
            self.store.add(Series(result.scenario, method), row)
        failed = sum(row["status"] in FAILURES for row in result.fits.values())
        progress.advance(result.scenario, len(result.fits), failed)

    def _note_model(self, scenario: str, model: Row) -> None:
        known = self.store.models.get(scenario)
        if known is None or model["replicate"] < known["replicate"]:
            self.store.note_model(scenario, model)
        elif model["replicate"] == known["replicate"] and not self._unrepeatable:
            self._unrepeatable = not math.isclose(model["checksum"], known["checksum"])
            if self._unrepeatable:
                self.console.print(
                    f"Warning: replicate {model['replicate']} of {scenario} is not the data set that it was before, so "
                    "methods may be compared on different data. A generator must draw everything from its `rng`."
                )

    def _rows(self, scenario: AnyScenario) -> float:
        if isinstance(scenario, Scenario):
            return scenario.expected_rows
        return self.store.models.get(scenario.name, {}).get("rows", 0)


def _pickled(entry: Entry, catalog: Catalog) -> bytes:
    try:
        return cloudpickle.dumps(catalog.get(entry))
    except Exception as error:
        problem = f"The {entry.kind} {entry.name} cannot be sent to workers ({error})"
        raise InputError(f"{problem}. Put it in a plug-in.") from error
