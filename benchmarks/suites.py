"""The suites. Each takes measurements and yields what they show; its docstring heads its tables."""

import math
from collections.abc import Callable
from statistics import median

from joblib import cpu_count

from benchmarks.baseline import in_turn
from benchmarks.commands import HLIK, ahead, demo, nested, startup
from benchmarks.data import FULL_ROWS
from benchmarks.session import Measurement, Session
from benchmarks.targets import Finding, Findings, at_least, at_most, converged, faster, figure

# Peers are tried in this order, the likeliest winner first, since the rest are stopped once they have lost.
LAPLACE_PEERS = (
    *("glmm", "mixedlm", "mixedlm-rs", "lme-python"),
    *("gpboost-cholesky", "gpboost-iterative", "glmmTMB", "glmer"),
)
TWO_STAGE = "glmmTMB-two-stage"
STUDY_SIZES = ("poisson-partcrossed-100", "poisson-partcrossed-1000", "morevar-partcrossed-10000")
LARGE_MODELS = (("three_levels", "poisson"), ("two_large", "binomial"), ("two_large", "gaussian"))
MILLION = 1_000_000
# A generator, its rows and family, and how many times faster than the fastest peer the fit should be.
INTERCEPTS = (
    ("intercepts", 500, "gaussian", 1),
    ("intercepts", 500, "binomial", 2.5),
    ("intercepts", 500, "nbinom2", 3),
    ("intercepts", 50_000, "gaussian", 5),
    ("intercepts", 50_000, "nbinom2", 10),
)
WIDER = (("zero_inflated", "nbinom2", "glmmTMB"), ("dispersion", "gaussian", "glmmTMB"), ("clinics", "ordinal", "clmm"))
# A generator, its family, our method, the peer, and how many times faster than that the fit should be.
STRUCTURED = (
    ("autoregressive", "poisson", "agh1", "glmmTMB", 10),
    ("repeated_measures", "gaussian", "hl01", "glmmTMB-REML", 50),
    ("smooth", "binomial", "hl01", "bam", 2),
)
SLOPES = (
    ("subjects", 200, "gaussian", 0.3),
    ("subjects", 5000, "gaussian", 2),
    ("subjects", 200_000, "gaussian", 5),
    ("growth", 200_000, "gaussian", 5),
    ("growth", 50_000, "poisson", 5),
    ("maximal", 2000, "gaussian", 2),
    ("maximal", 4000, "binomial", 10),
)


def study(session: Session) -> Findings:
    """The study's three sizes, on one thread. Splines are computed beforehand for everyone."""
    for name in STUDY_SIZES:
        data = session.library.scenario(name)
        hl11, agh1 = session.fit("hl11", data), session.fit("agh1", data)
        peers = session.compare(LAPLACE_PEERS, data, patience=0.5)
        yield faster(hl11, peers, 4)
        yield faster(agh1, peers, 4)
        if name == "poisson-partcrossed-1000":
            yield faster(hl11, [session.fit(TWO_STAGE, data)], 50)


def cohort(session: Session) -> Findings:
    """The synthetic hospital cohort, 18 columns, on one thread. Splines are computed beforehand for everyone. A peer
    that takes twice as long as the fastest on 100,000 rows is not run on a million."""
    names = list(LAPLACE_PEERS)
    for rows, patience, margin in ((100_000, 1.0, 2.0), (MILLION, 1.5, 1.0)):
        data = session.library.cohort(rows, "precomputed")
        hl11, agh1 = session.fit("hl11", data), session.fit("agh1", data)
        peers = session.compare(names, data, patience, margin)
        names = [peer.contender for peer in peers if peer.runs]
        yield faster(hl11, peers, 20)
        yield faster(agh1, peers, 20)


def _against_peers(session: Session, *cases: tuple[str, int, str, float]) -> Findings:
    for kind, rows, family, target in cases:
        data = session.library.simulated(kind, rows, family)
        session.fit("hl11", data)
        yield faster(session.fit("agh1", data), session.compare(LAPLACE_PEERS, data), target)


def families(session: Session) -> Findings:
    """Two crossed intercepts, on one thread."""
    yield from _against_peers(session, *INTERCEPTS)


def slopes(session: Session) -> Findings:
    """Correlated random slopes, on one thread. GPBoost has none."""
    yield from _against_peers(session, *SLOPES)


def levels(session: Session) -> Findings:
    """Many levels in several factors, on one thread: nested, and crossed at random."""
    nested_peers = ("gpboost-cholesky", "gpboost-iterative", "glmmTMB", "glmm", "mixedlm", "lme-python", "glmer")
    for kind, family in LARGE_MODELS:
        data = session.library.simulated(kind, 400_000, family)
        peers, target = (nested_peers, 10) if kind == "three_levels" else (["gpboost-iterative"], 3)
        yield faster(session.fit("agh1", data), session.compare(peers, data, patience=2), target)


def scaling(session: Session) -> Findings:
    """The same models with ten times the rows and the levels, on one thread."""
    for kind, family in LARGE_MODELS:
        small, large = (
            session.fit("agh1", session.library.simulated(kind, rows, family)) for rows in (400_000, 4 * MILLION)
        )
        yield from _growth(small, large, 15)


def _growth(small: Measurement, large: Measurement, of_time: float) -> Findings:
    yield converged(large)
    yield at_most(f"{large.data}: growth of the time", large.finished_seconds / small.finished_seconds, of_time)
    growth = large.detail("added_bytes") / max(small.detail("added_bytes"), 1)
    yield at_most(f"{large.data}: growth of the memory that the fit adds", growth, 12)


def wider(session: Session) -> Findings:
    """Extra zeros, a formula for the dispersion, and ordered categories, on one thread; then ten times the rows."""
    for kind, family, peer in WIDER:
        small, large = (session.library.simulated(kind, rows, family) for rows in (20_000, 200_000))
        yield faster(ours := session.fit("agh1", small), session.compare([peer], small, patience=5), 30)
        yield from _growth(ours, session.fit("agh1", large), 12)


def survival(session: Session) -> Findings:
    """The full synthetic cohort on two threads, with each visit's days as a time to death."""
    poisson, weibull = (
        session.fit("hl11", session.library.cohort(FULL_ROWS, layout), 2) for layout in ("as recorded", "time to death")
    )
    yield converged(weibull)
    yield at_most(
        "Time of the Weibull model over the Poisson's", weibull.finished_seconds / poisson.finished_seconds, 3
    )
    yield at_most("Largest error of a coefficient or SD, in standard errors", weibull.detail("largest_z"), 3.5)


def structured(session: Session) -> Findings:
    """AR(1) effects, an MMRM and a smooth term, on one thread. A peer is stopped at five times the limit."""
    for kind, family, method, peer, target in STRUCTURED:
        for rows in (20_000, MILLION):
            data = session.library.simulated(kind, rows, family)
            yield faster(session.fit(method, data), session.compare([peer], data, patience=5), target)


def curve(session: Session) -> Findings:
    """The full synthetic cohort on two threads, with a smooth in the place of potassium's fixed spline."""
    fixed, smooth = (
        session.fit("hl11", session.library.cohort(FULL_ROWS, layout), 2) for layout in ("as recorded", "smooth")
    )
    yield converged(smooth)
    yield at_most("Time with s(potassium) over the fixed spline's", smooth.finished_seconds / fixed.finished_seconds, 2)


def accuracy(session: Session) -> Findings:
    """The iterative solver against the exact one, over the coefficients, the SDs and every random effect."""
    for family in ("binomial", "gaussian"):
        data = session.library.simulated("two_large", 40_000, family)
        found = session.fit("agh1, iterative", data)
        yield converged(found)
        yield at_most(f"{data.name}: largest difference, in standard errors", found.detail("largest_shift"), 0.1)
        yield at_most(f"{data.name}: largest difference of an SE, in %", 100 * found.detail("largest_se_error"), 3)


def profile(session: Session) -> Findings:
    """Profile intervals for all parameters of a model that is already fitted, on one thread."""
    for name in ("sleepstudy", "Penicillin", "cbpp"):
        data = session.library.textbook(name)
        yield faster(session.fit("agh1, profile", data), [session.fit("glmer-profile", data)], 20)


def baseline(session: Session) -> Findings:
    """The other suites' models against the version that --baseline names, on one thread. The two fit in turn, and the
    ratio is the median over the turns."""
    if session.baseline is None:
        yield Finding("Needs --baseline", "–", verdict="not measured")
        return
    cases = [(session.library.scenario(name), method) for name in STUDY_SIZES for method in ("hl11", "agh1", "agh25")]
    cases += [(session.library.cohort(MILLION), method) for method in ("hl11", "agh1")]
    cases.append((session.library.cohort(FULL_ROWS), "hl11"))
    simulated = [case[:3] for case in (*INTERCEPTS, *SLOPES)] + [(kind, 400_000, f) for kind, f in LARGE_MODELS]
    cases += [(session.library.simulated(*case), method) for case in simulated for method in ("hl11", "agh1")]
    for (data, method), ratio in zip(cases, in_turn(session, session.baseline, cases), strict=True):
        yield at_most(f"{data.name}: time of {method} over the baseline's", ratio, 1.1)


def nuts(session: Session) -> Findings:
    """NUTS on one thread, each at its defaults. The rate is the smallest bulk ESS over β and σ, over the seconds
    of the whole call: warm-up included, compilation not."""
    data = session.library.scenario("poisson-partcrossed-1000")
    both = session.fit("nuts", data), session.fit("rstanarm", data, limit=5 * session.limit)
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
    data = session.library.cohort(FULL_ROWS)
    hl11 = session.fit("hl11", data, 2)
    seconds = hl11.finished_seconds
    yield converged(hl11)
    extra = (hl11.peak_bytes - data.table_bytes) / 1e9 if hl11.runs else math.nan
    yield at_most("GB beyond the input table, Python and its libraries included", extra, 2)
    yield figure("GB that the fit adds to the process", hl11.detail("added_bytes") / 1e9)
    yield at_most("Largest error of a coefficient or SD, in standard errors", hl11.detail("largest_z"), 3.5)
    yield at_most("Time over that of one X.T @ X", seconds / session.fit("X.T @ X", data, 2).finished_seconds, 30)
    for layout, target in (("potassium slope", 3), ("with practitioners", 5)):
        found = session.fit("hl11", session.library.cohort(FULL_ROWS, layout), 2)
        yield converged(found)
        yield at_most(f"{found.data}: time over that of two intercepts", found.finished_seconds / seconds, target)
    yield at_most(f"{found.data}: largest error, in standard errors", found.detail("largest_z"), 3.5)


def quadrature(session: Session) -> Findings:
    """Quadrature on the full synthetic cohort, and the growth of hl11's time from a million rows, on two threads."""
    tenth = session.fit("hl11", session.library.cohort(MILLION), 2)
    hl11, agh9 = (session.fit(method, session.library.cohort(FULL_ROWS), 2) for method in ("hl11", "agh9"))
    yield at_most("Time of hl11 over its time on a million rows", hl11.finished_seconds / tenth.finished_seconds, 12)
    yield converged(agh9)
    yield at_most("Time of agh9 over that of hl11", agh9.finished_seconds / hl11.finished_seconds, 4)


def command(session: Session) -> Findings:
    """`hlik fit` on the full synthetic cohort in a Parquet file, from the start of the process to its end."""
    data = session.library.cohort(FULL_ROWS)
    arguments = [*HLIK, "fit", data.path, data.formula]
    found = session.command("hlik fit", data.name, [*arguments, "--family", data.family, "--json"], cpu_count())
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


def insteval(session: Session) -> Findings:
    """lme4's InstEval, Gaussian, on one thread: a dense block of 1,128 levels."""
    data = session.library.insteval()
    for method in ("hl11", "agh1"):
        yield converged(session.fit(method, data))


PAGE = (
    *(slopes, families, study, cohort, levels, profile, wider, structured),
    *(startup, ahead, full, survival, curve, scaling),
)
TARGETS = (
    *(families, slopes, wider, structured, startup, levels, accuracy, profile, baseline),
    *(demo, nested, full, survival, curve, cohort, scaling),
)
OTHERS = (quadrature, nuts, threads, command, linear, insteval)
SUITES: dict[str, Callable[[Session], Findings]] = {suite.__name__: suite for suite in (*TARGETS, *PAGE, *OTHERS)}
GROUPS = {
    "quick": ["study", "families", "accuracy", "profile"],
    "targets": [suite.__name__ for suite in TARGETS],
    "page": [suite.__name__ for suite in PAGE],
}
