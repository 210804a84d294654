"""How comparisons with Monte Carlo errors add up to a verdict."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from harness.summary.measures import Z_95
from harness.summary.tables import FEWEST_REPLICATES
from harness.summary.text import number, span, with_error
from hlik.errors import listed

REPRODUCED, IN_PART, NOT_REPRODUCED = "reproduced", "reproduced in part", "not reproduced"
NOT_TESTABLE, NO_VERDICT = "not testable here", "no verdict yet"
MOST, HALF = 0.8, 0.5
CLOSE_CALL = "Monte Carlo error could change this verdict."
RULES = (
    "Each finding is judged with the paper's own hedges, on the methods and programs that it used. The methods that we "
    "add decide no verdict. A finding has one or more checks, and a check is a set of comparisons with a bound. A "
    f"check passes if at least {MOST:.0%} of its comparisons are on the paper's side, and fails if fewer than half "
    "are. A finding is reproduced if all its checks pass, not reproduced if all fail, and otherwise reproduced in "
    f"part. It has no verdict yet if a run that it needs is not stored, or has fewer than {FEWEST_REPLICATES} "
    "replicates. These rules are ours, as is any bound that the paper does not give, and none was registered "
    "beforehand."
)


@dataclass(frozen=True, eq=False)
class Check:
    """Comparisons of `value` with `bound`, a row each, named by `where`.

    With `ratio`, the rows hold logarithms. `mcse` is NaN if there are too few replicates to tell, and 0 for a number
    from a single data set. `claim` says in plain words what the check shows if it passes. Checks may share a claim,
    and each end it with its own `case`. A check without a claim decides nothing, and is shown as context.
    """

    quantity: str
    rows: pd.DataFrame
    relation: Literal["below", "above"]
    bound: float
    claim: str = ""
    case: str = ""
    ratio: bool = False

    @property
    def margins(self) -> pd.Series:
        """How far each value is on the paper's side of the bound."""
        margin = self.rows.value - (np.log(self.bound) if self.ratio else self.bound)
        return margin if self.relation == "above" else -margin

    def count(self, errors: float = 0) -> int:
        """The comparisons on the paper's side, if each were moved that way by so many Monte Carlo SEs."""
        return int((self.margins + errors * self.rows.mcse.fillna(0) > 0).sum())

    def share(self, errors: float = 0) -> float:
        return self.count(errors) / len(self.rows)

    @property
    def tally(self) -> str:
        return f"{self.count()} of {len(self.rows)}"

    @property
    def target(self) -> str:
        return f"{self.relation} {number(self.bound)}"

    @property
    def sizes(self) -> str:
        """The one value with its Monte Carlo error, or the smallest and the largest."""
        if len(self.rows) == 1:
            return self.text(0)
        return span((np.exp(self.rows.value) if self.ratio else self.rows.value).round(3))

    def text(self, row: int) -> str:
        value, mcse = self.rows.value.iloc[row], self.rows.mcse.iloc[row]
        if self.ratio:
            value, mcse = np.exp(value), np.exp(value) * mcse
        return with_error(value, mcse) if mcse > 1e-7 else number(round(value, 4))


@dataclass(frozen=True, eq=False)
class Finding:
    """One of the paper's findings, in our words. `lacking` says which run is missing, and `scope` what was used.

    `note` is one sentence that a reader needs beside the result.
    """

    key: str
    statement: str
    section: str
    checks: Sequence[Check]
    scope: str = ""
    lacking: str = ""
    note: str = ""
    testable: bool = True

    @property
    def deciding(self) -> list[Check]:
        return [check for check in self.checks if check.claim]

    @property
    def obstacle(self) -> str:
        """Why there is no verdict yet, if that is so."""
        if self.lacking or not self.testable:
            return self.lacking if self.testable else ""
        if any(check.rows.empty for check in self.deciding):
            return "The stored results lack some of its comparisons."
        if any(check.rows.mcse.isna().mean() > HALF for check in self.deciding):
            return f"It needs at least {FEWEST_REPLICATES} replicates."
        return ""

    @property
    def verdict(self) -> str:
        return NO_VERDICT if self.obstacle else self._verdict(0) if self.testable else NOT_TESTABLE

    @property
    def is_close(self) -> bool:
        """Whether moving every comparison one way by 1.96 Monte Carlo SEs would change the verdict."""
        return self.testable and not self.obstacle and self._verdict(-Z_95) != self._verdict(Z_95)

    @property
    def sentences(self) -> list[str]:
        """What was found, without numbers, or why that cannot be said yet. Then the note."""
        if self.obstacle:
            return [self.obstacle]
        passed = [check for check in self.deciding if check.share() >= MOST]
        mixed = [check for check in self.deciding if HALF <= check.share() < MOST]
        failed = [check for check in self.deciding if check.share() < HALF]
        kinds = ("We found", passed, "and"), ("It held only in part", mixed, "and"), ("We did not find", failed, "or")
        found = [f"{start} {_claims(checks, conjunction)}." for start, checks, conjunction in kinds if checks]
        return [*found, self.note] if self.note else found

    def _verdict(self, errors: float) -> str:
        shares = [check.share(errors) for check in self.deciding]
        return REPRODUCED if min(shares) >= MOST else NOT_REPRODUCED if max(shares) < HALF else IN_PART


def _claims(checks: Sequence[Check], conjunction: str) -> str:
    """As in "that a is worse for x and y, and that b is not"."""
    cases = {check.claim: [other.case for other in checks if other.claim == check.claim] for check in checks}
    *first, last = (f"that {claim} {listed(found)}".strip() for claim, found in cases.items())
    return ", ".join([*first, f"{conjunction} {last}"]) if first else last


def comparisons(
    where: Sequence[str], value: Sequence[float], mcse: Sequence[float] | float = 0, n: Sequence[float] | float = 1
) -> pd.DataFrame:
    """The rows of a check, without those that have no value. `n` counts the data sets behind each."""
    rows = pd.DataFrame({"where": list(where), "value": np.asarray(value, float)})
    rows = rows.assign(mcse=np.asarray(mcse, float), n=np.asarray(n, float))
    return rows[np.isfinite(rows.value)].reset_index(drop=True)
