"""What each action of the command line does."""

import sys
from argparse import Namespace
from functools import partial
from pathlib import Path

import pandas as pd
from rich.table import Table

import scenarios
from harness.plugins.catalog import Catalog
from harness.run import options, replay, study
from harness.run.fitting import Replicate
from harness.run.output import Report, conclude
from harness.run.plan import GENERATORS_DEFAULT
from harness.run.progress import plain_console
from harness.solve import answers
from harness.solve.announcement import announce
from harness.store import Results, manifest, tables, write_atomically
from harness.store.csv_files import to_csv
from harness.store.files import CASE_STUDY, check_writable, locked
from harness.store.merge import merge
from harness.store.publish import publish
from harness.summary import FILES, summarize
from harness.summary.hypothesis import Hypothesis, set_hypothesis
from harness.summary.parameters import check_hypothesis
from harness.summary.text import split_names
from harness.unused_options import check_against_folder, check_unused
from hlik import InputError
from hlik.files import user_path
from hlik.result.text import printable
from methods._registry import Method

ACTIONS = ("list", "figures", "replay", "export", "export_estimates", "publish", "merge")
RUN_OPTIONS = (
    *("methods", "replicates", "seed", "jobs", "timeout", "scheduler", "reports", "retry", "refit", "keep_going"),
    *("title", "reference", "show", "parameters", "alpha", "null", "alternative", "solve", "power", "against"),
)


def dispatch(arguments: Namespace) -> bool:
    """Do what was asked. False only if the user's code failed in the foreground."""
    action = next((name for name in ACTIONS if getattr(arguments, name)), None)
    if action is None:
        is_case_study = arguments.case_study is not None or arguments.case_study_extras
        action = "case_study" if is_case_study and arguments.scenario is None else "run"
    notes = check_unused(arguments, action)
    folder, succeeded = arguments.results or Path(options.DEFAULT_RESULTS), True
    if action in ("replay", "export"):
        succeeded = _one_replicate(arguments, folder)
    elif action == "list":
        _list(arguments)
    elif action == "figures":
        _figures(arguments, folder)
    elif action == "export_estimates":
        _export_estimates(arguments, folder)
    elif action == "publish":
        _publish(arguments, folder)
    elif action == "merge":
        _merge(arguments, folder)
    else:
        _run(arguments, folder)
    for note in notes:
        print(note, file=sys.stderr)
    return succeeded


def _run(arguments: Namespace, folder: Path) -> None:
    settings = {name: value for name in RUN_OPTIONS if (value := getattr(arguments, name)) is not None}
    run = partial(study.run_study, arguments.scenario, plugins=arguments.plugin, results=folder)
    if arguments.case_study is None and not arguments.case_study_extras:
        if arguments.scenario is None and not arguments.plugin:
            raise InputError("Nothing to do. Try --scenario nested --replicates 5, or see --list and --help.")
        run(figures=not arguments.no_figures, **settings)
        return
    from harness import case_study

    sizes = None if arguments.case_study is None else case_study.parse_sizes(arguments.case_study)
    seed, report = options.seed(arguments.seed), _report(arguments, folder)
    manifest.refuse_published(folder)
    check_writable(folder)
    if not arguments.no_figures:
        check_writable(report.folder)
    if arguments.scenario is not None:
        run(figures=False, **{name: settings[name] for name in settings.keys() - {"reference", "show", "parameters"}})
    if sizes is not None:
        case_study.run(folder, sizes, seed, retry=arguments.retry)
    if arguments.case_study_extras:
        case_study.run_extras(folder, seed, retry=arguments.retry)
    if not arguments.no_figures:
        report.draw(folder, plain_console(), reuse=True)


def _report(arguments: Namespace, folder: Path) -> Report:
    show = arguments.methods if arguments.figures and arguments.show is None else arguments.show
    place = options.reports_folder(folder, arguments.reports)
    return Report(place, arguments.reference, show, arguments.parameters, arguments.title)


def _figures(arguments: Namespace, folder: Path) -> None:
    """Draw from the stored tables. They are brought up to date first if there are fits that they may not cover."""
    report, catalog = _report(arguments, folder), options.catalog(arguments.plugin)
    check_writable(report.folder)
    if (folder / manifest.FILE).exists() or not (folder / CASE_STUDY).is_dir():
        check_against_folder(arguments, "figures", Results(folder), catalog)
        if catalog.measures:
            manifest.refuse_published(folder)
        is_new_test = _set_test(arguments, folder)
        if is_new_test or catalog.measures or tables.blocks_in(folder) or not (folder / "summary.csv").exists():
            summarize(folder, measures=catalog.measures)
            announce(folder, plain_console())
    report.draw(folder, plain_console(), reuse=False, measures=catalog.measures)


def _hypothesis(arguments: Namespace) -> Hypothesis | None:
    """None if no option speaks of the test."""
    given = arguments.alpha, arguments.null, arguments.alternative
    return None if given == (None, None, None) else options.hypothesis(*given, split_names(arguments.parameters))


def _set_test(arguments: Namespace, folder: Path) -> bool:
    """Give the folder the test that the options ask for. True if that changes it."""
    hypothesis = _hypothesis(arguments)
    if hypothesis is None or hypothesis == Hypothesis.of(manifest.load(folder)):
        return False
    manifest.refuse_published(folder)
    with locked(folder):
        results = Results(folder)
        check_hypothesis(hypothesis, results)
        set_hypothesis(folder, results.manifest, hypothesis, plain_console().print)
    return True


def _export_estimates(arguments: Namespace, folder: Path) -> None:
    results, catalog = Results(folder), options.catalog(arguments.plugin)
    check_against_folder(arguments, "export_estimates", results, catalog)
    table = results.estimates()
    if arguments.scenario is not None:
        table = table[table.scenario.isin(options.stored_scenarios(arguments.scenario, results, catalog))]
    if arguments.methods is not None:
        bases = manifest.bases(results.manifest)
        table = table[table.method.isin(options.stored_methods(arguments.methods, bases, "--methods"))]
    if arguments.replicates is not None:
        table = table[
            table.replicate <= options.whole(arguments.replicates, "--replicates", 1, options.MOST_REPLICATES)
        ]
    _write_csv(table, arguments.export_estimates)


def _publish(arguments: Namespace, folder: Path) -> None:
    target, catalog = arguments.publish, options.catalog(arguments.plugin)
    check_against_folder(arguments, "publish", Results(folder), catalog)
    manifest.refuse_published(folder)
    with locked(folder):
        summarize(folder, measures=catalog.measures)
        announce(folder, plain_console())
        publish(Results(folder), target, [*FILES, answers.FILE, CASE_STUDY])
    size = sum(path.stat().st_size for path in target.rglob("*") if path.is_file())
    print(f"Published {target}: {size / 1e6:.1f} MB.")


def _merge(arguments: Namespace, folder: Path) -> None:
    catalog, console = options.catalog(arguments.plugin), plain_console()
    report = None if arguments.no_figures else _report(arguments, folder)
    if report is not None:
        check_writable(report.folder)
    _hypothesis(arguments)  # refuses a wrong value before anything is merged
    merge(arguments.merge, folder, console.print)
    _set_test(arguments, folder)
    with locked(folder):
        announce(folder, console)
        conclude(folder, report, catalog.measures, console)


def _one_replicate(arguments: Namespace, folder: Path) -> bool:
    name, text, last = arguments.replay or arguments.export
    try:
        number = options.whole(int(text), "The replicate", 1, options.MOST_REPLICATES)
    except ValueError:
        raise InputError(f"The replicate must be a whole number from 1, but is {text!r}.") from None
    catalog, debug = options.catalog(arguments.plugin), replay.is_being_debugged()
    scenario, seed = replay.find_scenario(name, folder, options.seed(arguments.seed), arguments.scenario, catalog)
    if arguments.results and arguments.seed is None and not (folder / manifest.FILE).exists():
        problem = f"{folder} holds no results, so the study's seed is not known."
        if not debug:
            raise InputError(f"{problem} Check --results, or give --seed.")
        print(f"{problem} This is seed {seed}.", file=sys.stderr)
    method = last if arguments.replay else None
    with replay.foreground(scenario, method, catalog) as (scenario, found):
        attempt = partial(replay.attempt, debug=debug or arguments.pdb)
        replicate = attempt(partial(replay.simulate, scenario, number, seed))
        if replicate is None:
            return False
        if found is not None:
            return bool(attempt(partial(replay.show_fit, replicate, found)))
        _export(replicate, user_path(last))
    return True


def _export(replicate: Replicate, path: Path) -> None:
    table, model = replicate.dataset.table(), replicate.dataset.model
    if model.weights is not None and len(table) == len(model.weights) and "weights" not in table:
        table["weights"] = model.weights
    _write_csv(table, path)
    if replicate.dataset.formula is not None:
        family = f"the family {model.distribution.name} and the {model.link} link"
        weights = "weights, " * (model.weights is not None)
        print(f'Its model is "{printable(replicate.dataset.formula)}", with {weights}{family}.')


def _write_csv(table: pd.DataFrame, path: Path) -> None:
    check_writable(path.parent)
    if path.exists() and not path.is_file():
        raise InputError(f"Cannot write to {path}: it is not a regular file.")
    write_atomically(path.resolve(), to_csv(table, na_rep="NA"))
    print(f"Wrote {len(table):,} rows to {path}.")


def _list(arguments: Namespace) -> None:
    catalog, console = options.catalog(arguments.plugin), plain_console()
    if not console.is_terminal:
        console.width = 1000  # one line for each entry
    console.print(_scenario_table(arguments.scenario, catalog), soft_wrap=False)
    console.print("Choose by name, by a generator's name, by a word such as nested, or with all for the paper's 21.\n")
    shown = list(catalog.methods.values())
    if arguments.methods is not None:
        shown = [method for name in options.names(arguments.methods, "--methods") for method in catalog.select(name)]
    table = Table("Method", "By default", "Available", "About", box=None, pad_edge=False)
    for method in shown:
        available = method.is_available()
        advice = "" if available or not method.install else f" Install: {method.install}"
        table.add_row(method.name, _by_default(method), "yes" if available else "no", method.description + advice)
    console.print(table, soft_wrap=False)
    console.print("Quadrature with any other number of nodes runs by name, as in agh15.")
    console.print(f"On a generator's scenarios, the default methods are {GENERATORS_DEFAULT} and your own.")
    if catalog.measures:
        console.print(f"Your measures: {', '.join(measure.name for measure in catalog.measures)}.")
    for problem in catalog.installed.problems:
        console.print(problem)


def _scenario_table(wanted: str | None, catalog: Catalog) -> Table:
    table = Table("Scenario", "Design", box=None, pad_edge=False)
    for scenario in options.chosen_scenarios(wanted or ["all", "control", "untruncated", *catalog.generators], catalog):
        if isinstance(scenario, scenarios.Scenario):
            design = f"{scenario.family}, {scenario.patients:,} patients, {scenario.facilities:,} facilities"
        else:
            design = ", ".join(f"{factor} = {value}" for factor, value in scenario.settings.items())
        table.add_row(scenario.name, design)
    return table


def _by_default(method: Method) -> str:
    simulated = [family for family in ("poisson", "binomial") if family in method.default_families]
    return "yes" if len(simulated) == 2 else ", ".join(simulated or method.default_families) or "no"
