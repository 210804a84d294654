"""What a user sees once the fitting is done: the summary, the report's path, and the failures."""

from collections import Counter
from pathlib import Path
from shlex import quote

from rich.console import Console

from harness.run.plan import Plan
from harness.store import Results
from harness.store.tables import FAILURES, Series
from harness.store.writer import Store
from methods._catalog import Catalog


def conclude(folder: Path, report: Path | None, console: Console) -> None:
    """Summarize all that the folder holds, and draw it."""
    from harness.summary import closing_table, summarize

    summarize(folder)
    console.print(closing_table(folder), soft_wrap=False)
    if report is not None:
        draw(folder, report, console, reuse=True)


def draw(folder: Path, report: Path, console: Console, *, reuse: bool) -> None:
    """Write the report. With `reuse`, figures that are up to date are not drawn again."""
    import harness.report

    console.print(f"Report: {harness.report.draw(folder, report, reuse=reuse)}")


def report_failures(plan: Plan, store: Store, catalog: Catalog, console: Console) -> None:
    """For each method with failures: how many, the first one's message, and the command that replays it."""
    counts: dict[str, Counter[str]] = {}
    firsts: dict[str, tuple[Series, int]] = {}
    for series in plan.series:
        for replicate, status in sorted(store.statuses[series].items()):
            if status in FAILURES and replicate <= plan.replicates:
                counts.setdefault(str(series.method), Counter())[status] += 1
                firsts.setdefault(str(series.method), (series, replicate))
    for method, (series, replicate) in firsts.items():
        rows = Results(store.folder).series(series, ["message"]).to_pylist()
        message = next(row["message"] for row in rows if row["replicate"] == replicate).partition("\n")[0]
        plugin = f" --plugin {quote(str(catalog.plugins[method].path))}" if method in catalog.plugins else ""
        tally = ", ".join(f"{count:,} {status}" for status, count in counts[method].items())
        console.print(f"{method}: {tally}. The first: {message}")
        folder = quote(str(store.folder))
        console.print(f"  To see it: --replay {series.scenario} {replicate} {method}{plugin} --results {folder}")
    if firsts:
        console.print("--retry fits the failures again.")
