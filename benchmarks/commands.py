"""The suites that time whole commands, from the start of a process to its end."""

from pathlib import Path
from statistics import median
from tempfile import mkdtemp

from joblib import cpu_count

from benchmarks.baseline import folder_of
from benchmarks.process import COMPILED, ROOT
from benchmarks.session import Session
from benchmarks.targets import Finding, Findings, at_most, figure

HLIK = ["-c", "import sys, hlik.cli; sys.exit(hlik.cli.main())"]
STUDY = ["run_study.py", "--scenario", "nested"]
THREE_FITS, COMPILE = "Three small fits and their summaries", "hlik compile"
COLD, WARM = "empty cache", "warm cache"
TURNS = 5


def startup(session: Session) -> Findings:
    """A new process fits sleepstudy, cbpp and a Poisson model with crossed intercepts, and prints their summaries.
    Each turn with an empty cache has a new one."""
    library = session.library
    tables = library.textbook("sleepstudy"), library.textbook("cbpp"), library.scenario("poisson-partcrossed-100")
    fits = [f"hlik.fit({data.formula!r}, pandas.read_parquet({data.path!r}), {data.family!r})" for data in tables]
    program = ["-c", "; ".join(["import hlik, pandas", *(f"print({fit}.summary())" for fit in fits)])]

    def seconds(name: str, **variables: str) -> float:
        return session.command(name, THREE_FITS, program, 1, ROOT, **variables).seconds

    seconds("compiling", NUMBA_CACHE_DIR=(cache := _new_folder(session)), **COMPILED)
    turns = [
        (seconds(COLD, NUMBA_CACHE_DIR=_new_folder(session)), seconds(WARM, NUMBA_CACHE_DIR=cache))
        for _ in range(TURNS)
    ]
    yield at_most("Time with an empty cache over that with a warm one", median(cold / warm for cold, warm in turns), 4)


def ahead(session: Session) -> Findings:
    """`hlik compile` on all cores, twice."""
    cache = _new_folder(session)
    for name in (COLD, WARM):
        found = session.command(name, COMPILE, [*HLIK, "compile"], 1, NUMBA_CACHE_DIR=cache)
        yield figure(f"Seconds, {name}", found.seconds)


def demo(session: Session) -> Findings:
    """The command of `make demo` with an empty cache, against --baseline, whose own dependencies must be installed."""
    yield _against_baseline(session, "make demo", ["--replicates", "3"], 0.6)


def nested(session: Session) -> Findings:
    """`--scenario nested` with an empty cache, against --baseline, whose own dependencies must be installed."""
    yield _against_baseline(session, "--scenario nested", [], 0.7)


def _against_baseline(session: Session, work: str, options: list[str], target: float) -> Finding:
    if session.baseline is None:
        return Finding("Needs --baseline", "–", verdict="not measured")

    def seconds(name: str, folder: Path) -> float:
        arguments = [*STUDY, *options, "--results", _new_folder(session)]
        variables = {"PYTHONPATH": str(folder), "NUMBA_CACHE_DIR": _new_folder(session)}
        return session.command(name, work, arguments, cpu_count(), folder, **variables).seconds

    theirs = seconds("baseline", folder_of(session.baseline, session.library.folder))
    return at_most(f"{work}: time over the baseline's", seconds("hlik", ROOT) / theirs, target)


def _new_folder(session: Session) -> str:
    return mkdtemp(dir=session.library.folder)
