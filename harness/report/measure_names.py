"""How each measure is named and drawn."""

from dataclasses import dataclass, replace

import pandas as pd

from harness.own_measures import BUILT_IN, DERIVED
from harness.summary.denominators import OF_ALL, TESTS, leaves_out
from harness.summary.hypothesis import Hypothesis


@dataclass(frozen=True)
class Shown:
    """`target` is the ideal value, if there is one. A measure that is `in_percent` is stored as a share."""

    title: str
    target: float | None = None
    in_percent: bool = False

    @property
    def unit(self) -> int:
        return 100 if self.in_percent else 1


SHOWN = {
    "rejection": Shown("Rejection (%)", in_percent=True),
    "rejection" + OF_ALL: Shown("Rejection, of all (%)", in_percent=True),
    "power": Shown("Power (%)", in_percent=True),
    "power" + OF_ALL: Shown("Power, of all (%)", in_percent=True),
    "type_1_error": Shown("Type I error (%)", in_percent=True),
    "type_1_error" + OF_ALL: Shown("Type I, of all (%)", in_percent=True),
    "coverage": Shown("Coverage (%)", 95, in_percent=True),
    "bias": Shown("Bias", 0),
    "relative_bias": Shown("Relative bias (%)", 0, in_percent=True),
    "mse": Shown("MSE"),
    "emp_se": Shown("Empirical SE"),
    "model_se": Shown("Model SE"),
    "width": Shown("Interval width"),
}


def shown_measures(rows: pd.DataFrame, hypothesis: Hypothesis, *, without: tuple[str, ...] = ()) -> dict[str, Shown]:
    """The measures that a parameter's rows have values of: the built-in ones, and then the user's.

    A rate of all data sets is shown only if it has another denominator than that of the fits that count.
    """
    present = set(rows.measure[rows.value.notna() & ~rows.measure.str.contains(r"_q\d\d$")])
    own = {name: Shown(name) for name in sorted(present - {*BUILT_IN, *DERIVED, *SHOWN})}
    present -= {*without, *(name + OF_ALL for name in TESTS if name in without or not leaves_out(rows, name))}
    return {
        name: replace(shown, target=100 * hypothesis.alpha) if name.removesuffix(OF_ALL) == "type_1_error" else shown
        for name, shown in (SHOWN | own).items()
        if name in present
    }
