"""One replicate of a study in the foreground: fit it again, or write its data as CSV."""

import faulthandler
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

import pandas as pd
from threadpoolctl import threadpool_limits

from harness.plugins.catalog import Catalog, Entry
from harness.run import options, rows
from harness.run.clock import Clock
from harness.run.fitting import Replicate, UnsuitedModelError
from harness.run.messages import Row
from harness.run.plan import as_stored, find_available, generator_of
from harness.run.progress import printable_lines
from harness.store import manifest
from harness.store.writer import DEFAULT_SEED
from hlik import InputError, NotEstimableError
from hlik.jit import policy
from hlik.result.text import printable
from hlik.studies.grid import expand_grid
from methods._registry import Method
from methods._rscript import close_sessions
from scenarios import Scenario
from scenarios.generators import GeneratedScenario
from scenarios.selection import AnyScenario

Answer = TypeVar("Answer")


def find_scenario(
    name: str, folder: Path, seed: int | None, among: str | None, catalog: Catalog
) -> tuple[AnyScenario, int]:
    """The scenario and the seed."""
    stored = manifest.load(folder) if (folder / manifest.FILE).exists() else manifest.new(DEFAULT_SEED)
    found = (
        [scenario for scenario in options.chosen_scenarios(among, catalog) if scenario.name == name] if among else []
    )
    if not found and name in stored["scenarios"]:
        found = [_from_definition(name, stored["scenarios"][name], catalog)]
    found = found or options.chosen_scenarios(name, catalog)
    if len(found) > 1:
        raise InputError(f"{name!r} is {len(found)} scenarios. Name one of them, such as {found[0].name}.")
    return as_stored(found[0], stored, catalog), stored["seed"] if seed is None else seed


@contextmanager
def foreground(
    scenario: AnyScenario, method: str | None, catalog: Catalog
) -> Iterator[tuple[AnyScenario, Method | None]]:
    """The scenario and the method, loaded into this process as a worker has them."""
    entries = [*generator_of(scenario), *([Entry("method", find_available(catalog, method).name)] if method else [])]
    plugins = catalog.plugins_needed(entries)
    catalog.check_side_by_side(plugins)
    faulthandler.enable(2)
    with TemporaryDirectory(prefix="hlik-") as scratch, threadpool_limits(1), policy.fitting(compiled=True):
        loaded = Catalog(plugins, Path(scratch))
        if isinstance(scenario, GeneratedScenario) and catalog.plugins_needed(entries[:1]):
            scenario = replace(scenario, generator=loaded.generators[entries[0].name])
        try:
            yield scenario, loaded.find(method) if method else None
        finally:
            close_sessions()


def attempt(action: Callable[[], Answer], *, debug: bool) -> Answer | None:
    """Run the user's code. If it fails, show the traceback and, with `debug`, stop where the error was raised."""
    try:
        return action()
    except (UnsuitedModelError, BrokenPipeError):
        raise
    except (Exception, SystemExit) as error:
        print(printable_lines(traceback.format_exc()), end="", file=sys.stderr)
        if debug:
            import pdb

            pdb.post_mortem(error.__traceback__)
        return None


def simulate(scenario: AnyScenario, number: int, seed: int) -> Replicate:
    return Replicate(scenario, number, seed, Clock())


def show_fit(replicate: Replicate, method: Method) -> Row:
    """Fit, and print the row that a run would store."""
    streams, dataset = replicate.streams, replicate.dataset
    place = f"{streams.scenario}, replicate {streams.replicate}, seed {streams.seed}"
    print(printable(f"{method.name} on {place}: {dataset.model}"), flush=True)
    try:
        row = replicate.blank | rows.estimates_row(replicate.answer(method), dataset.model, (), dataset.truth)
    except NotEstimableError as error:
        print(f"status: not_estimable\n{printable(error)}")
        return replicate.blank
    table = pd.DataFrame({column: row[column] for column in ("group", "parameter", "estimate", "se", "truth")})
    table["parameter"] = table["parameter"].map(printable)
    own = pd.DataFrame({column: row[column] for column in ("lower", "upper", "p_value")}).dropna(axis=1, how="all")
    print(table.join(own).to_string(index=False, float_format="{:.10g}".format))
    print(printable_lines(f"status: {row['status']}\ndiagnostics: {row['diagnostics']}\n{row['warnings']}".strip()))
    return row


def is_being_debugged() -> bool:
    """Whether pdb, or a debugger built on it, runs this program."""
    return any(frame.f_globals.get("__name__") == "bdb" for frame, _ in traceback.walk_stack(None))


def _from_definition(name: str, definition: dict[str, Any], catalog: Catalog) -> AnyScenario:
    if "generator" not in definition:
        return Scenario.from_definition(definition)
    entry = Entry("generator", definition["generator"])
    if entry.name not in catalog.generators:
        raise InputError(f"{name} comes from the generator {entry.name}. Give the file that has it with --plugin.")
    if catalog.source(entry) != definition["source"]:
        print(f"The source of {entry.name} has changed, so these may not be the stored study's data.", file=sys.stderr)
    [settings] = expand_grid(entry.name, [definition["design"]] if definition["design"] else None).values()
    return GeneratedScenario(name, catalog.generators[entry.name], settings)
