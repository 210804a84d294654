"""The findings about the hospital cohort. Ours is synthetic, and as one data set it has no Monte Carlo error."""

import numpy as np
import pandas as pd

from harness.paper.case_study.plan import EXTRA_FACILITY_SD, PROGRAMS, SIDE_BY_SIDE, size_label
from harness.paper.case_study.stored_fits import FACTOR_LABELS, TERM_LABELS, StoredFits, floats
from harness.paper.case_study.style import method_label
from harness.paper.findings.verdict import Check, Finding, comparisons
from harness.summary.text import listed

MAIN = "H-likelihood fits millions of random effects in practical time, and agrees with MCMC."
AGREEMENT = "Cohort: the methods' facility effects agree within 10%."
SPEED = "The TMB program is 4 to 30 times faster than glmer's quadrature, and about 800 times faster than Stan."
COMPARED = "Results, Estimates of h-lik against AGH and MCMC"
TIMED = "Results, Timing comparisons"
EXTRAS = "Run it with --case-study-extras."
SLOWEST_SPEED_UP = 3.7  # the paper's smallest, which its abstract rounds to 4


def scales_and_agrees(case: StoredFits | None) -> Finding:
    if case is None:
        return Finding("0", MAIN, "Conclusions", [], lacking="The case study was not run.")
    large = [r for r in case.records if r.job.model == "both" and r.sample["patients"] >= 1_000_000]
    size = case.showcase
    fits = case.by_method(size, "facility") if size else {}
    if not large or "nuts" not in fits or size is None:
        needed = "a fit to a million patients or more" if not large else "a NUTS fit"
        return Finding("0", MAIN, "Conclusions", [], lacking=f"The stored case study lacks {needed}.")
    names = [f"{r.sample['patients']:,} patients, threads: {r.job.threads}, repeat {r.job.repeat}" for r in large]
    minutes = pd.DataFrame({"where": names, "value": [r.seconds / 60 if r.usable else np.inf for r in large]})
    ours, nuts = fits["hl11"], fits["nuts"]
    apart = np.abs(floats(ours.coef) - floats(nuts.coef)) / floats(nuts.se)
    return Finding(
        "0",
        MAIN,
        "Conclusions",
        [
            Check("Minutes to fit both factors with HL(1,1)", minutes.assign(mcse=0.0, n=1), "below", 60),
            Check(
                "Distance of a coefficient from the NUTS mean, in posterior SDs",
                comparisons([TERM_LABELS[name] for name in case.truth.coef], apart),
                "below",
                0.25,
            ),
        ],
        f"On the synthetic cohort. NUTS was run on its {size_label(size)} sample with facility effects, as in the "
        "paper.",
    )


def facility_effects_agree(case: StoredFits | None, extras: StoredFits | None) -> Finding:
    checks = [_agreement(stored, decides=stored is extras) for stored in (extras, case) if stored and stored.showcase]
    fitted = extras.by_method(extras.showcase, "facility") if extras and extras.showcase else {}
    lacking = ""
    if absent := [method for method in (*SIDE_BY_SIDE, "nuts") if method not in fitted]:
        fits = f"has no usable fit of {listed(absent)}" if fitted else "is not stored"
        lacking = f"The cohort with σ facility {EXTRA_FACILITY_SD} {fits}. {EXTRAS}"
    note = f"The paper compared the methods on its 1% sample, in which σ facility was {EXTRA_FACILITY_SD}."
    return Finding("9", AGREEMENT, COMPARED, checks, "On a synthetic cohort.", lacking, note)


def _agreement(stored: StoredFits, *, decides: bool) -> Check:
    fits = stored.by_method(stored.showcase or 0, "facility")
    effects = pd.DataFrame({method: fit.facility_effects for method, fit in fits.items()}, dtype=float)
    gaps = 100 * np.expm1(effects.drop(columns="hl11").sub(effects["hl11"], axis=0).abs()).quantile(0.95)
    quantity = (
        f"At σ facility {stored.truth.sd['facility']}, the difference from HL(1,1)'s rate ratio, in percent, that 95% "
        "of facilities stay within"
    )
    return Check(
        quantity, comparisons([method_label(method) for method in gaps.index], gaps), "below", 10, decides=decides
    )


def programs_differ_in_speed(case: StoredFits | None, extras: StoredFits | None) -> Finding:
    checks = [
        Check(
            "Time of glmer with 9 nodes over that of two-stage glmmTMB",
            _ratios(extras, "glmer", "glmmTMB"),
            "above",
            SLOWEST_SPEED_UP,
        ),
        Check("Time of rstanarm over that of two-stage glmmTMB", _ratios(extras, "rstanarm", "glmmTMB"), "above", 400),
        Check(
            "In our one engine, time of AGH9 over that of HL(1,1)",
            _ratios(case, "agh9", "hl11"),
            "above",
            SLOWEST_SPEED_UP,
            decides=False,
        ),
        Check(
            "In our one engine, time of NUTS over that of HL(1,1)",
            _ratios(case, "nuts", "hl11"),
            "above",
            400,
            decides=False,
        ),
    ]
    timed = [r for r in extras.records if r.job.method in PROGRAMS and r.finished] if extras else []
    absent = [name for name in PROGRAMS if name not in {record.job.method for record in timed}]
    note = (
        "The paper timed programs, so we do too. Two-stage glmmTMB stands in for its TMB program: it maximizes the "
        "same two likelihoods with the same library. Stan's time is that of its slowest chain, since the paper ran "
        "them in parallel. A larger ratio than the paper's is no failure, and “about 800” is read as at least half "
        "of that."
    )
    scope = f"On {timed[0].sample['visits']:,} visits of the synthetic cohort, fewer than the paper's." if timed else ""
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
