"""Which methods' type I error or coverage is off, beyond Monte Carlo error and by an amount that matters.

Both are error rates with a nominal value: the test's level, and 5% of intervals that miss. Errors are counted in each
scenario, at each level of each design factor, and over all scenarios, so that one bad scenario and a steady small
excess both show. Each count gets an exact binomial test. These three kinds of set share `FALSE_ALARMS` equally, and
the sets of a kind share its part (Bonferroni).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from harness.summary.study import Parameter, Study
from harness.summary.tables import ALL_PARAMETERS
from harness.summary.text import level_text, percent

FALSE_ALARMS = 0.01  # the most that a correct method risks, for each measure and direction
LIBERAL = 1.25  # an error rate matters above this multiple of the nominal one,
CONSERVATIVE = 0.5  # or below this
MISSES = 0.05  # of 95% intervals
MEASURES = {"type_1_error": "type I error", "coverage": "coverage"}


@dataclass(frozen=True)
class Flag:
    """A measure of a method that is off in one direction.

    `value` is the worst that is beyond doubt, and is that of `parameter` in the scenarios that `where` describes.
    `scenarios` are those in which it is off, alone or with others.
    """

    method: str
    measure: str
    is_liberal: bool
    value: float
    parameter: str
    where: str
    scenarios: frozenset[str]

    @property
    def kind(self) -> str:
        return "liberal" if self.is_liberal else "conservative"


def flags(study: Study, parameter: Parameter) -> dict[str, str]:
    """Each flagged method's reason, such as "liberal: type I error up to 12.0%, coverage down to 88.0%".

    The study should be matched. A parameter named `ALL_PARAMETERS` stands for all of its group.
    """
    found = find_flags(study, parameter)
    return {
        method: _reason([flag for flag in found if flag.method == method], parameter)
        for method in study.in_order(flag.method for flag in found)
    }


def find_flags(study: Study, parameter: Parameter) -> list[Flag]:
    """The liberal ones first."""
    members = [
        member
        for member in study.parameters
        if member.group == parameter.group and parameter.name in (member.name, ALL_PARAMETERS)
    ]
    if not members:
        return []
    cells = pd.concat(_error_counts(study, member) for member in members).merge(_sets(study), on="scenario")
    return [*_flags(cells, is_liberal=True), *_flags(cells[cells.is_exact], is_liberal=False)]


def _error_counts(study: Study, parameter: Parameter) -> pd.DataFrame:
    """Rows of `errors` among `n` fits. A one-sided test is meant to err less, unless the truth is its null value."""
    rows, hypothesis = study.measures(parameter), study.hypothesis(parameter)
    rows = rows[rows.measure.isin(list(MEASURES)) & rows.value.notna()]
    is_test = rows.measure == "type_1_error"
    return rows.assign(
        parameter=str(parameter),
        errors=rows.n * rows.value.where(is_test, 1 - rows.value),
        nominal=np.where(is_test, hypothesis.alpha, MISSES),
        is_exact=~is_test | (rows.truth == hypothesis.null),
    )


def _sets(study: Study) -> pd.DataFrame:
    """A row for each `scenario` of each set, with the set's `kind` and its description, `where`."""
    rows = []
    for scenario in study.design.index:
        levels = [f"{factor} = {level_text(study.levels[factor][scenario])}" for factor in study.factors]
        rows.append((scenario, "one", ", ".join(levels)))
        rows += [(scenario, "level", level) for level in levels if len(levels) > 1]
        rows += [(scenario, "all", "over all scenarios")] if levels else []
    return pd.DataFrame(rows, columns=["scenario", "kind", "where"])


def _flags(cells: pd.DataFrame, *, is_liberal: bool) -> Iterator[Flag]:
    from scipy.special import betainc

    keys = ["method", "measure", "parameter", "kind", "where"]
    sets = cells.groupby(keys).agg(errors=("errors", "sum"), n=("n", "sum"), nominal=("nominal", "first")).reset_index()
    kinds = sets.groupby(["method", "measure"]).kind.transform("nunique")
    tests = sets.groupby(["method", "measure", "kind"]).n.transform("size")
    # P(X ≥ k) = I_p(k, n − k + 1). Too few errors are too many successes.
    count, chance = (sets.errors, sets.nominal) if is_liberal else (sets.n - sets.errors, 1 - sets.nominal)
    p_value = betainc(count.clip(lower=1e-9), sets.n - count + 1, chance)
    sets["excess"] = _excess(sets, is_liberal)
    off = sets[(sets.excess > 0) & (p_value * kinds * tests < FALSE_ALARMS)]
    marked = cells[_excess(cells, is_liberal) > 0].merge(off[keys])
    for worst in off.sort_values("excess", kind="stable").groupby(["method", "measure"]).tail(1).itertuples():
        rate = worst.errors / worst.n
        value = rate if worst.measure == "type_1_error" else 1 - rate
        scenarios = frozenset(marked.scenario[(marked.method == worst.method) & (marked.measure == worst.measure)])
        yield Flag(worst.method, worst.measure, is_liberal, value, worst.parameter, worst.where, scenarios)


def _excess(counts: pd.DataFrame, is_liberal: bool) -> pd.Series:
    """How far the error rate, as a multiple of the nominal one, lies past the bound of what matters."""
    multiple = (counts.errors / counts.n / counts.nominal).round(6)
    return multiple - LIBERAL if is_liberal else CONSERVATIVE - multiple


def _reason(found: Sequence[Flag], parameter: Parameter) -> str:
    phrases: dict[str, list[str]] = {}
    for flag in sorted(found, key=lambda flag: (not flag.is_liberal, flag.measure == "coverage")):
        subject = MEASURES[flag.measure] + f" for {flag.parameter}" * (parameter.name == ALL_PARAMETERS)
        reach = " down to" if flag.is_liberal == (flag.measure == "coverage") else " up to"
        phrases.setdefault(flag.kind, []).append(f"{subject}{reach * bool(flag.where)} {percent(flag.value)}%")
    return "; ".join(f"{kind}: {', '.join(said)}" for kind, said in phrases.items())
