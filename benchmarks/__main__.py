"""Time hlik and its peers, and print Markdown tables with each target met or missed.

`quick` names the suites that take five minutes together, `targets` those that hold a target against a peer, an older
version or at full size, and `page` those that the manual's tables come from.
"""

import argparse
import math
import sys
from collections.abc import Collection, Sequence
from dataclasses import astuple
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks import page, report
from benchmarks.baseline import names_a_version
from benchmarks.contenders import PEERS
from benchmarks.data import Library
from benchmarks.session import Session
from benchmarks.suites import GROUPS, SUITES
from benchmarks.targets import Finding
from hlik.errors import did_you_mean


def main(arguments: Sequence[str]) -> int:
    """Exit with 0 when done, whatever the verdicts; 2 for bad input; 130 when interrupted."""
    options = _parse(arguments)

    if options.publish:
        for name in page.publish(options.publish, options.page):
            print(f"The run lacks a suite for the table {name!r}, which is unchanged.", file=sys.stderr)
        return 0

    def show(name: str, lead: str, tables: str, rest: str = "") -> None:
        """Print a section and add it to the report. Its `tables` are also saved alone."""
        (options.output / f"{name}.md").write_text(tables, encoding="utf-8")
        markdown = "\n\n".join(filter(None, (lead, tables, rest)))
        print(markdown, end="\n\n", flush=True)
        with (options.output / "report.md").open("a", encoding="utf-8") as file:
            print(markdown, end="\n\n", file=file)

    try:
        command = " ".join(["python -m benchmarks", *arguments])
        show(report.MACHINE, f"# Benchmarks\n\n`{command}`", report.machine(options.scale))
        with TemporaryDirectory(prefix="hlik-benchmarks-") as folder:
            library, record = Library(Path(folder), options.scale), options.output / "measurements.jsonl"
            session = Session(library, options.peers, options.limit, record, options.baseline)
            for name in options.suites or SUITES:
                session.shown.clear()
                findings: list[Finding] = []
                try:
                    for finding in SUITES[name](session):
                        findings.append(finding)  # one at a time, so that Ctrl-C keeps them
                        print(" | ".join(filter(None, astuple(finding))), file=sys.stderr)
                except ModuleNotFoundError as error:
                    findings.append(Finding(f"Needs the package {error.name}", "–", verdict="not measured"))
                finally:
                    lead = f"## {name}\n\n{' '.join((SUITES[name].__doc__ or '').split())}"
                    show(name, lead, report.summary(session.shown, findings), report.details(session.shown))
    except KeyboardInterrupt:
        return 130
    finally:
        print(f"Saved in {options.output}", file=sys.stderr)
    return 0


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="suite", help=f"{', '.join([*GROUPS, *SUITES])} (default: all)")
    parser.add_argument("--peers", default=",".join(PEERS), help="a list, or none (default: %(default)s)")
    parser.add_argument(
        "--limit",
        type=float,
        default=60.0,
        metavar="SECONDS",
        help="for one fit by a peer; half of it at the study's sizes, and up to five times it where a target needs "
        "a slow peer's answer (default: %(default)g)",
    )
    parser.add_argument("--scale", type=float, default=1.0, help="shrink the large data sets, for a trial run")
    stamped = Path("results", "benchmarks", f"{datetime.now(UTC):%Y%m%d-%H%M%S}")
    parser.add_argument("--output", type=Path, default=stamped, help="a folder (default: results/benchmarks/<time>)")
    parser.add_argument("--baseline", metavar="VERSION", help="a git revision or a folder with an older hlik")
    parser.add_argument("--publish", type=Path, metavar="RUN", help="time nothing; put a saved run's tables in --page")
    parser.add_argument("--page", type=Path, default=Path("docs", "performance.md"), help="(default: %(default)s)")
    options = parser.parse_intermixed_args(arguments)
    options.peers = [] if options.peers == "none" else options.peers.split(",")

    def refuse(problem: str) -> None:
        parser.exit(2, f"{problem}\n")

    def check(kind: str, names: Sequence[str], known: Collection[str]) -> None:
        for name in names:
            if name not in known:
                refuse(f"Unknown {kind} {name!r}. {did_you_mean(name, known)}")

    if options.publish:
        for path in (options.publish / "report.md", options.page):
            if not path.is_file():
                refuse(f"There is no file {path}.")
        return options
    check("suite", options.suites, [*GROUPS, *SUITES])
    options.suites = list(dict.fromkeys(suite for name in options.suites for suite in GROUPS.get(name, [name])))
    if options.baseline and not names_a_version(options.baseline):
        refuse(f"--baseline {options.baseline!r} is neither a folder that holds hlik nor a git revision.")
    check("peer", options.peers, PEERS)
    if not 0 < options.limit < math.inf:
        refuse("--limit must be a positive number of seconds.")
    if not 0 < options.scale <= 1:
        refuse("--scale must be above 0 and at most 1.")
    try:
        options.output.mkdir(parents=True, exist_ok=True)
        (options.output / "report.md").touch()
    except OSError as error:
        refuse(f"Cannot write to {options.output}: {error.strerror}.")
    return options


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
