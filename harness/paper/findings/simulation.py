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


def findings(study: PaperStudy | None) -> list[Finding]:
    poisson, lessvar, morevar = (Evidence(study, [topic], methods) for topic, methods in PAPER_METHODS.items())
    return [
        fixed_effects_agree(poisson),
        variances_improve_with_size(poisson),
        random_effects_unbiased(poisson),
        agh1_does_poorly(lessvar),
        random_effects_agree(lessvar.of("hl11", "hl11-3", "hl01", "agh0")),
        hl01_intercept_is_worse(morevar),
        patient_sd_is_more_biased(morevar),
        hl11_effects_are_more_biased(morevar),
        hglm_is_unstable(Evidence(study, ["lessvar", "morevar"], ["iglm"])),
        as_accurate_as_quadrature(Evidence(study, list(PAPER_TOPICS), ["hl11", "agh0", "agh1"])),
    ]


def fixed_effects_agree(found: Evidence) -> Finding:
    def gaps(quantity: str, evidence: Evidence, *, decides: bool = False) -> Check:
        rows = evidence.rows(absolute(evidence.difference("fixed", "std_bias")))
        return Check(quantity, rows, "below", SMALL_BIAS, decides=decides)

    likelihood = [method for method in found.methods if not method.startswith("nuts")]
    mse = found.rows(absolute(found.difference("fixed", "log_mse")))
    checks = [
        gaps("Gap in standardized bias, by coefficient and pair of methods", found, decides=True),
        Check("Larger MSE over smaller, by coefficient and pair", mse, "below", SIMILAR, ratio=True),
        gaps("The gap without NUTS, whose prior shrinks the slopes", found.of(*likelihood)),
    ]
    flat = found.of(*likelihood, "nuts-flat", "nuts-flat-mode")
    has_flat = "nuts-flat" in set(flat.table("status").method)
    checks += [gaps("The gap when NUTS has flat priors on the slopes", flat)] if has_flat else []
    note = "" if has_flat else "The run of NUTS with flat priors on the slopes is not stored."
    statement = "Poisson: in general, the methods differ little on the fixed effects."
    return found.finding("1", statement, POISSON, checks, note=note)


def variances_improve_with_size(found: Evidence) -> Finding:
    mse = logarithm(found.measure("variance", "mse"))
    change = independent_difference(pick(mse, "size", "1,000 patients"), pick(mse, "size", "100 patients"))
    check = Check("MSE at 1,000 patients over that at 100, by method and σ", found.rows(change), "below", 1, ratio=True)
    return found.finding("2", "Poisson: the MSE of the variances falls with more patients.", POISSON, [check])


def random_effects_unbiased(found: Evidence) -> Finding:
    bias, spread = found.measure("random", "bias").align(found.measure("random", "emp_se"), join="inner")
    standardized = bias.assign(value=100 * bias.value.abs() / spread.value, mcse=100 * bias.mcse / spread.value)
    is_agh1 = standardized.index.get_level_values("method") == "agh1"
    return found.finding(
        "3",
        "Poisson: the random effects are almost unbiased, except under AGH1.",
        POISSON,
        [
            Check("Standardized bias of the other methods", found.rows(standardized[~is_agh1]), "below", SMALL_BIAS),
            Check("Standardized bias of AGH1", found.rows(standardized[is_agh1]), "above", SMALL_BIAS),
        ],
        note="The levels are exchangeable, so their bias is averaged before it is standardized. That removes the floor "
        "which chance puts under the boxes of Figure 1C.",
    )


def agh1_does_poorly(found: Evidence) -> Finding:
    intercept, sd = (negated(found.difference(group, "log_mse", "agh1")) for group in ("fixed", "variance"))
    targets = {"the intercept": intercept} | {f"σ {factor}": where(sd, "parameter", factor) for factor in FACTORS}
    checks = [
        Check(f"AGH1's MSE over each other method's, for {name}", found.rows(ratios), "above", MUCH_LARGER, ratio=True)
        for name, ratios in targets.items()
    ]
    statement = "Less variable binary: AGH1 does poorly on the intercept and both variances."
    return found.finding("4", statement, BINARY, checks)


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
            f"{factor.capitalize()} effects: root mean square difference from HL(1,1), in percent of its own error",
            found.rows(where(distances, "parameter", factor)),
            "below",
            10,
        )
        for factor in FACTORS
    ]
    statement = "Less variable binary: the methods other than AGH1 give practically the same random effects."
    return found.finding("5", statement, BINARY, checks)


def hl01_intercept_is_worse(found: Evidence) -> Finding:
    bias, mse = (found.rows(found.difference("fixed", name, "hl11")) for name in ("std_bias", "log_mse"))
    return found.finding(
        "6",
        "More variable binary: the intercept has much more bias and MSE under HL(0,1) than under HL(1,1).",
        BINARY,
        [
            Check("Standardized bias of HL(0,1) minus that of HL(1,1)", bias, "above", 2 * SMALL_BIAS),
            Check("MSE of HL(0,1) over that of HL(1,1)", mse, "above", MUCH_LARGER, ratio=True),
        ],
    )


def patient_sd_is_more_biased(found: Evidence) -> Finding:
    own = found.of("hl11")
    bias, mse = (
        independent_difference(pick(table, "parameter", "patient"), pick(table, "parameter", "facility"))
        for table in (own.measure("variance", "std_bias"), logarithm(own.measure("variance", "mse")))
    )
    between = found.rows(absolute(found.difference("variance", "log_mse")))
    return found.finding(
        "7",
        "More variable binary: σ patient is more biased than σ facility, and the methods' MSEs for them are equal.",
        BINARY,
        [
            Check("Standardized bias of σ patient minus that of σ facility", found.rows(bias), "above", 0),
            Check("Larger MSE over smaller, between the two methods", between, "below", SAME, ratio=True),
            Check(
                "Larger MSE over smaller, between the two σ",
                found.rows(absolute(mse)),
                "below",
                SAME,
                ratio=True,
                decides=False,
            ),
        ],
        note="The paper's sentence on equal MSEs could also compare the two σ. Its summary applies it between methods, "
        "and so do we; HL(0,1) and HL(1,1) have the same variances by definition.",
    )


def hl11_effects_are_more_biased(found: Evidence) -> Finding:
    bias = found.measure("random", "std_bias")
    gap = independent_difference(pick(bias, "method", "hl11"), pick(bias, "method", "hl01"))
    small = pick(gap, "size", "100 patients")
    closing = independent_difference(pick(gap, "size", "10,000 patients"), small)
    mse = absolute(found.difference("random", "log_mse"))

    def checks(factor: str) -> list[Check]:
        first, second, third = (found.rows(where(table, "parameter", factor)) for table in (small, mse, closing))
        subject = f"{factor.capitalize()} effects"
        return [
            Check(f"{subject}: standardized bias of HL(1,1) minus HL(0,1)'s, at 100 patients", first, "above", 0),
            Check(f"{subject}: larger MSE over smaller", second, "below", SAME, ratio=True),
            Check(f"{subject}: change in the gap in bias from 100 to 10,000 patients", third, "below", 0),
        ]

    return found.finding(
        "7b",
        "More variable binary: HL(1,1)'s random effects are more biased than HL(0,1)'s at equal MSE, and the gap "
        "closes with size.",
        BINARY,
        checks("patient") + [replace(check, decides=False) for check in checks("facility")],
        note="The patients decide, since they have at least 95% of the random effects.",
    )


def hglm_is_unstable(found: Evidence) -> Finding:
    status = found.table("status")
    status = status[status.status != "not_estimable"]
    failed, fits = status["count"][~status.status.isin(COUNTED)].sum(), status["count"].sum()
    note = (
        "The paper ran the R package hglm, and we do not. Our iGLM solves the same equations, but is another program."
    )
    note += f" It failed on {failed:,} of the {fits:,} binary data sets that have an event." if fits else ""
    return Finding("8", "The program hglm was unstable on binary data.", BINARY, [], note=note, testable=False)


def as_accurate_as_quadrature(found: Evidence) -> Finding:
    def check(rival: str, label: str) -> Check:
        pair = found.of("hl11", rival)
        ratios = [pair.difference("fixed", "log_mse", rival, mean=True), pair.difference("variance", "log_mse", rival)]
        quantity = f"MSE of HL(1,1) over that of {label}, for the fixed effects and each σ"
        return Check(quantity, pair.rows(pd.concat(ratios)), "below", SAME, ratio=True, decides=rival in found.methods)

    rivals = {"agh0": "AGH0", "agh1": "AGH1", "agh25": "our crossed AGH25", "pagh": "our penalized quadrature"}
    checks = [check(*rival) for rival in rivals.items()]
    return found.finding("11", "H-likelihood is at least as accurate as quadrature.", "Conclusions", checks)
