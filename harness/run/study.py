"""A study from start to end: plan, fit what is missing, summarize, draw."""

from collections.abc import Iterable
from contextlib import ExitStack
from functools import partial
from typing import Any

from joblib import cpu_count

from harness.plugins.catalog import Catalog, Entry
from harness.plugins.loaded import edited
from harness.run import cluster, options, solving
from harness.run.against import newcomers, open_rivals
from harness.run.execution import Execution, Setups
from harness.run.options import Location, Names
from harness.run.output import Report, conclude, draw_so_far, report_failures
from harness.run.plan import Plan, as_stored, generator_of, make_plan
from harness.run.progress import plain_console
from harness.run.schedule import local_workers
from harness.solve.announcement import announce
from harness.store import Results, manifest, rivals
from harness.store.files import check_writable
from harness.store.tables import FAILURES
from harness.store.writer import Store, open_store
from harness.summary.hypothesis import set_hypothesis
from harness.summary.parameters import check_hypothesis
from harness.summary.text import split_names
from hlik import InputError
from hlik.files import user_path
from scenarios.design import grid_levels
from scenarios.selection import AnyScenario

LONG_STAGE_SECONDS = 300  # before a stage that may take this long, draw what there is


def run_study(
    scenario: options.Wanted,
    *,
    methods: Names | None = None,
    replicates: int = options.DEFAULT_REPLICATES,
    seed: int | None = None,
    jobs: int | None = None,
    timeout: float | None = None,
    plugins: Location | Iterable[Location] = (),
    against: Location | None = None,
    scheduler: str | None = None,
    results: Location = options.DEFAULT_RESULTS,
    reports: Location | None = None,
    retry: bool = False,
    refit: Names | None = None,
    keep_going: bool = False,
    figures: bool = True,
    title: str | None = None,
    reference: str | None = None,
    show: Names | None = None,
    parameters: Names | None = None,
    alpha: float | None = None,
    null: float | None = None,
    alternative: str | None = None,
    solve: str | None = None,
    power: float | None = None,
    quiet: bool = False,
) -> Results:
    """Run or resume a study, and return its results. The arguments are the options of `hlik-study`.

    Methods, generators and measures that this program has registered need no plug-in. With None for `scenario`, all
    generators run. Without `methods` the default ones run. Without `seed`, the folder's own is used, or 1 in a new one.
    Unless `alpha`, `null` or `alternative` says otherwise, tests are two-sided, of zero, at the 5% level.
    """
    console = plain_console(quiet=quiet)
    replicates = options.whole(replicates, "--replicates", 1, options.MOST_REPLICATES)
    jobs = cpu_count() if jobs is None else options.whole(jobs, "--jobs", 1, max(64, 4 * cpu_count()))
    seed, timeout = options.seed(seed), options.timeout(timeout)
    parameters = split_names(parameters if isinstance(parameters, str | None) else list(parameters))
    hypothesis = options.hypothesis(alpha, null, alternative, parameters)
    goal = solving.goal(solve, power, parameters, hypothesis)
    catalog = options.catalog(plugins)
    scenarios = options.chosen_scenarios(scenario, catalog)
    for problem in catalog.installed.problems:
        console.print(problem)
    names = None if methods is None else options.names(methods, "--methods")
    plan_for = partial(make_plan, names=names, catalog=catalog, replicates=replicates, stop_early=not keep_going)
    plan = plan_for(scenarios, models={})
    if goal is not None:
        goal.question(plan, [])
    folder = user_path(results)
    report = Report(options.reports_folder(folder, reports), reference, show, parameters)
    other = None
    if against is not None:
        if goal is not None:
            raise InputError("--solve cannot be used with --against: a search needs data sets of its own.")
        other = open_rivals(user_path(against), [folder, *[report.folder] * figures])
        seed = other.manifest["seed"] if seed is None else seed
        scenarios = [as_stored(found, other.manifest, catalog) for found in scenarios]
        plan_for = partial(plan_for, only=newcomers(other, plan, catalog, console.print, named=names is not None))
        plan = plan_for(scenarios, models={})
    discard = [] if refit is None else _to_refit(options.names(refit, "--refit"), plan, catalog)
    if figures:
        check_writable(report.folder)
        report.check_methods(folder, plan, other)
    elif (reference, show) != (None, None) or (parameters and goal is None and hypothesis.is_of_zero):
        raise InputError("--reference, --show and --parameters are for the report, which --no-figures leaves out.")
    setups = Setups(plan, catalog, timeout)
    comparison = None
    if other is not None:
        definitions = {found.name: setups.definition(found) for found in plan.methods}
        rivals.check_scenarios(other, seed, definitions)
        comparison = rivals.request(folder, other.folder, plan.all_methods, definitions, replicates)

    with ExitStack() as stack:
        client = None if scheduler is None else stack.enter_context(cluster.connect(scheduler))
        store = stack.enter_context(open_store(folder, seed, console.print))
        resumed = partial(_resumed, store=store, catalog=catalog, discard=discard)
        scenarios = list(map(resumed, scenarios))
        plan = plan_for(scenarios, models={})
        _admit(store, plan, setups, discard, title)
        manifest.record(folder, store.manifest, rivals.KEY, comparison)
        set_hypothesis(folder, store.manifest, hypothesis, console.print)
        with ExitStack() as fitting:
            if client is None:
                workers = fitting.enter_context(local_workers(jobs, console))
            else:
                workers = cluster.cluster_workers(client, console.print)
            execution = Execution(store, workers, setups, console, jobs)
            if not all(method.fits_any_model for method in plan.all_methods.values()):
                execution.find_models(scenarios, replicates, retry=retry)
                plan = plan_for(scenarios, models=store.models)
                store.drop_unused(keep=plan.all_methods)
            for sentence in plan.left_out:
                console.print(sentence)
            if retry:
                store.forget(plan.series, replicates, FAILURES)
                if goal is not None:  # a search asks for any replicates, at any value
                    tried = [series for series in store.statuses if series.method in plan.all_methods]
                    store.forget(tried, options.MOST_REPLICATES, FAILURES)
            stored = sum(plan.count_stored(series, store.statuses) for series in plan.series)
            wanted = len(plan.series) * replicates
            console.print(f"{folder}, seed {store.seed}: {stored:,} of {wanted:,} fits are stored already.")
            if any(plan.count_missing(store.statuses).values()):
                execution.log(plan)
            execution.store_known_failures(plan)
            stages = [stage for stage in plan.stages(catalog) if next(stage.tasks(store.statuses), None)]
            for position, stage in enumerate(stages):
                if figures and position and _seconds(stage, store, jobs) > LONG_STAGE_SECONDS:
                    draw_so_far(folder, report.folder, catalog.measures, console)
                execution.fit(stage)
            check_hypothesis(hypothesis, Results(folder, store.manifest))
            whole = plan if goal is None else solving.solve(goal, plan, execution, resumed)
        try:
            announce(folder, console, is_asked=goal is not None)
            conclude(folder, report if figures else None, catalog.measures, console, plan)
        finally:
            report_failures(whole, store, catalog, console)
    return Results(folder)


def _to_refit(names: list[str], plan: Plan, catalog: Catalog) -> list[Entry]:
    entries = []
    for name in names:
        if name in catalog.generators:
            entries.append(Entry("generator", name))
        else:
            entries += [Entry("method", method.name) for method in catalog.select(name)]
    for kind, name in entries:
        if (kind, name) not in plan.entries:
            option = "--methods" if kind == "method" else "--scenario"
            raise InputError(f"--refit names {name}, which this run does not use. Add it to {option}.")
    return entries


def _resumed(scenario: AnyScenario, store: Store, catalog: Catalog, discard: list[Entry]) -> AnyScenario:
    entries = generator_of(scenario)
    stored = as_stored(scenario, store.manifest, catalog)
    if stored == scenario or entries[0] in discard:
        return scenario
    store.say(
        f"Warning: {scenario.name} goes on with the groups that version 0.2 chose, which may not keep the pilot's "
        f"design. A new study would choose others. Add --refit {entries[0].name} to discard its fits and use those."
    )
    return stored


def _admit(store: Store, plan: Plan, setups: Setups, discard: list[Entry], title: str | None) -> None:
    """Enter the plan's scenarios, methods and generators in the store, which refuses what has changed."""
    catalog, sources = setups.catalog, setups.sources
    definitions = {scenario.name: setups.definition(scenario) for scenario in plan.methods}
    entries: dict[str, dict[str, dict[str, Any]]] = {"method": {}, "generator": {}}
    for entry in plan.entries:
        found = catalog.get(entry)
        described: dict[str, Any] = {"description": found.description, "source": sources[entry]}
        if catalog.is_watched(entry):
            described["edited"] = edited(store.loaded(*entry), catalog.folder(entry))
        if entry.kind == "generator":
            described["levels"] = grid_levels(catalog.generators[entry.name].grid.values())
        entries[entry.kind][entry.name] = described
    for name, method in plan.all_methods.items():
        shown = {field: getattr(method, field) for field in ("label", "colour", "order")}
        in_grid = {field: getattr(method, field) for field in ("base", "settings", "position") if method.settings}
        former = {"first_format_source": catalog.first_format_source(name)}
        if method.recipe is not None and method.recipe.interval != "wald":
            shown["interval"] = method.recipe.interval
        entries["method"][name] = shown | entries["method"][name] | in_grid | former
    store.admit(definitions, entries["method"], [name for _, name in discard], entries["generator"], title)


def _seconds(stage: Plan, store: Store, jobs: int) -> float:
    return next(iter(stage.all_methods.values())).cost * sum(stage.count_missing(store.statuses).values()) / jobs
