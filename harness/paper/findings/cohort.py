"""The findings about the hospital cohort. Ours is synthetic, and as one data set it has no Monte Carlo error."""

import numpy as np
import pandas as pd

from harness.paper.case_study.plan import EXTRA_FACILITY_SD, PROGRAMS, SIDE_BY_SIDE, size_label
from harness.paper.case_study.records import Record
from harness.paper.case_study.stored_fits import FACTOR_LABELS, TERM_LABELS, StoredFits, floats
from harness.paper.case_study.style import method_label
from harness.paper.findings.verdict import Check, Finding, comparisons
from harness.summary.text import counted
from hlik.errors import listed

MAIN = "H-likelihood fits millions of random effects in practical time, and agrees with MCMC."
AGREEMENT = "Cohort: the methods' facility effects agree within 10%."
SPEED = "The TMB program is 4 to 30 times faster than glmer's quadrature, and about 800 times faster than Stan."
COMPARED = "Results, Estimates of h-lik against AGH and MCMC"
TIMED = "Results, Timing comparisons"
EXTRAS = "Run it with --case-study-extras."
SLOWEST_SPEED_UP = 3.7  # the paper's smallest, which its abstract rounds to 4
HALF_OF_800 = 400  # how we read "about 800 times"
HOUR = 3600  # seconds: how we read "practical time"
CLOSE = 10  # percent: the paper's bound for two methods' facility effects


def largest_fits(case: StoredFits) -> list[Record]:
    """The repeats of the largest two-factor fit on the most threads, if it has a million patients or more."""
    large = [r for r in case.records if r.job.model == "both" and r.sample["patients"] >= 1_000_000]
    most = max(((r.job.size, r.job.threads) for r in large), default=None)
    return [r for r in large if (r.job.size, r.job.threads) == most]


def scales_and_agrees(case: StoredFits | None) -> Finding:
    if case is None:
        return Finding("0", MAIN, "Conclusions", [], lacking="The case study was not run.")
    timed = largest_fits(case)
    size = case.showcase
    fits = case.by_method(size, "facility") if size else {}
    if not timed or "nuts" not in fits or size is None:
        needed = "a fit to a million patients or more" if not timed else "a NUTS fit"
        return Finding("0", MAIN, "Conclusions", [], lacking=f"The stored case study lacks {needed}.")
    seconds = np.median([record.seconds if record.usable else np.inf for record in timed]).round()
    time = pd.DataFrame({"where": [f"{timed[0].sample['patients']:,} patients"], "value": seconds, "mcse": 0.0, "n": 1})
    ours, nuts = fits["hl11"], fits["nuts"]
    apart = np.abs(floats(ours.coef) - floats(nuts.coef)) / floats(nuts.se)
    gaps = _facility_gaps(case)["nuts"]
    return Finding(
        "0",
        MAIN,
        "Conclusions",
        [
            Check(
                f"Seconds to fit the cohort: median of {counted(len(timed), 'run')}",
                time,
                "below",
                HOUR,
                "HL(1,1) fits the cohort quickly",
            ),
            Check(
                "A coefficient's distance from NUTS's, in posterior SDs",
                comparisons([TERM_LABELS[name] for name in case.truth.coef], apart),
                "below",
                0.25,
                "its coefficients agree with MCMC's",
            ),
            Check(
                "A facility's rate ratio: difference from NUTS's, in %",
                comparisons([f"Facility {label}" for label in gaps.index], gaps),
                "below",
                CLOSE,
                "its facility effects agree with MCMC's",
            ),
        ],
        note=f"NUTS ran on a {size_label(size)} sample whose σ facility is {case.truth.sd['facility']}; finding 9 "
        f"repeats this at {EXTRA_FACILITY_SD}.",
    )


def facility_effects_agree(case: StoredFits | None, extras: StoredFits | None) -> Finding:
    claims = (extras, "iGLM, quadrature and NUTS all give about HL(1,1)'s facility effects"), (case, "")
    checks = [_agreement(stored, claim) for stored, claim in claims if stored and stored.showcase]
    fitted = extras.by_method(extras.showcase, "facility") if extras and extras.showcase else {}
    lacking = ""
    if absent := [method for method in (*SIDE_BY_SIDE, "nuts") if method not in fitted]:
        fits = f"has no usable fit of {listed(absent)}" if fitted else "is not stored"
        lacking = f"The cohort with σ facility {EXTRA_FACILITY_SD} {fits}. {EXTRAS}"
    note = f"That is at σ facility {EXTRA_FACILITY_SD}, as in the 1% sample on which the paper compared them."
    return Finding("9", AGREEMENT, COMPARED, checks, lacking=lacking, note=note)


def _facility_gaps(stored: StoredFits) -> pd.DataFrame:
    """By facility and method: how far the larger of its rate ratio and HL(1,1)'s is above the smaller, in percent."""
    fits = stored.by_method(stored.showcase or 0, "facility")
    effects = pd.DataFrame({method: fit.facility_effects for method, fit in fits.items()}, dtype=float)
    return 100 * np.expm1(effects.drop(columns="hl11").sub(effects["hl11"], axis=0).abs())


def _agreement(stored: StoredFits, claim: str) -> Check:
    gaps = _facility_gaps(stored).quantile(0.95)
    quantity = f"At σ facility {stored.truth.sd['facility']}: a method's difference in %, 95th percentile of facilities"
    return Check(quantity, comparisons([method_label(method) for method in gaps.index], gaps), "below", CLOSE, claim)


def programs_differ_in_speed(case: StoredFits | None, extras: StoredFits | None) -> Finding:
    checks = [
        Check(
            "Time of glmer with 9 nodes over glmmTMB's",
            _ratios(extras, "glmer", "glmmTMB"),
            "above",
            SLOWEST_SPEED_UP,
            "TMB has the stated lead over glmer",
        ),
        Check(
            "Time of rstanarm's slowest chain over glmmTMB's",
            _ratios(extras, "rstanarm", "glmmTMB"),
            "above",
            HALF_OF_800,
            "it has even half of the stated lead over Stan",
        ),
        Check("In our engine: time of AGH9 over HL(1,1)'s", _ratios(case, "agh9", "hl11"), "above", SLOWEST_SPEED_UP),
        Check("In our engine: time of NUTS over HL(1,1)'s", _ratios(case, "nuts", "hl11"), "above", HALF_OF_800),
    ]
    timed = [r for r in extras.records if r.job.method in PROGRAMS and r.finished] if extras else []
    absent = [name for name in PROGRAMS if name not in {record.job.method for record in timed}]
    note = (
        "Two-stage glmmTMB stands in for the paper's program: it maximizes the same likelihoods with the same library."
    )
    scope = f"On {timed[0].sample['visits']:,} visits, fewer than the paper's." if timed else ""
    lacking = f"No timing of {listed(absent)} is stored. {EXTRAS}" if absent else ""
    return Finding("10", SPEED, TIMED, checks, scope, lacking, note)


def _ratios(stored: StoredFits | None, slow: str, fast: str) -> pd.DataFrame:
    """Of median times on the same data, model and threads. As in the paper, a fit that warned is still timed."""
    times: dict[tuple[float, str, int], dict[str, list[float]]] = {}
    for record in stored.records if stored else []:
        if record.finished:
            job = record.job
            times.setdefault((job.size, job.model, job.threads), {}).setdefault(job.method, []).append(record.seconds)
    pairs = {
        f"{size_label(size)} sample, {FACTOR_LABELS[model]}": np.median(found[slow]) / np.median(found[fast])
        for (size, model, _), found in times.items()
        if slow in found and fast in found
    }
    return comparisons(list(pairs), list(pairs.values()))
