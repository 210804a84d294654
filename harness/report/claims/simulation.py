"""Claims 1 to 8, about the simulation study. Where the paper gives no number, the bound is ours."""

import numpy as np
import pandas as pd

from harness.report.claims.evidence import KEYS, Evidence, absolute, independent_difference, logarithm, pick
from harness.report.claims.verdict import FEWEST_REPLICATES, Part, Verdict
from harness.report.study import FACTORS, Study
from harness.summary.ranking import REFERENCE, pool
from harness.summary.tables import COUNTED

POISSON_METHODS = ("hl11", "hl01", "agh0", "agh1", "iglm", "iglm1", "nuts", "nuts-mode")
LAPLACE_METHODS = ("hl11", "hl11-3", "hl01", "agh0")
SMALL_BIAS = 10  # points of standardized bias: what the paper calls minimal


def verdicts(study: Study | None) -> list[Verdict]:
    poisson = Evidence(study, ["poisson"], POISSON_METHODS)
    return [
        fixed_effects_agree(poisson),
        variances_improve_with_size(poisson),
        random_effects_unbiased(poisson),
        agh1_is_worst(Evidence(study, ["lessvar"], (*LAPLACE_METHODS, "agh1"))),
        random_effects_agree(Evidence(study, ["lessvar"], LAPLACE_METHODS)),
        hl01_intercept_is_worse(Evidence(study, ["morevar"], ("hl11", "hl01"))),
        patient_sd_is_more_biased(Evidence(study, ["morevar"], ("hl11",))),
        iglm_is_unstable(Evidence(study, ["lessvar", "morevar"], ("iglm", "iglm1"))),
    ]


def fixed_effects_agree(found: Evidence) -> Verdict:
    bias, mse = (found.rows(absolute(found.difference("fixed", name))) for name in ("std_bias", "log_mse"))
    return found.verdict(
        1,
        "Poisson: the methods' standardized biases for fixed effects differ by under 10 points, and their MSEs are "
        "alike.",
        [
            Part("Gap in standardized bias, for each coefficient and pair of methods", bias, "below", SMALL_BIAS),
            Part("Larger MSE over smaller, for each coefficient and pair", mse, "below", 1.25, ratio=True),
        ],
    )


def variances_improve_with_size(found: Evidence) -> Verdict:
    at_both_sizes = found.members.index[found.members.duplicated("series", keep=False)]
    mse = logarithm(found.measure("variance", "mse", at_both_sizes))
    change = independent_difference(pick(mse, "size", "1,000 patients"), pick(mse, "size", "100 patients"))
    return found.verdict(
        2,
        "Poisson: the MSE of the variance components falls from 100 to 1,000 patients.",
        [Part("MSE at 1,000 patients over MSE at 100, by method and σ", found.rows(change), "below", 1, ratio=True)],
    )


def random_effects_unbiased(found: Evidence) -> Verdict:
    bias, spread = found.measure("random", "bias"), found.measure("random", "emp_se")
    standardized = absolute(bias[["value", "mcse"]]).div(spread.value / 100, axis=0)
    is_agh1 = standardized.index.get_level_values("method") == "agh1"
    others, agh1 = found.rows(standardized[~is_agh1]), found.rows(standardized[is_agh1])
    return found.verdict(
        3,
        "Poisson: random effects are almost unbiased for all methods but AGH1.",
        [
            Part("Standardized bias of the other methods", others, "below", SMALL_BIAS),
            Part("Standardized bias of AGH1", agh1, "above", SMALL_BIAS, needs="one"),
        ],
        "The levels are exchangeable, so their bias is averaged before it is standardized. That removes the floor "
        "which chance puts under the boxes of Figure 1C.",
    )


def agh1_is_worst(found: Evidence) -> Verdict:
    intercept, sd = (found.difference(group, "log_mse", "agh1") for group in ("fixed", "variance"))
    targets = {"the intercept": pick(intercept, "parameter", "(Intercept)")}
    targets |= {f"σ {factor}": pick(sd, "parameter", factor) for factor in FACTORS}
    return found.verdict(
        4,
        "Less variable binary: AGH1 is the worst for the intercept and both variances.",
        [
            Part(f"Each other method's MSE over AGH1's, for {name}", found.rows(ratios), "below", 1, ratio=True)
            for name, ratios in targets.items()
        ],
        "The others are those of the paper's Figure 2: the three h-likelihood methods and AGH0.",
    )


def random_effects_agree(found: Evidence) -> Verdict:
    errors = found.table("random_errors").dropna(subset="distance")
    distance = errors[errors.method != REFERENCE].groupby(["scenario", *KEYS]).distance.agg(["mean", "sem", "count"])
    squared = pool(
        distance.assign(value=distance["mean"], mcse=distance["sem"].where(distance["count"] >= FEWEST_REPLICATES)),
        KEYS,
    )
    scale = pick(found.measure("random", "mse"), "method", REFERENCE).value.reindex(squared.index.droplevel("method"))
    apart = 100 * np.sqrt(squared.value.astype(float) / scale.to_numpy())
    relative_error = (squared.mcse / (2 * squared.value)).mask(squared.mcse == 0, 0)
    distances = found.rows(pd.DataFrame({"value": apart, "mcse": apart * relative_error}))
    mse = found.rows(absolute(found.difference("random", "log_mse", REFERENCE)))
    return found.verdict(
        5,
        "Less variable binary: HL(1,1), its 3-stage form, HL(0,1) and AGH0 give practically the same random effects.",
        [
            Part("Root mean square difference from HL(1,1), as a percentage of its own error", distances, "below", 10),
            Part("Larger MSE over smaller, against HL(1,1)", mse, "below", 1.1, ratio=True),
        ],
    )


def hl01_intercept_is_worse(found: Evidence) -> Verdict:
    bias, mse = (found.rows(found.difference("fixed", name, REFERENCE)) for name in ("std_bias", "log_mse"))
    return found.verdict(
        6,
        "More variable binary: HL(0,1) has a far larger bias and MSE for the intercept than HL(1,1).",
        [
            Part("Standardized bias of HL(0,1) minus that of HL(1,1)", bias, "above", 2 * SMALL_BIAS),
            Part("MSE of HL(0,1) over that of HL(1,1)", mse, "above", 1.5, ratio=True),
        ],
    )


def patient_sd_is_more_biased(found: Evidence) -> Verdict:
    bias, mse = (
        independent_difference(pick(table, "parameter", "patient"), pick(table, "parameter", "facility"))
        for table in (found.measure("variance", "std_bias"), logarithm(found.measure("variance", "mse")))
    )
    return found.verdict(
        7,
        "More variable binary: σ patient is more biased than σ facility, at about the same MSE.",
        [
            Part("Standardized bias of σ patient minus that of σ facility", found.rows(bias), "above", 0),
            Part("Larger MSE of the two over the smaller", found.rows(absolute(mse)), "below", 1.5, ratio=True),
        ],
        "HL(0,1) has the same variances as HL(1,1). The Monte Carlo errors of the two σ are taken as independent.",
    )


def iglm_is_unstable(found: Evidence) -> Verdict:
    status = found.table("status")
    status = status[status.status != "not_estimable"]
    status = status.assign(
        failed=status["count"].where(~status.status.isin(COUNTED), 0), topic=status.scenario.map(found.members.topic)
    )
    totals = status.groupby(["method", "topic", "size"])[["failed", "count"]].sum()
    fits = totals["count"]
    adjusted = (totals.failed + 2) / (fits + 4)  # Agresti and Coull: no failures does not mean no uncertainty
    error = np.sqrt(adjusted * (1 - adjusted) / fits).where(fits >= FEWEST_REPLICATES)
    failures = found.rows(100 * pd.DataFrame({"value": totals.failed / fits, "mcse": error}))
    return found.verdict(
        8,
        "iGLM is unstable on the binary data.",
        [Part("Percentage of estimable data sets that it fails to fit", failures, "above", 5, needs="one")],
        "The paper ran the R package hglm. Ours is the same fixed point, accelerated, so this judges the method and "
        "not that program.",
    )
