"""What a user sees once the fitting is done: the summary, the report's path, and the failures."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from shlex import quote

from rich.console import Console

from harness.own_measures import OwnMeasure
from harness.plugins.catalog import Catalog, Entry
from harness.run import options
from harness.run.options import Names
from harness.run.plan import Plan, generator_of
from harness.run.rows import FIRST_FITS
from harness.store import Results, manifest, rivals
from harness.store.files import DamagedFileError
from harness.store.tables import FAILURES, Series
from harness.store.writer import Store
from hlik import InputError
from hlik.errors import did_you_mean

MOST_FAILING = 2  # methods whose failures are described
MESSAGE_LENGTH = 200


@dataclass(frozen=True)
class Report:
    """Where the report goes, and what the user wants it to show."""

    folder: Path
    reference: str | None = None
    show: Names | None = None
    parameters: Names | None = None
    title: str | None = None

    def check_methods(self, results: Path, plan: Plan, other: Results | None) -> None:
        """Refuse a mistyped name before the fitting, not after it."""
        try:
            bases = _stored_bases(results if other is None else other.folder)
        except DamagedFileError:
            return
        self._shown(bases | {name: method.base for name, method in plan.all_methods.items()})

    def draw(self, results: Path, console: Console, *, reuse: bool, measures: Sequence[OwnMeasure] = ()) -> None:
        """With `reuse`, figures that are up to date are not drawn again."""
        import harness.report

        bases = _stored_bases(results)
        if bases and (other := rivals.place(results, manifest.load(results))):
            bases = _stored_bases(other) | bases
        page = harness.report.draw(
            results,
            self.folder,
            reuse=reuse,
            title=self.title,
            reference=self.reference,
            methods=self._shown(bases),
            parameters=self.parameters if isinstance(self.parameters, str | None) else list(self.parameters),
            measures=measures,
        )
        console.print(f"Report: {page}")

    def _shown(self, bases: dict[str, str]) -> list[str] | None:
        if self.reference is not None and self.reference not in bases:
            advice = did_you_mean(self.reference, bases)
            raise InputError(f"--reference names {self.reference!r}, which is not a method of this study. {advice}")
        return None if self.show is None else options.stored_methods(self.show, bases, "--show")


def _stored_bases(results: Path) -> dict[str, str]:
    return manifest.bases(manifest.load(results)) if (results / manifest.FILE).exists() else {}


def conclude(
    folder: Path, report: Report | None, measures: Sequence[OwnMeasure], console: Console, plan: Plan | None = None
) -> None:
    """Summarize and draw all that the folder holds. The terminal gets only what the plan asked for."""
    from harness.summary import summarize

    summarize(folder, measures=measures)
    _show_results(folder, report or Report(folder), measures, console, plan)
    if report is not None:
        report.draw(folder, console, reuse=True, measures=measures)


def draw_so_far(folder: Path, reports: Path, measures: Sequence[OwnMeasure], console: Console) -> None:
    """Before a slow stage. The terminal's table waits for the end."""
    from harness.summary import summarize

    summarize(folder, measures=measures)
    console.print("Slower methods are still to come. ", end="")
    Report(reports).draw(folder, console, reuse=True, measures=measures)


def _show_results(
    folder: Path, report: Report, measures: Sequence[OwnMeasure], console: Console, plan: Plan | None
) -> None:
    from harness.summary.parameters import subjects
    from harness.summary.standing import screen
    from harness.summary.study import Study
    from harness.summary.tables import RANKING
    from harness.summary.terminal import table_of
    from harness.summary.text import counted, split_names

    stored = Study.read(folder, reference=report.reference, measures=measures)
    if stored.newcomers:
        console.print("\n".join(screen(stored, console.width)))
        console.print(f"Every ranking: {folder / RANKING.file}")
        return
    if plan is None:
        study = stored.matched()
    else:
        study = stored.only(scenario.name for scenario in plan.methods).matched(plan.all_methods, plan.replicates)
    wanted = split_names(report.parameters if isinstance(report.parameters, str | None) else list(report.parameters))
    wanted = wanted or subjects(stored.results)
    lead = next((found for found in study.parameters if wanted[:1] in ([str(found)], [found.name])), None)
    console.print(table_of(study, lead, console.width), soft_wrap=False)
    others = stored.counts.fits.sum() - study.counts.fits.sum()
    more = f", also of {counted(others, 'other stored fit')}" if others else ""
    console.print(f"All measures{more}: {folder / 'summary.csv'}")


def report_failures(plan: Plan, store: Store, catalog: Catalog, console: Console) -> None:
    """Each method's number of failures and, for the first few, one's message and the command that replays it."""
    counts: dict[str, Counter[str]] = {}
    firsts: dict[str, tuple[Series, int]] = {}
    stopped = [series for series in plan.series if plan.is_stopped(series, store.statuses)]
    for series in dict.fromkeys([*stopped, *plan.series]):
        for replicate, status in sorted(store.statuses[series].items()):
            if status in FAILURES and replicate <= plan.size(series):
                counts.setdefault(str(series.method), Counter())[status] += 1
                firsts.setdefault(str(series.method), (series, replicate))
    generators = {scenario.name: generator_of(scenario) for scenario in plan.methods}
    for method, (series, replicate) in list(firsts.items())[:MOST_FAILING]:
        rows = Results(store.folder).series(series, ["message"]).to_pylist()
        message = next(row["message"] for row in rows if row["replicate"] == replicate).partition("\n")[0]
        shortened = message[:MESSAGE_LENGTH] + "…" * (len(message) > MESSAGE_LENGTH)
        tally = ", ".join(f"{count:,} {status}" for status, count in counts[method].items())
        console.print(f"{method}: {tally}. The first: {shortened}")
        if more := sum(one.method == method for one in stopped):
            where = series.scenario + (f" and {more - 1} more" if more > 1 else "")
            console.print(f"  It was stopped early in {where}: its first {FIRST_FITS} fits all ended in an error.")
        entries = [*generators[series.scenario], Entry("method", method)]
        paths = dict.fromkeys(catalog.plugins[entry].path for entry in entries if entry in catalog.plugins)
        flags = "".join(f" --plugin {quote(str(path))}" for path in paths) + f" --results {quote(str(store.folder))}"
        console.print(f"  To see it: --replay {series.scenario} {replicate} {method}{flags}")
    if others := list(firsts)[MOST_FAILING:]:
        halted = {series.method for series in stopped}
        tallies = (f"{name} {counts[name].total():,}" + " (stopped early)" * (name in halted) for name in others)
        console.print(f"Failures of other methods, whose messages are in warnings.csv: {', '.join(tallies)}.")
    if firsts:
        console.print("--retry fits the failures again." + " --keep-going does not stop early." * bool(stopped))
