"""The findings of the paper's simulation study. Where it gives no number, the bound is ours."""

from dataclasses import replace

import numpy as np
import pandas as pd

from harness.paper.findings.evidence import (
    KEYS,
    Evidence,
    absolute,
    independent_difference,
    logarithm,
    negated,
    pick,
    pooled,
    where,
)
from harness.paper.findings.verdict import Check, Finding
from harness.paper.study import FACTORS, PAPER_METHODS, PAPER_TOPICS, PaperStudy
from harness.summary.tables import COUNTED

POISSON, BINARY = "Results, Poisson outcomes", "Results, Binary outcomes"
SMALL_BIAS = 10  # points of standardized bias: what the paper calls minimal
# Ratios of two MSEs.
SAME, SIMILAR, MUCH_LARGER = 1.1, 1.25, 1.5
FEW_EFFECTS = "100 patients"  # the larger sizes stand for the paper's "large number of random effects"


def findings(study: PaperStudy | None) -> list[Finding]:
    poisson, lessvar, morevar = (Evidence(study, [topic], methods) for topic, methods in PAPER_METHODS.items())
    return [
        fixed_effects_agree(poisson),
        variances_improve_with_size(poisson),
        random_effects_unbiased(poisson),
        agh1_does_poorly(lessvar),
        random_effects_agree(lessvar.of("hl11", "hl01", "agh0")),
        hl01_intercept_is_worse(morevar),
        patient_sd_is_more_biased(morevar),
        hl11_effects_are_more_biased(morevar),
        hglm_is_unstable(Evidence(study, ["lessvar", "morevar"], ["iglm"])),
        as_accurate_as_quadrature(Evidence(study, list(PAPER_TOPICS), ["hl11", "agh0", "agh1"])),
        hl11_is_best_when_sparse(lessvar.of("hl11", "hl01", "agh0", "agh1"), morevar),
    ]


def fixed_effects_agree(found: Evidence) -> Finding:
    def gaps(quantity: str, evidence: Evidence, claim: str = "") -> Check:
        rows = evidence.rows(absolute(evidence.difference("fixed", "std_bias")))
        return Check(quantity, rows, "below", SMALL_BIAS, claim)

    likelihood = [method for method in found.methods if not method.startswith("nuts")]
    mse = found.rows(absolute(found.difference("fixed", "log_mse")))
    checks = [
        gaps("Gap in standardized bias between two methods", found, "two methods seldom differ much in bias"),
        Check("Larger MSE over smaller", mse, "below", SIMILAR, "their MSEs are similar", ratio=True),
        gaps("The gap without NUTS", found.of(*likelihood)),
    ]
    if found.has("nuts-flat"):
        flat = found.of(*likelihood, "nuts-flat", "nuts-flat-mode")
        checks.append(gaps("The gap with flat priors on NUTS's slopes, on the data sets of that run", flat))
    statement = "Poisson: in general, the methods differ little on the fixed effects."
    note = "NUTS differs from the rest by design, since its prior shrinks the slopes."
    return found.finding("1", statement, POISSON, checks, note=note)


def variances_improve_with_size(found: Evidence) -> Finding:
    mse = logarithm(found.measure("variance", "mse"))
    change = independent_difference(pick(mse, "size", "1,000 patients"), pick(mse, "size", "100 patients"))
    claim = "the methods estimate each σ better from 1,000 patients than from 100"
    check = Check("MSE at 1,000 patients over that at 100", found.rows(change), "below", 1, claim, ratio=True)
    return found.finding("2", "Poisson: the MSE of the variances falls with more patients.", POISSON, [check])


def random_effects_unbiased(found: Evidence) -> Finding:
    bias, spread = found.measure("random", "bias").align(found.measure("random", "emp_se"), join="inner")
    standardized = bias.assign(value=100 * bias.value.abs() / spread.value, mcse=100 * bias.mcse / spread.value)
    is_agh1 = standardized.index.get_level_values("method") == "agh1"
    others, agh1 = found.rows(standardized[~is_agh1]), found.rows(standardized[is_agh1])
    return found.finding(
        "3",
        "Poisson: the random effects are almost unbiased, except under AGH1.",
        POISSON,
        [
            Check("Standardized bias without AGH1", others, "below", SMALL_BIAS, "the bias is small in general"),
            Check("Standardized bias of AGH1", agh1, "above", SMALL_BIAS, "AGH1 is an exception"),
        ],
        note="We average the bias over the levels first, which removes the floor that chance puts under Figure 1C.",
    )


def agh1_does_poorly(found: Evidence) -> Finding:
    intercept, sd = (negated(found.difference(group, "log_mse", "agh1")) for group in ("fixed", "variance"))
    targets = {"the intercept": intercept} | {f"σ {factor}": where(sd, "parameter", factor) for factor in FACTORS}
    checks = [
        Check(
            f"AGH1's MSE over another method's, for {name}",
            found.rows(ratios),
            "above",
            MUCH_LARGER,
            "AGH1 is much worse for",
            name,
            ratio=True,
        )
        for name, ratios in targets.items()
    ]
    statement = "Less variable binary: AGH1 does poorly on the intercept and both variances."
    note = "With few events, Laplace's likelihood has a false peak at a huge σ, and AGH1 returns the highest peak."
    return found.finding("4", statement, BINARY, checks, note=note)


def random_effects_agree(found: Evidence) -> Finding:
    errors = found.table("random_errors").dropna(subset="distance")
    distance = errors[errors.method != "hl11"].groupby(["scenario", *KEYS]).distance
    squared = pooled(distance.agg(value="mean", mcse="sem", n="count").reset_index(), KEYS)
    scale = pick(found.measure("random", "mse"), "method", "hl11").value.reindex(squared.index.droplevel("method"))
    apart = 100 * np.sqrt(squared.value.astype(float) / scale.to_numpy())
    relative_error = (squared.mcse / (2 * squared.value)).mask(squared.mcse == 0, 0)
    distances = squared.assign(value=apart, mcse=apart * relative_error)
    checks = [
        Check(
            f"{factor.capitalize()} effects: RMS difference from HL(1,1), in % of its error",
            found.rows(where(distances, "parameter", factor)),
            "below",
            10,
            "the methods agree on",
            f"the {factor} effects",
        )
        for factor in FACTORS
    ]
    statement = "Less variable binary: the methods other than AGH1 give practically the same random effects."
    note = "The three-stage method has HL(1,1)'s effects by definition, so it is not counted."
    return found.finding("5", statement, BINARY, checks, note=note)


def hl01_intercept_is_worse(found: Evidence) -> Finding:
    bias, mse = (found.rows(found.difference("fixed", name, "hl11")) for name in ("std_bias", "log_mse"))
    return found.finding(
        "6",
        "More variable binary: the intercept has much more bias and MSE under HL(0,1) than under HL(1,1).",
        BINARY,
        [
            Check(
                "Standardized bias of HL(0,1) minus HL(1,1)'s",
                bias,
                "above",
                2 * SMALL_BIAS,
                "HL(0,1) is much more biased",
            ),
            Check("MSE of HL(0,1) over HL(1,1)'s", mse, "above", MUCH_LARGER, "its MSE is much larger", ratio=True),
        ],
    )


def patient_sd_is_more_biased(found: Evidence) -> Finding:
    own = found.of("hl11")
    bias, mse = (
        independent_difference(pick(table, "parameter", "patient"), pick(table, "parameter", "facility"))
        for table in (own.measure("variance", "std_bias"), logarithm(own.measure("variance", "mse")))
    )
    claim = "σ patient has the larger standardized bias"
    return found.finding(
        "7",
        "More variable binary: σ patient is more biased than σ facility.",
        BINARY,
        [
            Check("Standardized bias of σ patient minus σ facility's", found.rows(bias), "above", 0, claim),
            Check("Larger MSE over smaller, between the two σ", found.rows(absolute(mse)), "below", SAME, ratio=True),
        ],
        note="The paper adds that the methods' MSEs are equal, which is no evidence: HL(0,1) and HL(1,1) have the same "
        "variances by definition.",
    )


def hl11_effects_are_more_biased(found: Evidence) -> Finding:
    bias = found.measure("random", "std_bias")
    gap = independent_difference(pick(bias, "method", "hl11"), pick(bias, "method", "hl01"))
    small = pick(gap, "size", "100 patients")
    closing = independent_difference(pick(gap, "size", "10,000 patients"), small)
    mse = absolute(found.difference("random", "log_mse"))

    def checks(factor: str, claims: tuple[str, str, str] = ("", "", "")) -> list[Check]:
        first, second, third = (found.rows(where(table, "parameter", factor)) for table in (small, mse, closing))
        subject = f"{factor.capitalize()} effects"
        return [
            Check(f"{subject}: gap in standardized bias at 100 patients", first, "above", 0, claims[0]),
            Check(f"{subject}: larger MSE over smaller", second, "below", SAME, claims[1], ratio=True),
            Check(f"{subject}: change in the gap by 10,000 patients", third, "below", 0, claims[2]),
        ]

    claims = "HL(1,1)'s patient effects are more biased", "the MSEs are equal", "the gap closes"
    return found.finding(
        "7b",
        "More variable binary: HL(1,1)'s random effects are more biased than HL(0,1)'s at equal MSE, and the gap "
        "closes with size.",
        BINARY,
        checks("patient", claims) + checks("facility"),
        note="The patients decide, since they have at least 95% of the random effects.",
    )


def hglm_is_unstable(found: Evidence) -> Finding:
    status = found.table("status")
    status = status[status.status != "not_estimable"]
    failed, fits = status["count"][~status.status.isin(COUNTED)].sum(), status["count"].sum()
    note = "We do not run the R package hglm. Our iGLM solves the same equations, but is another program"
    note += f": it failed on {failed:,} of the {fits:,} binary data sets that have an event." if fits else "."
    return Finding("8", "The program hglm was unstable on binary data.", BINARY, [], note=note, testable=False)


def as_accurate_as_quadrature(found: Evidence) -> Finding:
    def check(rival: str, label: str) -> Check:
        pair = found.of("hl11", rival)
        ratios = [pair.difference("fixed", "log_mse", rival, mean=True), pair.difference("variance", "log_mse", rival)]
        quantity = f"MSE of HL(1,1) over {label}'s, for the fixed effects and each σ"
        claim = "HL(1,1) is as accurate as" if rival in found.methods else ""
        return Check(quantity, pair.rows(pd.concat(ratios)), "below", SAME, claim, label, ratio=True)

    checks = [check("agh0", "AGH0"), check("agh1", "AGH1"), check("agh25", "our AGH25")]
    note = "These two are all the quadrature that the paper simulated, and both rest on Laplace's approximation."
    return found.finding("11", "H-likelihood is at least as accurate as quadrature.", "Conclusions", checks, note=note)


def hl11_is_best_when_sparse(lessvar: Evidence, morevar: Evidence) -> Finding:
    """The paper's recommendation. Its summary calls the methods equivalent but for the fixed effects."""

    def with_many_effects(found: Evidence, measure: str) -> pd.DataFrame:
        table = negated(found.difference("fixed", measure, "hl11"))
        return found.rows(table[table.index.get_level_values("size") != FEW_EFFECTS])

    checks = []
    for name, found in (("more variable", morevar), ("less variable", lessvar)):
        bias, mse = with_many_effects(found, "std_bias"), with_many_effects(found, "log_mse")
        subject, data = name.capitalize(), f"the {name} data"
        checks += [
            Check(f"{subject}: standardized bias minus a rival's", bias, "below", 0, "it is least biased on", data),
            Check(f"{subject}: MSE over a rival's", mse, "below", 1, "its MSE is least on", data, ratio=True),
        ]
    shortcut = lessvar.rows(where(negated(lessvar.difference("fixed", "log_mse", "hl11")), "versus", "hl01"))
    checks.append(Check("Less variable: MSE over HL(0,1)'s, at every size", shortcut, "below", 1, ratio=True))
    both = Evidence(lessvar.study, ["lessvar", "morevar"], morevar.methods)
    finding = both.finding(
        "12",
        "Sparse binary data with many random effects: HL(1,1) has the least bias and MSE, and is to be preferred.",
        "Results, summary of the simulations",
        checks,
        note="This is the intercept from 1,000 patients up, against the other methods of Figures 2 and 3.",
    )
    return replace(finding, lacking=finding.lacking or lessvar.lacking)
