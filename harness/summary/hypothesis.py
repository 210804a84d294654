"""The test whose rejection rate a study reports."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self


@dataclass(frozen=True)
class Hypothesis:
    """That a parameter equals `null`, tested at the level `alpha`."""

    alpha: float = 0.05
    null: float = 0.0
    alternative: Literal["two-sided", "greater", "less"] = "two-sided"

    @classmethod
    def of(cls, manifest: Mapping[str, Any]) -> Self:
        return cls(**manifest.get("hypothesis", {}))

    def holds(self, truth: float) -> bool:
        """Whether a rejection is an error."""
        if self.alternative == "two-sided":
            return truth == self.null
        return truth <= self.null if self.alternative == "greater" else truth >= self.null
