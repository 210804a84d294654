"""The test whose rejection rate a study reports."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Self

from harness.store.manifest import Manifest, record

KEY = "hypothesis"  # in the manifest
ALTERNATIVES = ("two-sided", "greater", "less")


@dataclass(frozen=True)
class Hypothesis:
    """That a parameter equals `null`, tested at the level `alpha` against one of `ALTERNATIVES`.

    In a study's hypothesis, `parameters` names those that `null` and `alternative` are meant for, and `not_wald`
    the methods whose intervals are known to come from a profile, a bootstrap or a posterior.
    """

    alpha: float = 0.05
    null: float = 0.0
    alternative: str = "two-sided"
    parameters: tuple[str, ...] = ()
    not_wald: frozenset[str] = field(default=frozenset(), compare=False, repr=False)

    @classmethod
    def of(cls, manifest: Mapping[str, Any]) -> Self:
        stored = manifest.get(KEY, {})
        not_wald = frozenset(name for name, entry in manifest.get("methods", {}).items() if "interval" in entry)
        return cls(**stored | {"parameters": tuple(stored.get("parameters", ()))}, not_wald=not_wald)

    def stored(self) -> dict[str, Any]:
        """Its part of a manifest, which is nothing for the usual test."""
        entry = {found.name: getattr(self, found.name) for found in fields(self) if found.compare}
        return {} if self == USUAL else {KEY: entry}

    def __str__(self) -> str:
        level = f"at the {100 * self.alpha:g}% level"
        if self.alternative == "two-sided":
            return f"two-sided {level}" + (f" against {self.null:g}" if self.null else "")
        return f"one-sided {level} for a value {'above' if self.alternative == 'greater' else 'below'} {self.null:g}"

    @property
    def is_of_zero(self) -> bool:
        """Whether it is what a method's own p-value tests: zero, on both sides."""
        return self.null == 0 and self.alternative == "two-sided"

    def about(self, group: str, name: str) -> "Hypothesis":
        """The test of one parameter. Those that the null is not meant for are tested against zero, at the same level.

        Unless parameters are named, it is meant for the coefficients other than the intercept. It is never meant for
        an SD or a dispersion that could not lie below it.
        """
        if not self.parameters:
            is_meant = group == "fixed" and name != "(Intercept)"
        elif group == "variance":
            is_meant = self.null > 0 and not {name, f"sd({name})"}.isdisjoint(self.parameters)
        else:
            is_meant = name in self.parameters and (self.null > 0 or (group, name) != ("other", "dispersion"))
        return replace(self, parameters=()) if is_meant and group != "random" else Hypothesis(self.alpha)

    def holds(self, truth: float) -> bool:
        """Whether a rejection is an error. The summary keeps ten digits of the truth."""
        if math.isclose(truth, self.null, rel_tol=1e-9):
            return True
        return self.alternative != "two-sided" and (truth < self.null) == (self.alternative == "greater")


USUAL = Hypothesis()


def set_hypothesis(folder: Path, manifest: Manifest, hypothesis: Hypothesis, say: Callable[[str], None]) -> None:
    """Make it the folder's own, and say so if that puts another one aside."""
    former = Hypothesis.of(manifest)
    record(folder, manifest, KEY, hypothesis.stored().get(KEY))
    if former not in (USUAL, hypothesis):
        say(f"The tests in {folder} were {former}. They are now {hypothesis}.")
