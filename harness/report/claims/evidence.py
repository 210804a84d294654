"""The summary rows that a claim about some of the paper's scenarios may use."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

import scenarios
from harness.report.claims.verdict import FEWEST_REPLICATES, Part, Verdict, comparisons
from harness.report.study import Study, within
from harness.summary.ranking import against, pool
from harness.summary.tables import ALL_PARAMETERS, LAYOUTS

KEYS = ["size", "method", "parameter"]


class Evidence:
    """The named methods' results on the paper's scenarios of the named outcomes; empty if there is no study."""

    def __init__(self, study: Study | None, outcomes: Sequence[str], methods: Sequence[str]) -> None:
        self.study, self.outcomes, self.methods = study, outcomes, methods
        self.members = pd.DataFrame(columns=["topic", "size", "series"], index=pd.Index([], dtype="str"), dtype="str")
        if study is not None:
            self.members = study.scenarios[study.scenarios.topic.isin(outcomes)]

    def table(self, name: str) -> pd.DataFrame:
        table = LAYOUTS[name].join([]) if self.study is None else getattr(self.study.tables, name)
        return within(table[table.method.isin(self.methods)], self.members)

    def label(self, method: str) -> str:
        return method if self.study is None else self.study.label(method)

    def measure(self, group: str, measure: str, members: pd.Index | None = None) -> pd.DataFrame:
        """`value` and `mcse` by size, method and parameter, averaged over the crossings (of `members`, if given)."""
        rows = self.table("summary")
        rows = rows[(rows.group == group) & (rows.measure == measure)]
        rows = rows if members is None else rows[rows.scenario.isin(members)]
        return pool(rows.assign(mcse=rows.mcse.where(rows.n >= FEWEST_REPLICATES)), KEYS)

    def difference(self, group: str, measure: str, versus: str | None = None) -> pd.DataFrame:
        """Paired differences by size, method, versus and parameter: of each pair, or of each method from `versus`."""
        rows = self.table("paired")
        rows = rows[(rows.group == group) & rows.versus.isin(self.methods) & (rows.parameter != ALL_PARAMETERS)]
        rows = rows if versus is None else against(rows, versus)
        rows = rows.assign(value=rows[measure], mcse=rows[f"{measure}_mcse"].where(rows.n >= FEWEST_REPLICATES))
        return pool(rows, ["size", "method", "versus", "parameter"])

    def rows(self, pooled: pd.DataFrame) -> pd.DataFrame:
        """A table with `value` and `mcse` as the rows of a part, named by its index."""
        names = []
        for key in pooled.index.to_frame().to_dict("records"):
            methods = " vs ".join(self.label(key.pop(role)) for role in ("method", "versus") if role in key)
            names.append(", ".join([methods, *key.values()]))
        return comparisons(names, pooled.value, pooled.mcse)

    def verdict(self, number: int, claim: str, parts: Sequence[Part], note: str = "") -> Verdict:
        fitted = self.table("status")
        total = sum(scenario.outcome in self.outcomes for scenario in scenarios.select("all"))
        found = fitted.scenario.nunique()
        if self.members.empty:
            return Verdict(number, claim, [], "Its scenarios were not run.")
        lacking = [method for method in self.methods if method not in set(fitted.method)]
        scope = f"Judged on {found} of its {total} scenarios." if found else ""
        return Verdict(number, claim, parts, scope, lacking, note)


def independent_difference(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({"value": first.value - second.value, "mcse": np.hypot(*first.mcse.align(second.mcse))})


def logarithm(table: pd.DataFrame) -> pd.DataFrame:
    positive = table[table.value > 0]
    return pd.DataFrame({"value": np.log(positive.value), "mcse": positive.mcse / positive.value})


def absolute(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(value=table.value.abs())


def pick(table: pd.DataFrame, level: str, value: str) -> pd.DataFrame:
    """The rows with this value in one level of the index, without that level; perhaps none."""
    return table[table.index.get_level_values(level) == value].droplevel(level)
