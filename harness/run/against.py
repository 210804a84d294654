"""--against: which of a run's methods are new to another results folder, and so have to be fitted."""

from collections.abc import Callable, Iterable
from pathlib import Path

from harness.plugins.catalog import Catalog, Entry
from harness.run.plan import Plan
from harness.store import Results, manifest
from harness.store.tables import Series
from hlik import InputError
from hlik.errors import listed


def open_rivals(folder: Path, outputs: Iterable[Path]) -> Results:
    """The folder to compare with, unless one of the run's `outputs` would change it."""
    results = Results(folder)
    for output in outputs:
        if output.resolve().is_relative_to(folder.resolve()):
            raise InputError(f"--against leaves {folder} untouched, so {output} cannot be written. Choose another.")
    return results


def newcomers(rivals: Results, plan: Plan, catalog: Catalog, say: Callable[[str], None], *, named: bool) -> list[str]:
    """The plan's methods that `rivals` has no fits of. A built-in one counts only if the user `named` the methods."""
    new, stored = [], []
    for name, method in plan.all_methods.items():
        is_builtin, series = catalog.is_builtin(method), (Series(scenario.name, name) for scenario in plan.methods)
        if is_builtin and not named:
            continue
        if name not in rivals.methods or not any(rivals.series(one, []).num_rows for one in series):
            new.append(name)
        elif is_builtin or _is_unchanged(name, rivals, catalog):
            stored.append(name)
        else:
            raise InputError(f"{rivals.folder} has fits of another {name}. Rename yours, to compare the two.")
    if not new:
        raise InputError(
            f"This run has no method that {rivals.folder} lacks. Add one with --plugin, or name one with --methods."
        )
    if stored and named:
        say(f"{rivals.folder} has {listed(stored)} already, so this run fits only {listed(new)}.")
    return new


def _is_unchanged(name: str, rivals: Results, catalog: Catalog) -> bool:
    ours = {catalog.source(Entry("method", name)), catalog.first_format_source(name)}
    return bool(ours & manifest.sources(rivals.manifest["methods"][name]))
