"""A study from start to end: plan, fit what is missing, summarize, draw."""

from collections.abc import Iterable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any
from uuid import uuid4

import cloudpickle
from joblib import cpu_count
from rich.console import Console

from harness.run import cluster, options
from harness.run.ending import conclude, report_failures
from harness.run.messages import RunError, Setup
from harness.run.options import Location
from harness.run.plan import Plan, make_plan
from harness.run.progress import Progress, plain_console
from harness.run.schedule import Workers, local_workers
from harness.store import Results
from harness.store.files import check_writable
from harness.store.tables import FAILURES, Series
from harness.store.writer import Store, open_store
from hlik import InputError
from hlik.files import user_path
from methods._catalog import Catalog
from scenarios import Scenario

LONG_STAGE_SECONDS = 300  # before a stage that may take this long, draw what there is
IDLE_PASSES = 3


def run_study(
    scenario: Location | Iterable[Location | Scenario],
    *,
    methods: str | Iterable[str] | None = None,
    replicates: int = 200,
    seed: int | None = None,
    jobs: int | None = None,
    timeout: float | None = None,
    plugins: Location | Iterable[Location] = (),
    scheduler: str | None = None,
    results: Location = "results/local",
    reports: Location | None = None,
    retry: bool = False,
    refit: str | Iterable[str] | None = None,
    figures: bool = True,
    quiet: bool = False,
) -> Results:
    """Run or resume a study, and return its results. The arguments are the options of `hlik-study`.

    Without `methods` the default ones run, among them any that this program has registered. Without `seed`, the
    folder's own is used, or 1 in a new folder.
    """
    console = plain_console(quiet=quiet)
    replicates = options.whole(replicates, "--replicates", 1, options.MOST_REPLICATES)
    jobs = cpu_count() if jobs is None else options.whole(jobs, "--jobs", 1, max(64, 4 * cpu_count()))
    seed, timeout = options.seed(seed), options.timeout(timeout)
    scenarios = options.chosen_scenarios(scenario)
    catalog = options.catalog(plugins)
    for problem in catalog.installed.problems:
        console.print(problem)
    plan = make_plan(scenarios, None if methods is None else options.names(methods, "--methods"), catalog, replicates)
    discard = [] if refit is None else [catalog.find(name).name for name in options.names(refit, "--refit")]
    if absent := [name for name in discard if name not in plan.all_methods]:
        raise InputError(f"--refit names {absent[0]}, which this run does not fit. Add it to --methods.")
    folder = user_path(results)
    report = options.reports_folder(folder, reports) if figures else None
    if report is not None:
        check_writable(report)
    entries = _manifest_entries(plan, catalog)
    pickled = _pickled(plan, catalog)

    with ExitStack() as stack:
        client = None if scheduler is None else stack.enter_context(cluster.connect(scheduler))
        store = stack.enter_context(open_store(folder, seed, console.print))
        store.admit({scenario.name: scenario.definition() for scenario in plan.methods}, entries, discard)
        if retry:
            store.forget(plan.series, replicates, FAILURES)
        missing, wanted = sum(plan.count_missing(store.statuses).values()), len(plan.series) * replicates
        console.print(f"{folder}, seed {store.seed}: {wanted - missing:,} of {wanted:,} fits are stored already.")
        if missing:
            store.log_run([scenario.name for scenario in plan.methods], entries, replicates, jobs)
        plugins_used = {catalog.plugins[name].path: catalog.plugins[name] for name in entries.keys() & catalog.plugins}
        sources = {name: entry["source"] for name, entry in entries.items()}
        setup = Setup(uuid4().hex, store.seed, timeout, sources, tuple(plugins_used.values()), pickled)
        with ExitStack() as fitting:
            if client is None:
                workers = fitting.enter_context(local_workers(setup, jobs))
            else:
                workers = cluster.cluster_workers(client, setup, console.print)
            _fit_all(plan, store, workers, console, report, jobs)
        conclude(folder, report, console)
        report_failures(plan, store, catalog, console)
    return Results(folder)


def _fit_all(plan: Plan, store: Store, workers: Workers, console: Console, report: Path | None, jobs: int) -> None:
    for position, stage in enumerate(plan.stages()):
        if next(stage.tasks(store.statuses), None) is None:
            continue
        missing = stage.count_missing(store.statuses)
        cost = next(iter(stage.all_methods.values())).cost
        if position and report is not None and cost * sum(missing.values()) / jobs > LONG_STAGE_SECONDS:
            console.print("Slower methods are still to come. So far:")
            conclude(store.folder, report, console)
        weights = {scenario.name: 300 + scenario.patients for scenario in stage.methods}
        with Progress(console, ", ".join(stage.all_methods), missing, weights) as progress:
            _fit_stage(stage, store, workers, progress)


def _fit_stage(stage: Plan, store: Store, workers: Workers, progress: Progress) -> None:
    """Go over what is missing until nothing is: a task that met a crash or a slow fit leaves some methods undone."""
    idle_passes = 0
    while next(stage.tasks(store.statuses), None) is not None:
        idle_passes += 1
        if idle_passes > IDLE_PASSES:
            raise RunError("The workers keep failing without finishing any fit.")
        try:
            with closing(workers.outcomes(stage.tasks(store.statuses))) as outcomes:
                for outcome in outcomes:
                    if outcome is not None and (outcome.dataset or outcome.fits):
                        idle_passes = 0
                        if outcome.dataset:
                            store.add(Series(outcome.scenario), outcome.dataset)
                        for method, row in outcome.fits.items():
                            store.add(Series(outcome.scenario, method), row)
                        failed = sum(row["status"] in FAILURES for row in outcome.fits.values())
                        progress.advance(outcome.scenario, len(outcome.fits), failed)
                    store.flush_if_due()
                    progress.show()
        finally:
            store.flush()


def _manifest_entries(plan: Plan, catalog: Catalog) -> dict[str, dict[str, Any]]:
    shown = ("label", "colour", "order", "description")
    return {
        name: {field: getattr(method, field) for field in shown} | {"source": catalog.source(name)}
        for name, method in plan.all_methods.items()
    }


def _pickled(plan: Plan, catalog: Catalog) -> dict[str, bytes]:
    """The methods that a worker cannot find in any file."""
    pickled = {}
    for name in plan.all_methods.keys() - catalog.plugins.keys() - catalog.installed.modules.keys():
        try:
            pickled[name] = cloudpickle.dumps(plan.all_methods[name])
        except Exception as error:
            raise InputError(f"The method {name} cannot be sent to workers ({error}). Put it in a plug-in.") from error
    return pickled
