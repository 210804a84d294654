"""The stored fits, arranged for tables and figures."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from harness.paper.case_study.plan import METHODS, ONE_FACTOR, PROGRAMS, size_label
from harness.paper.case_study.records import Estimates, Record, Setting
from harness.paper.case_study.store import Store
from hlik.arrays import Floats

TERM_LABELS = {
    "(Intercept)": "Intercept",
    **{f"{name.lower()}{j}": f"{name} spline {j}" for name in ("Potassium", "eGFR", "Age") for j in (1, 2, 3)},
    "male": "Male",
    **{f"race{race.lower()}": f"{race} race" for race in ("White", "Other", "Unknown")},
    "racehispanic": "Hispanic",
    "racenative": "Native American",
    "inpatient": "Inpatient",
    "charlson": "Charlson index",
}
FACTOR_LABELS = {"patient": "patient effects", "facility": "facility effects", "both": "patient and facility effects"}


def floats(values: object) -> Floats:
    """Stored numbers as an array, with NaN for None."""
    return np.array(values, dtype=np.float64)


@dataclass(frozen=True, eq=False)
class StoredFits:
    truth: Setting
    records: list[Record]

    @classmethod
    def load(cls, results: Path, *, extras: bool = False) -> Self | None:
        """None if no fit is stored."""
        store = Store(results, extras=extras)
        if not store.fit_files():
            return None
        truth, records = store.setting(), store.records()
        assert truth is not None  # a store that sets nothing aside raises instead
        store.check_belong(records, truth)
        order = sorted(records, key=lambda job: (job.size, [*METHODS, *PROGRAMS].index(job.method), job.name))
        return cls(truth, [records[job] for job in order])

    @cached_property
    def estimates(self) -> dict[tuple[float, str, str], Estimates]:
        """The usable fits, by (size, model, method)."""
        return {(r.job.size, r.job.model, r.job.method): r.estimates for r in self.records if r.usable and r.estimates}

    def by_method(self, size: float, model: str) -> dict[str, Estimates]:
        return {method: found for (*at, method), found in self.estimates.items() if at == [size, model]}

    @cached_property
    def one_factor_cases(self) -> list[tuple[float, str]]:
        """Each (size, model) at which methods were compared."""
        cases = {(size, model) for size, model, _ in self.estimates if model in ONE_FACTOR}
        return sorted(cases, key=lambda case: (ONE_FACTOR.index(case[1]), case[0]))

    @cached_property
    def two_factor(self) -> dict[float, Estimates]:
        return {size: found for (size, model, _), found in self.estimates.items() if model == "both"}

    @cached_property
    def showcase(self) -> float | None:
        """The size at which the facility model is looked at closely: the largest with NUTS, or else the smallest."""
        sizes = [size for size, model, method in self.estimates if (model, method) == ("facility", "hl11")]
        sampled = [size for size in sizes if (size, "facility", "nuts") in self.estimates]
        return max(sampled, default=min(sizes, default=None))

    @cached_property
    def timings(self) -> pd.DataFrame:
        """A row for each usable fit."""
        rows = [
            (size_label(r.job.size), r.job.model, r.job.method, r.job.threads, r.seconds, r.sample["visits"], r.stages)
            for r in self.records
            if r.usable
        ]
        return pd.DataFrame(rows, columns=["size", "model", "method", "threads", "seconds", "visits", "stages"])

    @property
    def one_factor_timings(self) -> pd.DataFrame:
        return self.timings.query("model != 'both' and (threads == 1 or method == 'nuts')")

    @property
    def two_factor_timings(self) -> pd.DataFrame:
        return self.timings.query("model == 'both'")
