"""How comparisons with Monte Carlo errors add up to a verdict."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import Literal

import numpy as np
import pandas as pd

from harness.summary.text import number, with_error

Outcome = Literal["holds", "does not hold", "cannot tell"]
FEWEST_REPLICATES = 30  # below this a Monte Carlo error is itself too uncertain to judge by
LEVEL = 0.025  # one-sided
RULES = (
    "Each claim is split into parts, and each part into comparisons with a fixed bound, averaged over the crossings. "
    "A part holds if every comparison clears its bound by 1.96 Monte Carlo SEs. It does not hold if one misses the "
    "bound by more than chance allows among that many comparisons (Bonferroni, one-sided 2.5%). Otherwise, or with "
    f"fewer than {FEWEST_REPLICATES} replicates, we cannot tell. For a part that needs only one comparison to succeed, "
    "the roles are reversed. A claim holds if all its parts do and no method that it names is missing, and does not "
    "hold if any part does not. The cohort is one data set, so its numbers have no Monte Carlo error."
)


@dataclass(frozen=True, eq=False)
class Part:
    """Comparisons of `value` with `bound`, a row each, named by `where`.

    With `ratio`, the rows hold logarithms. A value with `mcse` NaN decides nothing; one with 0 is exact.
    """

    quantity: str
    rows: pd.DataFrame
    relation: Literal["below", "above"]
    bound: float
    ratio: bool = False
    needs: Literal["all", "one"] = "all"

    @property
    def rule(self) -> str:
        return f"{self.relation} {number(self.bound)} {'everywhere' if self.needs == 'all' else 'at least once'}"

    @property
    def clearance(self) -> pd.Series:
        """By how many Monte Carlo SEs each value is on the claim's side of the bound."""
        margin = self.rows.value - (np.log(self.bound) if self.ratio else self.bound)
        return (margin if self.relation == "above" else -margin) / self.rows.mcse

    @cached_property
    def outcomes(self) -> pd.Series:
        single, among_many = (-NormalDist().inv_cdf(LEVEL / tests) for tests in (1, max(len(self.rows), 1)))
        to_hold, to_fail = (single, among_many) if self.needs == "all" else (among_many, single)
        clearance = self.clearance
        return pd.Series(
            np.select([clearance > to_hold, clearance < -to_fail], ["holds", "does not hold"], "cannot tell")
        )

    @property
    def outcome(self) -> Outcome:
        return _combine(list(self.outcomes), self.needs)

    @property
    def tally(self) -> dict[str, int]:
        return {name: int((self.outcomes == name).sum()) for name in ("holds", "does not hold", "cannot tell")}

    def shown(self, most: int = 12) -> list[tuple[str, str, str]]:
        """(where, value ± error, outcome), first of the comparisons that could decide the part alone."""
        order = np.argsort(self.clearance.to_numpy() * (1 if self.needs == "all" else -1), kind="stable")[:most]
        outcomes = self.outcomes
        return [(self.rows["where"].iloc[row], self._text(row), outcomes[row]) for row in order]

    @property
    def span(self) -> str:
        """The smallest and the largest value."""
        ends = dict.fromkeys(self._text(int(row)) for row in (self.rows.value.argmin(), self.rows.value.argmax()))
        return " to ".join(ends)

    def _text(self, row: int) -> str:
        value, mcse = self.rows.value.iloc[row], self.rows.mcse.iloc[row]
        if self.ratio:
            value, mcse = np.exp(value), np.exp(value) * mcse
        return with_error(value, mcse) if mcse > 0 else number(round(value, 4))


@dataclass(frozen=True, eq=False)
class Verdict:
    """`lacking` names the methods of the claim that have no results, and `scope` says what it was judged on."""

    number: int
    claim: str
    parts: Sequence[Part]
    scope: str
    lacking: Sequence[str] = ()
    note: str = ""

    @property
    def outcome(self) -> Outcome:
        return _combine([part.outcome for part in self.parts] + ["cannot tell"] * len(self.lacking), "all")


def comparisons(where: Sequence[str], value: Sequence[float], mcse: Sequence[float] | float) -> pd.DataFrame:
    """The rows of a part, without those that have no value."""
    rows = pd.DataFrame({"where": list(where), "value": np.asarray(value, float)}).assign(mcse=np.asarray(mcse, float))
    return rows[np.isfinite(rows.value)].reset_index(drop=True)


def _combine(outcomes: Sequence[str], needs: str) -> Outcome:
    settles: Outcome = "does not hold" if needs == "all" else "holds"
    otherwise: Outcome = "holds" if needs == "all" else "does not hold"
    if settles in outcomes:
        return settles
    return otherwise if set(outcomes) == {otherwise} else "cannot tell"
