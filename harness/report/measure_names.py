"""How each measure is named and drawn."""

from dataclasses import dataclass

import pandas as pd

from harness.own_measures import BUILT_IN, DERIVED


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
    "power": Shown("Power (%)", in_percent=True),
    "type_1_error": Shown("Type I error (%)", 5, in_percent=True),
    "coverage": Shown("Coverage (%)", 95, in_percent=True),
    "bias": Shown("Bias", 0),
    "relative_bias": Shown("Relative bias (%)", 0, in_percent=True),
    "mse": Shown("MSE"),
    "emp_se": Shown("Empirical SE"),
    "model_se": Shown("Model SE"),
    "width": Shown("Interval width"),
}


def shown_measures(rows: pd.DataFrame, *, without: tuple[str, ...] = ()) -> dict[str, Shown]:
    """The measures that a parameter's rows have values of: the built-in ones, and then the user's."""
    present = set(rows.measure[rows.value.notna() & ~rows.measure.str.contains(r"_q\d\d$")])
    own = {name: Shown(name) for name in sorted(present - {*BUILT_IN, *DERIVED})}
    return {name: shown for name, shown in (SHOWN | own).items() if name in present and name not in without}
