"""The summary rows that a finding about some of the paper's scenarios may use."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

import scenarios
from harness.paper.findings.verdict import Check, Finding, comparisons
from harness.paper.study import PaperStudy, within
from harness.summary.pooling import against, pool
from harness.summary.tables import ALL_PARAMETERS, FEWEST_REPLICATES, TABLE_FILES
from hlik.errors import listed

KEYS = ["topic", "size", "method", "parameter"]


class Evidence:
    """The named methods' results on the scenarios of the named outcomes; empty if there is no study.

    Its tables are of the data sets that all those methods were given. They have `value`, `mcse` and `n`, and are
    averaged over the crossings.
    """

    def __init__(self, study: PaperStudy | None, outcomes: Sequence[str], methods: Sequence[str]) -> None:
        self.study, self.outcomes, self.methods = study, outcomes, methods
        self.members = pd.DataFrame(columns=["topic", "size", "crossing"], index=pd.Index([], dtype="str"), dtype="str")
        if study is not None:
            self.members = study.scenarios[study.scenarios.topic.isin(outcomes)]

    def of(self, *methods: str) -> "Evidence":
        """The same scenarios with other methods."""
        return Evidence(self.study, self.outcomes, methods)

    def has(self, method: str) -> bool:
        """Whether any fit of a method is stored for these scenarios."""
        return self.study is not None and method in set(within(self.study.tables.status, self.members).method)

    @cached_property
    def _matched(self) -> PaperStudy | None:
        stored = list(filter(self.has, self.methods))
        return self.study.only(self.members.index).matched(stored) if self.study is not None and stored else None

    def table(self, name: str) -> pd.DataFrame:
        table = TABLE_FILES[name].join([]) if self._matched is None else getattr(self._matched.tables, name)
        return within(table[table.method.isin(self.methods)], self.members)

    def label(self, method: str) -> str:
        return method if self.study is None else self.study.label(method)

    def measure(self, group: str, measure: str) -> pd.DataFrame:
        """By `KEYS`, over the crossings that were run at every size, so that sizes can be compared."""
        rows = self.table("summary")
        rows = rows[(rows.group == group) & (rows.measure == measure)]
        sizes = rows.groupby(["topic", "method", "crossing"])["size"].transform("nunique")
        return pooled(rows[sizes == sizes.groupby(rows.method).transform("max")], KEYS)

    def difference(self, group: str, measure: str, versus: str | None = None, *, mean: bool = False) -> pd.DataFrame:
        """Paired differences of each pair, or of each method from `versus`: by parameter, or their `mean`."""
        rows = self.table("paired")
        rows = rows[(rows.group == group) & rows.versus.isin(self.methods)]
        rows = rows[(rows.parameter == ALL_PARAMETERS) == mean]
        rows = rows if versus is None else against(rows, versus)
        rows = rows.assign(value=rows[measure], mcse=rows[f"{measure}_mcse"])
        return pooled(rows, ["topic", "size", "method", "versus", "parameter"])

    def rows(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table as the rows of a check, named by its index."""
        names = []
        for key in table.index.to_frame().to_dict("records"):
            methods = " vs ".join(self.label(key.pop(role)) for role in ("method", "versus") if role in key)
            words = ("fixed effects" if word == ALL_PARAMETERS else word for word in key.values())
            names.append(", ".join(filter(None, [methods, *words])))
        return comparisons(names, table.value, table.mcse, table.n)

    @property
    def lacking(self) -> str:
        """Which run is missing, if any."""
        if self.members.empty:
            return "Its scenarios were not run."
        absent = [method for method in self.methods if not self.has(method)]
        return f"No fits of {listed(absent)} are stored for its scenarios." if absent else ""

    def finding(self, key: str, statement: str, section: str, checks: Sequence[Check], **more: Any) -> Finding:
        used = self.table("status").scenario.nunique()
        total = sum(scenario.outcome in self.outcomes for scenario in scenarios.select("all"))
        scope = f"From {used} of its {total} scenarios." if 0 < used < total else ""
        return Finding(key, statement, section, checks, scope, self.lacking, **more)


def pooled(rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    rows = rows[np.isfinite(rows.value.astype(float))]
    found = pool(rows.assign(mcse=rows.mcse.where(rows.n >= FEWEST_REPLICATES)), keys)
    return found.assign(n=rows.groupby(keys).n.sum())[["value", "mcse", "n"]]


def independent_difference(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    first, second = first.align(second, join="inner")
    n = np.minimum(first.n, second.n)
    return pd.DataFrame({"value": first.value - second.value, "mcse": np.hypot(first.mcse, second.mcse), "n": n})


def logarithm(table: pd.DataFrame) -> pd.DataFrame:
    positive = table[table.value > 0]
    return positive.assign(value=np.log(positive.value), mcse=positive.mcse / positive.value)


def absolute(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(value=table.value.abs())


def negated(table: pd.DataFrame) -> pd.DataFrame:
    """Paired differences the other way round."""
    return table.assign(value=-table.value).rename_axis(index={"method": "versus", "versus": "method"})


def where(table: pd.DataFrame, level: str, value: str) -> pd.DataFrame:
    """The rows with this value in one level of the index; perhaps none."""
    return table[table.index.get_level_values(level) == value]


def pick(table: pd.DataFrame, level: str, value: str) -> pd.DataFrame:
    """Like `where`, but without that level."""
    return where(table, level, value).droplevel(level)
