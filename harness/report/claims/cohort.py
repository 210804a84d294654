"""Claims 9 and 10, about the hospital cohort, of which ours is a synthetic stand-in."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from harness.report.claims.verdict import Part, Verdict, comparisons
from harness.summary.ranking import REFERENCE

if TYPE_CHECKING:
    from harness.case_study import Presentation

AGREEMENT = "Cohort: facility effects agree within 10% across methods, and HL(1,1) is the closest to NUTS for σ."
SPEED = "Cohort: h-likelihood is 4 to 30 times faster than quadrature and about 800 times faster than MCMC."
SAME_VARIANCES = (REFERENCE, "hl11-3", "hl01")


def verdicts(case: "Presentation | None") -> list[Verdict]:
    if case is None:
        return [
            Verdict(number, claim, [], "The case study was not run.") for number, claim in ((9, AGREEMENT), (10, SPEED))
        ]
    sizes = ", ".join(case.sd["size"].unique())
    scope = f"Judged on samples ({sizes}) of a synthetic cohort. The paper used 1% and 10% of its private data."
    return [methods_agree(case.facility_effects, case.sd, scope), h_likelihood_is_faster(case.seconds, scope)]


def methods_agree(effects: pd.DataFrame, sd: pd.DataFrame, scope: str) -> Verdict:
    effects = _beside(effects, REFERENCE, "estimate", ["facility"])
    gap = 100 * np.expm1((effects.estimate - effects.other).abs().astype(float))
    gaps = gap.groupby(_where(effects)).quantile(0.95)

    sd = _beside(sd[~sd.method.str.startswith("nuts-")], "nuts", "estimate", ["factor"])
    sd = sd.assign(distance=(sd.estimate - sd.other).abs())
    rivals = _beside(sd.drop(columns="other"), REFERENCE, "distance", ["factor"])
    rivals = rivals[~rivals.method.isin(SAME_VARIANCES)]
    lead = comparisons(_where(rivals) + ", σ " + rivals.factor, rivals.distance - rivals.other, 0)
    return Verdict(
        9,
        AGREEMENT,
        [
            Part(
                "Difference from HL(1,1) in a facility's rate ratio, in percent, that 95% of facilities stay within",
                comparisons(gaps.index, gaps, 0),
                "below",
                10,
            ),
            Part("Each other method's distance from the NUTS mean of σ, minus that of HL(1,1)", lead, "above", -0.001),
        ],
        scope,
        note="Distances within 0.001 of each other count as a tie, in the claim's favour. The sampling error of NUTS "
        "itself is not allowed for.",
    )


def h_likelihood_is_faster(seconds: pd.DataFrame, scope: str) -> Verdict:
    typical = seconds.groupby(["size", "model", "method", "threads"], as_index=False).seconds.median()
    timed = _beside(typical, REFERENCE, "seconds", ["threads"])

    def ratios(pattern: str) -> pd.DataFrame:
        rows = timed[timed.method.astype(str).str.fullmatch(pattern)]
        return comparisons(_where(rows) + ", threads: " + rows.threads.astype(str), rows.seconds / rows.other, 0)

    return Verdict(
        10,
        SPEED,
        [
            Part("Time of quadrature over that of HL(1,1)", ratios(r"agh\d+"), "above", 4),
            Part("Time of NUTS over that of HL(1,1)", ratios("nuts"), "above", 400),
        ],
        scope,
        note="The paper timed different programs against each other (TMB, lme4 and Stan). Here h-likelihood and "
        "quadrature share one engine, so their ratio is that of the methods. A larger ratio than claimed is no "
        "failure, and “about 800” is read as at least half of that.",
    )


def _beside(table: pd.DataFrame, method: str, column: str, keys: list[str]) -> pd.DataFrame:
    """The other methods' rows, with this method's value for the same data and model as the column `other`."""
    keys = ["size", "model", *keys]
    own = table.loc[table.method == method, [*keys, column]].rename(columns={column: "other"})
    return table[table.method != method].merge(own, on=keys)


def _where(table: pd.DataFrame) -> pd.Series:
    method, size, model = (table[column].astype(str) for column in ("method", "size", "model"))
    return method + ", " + size + " set, effects: " + model
