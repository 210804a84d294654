"""The suites. Each takes measurements and yields what they show; its docstring heads its tables."""

import math
from collections.abc import Callable, Iterator
from statistics import median
from tempfile import mkdtemp

from joblib import cpu_count

from benchmarks.data import FULL_ROWS
from benchmarks.session import Session
from benchmarks.targets import Finding, at_least, at_most, converged, faster, figure

Findings = Iterator[Finding]

LAPLACE_PEERS = ("glmm", "gpboost-cholesky", "gpboost-iterative", "glmmTMB", "glmer")
# The iterative solver's log-likelihood is a random estimate, so it is shown but sets no bar.
EXACT_PEERS = tuple(name for name in LAPLACE_PEERS if name != "gpboost-iterative")
TWO_STAGE = "glmmTMB-two-stage"
MILLION = 1_000_000


def study(session: Session) -> Findings:
    """The study's three sizes, on one thread. Splines are computed beforehand for everyone."""
    for name in ("poisson-partcrossed-100", "poisson-partcrossed-1000", "morevar-partcrossed-10000"):
        data = session.library.scenario(name)
        hl11, agh1 = session.fit("hl11", data), session.fit("agh1", data)
        peers = [session.fit(peer, data, patience=0.5) for peer in (*LAPLACE_PEERS, TWO_STAGE)]
        yield faster(hl11, peers, 4)
        yield faster(agh1, peers, 4)
        if name == "poisson-partcrossed-1000":
            yield faster(hl11, peers[-1:], 50)


def cohort(session: Session) -> Findings:
    """The synthetic hospital cohort, 18 columns, on one thread. Splines are computed beforehand for everyone."""
    for rows, patience in ((100_000, 1.0), (MILLION, 1.5)):
        data = session.library.cohort(rows, "precomputed")
        hl11, agh1 = session.fit("hl11", data), session.fit("agh1", data)
        peers = [session.fit(peer, data, patience=patience) for peer in LAPLACE_PEERS]
        yield faster(hl11, peers, 5)
        yield faster(agh1, peers, 5)
        logliks = [peer.detail("loglik") for peer in peers if peer.contender in EXACT_PEERS]
        lead = agh1.detail("loglik") - max(filter(math.isfinite, logliks), default=math.nan)
        yield at_least(f"{data.name}: log-likelihood of agh1 minus the best peer's", lead, -0.01)
        if rows < MILLION:
            yield faster(hl11, [session.fit(TWO_STAGE, data, patience=4)], 150)


def nuts(session: Session) -> Findings:
    """NUTS on one thread, each at its defaults. The rate is the smallest bulk ESS over β and σ, over the seconds
    of the whole call: warm-up included, compilation not."""
    data = session.library.scenario("poisson-partcrossed-1000")
    both = session.fit("nuts", data), session.fit("rstanarm", data, patience=5)
    rates = [found.detail("ess") / found.finished_seconds for found in both]
    for found, rate in zip(both, rates, strict=True):
        yield figure(f"Effective draws a second, {found.contender}", rate)
    yield converged(both[0])
    yield at_least("Our rate over rstanarm's", rates[0] / rates[1], 20)


def threads(session: Session) -> Findings:
    """Two threads against one, from the table as recorded: the time includes building the splines. They take three
    turns each, since a shared machine's speed drifts."""
    data = session.library.cohort(MILLION)
    times = [[session.fit("hl11", data, count, turn=turn).finished_seconds for count in (1, 2)] for turn in range(3)]
    yield at_least("Times hl11 is faster on two threads", median(one / two for one, two in times), 1.5)
    one, two = (session.fit("X.T @ X", data, count).finished_seconds for count in (1, 2))
    yield figure("The same for X.T @ X in BLAS", one / two)


def full(session: Session) -> Findings:
    """The full synthetic cohort on two threads, from the table as recorded: the time includes building the splines."""
    tenth = session.fit("hl11", session.library.cohort(MILLION), 2)
    data = session.library.cohort(FULL_ROWS)
    hl11 = session.fit("hl11", data, 2)
    seconds = hl11.finished_seconds
    yield converged(hl11)
    yield at_most("Time of hl11 over its time on a million rows", seconds / tenth.finished_seconds, 12)
    yield at_most("Seconds for hl11 (an aim, on two cores)", seconds, 120)
    extra = (hl11.peak_bytes - data.table_bytes) / 1e9 if hl11.runs else math.nan
    yield at_most("GB beyond the input table, Python and its libraries included", extra, 4)
    yield at_most("Largest error of a coefficient or SD, in standard errors", hl11.detail("largest_z"), 3.5)
    yield figure("Time of hl11 over that of one X.T @ X", seconds / session.fit("X.T @ X", data, 2).finished_seconds)
    agh9 = session.fit("agh9", data, 2)
    yield converged(agh9)
    yield at_most("Time of agh9 over that of hl11", agh9.finished_seconds / seconds, 4)


def command(session: Session) -> Findings:
    """`hlik fit` on the full synthetic cohort in a Parquet file, from the start of the process to its end."""
    data = session.library.cohort(FULL_ROWS)
    arguments = ["-c", "import sys, hlik.cli; sys.exit(hlik.cli.main())", "fit", data.path, data.formula]
    found = session.command("hlik fit", [*arguments, "--family", data.family, "--json"], data, cpu_count(), repeats=1)
    yield figure("Seconds", found.seconds)
    yield figure("Peak GB", found.peak_bytes / 1e9 if found.runs else math.nan)


def linear(session: Session) -> Findings:
    """Awkward groups, on one thread. Four times the rows: a linear cost keeps the time per row, and a quadratic one
    multiplies it by four."""
    for layout in ("facility only", "half in one patient", "half in one facility"):
        small, large = (session.fit("hl11", session.library.cohort(rows, layout)) for rows in (MILLION // 4, MILLION))
        growth = (large.finished_seconds / large.rows) / (small.finished_seconds / small.rows)
        yield converged(large)
        yield at_most(f"{layout.capitalize()}: growth of the time per row", growth, 1.5)


def startup(session: Session) -> Findings:
    """`import hlik`, reading a table and a small fit, in a new process. The cold start compiles the kernels."""
    data = session.library.scenario("poisson-partcrossed-100")
    table = f"pandas.read_parquet({data.path!r})"
    fit = ["-c", f"import hlik, pandas; hlik.fit({data.formula!r}, {table}, family={data.family!r})"]
    cache = mkdtemp(dir=session.library.folder)
    cold = session.command("cold cache", fit, data, 1, repeats=1, NUMBA_CACHE_DIR=cache)
    warm = session.command("warm cache", fit, data, 1, repeats=5, NUMBA_CACHE_DIR=cache)
    imports = session.command("import pandas, scipy, numba", ["-c", "import pandas, scipy, numba"], data, 1, repeats=5)
    yield figure("Seconds for the cold start", cold.seconds)
    yield at_most("Warm start over the time of those imports", warm.seconds / imports.seconds, 2)


def insteval(session: Session) -> Findings:
    """lme4's InstEval, Gaussian, on one thread: a dense block of 1,128 levels."""
    data = session.library.insteval()
    for method in ("hl11", "agh1"):
        yield converged(session.fit(method, data))


SUITES: dict[str, Callable[[Session], Findings]] = {
    suite.__name__: suite for suite in (study, cohort, nuts, threads, full, command, linear, startup, insteval)
}
