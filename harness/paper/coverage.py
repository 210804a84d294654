"""Coverage by kind of interval, so that no kind is set against another without saying so.

Every method with standard errors has Wald's interval, estimate ± 1.96 SE. Limits that it stored are a second kind.
"""

from functools import lru_cache

import numpy as np
import pandas as pd

from harness.paper.study import PaperStudy, with_quantity
from harness.summary.intervals import scored
from harness.summary.tables import ALL_PARAMETERS, COUNTED

WALD, STUDENT, PROFILE, POSTERIOR, OWN = "Wald", "Wald t", "profile", "posterior", "own"
KINDS = {
    WALD: "the estimate ± 1.96 SE, on the SD scale for a σ",
    STUDENT: "the same with Satterthwaite's t, which HL(1,1) reports for a coefficient",
    PROFILE: "from the profile likelihood, which for PAGH has a small-sample correction",
    POSTERIOR: "the central 95% of the draws",
    OWN: "whatever limits an added method returned",
}
PROFILES = {"hl11-profile": "hl11", "agh1-profile": "agh1"}  # entries that hold another method's profile intervals
STORED_KINDS = {
    **dict.fromkeys(("hl11", "hl11-3"), STUDENT),
    **dict.fromkeys(("pagh", *PROFILES), PROFILE),
    **dict.fromkeys(("nuts", "nuts-mode", "nuts-flat", "nuts-flat-mode"), POSTERIOR),
}
CELL = ["scenario", "kind", "method", "group", "parameter"]
FIT = ["scenario", "method", "replicate"]


@lru_cache(maxsize=16)  # a figure and two tables show the same rows
def by_kind(study: PaperStudy, compared: PaperStudy) -> pd.DataFrame:
    """`value`, `mcse` and `n` by scenario, kind, method and quantity, for a matched part of a study.

    A method of `study` that gives only intervals joins in where it was given all of that part's data sets.
    """
    fits = pd.concat([_fits(study, compared, scenario) for scenario in compared.design.index], ignore_index=True)
    effects = compared.by_quantity("coverage").query("group == 'random'").assign(kind=WALD)
    rows = pd.concat([with_quantity(_shares(_hits(_with_kinds(fits)))), effects], ignore_index=True)
    return rows[["scenario", "kind", "method", "group", "quantity", "value", "mcse", "n"]]


def series(study: PaperStudy, rows: pd.DataFrame) -> list[tuple[str, str]]:
    """Each kind and method that has rows, in the order of display."""
    return [(kind, method) for kind in KINDS for method in study.in_order(rows.method[rows.kind == kind])]


def explained(kinds: pd.Series) -> str:
    return " ".join(f"“{kind}” is {meaning}." for kind, meaning in KINDS.items() if kind in set(kinds))


def reported(study: PaperStudy, compared: PaperStudy, group: str) -> dict[str, str]:
    """By method, the kind behind a group's coverage in `summary.csv`: that of its stored limits, or else Wald."""
    rows = by_kind(study, compared)
    rows = rows[rows.group == group]
    scored_kinds = set(zip(rows.method, rows.kind, strict=True))
    stored = {method: STORED_KINDS.get(method, OWN) for method in compared.methods}
    return {method: kind if (method, kind) in scored_kinds else WALD for method, kind in stored.items()}


def _fits(study: PaperStudy, compared: PaperStudy, scenario: str) -> pd.DataFrame:
    fits = study.estimates(scenario)
    data_sets = frozenset().union(*compared.given(scenario).values())
    joining = [
        method
        for method, given in study.given(scenario).items()
        if method not in study.estimators and given >= data_sets
    ]
    return fits[fits.method.isin([*compared.methods, *joining]) & fits.replicate.isin(data_sets)]


def _with_kinds(fits: pd.DataFrame) -> pd.DataFrame:
    """With the `kind` of the stored limits. A profile takes its method's name and status, so one that failed counts."""
    fits = fits.assign(kind=fits.method.map(STORED_KINDS).fillna(OWN))
    fits.loc[~fits.status.isin(COUNTED), ["lower", "upper"]] = np.nan
    statuses = fits.groupby(FIT).status.first().rename("counts_as")
    owners = {profile: method for profile, method in PROFILES.items() if method in statuses.index.unique("method")}
    fits = fits.assign(method=fits.method.replace(owners))
    return fits.assign(status=fits.join(statuses, on=FIT).counts_as)


def _hits(fits: pd.DataFrame) -> pd.DataFrame:
    """Where a method stores limits, a fit without them has missed."""
    wald = scored(fits[fits.estimate.notna()].assign(lower=np.nan, upper=np.nan, kind=WALD))
    has_limits = fits.lower.notna().groupby([fits[key] for key in CELL]).transform("any")
    stored = scored(fits[has_limits].assign(se=np.nan))
    return pd.concat([wald, stored.fillna({"hit": 0.0})]).dropna(subset="hit")


def _shares(hits: pd.DataFrame) -> pd.DataFrame:
    """A fit's coefficients are averaged first. For a single parameter the error is the binomial one."""
    hits = hits.assign(parameter=hits.parameter.mask(hits.group == "fixed", ALL_PARAMETERS))
    cells = hits.groupby([*CELL, "replicate"]).hit.mean().groupby(CELL)
    shares = {"value": cells.mean(), "mcse": cells.std(ddof=0) / np.sqrt(cells.size()), "n": cells.size()}
    return pd.DataFrame(shares).reset_index()
