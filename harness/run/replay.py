"""One replicate of a study in the foreground: fit it again, or write its data as CSV."""

import faulthandler
import traceback
from pathlib import Path

import pandas as pd
from threadpoolctl import threadpool_limits

from harness.run import options, rows
from harness.run.clock import Clock
from harness.run.fitting import Replicate
from harness.run.plan import find_available
from harness.store import Results, manifest
from harness.store.writer import DEFAULT_SEED
from hlik import InputError, NotEstimableError
from methods._catalog import Catalog
from scenarios import Scenario


def locate(name: str, number: int, folder: Path, seed: int | None, among: str | None) -> tuple[Scenario, Replicate]:
    """A replicate of the study in `folder`, with its stored seed and definition unless others are given."""
    number = options.whole(number, "The replicate", 1, options.MOST_REPLICATES)
    stored = Results(folder).manifest if (folder / manifest.FILE).exists() else manifest.new(DEFAULT_SEED)
    found = [scenario for scenario in options.chosen_scenarios(among) if scenario.name == name] if among else []
    if not found and name in stored["scenarios"]:
        found = [Scenario.from_definition(stored["scenarios"][name])]
    found = found or options.chosen_scenarios(name)
    if len(found) > 1:
        raise InputError(f"{name!r} is {len(found)} scenarios. Name one of them, such as {found[0].name}.")
    return found[0], Replicate(found[0], number, stored["seed"] if seed is None else seed, Clock())


def replay(scenario: Scenario, replicate: Replicate, catalog: Catalog, name: str) -> bool:
    """Fit in this process, where prints, breakpoints and tracebacks reach the user. False if the method failed."""
    method = find_available(catalog, name)
    if scenario.family not in method.families:
        raise InputError(f"The method {name} does not fit {scenario.family} models such as {scenario.name}.")
    streams, model = replicate.streams, replicate.dataset.model
    print(f"{name} on {scenario.name}, replicate {streams.replicate}, seed {streams.seed}: {model}", flush=True)
    faulthandler.enable(2)
    try:
        with threadpool_limits(1):
            row = replicate.blank | rows.estimates_row(replicate.answer(method), model)
    except NotEstimableError as error:
        print(f"status: not_estimable\n{error}")
        return True
    except (Exception, SystemExit):
        traceback.print_exc()
        return False
    table = pd.DataFrame({column: row[column] for column in ("group", "parameter", "estimate", "se", "truth")})
    print(table.to_string(index=False, float_format="{:.10g}".format))
    print(f"status: {row['status']}\ndiagnostics: {row['diagnostics']}\n{row['warnings']}".strip())
    return True
