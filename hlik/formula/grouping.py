"""The levels of a grouping factor, which may combine several columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hlik.arrays import Floats
from hlik.formula.columns.factor import Codes, Factor, combinations, joined_labels


@dataclass(frozen=True, eq=False)
class Grouping:
    """Level j of a:b combines parts[k][members[k][j]] over k. A single column needs no `members`."""

    parts: tuple[pd.Index, ...]
    members: tuple[Codes, ...] = ()

    @classmethod
    def of(cls, factors: Sequence[Factor]) -> tuple["Grouping", Codes]:
        """The levels that occur, and the code of each row."""
        parts = tuple(factor.levels for factor in factors)
        if len(factors) == 1:
            return cls(parts), factors[0].codes
        codes, members = combinations([factor.codes for factor in factors])
        return cls(parts, tuple(members)), codes

    @cached_property
    def labels(self) -> pd.Index:
        return joined_labels(self.parts, self.members, ":") if self.members else self.parts[0]

    def codes(self, factors: Sequence[Factor]) -> Codes:
        """The level of each new row, or −1."""
        new = [factor.codes_among(levels) for factor, levels in zip(factors, self.parts, strict=True)]
        if not self.members:
            return new[0]
        known = len(self.members[0])
        together, _ = combinations([np.concatenate(pair) + 1 for pair in zip(self.members, new, strict=True)])
        level = np.full(len(together), -1, dtype=np.int32)
        level[together[:known]] = np.arange(known)
        return level[together[known:]]


@dataclass(frozen=True, eq=False)
class GroupValues:
    """A number for each level of a grouping."""

    grouping: Grouping
    values: Floats
