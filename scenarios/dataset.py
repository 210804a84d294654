"""One simulated data set, and the truth behind it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from hlik.model import Floats, Integers, Model

if TYPE_CHECKING:
    import pandas as pd

INTERCEPT = "(Intercept)"


@dataclass(frozen=True, eq=False)
class Truth:
    """The values that made the data. `coef` is in the order of X's columns, and `ranef` is indexed by code."""

    coef: dict[str, float]
    sd: dict[str, float]
    ranef: dict[str, Floats]


@dataclass(frozen=True, eq=False)
class Dataset:
    """`model` is all that a method sees. `variables` holds the covariates as drawn, before splines and logarithms."""

    model: Model
    truth: Truth
    variables: dict[str, NDArray[Any]]

    def table(self) -> "pd.DataFrame":
        """A row per visit, with the columns that the scenario's formula names."""
        import pandas as pd

        return pd.DataFrame({"y": self.model.y.astype(np.int64), **self.model.groups, **self.variables})

    def structure(self) -> dict[str, Any]:
        """The numbers of rows and events, and histograms {value: count} of how visits fall into the two factors."""
        patient, facility = self.model.groups["patient"], self.model.groups["facility"]
        facilities = self.model.levels["facility"]
        pairs = np.sort(patient.astype(np.int64) * facilities + facility)
        pair_patient, pair_facility = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], facilities)
        rows, events = len(patient), int(self.model.y.sum())
        return {
            "rows": rows,
            "events": events,
            "event_rate": events / rows,
            "visits_per_patient": _size_histogram(patient),
            "facilities_per_patient": _size_histogram(pair_patient),
            "visits_per_facility": _size_histogram(facility),
            "patients_per_facility": _size_histogram(pair_facility),
        }


def _size_histogram(codes: Integers) -> dict[int, int]:
    sizes, counts = np.unique(np.bincount(codes), return_counts=True)
    return dict(zip(sizes.tolist(), counts.tolist(), strict=True))
