"""What is kept of a fit and of the truth. All of it is plain data, with None for a number that is not finite."""

from dataclasses import dataclass, field
from typing import Any, Self

from harness.paper.case_study.plan import Job

Numbers = list[float | None]
# With a separated column, the other estimates still stand.
USABLE = ("converged", "boundary", "separated")


@dataclass(frozen=True, kw_only=True)
class Estimates:
    """A fit's numbers, without its patient effects. `coef` and `se` are in the order of the true coefficients."""

    coef: Numbers
    se: Numbers
    sd: dict[str, float | None]
    sd_se: dict[str, float | None]
    facility_effects: dict[str, float | None]  # by label; empty if the model has none
    curve: dict[str, Numbers]  # ratio, lower and upper, on the truth's potassium grid
    reference_range: dict[str, Numbers]  # the two ends of estimate, narrowest and widest; None if beyond the grid
    potassium_draws: list[Numbers]  # NUTS only: a list for each of the spline's coefficients


@dataclass(frozen=True, kw_only=True)
class Record:
    """One fit. `seed` and `cohort`, a digest of the cohort's definition, say which data it is a fit of."""

    job: Job
    seed: int
    cohort: str
    sample: dict[str, int]  # counts of patients, visits, facilities and deaths
    machine: str
    status: str
    messages: list[str]
    seconds: float
    stages: dict[str, float] = field(default_factory=dict)
    estimates: Estimates | None = None

    @property
    def usable(self) -> bool:
        return self.status in USABLE

    @property
    def finished(self) -> bool:
        """Whether the fit ran to its end, so that its time means something."""
        return self.usable or self.status == "not_converged"

    @classmethod
    def read(cls, content: dict[str, Any]) -> Self:
        estimates = content["estimates"] and Estimates(**content["estimates"])
        parts: dict[str, Any] = {"job": Job(**content["job"]), "estimates": estimates}
        return cls(**content | parts)


@dataclass(frozen=True, kw_only=True)
class Setting:
    """The cohort's seed and definition, and its truth, so that drawing never needs to simulate."""

    seed: int
    definition: dict[str, Any]
    coef: dict[str, float]
    sd: dict[str, float]
    facility_effects: list[float]
    potassium: list[float]
    risk_ratio: list[float]
    reference_range: list[float]
