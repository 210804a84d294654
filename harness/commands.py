"""What each action of the command line does."""

from argparse import Namespace
from pathlib import Path

import pandas as pd
from rich.table import Table

import scenarios
from harness.run import ending, options, replay, study
from harness.run.fitting import Replicate
from harness.run.progress import plain_console
from harness.store import Results, manifest, tables, write_atomically
from harness.store.files import CASE_STUDY, check_writable, locked
from harness.store.publish import publish
from hlik import InputError
from hlik.files import user_path
from methods._registry import Method


def dispatch(arguments: Namespace) -> bool:
    """Do what was asked. False only if a replayed fit failed."""
    if arguments.replay:
        catalog = options.catalog(arguments.plugin)
        return replay.replay(*_locate(arguments, *arguments.replay[:2]), catalog, arguments.replay[2])
    if arguments.list:
        _list(arguments)
    elif arguments.figures:
        _figures(arguments)
    elif arguments.export:
        scenario, replicate = _locate(arguments, *arguments.export[:2])
        _write_csv(replicate.dataset.table(), user_path(arguments.export[2]))
        print(f'Its model is "{scenario.formula}", with the family {scenario.family}.')
    elif arguments.export_estimates:
        _write_csv(Results(arguments.results).estimates(), arguments.export_estimates)
    elif arguments.publish:
        _publish(arguments.results, arguments.publish)
    elif arguments.scenario is not None or arguments.case_study is not None:
        _run(arguments)
    else:
        raise InputError("Nothing to do. Try --scenario nested --replicates 5, or see --list and --help.")
    return True


def _run(arguments: Namespace) -> None:
    same = ("methods", "replicates", "seed", "jobs", "timeout", "scheduler", "results", "reports", "retry", "refit")
    settings = {name: getattr(arguments, name) for name in same} | {"plugins": arguments.plugin}
    if arguments.case_study is None:
        study.run_study(arguments.scenario, figures=not arguments.no_figures, **settings)
        return
    from harness import case_study

    sizes, seed = case_study.parse_sizes(arguments.case_study), options.seed(arguments.seed)
    report = options.reports_folder(arguments.results, arguments.reports)
    manifest.refuse_published(arguments.results)
    check_writable(arguments.results)
    if not arguments.no_figures:
        check_writable(report)
    if arguments.scenario is not None:
        study.run_study(arguments.scenario, figures=False, **settings)
    case_study.run(arguments.results, sizes, seed, retry=arguments.retry)
    if not arguments.no_figures:
        ending.draw(arguments.results, report, plain_console(), reuse=True)


def _figures(arguments: Namespace) -> None:
    """Draw from the stored tables. They are brought up to date first if there are fits that they may not cover."""
    folder, console = arguments.results, plain_console()
    report = options.reports_folder(folder, arguments.reports)
    check_writable(report)
    if (folder / manifest.FILE).exists() or not (folder / CASE_STUDY).is_dir():
        manifest.load(folder)  # refuses a folder with no results, or from a later version
        if tables.blocks_in(folder) or not (folder / "summary.csv").exists():
            from harness.summary import summarize

            summarize(folder)
    ending.draw(folder, report, console, reuse=False)


def _publish(folder: Path, target: Path) -> None:
    from harness.summary import FILES, summarize

    manifest.load(folder)
    manifest.refuse_published(folder)
    with locked(folder):
        summarize(folder)
        publish(Results(folder), target, [*FILES, CASE_STUDY])
    size = sum(path.stat().st_size for path in target.rglob("*") if path.is_file())
    print(f"Published {target}: {size / 1e6:.1f} MB.")


def _locate(arguments: Namespace, name: str, number: str) -> tuple[scenarios.Scenario, Replicate]:
    try:
        replicate = int(number)
    except ValueError:
        raise InputError(f"The replicate must be a whole number from 1, but is {number!r}.") from None
    return replay.locate(name, replicate, arguments.results, options.seed(arguments.seed), arguments.scenario)


def _write_csv(table: pd.DataFrame, path: Path) -> None:
    check_writable(path.parent)
    if path.exists() and not path.is_file():
        raise InputError(f"Cannot write to {path}: it is not a regular file.")
    write_atomically(path.resolve(), table.to_csv(index=False, na_rep="NA", lineterminator="\n").encode())
    print(f"Wrote {len(table):,} rows to {path}.")


def _list(arguments: Namespace) -> None:
    catalog, console = options.catalog(arguments.plugin), plain_console()
    if not console.is_terminal:
        console.width = 1000  # one line for each entry
    shown = scenarios.builtin() if arguments.scenario is None else options.chosen_scenarios(arguments.scenario)
    table = Table("Scenario", "Family", "Patients", "Facilities", box=None, pad_edge=False)
    for scenario in shown:
        table.add_row(scenario.name, scenario.family, f"{scenario.patients:,}", f"{scenario.facilities:,}")
    console.print(table, soft_wrap=False)
    console.print("Choose by name, by a word such as nested, or with all, which leaves out the controls.\n")
    table = Table("Method", "By default", "Available", "About", box=None, pad_edge=False)
    for method in catalog.methods.values():
        available = method.is_available()
        advice = "" if available or not method.install else f" Install: {method.install}"
        table.add_row(method.name, _by_default(method), "yes" if available else "no", method.description + advice)
    console.print(table, soft_wrap=False)
    console.print("Quadrature with any other number of nodes runs by name, as in agh15.")
    for problem in catalog.installed.problems:
        console.print(problem)


def _by_default(method: Method) -> str:
    simulated = [family for family in ("poisson", "binomial") if family in method.default_families]
    return ("no", "".join(simulated), "yes")[len(simulated)]
